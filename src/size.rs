//! k: how many pages may be resident.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::str::FromStr;

use pagewarden_analysis::Counted;
use pagewarden_page::PAGE_SIZE;
use pagewarden_text::message;
use pagewarden_trace::Trace;

use crate::RunError;
use crate::error::{Result, usage};

/// The most sizes for one trace.
const MAX_SIZES: usize = 10_000;
/// Far more than any address space holds, and still exact as a JSON number.
const MAX_PAGES: u128 = 1 << 48;
/// A range of at most this many sizes takes each of them; a wider one doubles.
const NARROW: usize = 16;
/// Fractions are kept exactly, in billionths.
const ONE: u128 = 1_000_000_000;

const NO_PAGE: &str = "{k} must be at least 1 page";
const FORMS: &str = "write pages (256), bytes (64MiB) or a share of the trace's pages (10%)";

/// One size: pages (`256`), bytes (`64MiB`) or a share of a trace's footprint (`10%`).
///
/// It is parsed from such text, or converted from a number of pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    billionths: u128,
    unit: Unit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Unit {
    Pages,
    Bytes,
    Percent,
}

/// What turns bytes and shares into pages.
#[derive(Clone, Copy, Debug)]
struct Scale {
    page_size: u64,
    distinct_pages: Option<usize>,
}

impl Scale {
    /// For a workload or program, whose pages are not known before it runs.
    const LIVE: Self = Self {
        page_size: PAGE_SIZE as u64,
        distinct_pages: None,
    };

    fn of(trace: &Trace, page_size: Option<u64>) -> Self {
        Self {
            page_size: page_size_of(trace, page_size),
            distinct_pages: Some(footprint(trace) * trace.scale() as usize),
        }
    }
}

/// The bytes in a page of a trace that was read with this page size. A capture knows its own.
pub(crate) fn page_size_of(trace: &Trace, page_size: Option<u64>) -> u64 {
    let captured = trace.capture.as_ref().map(|it| it.header.page_size);
    captured.or(page_size).unwrap_or(PAGE_SIZE as u64).max(1)
}

fn footprint(trace: &Trace) -> usize {
    Counted::new(trace, 0).map_or(trace.catalog.len(), |it| it.facts().footprint as usize)
}

impl Size {
    /// The size in pages, rounded down. A share is an error, since it needs a trace.
    pub fn pages(self) -> Result<usize, RunError> {
        self.scaled(Scale::LIVE)
    }

    /// The size in pages of a trace, rounded down. A share is at least one page. `page_size` is
    /// the one that the trace was read with, if any; a capture knows its own.
    pub fn pages_of(self, trace: &Trace, page_size: Option<u64>) -> Result<usize, RunError> {
        self.scaled(Scale::of(trace, page_size))
    }

    pub(crate) fn is_in_bytes(self) -> bool {
        self.unit == Unit::Bytes
    }

    fn scaled(self, scale: Scale) -> Result<usize> {
        self.whole_pages(self.billionths_of_pages(scale)?, scale)
    }

    fn billionths_of_pages(self, scale: Scale) -> Result<u128> {
        match (self.unit, scale.distinct_pages) {
            (Unit::Pages, _) => Ok(self.billionths),
            (Unit::Bytes, _) => Ok(self.billionths / u128::from(scale.page_size)),
            (Unit::Percent, Some(pages)) => Ok(self.billionths * pages as u128 / 100),
            (Unit::Percent, None) => Err(usage(
                "{k} can be a percentage only for a trace\n  write pages (256) or bytes (64MiB)",
            )),
        }
    }

    fn whole_pages(self, billionths: u128, scale: Scale) -> Result<usize> {
        match billionths / ONE {
            0 if self.unit == Unit::Percent => Ok(1),
            0 if self.unit == Unit::Pages => Err(usage(NO_PAGE)),
            0 => Err(usage(message!(
                "{k} is ",
                format!(
                    "{} bytes, less than one page of {}\n  K, M and G mean bytes; \
                 a number of pages has no suffix",
                    self.billionths / ONE,
                    scale.page_size
                )
            ))),
            pages @ ..=MAX_PAGES => Ok(pages as usize),
            _ => Err(usage("{k} is past the limit of 2^48 pages")),
        }
    }
}

impl fmt::Display for Size {
    /// As it is parsed, in the largest unit that shows it exactly.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shift, suffix) = match self.unit {
            Unit::Pages => (0, ""),
            Unit::Percent => (0, "%"),
            Unit::Bytes => {
                let suits = |&(shift, _): &(u32, &str)| {
                    self.billionths >= ONE << shift
                        && self.billionths.is_multiple_of((ONE / 1000) << shift)
                };
                let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
                units.into_iter().find(suits).unwrap_or((0, "B"))
            }
        };
        let billionths = self.billionths >> shift;
        let digits = format!("{}.{:09}", billionths / ONE, billionths % ONE);
        write!(
            f,
            "{}{suffix}",
            digits.trim_end_matches('0').trim_end_matches('.')
        )
    }
}

