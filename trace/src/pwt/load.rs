//! Makes a [`Trace`] of a file, or refuses one whose replay would give wrong counts.

use std::collections::HashMap;
use std::io::Read;

use pagewarden_policy::{Catalog, Spot};

use super::block::too_new;
use super::decoder::{Decoder, Step};
use super::pages::{Placed, identify};
use super::{Beginning, Entry, Event, Outcome, Prefetcher, Version, figure};
use crate::builder::{MAX_HEAVY_COST, check_size};
use crate::error::Result;
use crate::{Bits, Builder, Capture, Change, Circumstances, CloseSample, Fault, Layout, Trace};

/// With the most requests that a trace can hold, scaled counts stay within 63 bits.
pub const MOST_ONE_IN: u64 = 1 << 24;

/// What a file holds beyond the public parts of a [`Trace`].
#[derive(Clone, Debug, Default)]
pub(crate) struct Kept {
    /// Each with the number of requests before it.
    pub(super) items: Vec<(u64, Item)>,
    pub(super) cut_short: bool,
}

/// An [`Entry`] in less room, since there may be one for each page.
#[derive(Clone, Debug)]
pub(super) enum Item {
    Event(Event),
    /// The next of the capture's changes stood here.
    Change,
    Other(Box<Entry>),
}

/// What the entries other than requests mean for replay.
#[derive(Default)]
struct Findings {
    changes: Vec<Change>,
    weights: HashMap<u64, u64>,
    /// The number of each page that is freed, after so many requests.
    frees: Vec<(u32, u64)>,
    places: Vec<Placed>,
    ranks: HashMap<u64, u64>,
    /// The last rate of a sample among all the pages.
    closely_one_in: Option<u64>,
    run: Circumstances,
    unpaged: bool,
}

impl Findings {
    #[inline]
    fn note(&mut self, entry: &Entry, at: u64) -> Result<()> {
        match entry {
            Entry::Prefetcher(Prefetcher { name }) => {
                self.run.prefetcher = (name != "none").then(|| name.clone());
            }
            Entry::Sample(sample) if sample.complete => self.closely_one_in = Some(sample.one_in),
            // The requests that it left out stay out, whatever comes later.
            Entry::Sample(sample) if sample.one_in > 1 => {
                if sample.one_in > MOST_ONE_IN {
                    return Err(too_new(format!(
                        "it is a sample of one page in {}, and this release takes up to {MOST_ONE_IN}",
                        sample.one_in
                    )));
                }
                self.run.one_in = Some(sample.one_in);
            }
            &Entry::Event(Event::Rank { page, rank }) => {
                self.ranks.insert(page, rank);
                check_size(at as usize, self.ranks.len())?;
            }
            &Entry::Event(Event::Free { page }) => {
                self.frees.push((at as u32, page));
                check_size(at as usize, self.frees.len())?;
            }
            Entry::Figures(figures) if figures.space.is_none() => {
                self.run.figures.extend(figures.values.clone())
            }
            &Entry::Event(Event::Weight { page, weight }) => {
                self.weights.insert(page, weight);
                check_size(at as usize, self.weights.len())?;
            }
            Entry::Change(change) => self.changes.push(change.clone()),
            Entry::WarmedUp => self.run.start_up = at as usize,
            Entry::Space(space) => {
                self.run.was_attached |= space.beginning == Beginning::Attached;
                self.unpaged |= space.unpaged.is_some();
            }
            Entry::Ending(ending) if ending.space.is_none() => {
                self.run.outcome = Some(ending.outcome)
            }
            _ => {}
        }
        Ok(())
    }

    #[inline]
    fn place(&mut self, at: u64, number: u64, spot: Spot) {
        self.places.push(Placed {
            at: at as u32,
            frees: self.frees.len() as u32,
            number,
            spot,
        });
    }

    fn is_sampled(&self, number: u64, one_in: u64) -> bool {
        self.ranks.get(&number).unwrap_or(&1).is_multiple_of(one_in)
    }

    /// Settles all that needs the ids of the pages.
    fn circumstances(&mut self, trace: &Trace, version: Version) -> Circumstances {
        let numbers = || trace.catalog.pages().map(|it| trace.catalog.number(it));
        let mut run = std::mem::take(&mut self.run);
        let placings;
        (run.frees, placings) = identify(trace, &self.frees, std::mem::take(&mut self.places));
        let may_be_of_program = match version {
            // It does not tell a program from a region whose pages were first used in order.
            Version::One => trace.capture.is_some() && numbers().eq(0..trace.catalog.len() as u64),
            Version::Two => run.was_attached || run.figures.contains_key(figure::PAGED_BYTES),
        };
        run.layout = match (placings.is_empty(), may_be_of_program) {
            (false, _) => Layout::Placed(placings),
            (true, true) => Layout::Unknown,
            (true, false) => Layout::Numbered,
        };
        let close = self.closely_one_in.filter(|_| run.one_in.is_none());
        run.close_sample = close.map(|one_in| CloseSample {
            one_in,
            pages: numbers()
                .filter(|&it| self.is_sampled(it, one_in))
                .collect(),
        });
        run
    }

