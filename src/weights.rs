//! Which pages cost M to load.

use std::path::Path;
use std::str::FromStr;

use pagewarden_results::{Remark, RemarkKind};
use pagewarden_text::{file, message, printable};
use pagewarden_trace::{MAX_HEAVY_COST, Trace};

use crate::error::{Result, usage};
use crate::{RunError, RunErrorKind};

/// M when none is given.
pub(crate) const USUAL_HEAVY_COST: u64 = 10;
const MAX_LIST_MIB: u64 = 64;

/// Which pages are heavy, and what they cost. A trace keeps its own for what is not set.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Weights {
    heavy: Option<HeavyPages>,
    pub(crate) cost: Option<HeavyCost>,
}

/// Pages, parsed from a share by a fixed hash of their numbers (`25%`), a list of names, numbers
/// and ranges (`A,B,100-199`), or `@FILE` with one of those a line. Parsing reads that file.
#[derive(Clone, Debug)]
pub struct HeavyPages(Rule);

impl FromStr for HeavyPages {
    type Err = RunError;

    fn from_str(text: &str) -> Result<Self, RunError> {
        Rule::parse(text).map(Self)
    }
}

/// M, the cost of a miss on a heavy page. It is parsed from a number or `measured`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HeavyCost {
    /// From 1 to 1,000,000,000.
    Fixed(u64),
    /// As many light misses as a heavy one takes, timed on a live run's two stores.
    Measured,
}

impl FromStr for HeavyCost {
    type Err = RunError;

    fn from_str(text: &str) -> Result<Self, RunError> {
        match text.parse() {
            Ok(cost @ 1..=MAX_HEAVY_COST) => Ok(Self::Fixed(cost)),
            _ if text.eq_ignore_ascii_case("measured") => Ok(Self::Measured),
            _ => Err(usage(format!(
                "write a whole number from 1 to {MAX_HEAVY_COST}, or `measured`"
            ))),
        }
    }
}

impl Weights {
    /// Weights that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// The heavy pages.
    pub fn heavy(mut self, pages: impl Into<Option<HeavyPages>>) -> Self {
        self.heavy = pages.into();
        self
    }

    /// M; by default the trace's own, or 10.
    pub fn heavy_cost(mut self, cost: impl Into<Option<HeavyCost>>) -> Self {
        self.cost = cost.into();
        self
    }

    /// Gives a trace these weights. Returns a warning if they missed their mark.
    pub fn apply(&self, trace: &mut Trace) -> Result<Option<Remark>, RunError> {
        Ok(weigh(trace, self.rule(), self.fixed_cost()?)?.map(Remark::from))
    }

    pub(crate) fn rule(&self) -> Option<&Rule> {
        self.heavy.as_ref().map(|pages| &pages.0)
    }

    pub(crate) fn are_given(&self) -> bool {
        self.heavy.is_some() || self.cost.is_some()
    }

    /// M, where there are no stores to measure.
    pub(crate) fn fixed_cost(&self) -> Result<Option<u64>> {
        match self.cost {
            None => Ok(None),
            Some(HeavyCost::Fixed(cost @ 1..=MAX_HEAVY_COST)) => Ok(Some(cost)),
            Some(HeavyCost::Fixed(_)) => Err(usage(message!(
                "{heavy_cost} must be from 1 to ",
                MAX_HEAVY_COST.to_string()
            ))),
            Some(HeavyCost::Measured) => Err(usage(
                "{heavy_cost} measured times real stores, which only `run` has\n  \
                 give a number, such as the M that `run` reported",
            )),
        }
    }
}