impl From<usize> for Size {
    fn from(pages: usize) -> Self {
        Self {
            billionths: pages as u128 * ONE,
            unit: Unit::Pages,
        }
    }
}

impl FromStr for Size {
    type Err = RunError;

    fn from_str(text: &str) -> Result<Self, RunError> {
        let text = text.trim();
        if text.contains(',') || text.contains("..") {
            return Err(usage(
                "this command takes one size; `compare` takes lists and ranges",
            ));
        }
        let suffix = text.trim_start_matches(|c: char| c.is_ascii_digit() || ".,_".contains(c));
        let number = text[..text.len() - suffix.len()].replace('_', "");
        let (unit, shift) = match suffix.trim().to_ascii_lowercase().as_str() {
            "" => (Unit::Pages, 0),
            "%" => (Unit::Percent, 0),
            "b" => (Unit::Bytes, 0),
            "k" | "kb" | "kib" => (Unit::Bytes, 10),
            "m" | "mb" | "mib" => (Unit::Bytes, 20),
            "g" | "gb" | "gib" => (Unit::Bytes, 30),
            "t" | "tb" | "tib" => (Unit::Bytes, 40),
            _ => return Err(usage(FORMS)),
        };
        let billionths = billionths(&number).ok_or_else(|| usage(FORMS))? << shift;
        match unit {
            _ if billionths == 0 && number == "000" => Err(usage(
                "a comma separates sizes, so write 1000 and not 1,000",
            )),
            _ if billionths == 0 => Err(usage(NO_PAGE)),
            Unit::Pages if billionths % ONE != 0 => Err(usage(format!("pages are whole; {FORMS}"))),
            Unit::Percent if billionths > 100 * ONE => Err(usage("a share is at most 100%")),
            _ => Ok(Self { billionths, unit }),
        }
    }
}

/// A decimal below 10^16 with at most nine places, so that no product here overflows.
fn billionths(number: &str) -> Option<u128> {
    let (whole, places) = number.split_once('.').unwrap_or((number, ""));
    let fits = whole.len() <= 16 && places.len() <= 9 && whole.len() + places.len() > 0;
    fits.then(|| format!("{whole}{places:0<9}").parse().ok())?
}

/// One [`Size`], or a range of them that doubles (`64..4096`) or steps (`1%..100%+1%`).
///
/// A range of at most 16 pages takes each of them.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    first: Size,
    last: Size,
    step: Option<Size>,
}

impl From<Size> for Sizes {
    fn from(size: Size) -> Self {
        let (first, last, step) = (size, size, None);
        Self { first, last, step }
    }
}

impl From<usize> for Sizes {
    fn from(pages: usize) -> Self {
        Size::from(pages).into()
    }
}

impl FromStr for Sizes {
    type Err = RunError;

    fn from_str(text: &str) -> Result<Self, RunError> {
        let (first, rest) = text.split_once("..").unwrap_or((text, text));
        let rest = rest.strip_prefix('=').unwrap_or(rest);
        let (last, step) = match rest.split_once('+') {
            Some((last, step)) => (last, Some(step)),
            None => (rest, None),
        };
        let size = |text: &str| match text.parse::<Size>() {
            Err(cause) if cause.to_string() == FORMS || text.contains("..") => Err(usage(format!(
                "{FORMS}, or a range (64..4096, 100..1000+100)"
            ))),
            parsed => parsed,
        };
        Ok(Self {
            first: size(first)?,
            last: size(last)?,
            step: step.map(size).transpose()?,
        })
    }
}

impl Sizes {
    /// Every size of the list in pages, in the order given and each once.
    pub(crate) fn expand(
        list: &[Self],
        trace: &Trace,
        page_size: Option<u64>,
    ) -> Result<Vec<usize>> {
        let scale = Scale::of(trace, page_size);
        let mut seen = HashSet::new();
        let mut sizes = Vec::new();
        for item in list {
            sizes.extend(item.members(scale)?.into_iter().filter(|&k| seen.insert(k)));
            if sizes.len() > MAX_SIZES {
                return Err(usage(message!(
                    "{k} names ",
                    format!("more than the limit of {MAX_SIZES} sizes\n  use a larger step")
                )));
            }
        }
        Ok(sizes)
    }