    fn warn(&mut self, failure: Option<&String>, warnings: &mut Vec<String>) {
        let early = failure.cloned().or(match self.run.outcome {
            Some(Outcome::Killed(signal)) => Some(format!("signal {signal} killed the program")),
            Some(Outcome::Interrupted(signal)) => Some(format!("interrupted by signal {signal}")),
            Some(Outcome::Failed) => Some("the pager failed".to_owned()),
            _ => None,
        });
        self.run.is_incomplete |= early.is_some();
        warnings.extend(early.map(|why| format!("the run that it records stopped early: {why}")));
        if self.unpaged {
            warnings.push("it lacks the requests of a process that was not paged".to_owned());
        }
    }
}

/// Moves the weights of the catalog's pages into it, and leaves the others.
fn reweigh(catalog: &mut Catalog, weights: &mut HashMap<u64, u64>) -> Result<()> {
    let weigh = |page| (weights.remove(&catalog.number(page))).unwrap_or(catalog.weight(page));
    let all: Vec<u64> = catalog.pages().map(weigh).collect();
    if let Some(weight) = all.iter().find(|it| !(1..=MAX_HEAVY_COST).contains(it)) {
        return Err(too_new(format!(
            "it has a page of weight {weight}, and this release takes 1 to {MAX_HEAVY_COST}"
        )));
    }
    catalog.reweigh(catalog.heavy_cost(), |_| false);
    (catalog.pages().zip(all)).for_each(|(page, weight)| catalog.set_weight(page, weight));
    Ok(())
}

#[inline(never)]
fn add(faults: &[Fault], builder: &mut Builder, mut misses: Option<&mut Bits>) -> Result<()> {
    for fault in faults {
        if let Some(misses) = &mut misses
            && !fault.hit
        {
            misses.set(builder.len());
        }
        builder.push_access(fault.page, fault.write)?;
        if fault.heavy {
            builder.mark_heavy();
        }
    }
    Ok(())
}

/// Reads a whole file. Unlike [`read`](crate::read()), it accepts a trace of no requests.
pub fn read(input: impl Read) -> Result<Trace> {
    load(input, false, &mut Vec::new())
}

/// With `keep_all`, the trace holds all that is needed to write the file again.
pub(crate) fn load(input: impl Read, keep_all: bool, warnings: &mut Vec<String>) -> Result<Trace> {
    let mut decoder = Decoder::new(input, keep_all)?;
    let mut builder = Builder::new();
    builder.set_heavy_cost(decoder.heavy_cost);
    let is_capture = decoder.header.is_some();
    let keep_times = keep_all && decoder.coder.is_timed();
    let (mut misses, mut times, mut items) = (Bits::default(), Vec::new(), Vec::new());
    let mut findings = Findings::default();
    loop {
        let entry = match decoder.next()? {
            Step::Faults => {
                let faults = &decoder.faults;
                if keep_times {
                    times.extend(faults.iter().map(|fault| (fault.thread, fault.time_ns)));
                }
                add(faults, &mut builder, is_capture.then_some(&mut misses))?;
                for &(at, number, spot) in &decoder.spots {
                    findings.place(at, number, spot);
                }
                check_size(0, findings.places.len())?;
                continue;
            }
            Step::Entry(entry) => entry,
            Step::End => break,
        };
        let at = decoder.rules.requests;

        findings.note(&entry, at)?;
        if let Entry::Event(Event::Place(place)) = entry
            && let Ok(spot) = decoder.rules.spot(place)
        {
            findings.place(at, place.page, spot);
            check_size(at as usize, findings.places.len())?;
        }
        if keep_all {
            let item = match entry {
                Entry::Event(event) => Item::Event(event),
                Entry::Change(_) => Item::Change,
                other => Item::Other(Box::new(other)),
            };
            items.push((at, item));
            // An item takes about the room of a page.
            check_size(at as usize, items.len())?;
        }
    }
    let requests = decoder.rules.requests;

    *builder.labels() = decoder.labels;
    let mut trace = builder.finish()?;
    if !findings.weights.is_empty() {
        reweigh(&mut trace.catalog, &mut findings.weights)?;
        // The catalog now speaks for its pages, and may be given other weights.
        items.retain(|(_, item)| match item {
            Item::Event(Event::Weight { page, .. }) => findings.weights.contains_key(page),
            _ => true,
        });
    }

    let cut_short = decoder.end.is_none();
    findings.run.is_incomplete = cut_short;
    if cut_short {
        warnings.push(format!(
            "the file is cut short; its whole blocks hold {requests} requests"
        ));
    }
    let summary = decoder.end.and_then(|end| end.summary);
    findings.warn(
        summary.as_ref().and_then(|it| it.failure.as_ref()),
        warnings,
    );
    if keep_all && decoder.blocks.skipped {
        warnings.push(
            "it has optional parts that this release does not know, and a copy will lack them"
                .to_owned(),
        );
    }

    findings.changes.retain(|change| change.at <= requests);
    trace.times = times;
    trace.kept = Kept { items, cut_short };
    trace.writes = (decoder.tells_writes).then(|| trace.writes.take().unwrap_or_default());
    trace.capture = decoder.header.map(|header| Capture {
        header,
        changes: std::mem::take(&mut findings.changes),
        misses,
        summary,
    });
    trace.circumstances = findings.circumstances(&trace, decoder.blocks.version);
    if let Some(one_in) = trace.circumstances.one_in {
        super::sample::narrow(&mut trace, |number| findings.is_sampled(number, one_in));
    }
    Ok(trace)
}
