//! `--heavy` and `--heavy-cost`: which pages cost M to load.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use pagewarden_trace::{Trace, printable};

use super::{text_file, usage};

/// M when `--heavy-cost` is left out.
pub const USUAL_HEAVY_COST: u64 = 10;
/// With the most requests that a trace can hold, costs stay within 63 bits.
const MAX_HEAVY_COST: u64 = 1_000_000_000;
const MAX_LIST_MIB: u64 = 64;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct Weights {
    /// The pages that cost M to load: a share by a fixed hash of the page (25%), a list
    /// (A,B,100-199), or @FILE with one page a line
    #[arg(long, value_name = "RULE", help_heading = "Weights")]
    pub heavy: Option<String>,

    /// M, a whole number; `run` can also take it from its two stores with `measured` [default:
    /// the trace's own, or 10]
    #[arg(long, value_name = "M|measured", help_heading = "Weights")]
    pub heavy_cost: Option<HeavyCost>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeavyCost {
    Fixed(u64),
    Measured,
}

impl FromStr for HeavyCost {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(cost @ 1..=MAX_HEAVY_COST) => Ok(Self::Fixed(cost)),
            _ if text.eq_ignore_ascii_case("measured") => Ok(Self::Measured),
            _ => Err(format!(
                "write a whole number from 1 to {MAX_HEAVY_COST}, or `measured`"
            )),
        }
    }
}

impl Weights {
    /// Parses `--heavy`, and reads its file if it names one.
    pub fn rule(&self) -> anyhow::Result<Option<Rule>> {
        self.heavy.as_deref().map(Rule::parse).transpose()
    }

    /// The files that a command reads: `traces`, and any that `--heavy` names.
    pub fn inputs_beside(&self, traces: &[PathBuf]) -> Vec<PathBuf> {
        let list = self
            .heavy
            .as_deref()
            .and_then(|rule| rule.strip_prefix('@'));
        traces
            .iter()
            .cloned()
            .chain(list.map(PathBuf::from))
            .collect()
    }

    /// `--heavy-cost` for a command that has no stores to measure.
    pub fn fixed_cost(&self) -> anyhow::Result<Option<u64>> {
        match self.heavy_cost {
            None => Ok(None),
            Some(HeavyCost::Fixed(cost)) => Ok(Some(cost)),
            Some(HeavyCost::Measured) => Err(usage(
                "--heavy-cost measured times real stores, which only `run` has\n  \
                 give a number, such as the M that `run` reported",
            )),
        }
    }
}

/// Gives a trace its weights. It keeps its own heavy pages without a `rule`, and its own M
/// without a `cost`. Returns a warning, without the trace's name, if a flag missed its mark.
pub fn weigh(
    trace: &mut Trace,
    rule: Option<&Rule>,
    cost: Option<u64>,
) -> anyhow::Result<Option<String>> {
    let catalog = &trace.catalog;
    let own_cost = catalog.is_weighted().then(|| catalog.heavy_cost());
    let (heavy, warning): (Vec<bool>, _) = match (rule, cost) {
        (Some(rule), _) => rule.select(trace)?,
        (None, Some(_)) if own_cost.is_some() => (
            catalog.pages().map(|page| catalog.is_heavy(page)).collect(),
            None,
        ),
        (None, Some(2..)) => {
            return Ok(Some(
                "--heavy-cost does nothing, as no page is heavy; add --heavy".into(),
            ));
        }
        (None, _) => return Ok(None),
    };
    let cost = cost.or(own_cost).unwrap_or(USUAL_HEAVY_COST);
    trace.catalog.reweigh(cost, |page| heavy[page.index()]);
    Ok(warning)
}

/// Which pages are heavy.
#[derive(Clone, Debug)]
pub enum Rule {
    /// This fraction of all page numbers.
    Share(f64),
    /// Names, numbers and ranges, each with its line if they came from a file.
    Listed {
        file: Option<String>,
        items: Vec<(usize, String)>,
    },
}

impl Rule {
    fn parse(text: &str) -> anyhow::Result<Self> {
        let (file, items) = if let Some(path) = text.strip_prefix('@') {
            let wanted = "--heavy @FILE takes a page, or a range such as 100-199, on each line";
            let file = text_file::read(Path::new(path), MAX_LIST_MIB, wanted)?;
            (Some(file.name), listed(&file.text))
        } else if let Some(percent) = text.trim().strip_suffix('%') {
            return match percent.trim().parse() {
                Ok(percent @ 0.0..=100.0) => Ok(Self::Share(percent / 100.0)),
                _ => Err(usage(
                    "--heavy takes one share from 0% to 100%, such as 25%",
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
                "--heavy lists no page\n  write 25%, A,B,100-199 or @FILE",
            ));
        }
        Ok(Self::Listed { file, items })
    }

    /// The rule for a live run, where pages have numbers and no names.
    pub fn by_number(&self) -> anyhow::Result<Box<dyn Fn(u64) -> bool + Send + Sync>> {
        let items = match self {
            &Self::Share(share) => return Ok(Box::new(move |page| is_in_share(page, share))),
            Self::Listed { items, .. } => items,
        };
        let parse = |item: &(usize, String)| {
            number_range(&item.1).ok_or_else(|| {
                usage(format!(
                    "--heavy: {} is not a page number or a rising range\n  \
                     the pages of a live run have numbers, as in 7,100-199",
                    self.cite(item)
                ))
            })
        };
        let mut ranges = items
            .iter()
            .map(parse)
            .collect::<anyhow::Result<Vec<_>>>()?;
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
    fn select(&self, trace: &Trace) -> anyhow::Result<(Vec<bool>, Option<String>)> {
        let catalog = &trace.catalog;
        let items = match self {
            &Self::Share(share) => {
                let numbers = catalog.pages().map(|page| catalog.number(page));
                let heavy: Vec<bool> = numbers.map(|page| is_in_share(page, share)).collect();
                let missed = share > 0.0 && !heavy.contains(&true);
                let warning = "the share in --heavy picks none of its few pages; list them instead";
                return Ok((heavy, missed.then(|| warning.into())));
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
            return Err(usage(format!(
                "it has none of the pages in --heavy, such as {first}\n  its first pages are {}",
                some.join(", ")
            )));
        }
        let warning = match absent.len() - 1 {
            0 => format!("it has no page {first}, which --heavy lists"),
            more => format!("it has no page {first}, nor {more} more that --heavy lists"),
        };
        Ok((heavy, Some(warning)))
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

fn number_range(item: &str) -> Option<RangeInclusive<u64>> {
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

#[cfg(test)]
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