    /// For each k of a trace, the sizes of the list that come to it. They name its rows in totals,
    /// since `10%` is another k in each trace.
    pub(crate) fn given(
        list: &[Self],
        trace: &Trace,
        page_size: Option<u64>,
    ) -> HashMap<usize, Vec<String>> {
        let (scale, mut given) = (Scale::of(trace, page_size), HashMap::<_, Vec<_>>::new());
        let mut seen = HashSet::new();
        for size in list.iter().flat_map(|item| item.as_given(scale)) {
            if let Ok(k) = size.scaled(scale)
                && seen.insert(size.to_string())
            {
                given.entry(k).or_default().push(size.to_string());
            }
        }
        given.retain(|k, sizes| sizes[..] != [k.to_string()]);
        given
    }

    /// The members in the range's own unit, or in pages if it has several.
    fn as_given(&self, scale: Scale) -> Vec<Size> {
        let Self { first, last, step } = *self;
        if first.unit == Unit::Pages
            || [Some(last), step]
                .iter()
                .flatten()
                .any(|it| it.unit != first.unit)
        {
            let members = self.members(scale).unwrap_or_default();
            let between = members.iter().take(members.len().saturating_sub(1)).skip(1);
            return [first]
                .into_iter()
                .chain(between.map(|&k| k.into()))
                .chain([last])
                .collect();
        }
        let next = |at: &u128| Some(at + step.map_or(*at, |step| step.billionths));
        let between = std::iter::successors(Some(first.billionths), next)
            .take_while(|&at| at < last.billionths);
        between
            .take(MAX_SIZES)
            .map(|billionths| Size {
                billionths,
                ..first
            })
            .chain([last])
            .collect()
    }

    pub(crate) fn is_in_bytes(&self) -> bool {
        self.first.is_in_bytes() || self.last.is_in_bytes()
    }

    /// Both ends and what lies between, stopping soon after the limit.
    fn members(&self, scale: Scale) -> Result<Vec<usize>> {
        let (first, last) = (self.first.scaled(scale)?, self.last.scaled(scale)?);
        if first > last {
            return Err(usage(message!(
                "{k} has ",
                format!(
                    "a range from {first} down to {last} pages\n  write the smaller size first"
                )
            )));
        }
        let step = match self.step {
            Some(step) => {
                step.scaled(scale)?;
                Some(step.billionths_of_pages(scale)?.max(ONE))
            }
            None => (last - first < NARROW).then_some(ONE),
        };
        // Rounding each size, and not the step, keeps `1%..100%+1%` on whole percentages.
        let start = self.first.billionths_of_pages(scale)?.max(ONE);
        let exact = std::iter::successors(Some(start), |at| Some(at + step.unwrap_or(*at)));
        let between = exact
            .map(|at| (at / ONE) as usize)
            .take_while(|&k| k < last);
        Ok(between.take(MAX_SIZES).chain([last]).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expand(list: &str) -> Result<Vec<usize>, String> {
        let list: Result<Vec<Sizes>> = list.split(',').map(str::parse).collect();
        let sizes = list.and_then(|list| Sizes::expand(&list, &Trace::from_numbers(0..250), None));
        sizes.map_err(|error| error.to_string())
    }

    #[test]
    fn every_form_of_size_gives_its_pages() {
        for (list, pages) in [
            ("256,1_000, 7,256", &[256, 1000, 7][..]),
            ("64M,1.5 GiB,8kb,8192B,10K", &[16384, 393216, 2]),
            ("10%,0.01%,100%,.5%", &[25, 1, 250]),
            ("64..512", &[64, 128, 256, 512]),
            ("100..=500", &[100, 200, 400, 500]),
            ("3..6", &[3, 4, 5, 6]),
            ("10..35+10", &[10, 20, 30, 35]),
            ("1%..5%+1%", &[2, 5, 7, 10, 12]),
            ("64..100%", &[64, 128, 250]),
            ("1M..4M", &[256, 512, 1024]),
        ] {
            assert_eq!(expand(list).as_deref(), Ok(pages), "{list}");
        }
    }

    #[test]
    fn a_wrong_size_says_what_to_write() {
        for (list, remedy) in [
            ("0", "`k` must be at least 1"),
            ("0..8", "`k` must be at least 1"),
            ("1,000", "write 1000"),
            ("1K", "no suffix"),
            ("0.5", "pages are whole"),
            ("101%", "at most 100%"),
            ("-3", "write pages"),
            ("", "write pages"),
            ("1.2.3", "write pages"),
            ("4+2", "or a range"),
            ("1..2..3", "or a range"),
            ("9..3", "smaller size first"),
            ("1..99999999+1", "10000 sizes"),
            ("9999999999999999T", "2^48"),
        ] {
            let error = expand(list).unwrap_err();
            assert!(error.contains(remedy), "{list}: {error}");
        }
    }

    #[test]
    fn a_live_run_has_no_percentages() {
        assert!("10%".parse::<Size>().unwrap().pages().is_err());
    }
}