/// Gives a trace its weights. It keeps its own heavy pages without a `rule`, and its own M
/// without a `cost`.
pub(crate) fn weigh(
    trace: &mut Trace,
    rule: Option<&Rule>,
    cost: Option<u64>,
) -> Result<Option<RemarkKind>> {
    let catalog = &trace.catalog;
    let has_m = catalog.is_weighted() && !catalog.has_other_weights();
    let own_cost = has_m.then(|| catalog.heavy_cost());
    let (heavy, warning): (Vec<bool>, _) = match (rule, cost) {
        (Some(rule), _) => rule.select(trace)?,
        (None, Some(_)) if catalog.has_other_weights() => {
            return Err(usage(
                "it has several weights above 1, so {heavy_cost} has none to replace\n  \
                 add {heavy} to give it two weights in place of its own",
            ));
        }
        (None, Some(_)) if own_cost.is_some() => (
            catalog.pages().map(|page| catalog.is_heavy(page)).collect(),
            None,
        ),
        (None, Some(2..)) => return Ok(Some(RemarkKind::NoHeavyPage)),
        (None, _) => return Ok(None),
    };
    let cost = cost.or(own_cost).unwrap_or(USUAL_HEAVY_COST);
    trace.catalog.reweigh(cost, |page| heavy[page.index()]);
    Ok(warning)
}

/// Which pages are heavy.
#[derive(Clone, Debug)]
pub(crate) enum Rule {
    /// This fraction of all page numbers.
    Share(f64),
    /// Names, numbers and ranges, each with its line if they came from a file.
    Listed {
        file: Option<String>,
        items: Vec<(usize, String)>,
    },
}

impl Rule {
    fn parse(text: &str) -> Result<Self> {
        let (file, items) = if let Some(path) = text.strip_prefix('@') {
            let wanted = "{heavy} @FILE takes a page, or a range such as 100-199, on each line";
            let file = file::read(Path::new(path), MAX_LIST_MIB, wanted);
            let file = file.map_err(|cause| RunError::new(RunErrorKind::Input, cause))?;
            (Some(file.name), listed(&file.text))
        } else if let Some(percent) = text.trim().strip_suffix('%') {
            return match percent.trim().parse() {
                Ok(percent @ 0.0..=100.0) => Ok(Self::Share(percent / 100.0)),
                _ => Err(usage(
                    "{heavy} takes one share from 0% to 100%, such as 25%",
                )),
            };
        } else {
            let items = text
                .split(',')
                .map(str::trim)
                .filter(|item| !item.is_empty());
            (None, items.map(|item| (0, item.to_owned())).collect())
        };
        if items.is_empty() {
            return Err(usage(
                "{heavy} lists no page\n  write 25%, A,B,100-199 or @FILE",
            ));
        }
        Ok(Self::Listed { file, items })
    }

    /// The rule for a live run, where pages have numbers and no names.
    #[cfg(feature = "region")]
    pub fn by_number(&self) -> Result<Box<dyn Fn(u64) -> bool + Send + Sync>> {
        let items = match self {
            &Self::Share(share) => return Ok(Box::new(move |page| is_in_share(page, share))),
            Self::Listed { items, .. } => items,
        };
        let parse = |item: &(usize, String)| {
            number_range(&item.1).ok_or_else(|| {
                usage(message!(
                    "{heavy}: ",
                    self.cite(item),
                    " is not a page number or a rising range\n  \
                     the pages of a live run have numbers, as in 7,100-199"
                ))
            })
        };
        let mut ranges = items.iter().map(parse).collect::<Result<Vec<_>>>()?;
        ranges.sort_unstable_by_key(|range| *range.start());
        ranges.dedup_by(|later, earlier| {
            let overlaps = later.start() <= earlier.end();
            if overlaps {
                *earlier = *earlier.start()..=*later.end().max(earlier.end());
            }
            overlaps
        });
        Ok(Box::new(move |page| {
            let first = ranges.partition_point(|range| *range.end() < page);
            ranges.get(first).is_some_and(|range| range.contains(&page))
        }))
    }

    /// Whether each page of the trace is heavy, and a warning if some item names none of them.
    fn select(&self, trace: &Trace) -> Result<(Vec<bool>, Option<RemarkKind>)> {
        let catalog = &trace.catalog;
        let items = match self {
            &Self::Share(share) => {
                let numbers = catalog.pages().map(|page| catalog.number(page));
                let heavy: Vec<bool> = numbers.map(|page| is_in_share(page, share)).collect();
                let missed = share > 0.0 && !heavy.contains(&true);
                return Ok((heavy, missed.then_some(RemarkKind::ShareIsEmpty)));
            }
            Self::Listed { items, .. } => items,
        };
        let finder = trace.finder();
        let mut heavy = vec![false; catalog.len()];
        let mut absent = Vec::new();
        for item in items {
            let pages = finder.find(&item.1);
            if pages.is_empty() {
                absent.push(item);
            }
            pages.iter().for_each(|page| heavy[page.index()] = true);
        }
        let Some(first) = absent.first().map(|item| self.cite(item)) else {
            return Ok((heavy, None));
        };
        if absent.len() == items.len() {
            let some: Vec<String> = catalog.pages().take(3).map(|it| trace.label(it)).collect();
            return Err(usage(message!(
                "it has none of the pages in {heavy}, such as ",
                format!("{first}\n  its first pages are {}", some.join(", "))
            )));
        }
        let more = absent.len() - 1;
        Ok((heavy, Some(RemarkKind::PagesAbsent { first, more })))
    }

    fn cite(&self, (line, item): &(usize, String)) -> String {
        let item = printable(&item.chars().take(40).collect::<String>());
        match self {
            Self::Listed {
                file: Some(file), ..
            } => format!("`{item}` ({file}:{line})"),
            _ => format!("`{item}`"),
        }
    }
}

/// SplitMix64's first output for the page's number. Stored results depend on it staying fixed.
fn is_in_share(page: u64, share: f64) -> bool {
    let mut hash = page.wrapping_add(0x9e37_79b9_7f4a_7c15);
    hash = (hash ^ (hash >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    hash = (hash ^ (hash >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^= hash >> 31;
    ((hash >> 11) as f64) < share * (1u64 << 53) as f64
}

#[cfg(feature = "region")]
fn number_range(item: &str) -> Option<std::ops::RangeInclusive<u64>> {
    let number = |text: &str| {
        let text = text.trim().to_ascii_lowercase();
        match text.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16).ok(),
            None => text.parse().ok(),
        }
    };
    let (first, last) = item.split_once('-').unwrap_or((item, item));
    Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())
}

/// The items of a file with their lines, less the quotes and empty cells of a spreadsheet.
fn listed(text: &str) -> Vec<(usize, String)> {
    let padding = |c: char| c.is_whitespace() || "\",;".contains(c);
    let items = (1..).zip(text.lines().map(|line| line.trim_matches(padding)));
    let items = items.filter(|(_, item)| !item.is_empty() && !item.starts_with('#'));
    items.map(|(line, item)| (line, item.to_owned())).collect()
}

#[cfg(all(test, feature = "region"))]
mod tests {
    use super::*;

    fn heavy_below(limit: u64, rule: &str) -> Vec<u64> {
        let is_heavy = Rule::parse(rule).unwrap().by_number().unwrap();
        (0..limit).filter(|&page| is_heavy(page)).collect()
    }

    #[test]
    fn ranges_may_overlap_and_come_in_any_order() {
        assert_eq!(
            heavy_below(20, "9, 2-6,3-4,0x10,6-7"),
            [2, 3, 4, 5, 6, 7, 9, 16]
        );
    }

    #[test]
    fn a_share_picks_about_that_many_pages() {
        assert!((24_500..25_500).contains(&heavy_below(100_000, "25%").len()));
        assert_eq!(heavy_below(1000, "100%").len(), 1000);
        assert_eq!(heavy_below(1000, "0%").len(), 0);
    }

    #[test]
    fn a_share_picks_the_same_pages_in_every_version() {
        assert_eq!(heavy_below(24, "25%"), [3, 10, 18, 20, 21]);
    }

    #[test]
    fn a_live_run_refuses_names_and_falling_ranges() {
        for rule in ["1,A", "9-3"] {
            assert!(Rule::parse(rule).unwrap().by_number().is_err());
        }
    }
}
