//! A trace split into its warm-up and the part that counts.

use std::sync::atomic::{AtomicBool, Ordering};

use pagewarden_policy::Prefetch;
use pagewarden_trace::Trace;

use crate::AnalysisError;

/// A trace whose first requests are served but not counted.
///
/// It is known to be short enough for 32-bit positions and cheap enough for 63-bit costs.
#[derive(Clone, Copy, Debug)]
pub struct Counted<'a> {
    pub(crate) trace: &'a Trace,
    pub(crate) warmup: usize,
    pub(crate) prefetch: Option<&'a Prefetch>,
    stop: Option<&'a AtomicBool>,
}

/// What holds for the counted requests under any policy and size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    /// How many there are.
    pub requests: u64,
    /// How many pages they ask for.
    pub distinct_pages: u64,
    /// How many are the first request for their page in the whole trace, or since it was freed.
    pub cold_misses: u64,
    /// The sum of the weights of those.
    pub cold_cost: u64,
    /// The most pages that were in use at once: requested, and not freed since.
    pub footprint: u64,
}

impl<'a> Counted<'a> {
    /// Counts all but the first `warmup` requests.
    pub fn new(trace: &'a Trace, warmup: usize) -> Result<Self, AnalysisError> {
        let requests = trace.requests.len();
        if requests >= u32::MAX as usize {
            return Err(AnalysisError::TooLong(requests));
        }
        let heavy_cost = trace.catalog.heavy_cost();
        if requests as u128 * u128::from(heavy_cost) > i64::MAX as u128 {
            return Err(AnalysisError::TooCostly {
                requests,
                heavy_cost,
            });
        }
        Ok(Self {
            trace,
            warmup: warmup.min(requests),
            prefetch: None,
            stop: None,
        })
    }

    /// Lets long work on the trace end early once `stop` is set. Its figures then mean nothing.
    #[must_use]
    pub fn until(self, stop: &'a AtomicBool) -> Self {
        let stop = Some(stop);
        Self { stop, ..self }
    }

    /// Has its replays prefetch. The optimum and [`LruCurve`](crate::LruCurve) never do.
    #[must_use]
    pub fn prefetching(self, prefetch: &'a Prefetch) -> Self {
        let prefetch = Some(prefetch).filter(|it| !it.is_none());
        Self { prefetch, ..self }
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed))
    }

    /// The whole trace.
    pub fn trace(&self) -> &'a Trace {
        self.trace
    }

    /// How many requests are not counted.
    pub fn warmup(&self) -> usize {
        self.warmup
    }

    /// Takes one pass over the trace if it has a warm-up or frees.
    pub fn facts(&self) -> Facts {
        if !self.trace.circumstances.frees.is_empty() {
            return self.facts_with_frees();
        }

        let catalog = &self.trace.catalog;
        let (warmup, counted) = self.trace.requests.split_at(self.warmup);
        // Ids go in order of first request, so the warm-up has seen those up to its greatest.
        let warm = warmup.iter().max().map_or(0, |page| page.index() + 1);
        let mut wanted_again = vec![false; warm + 1];
        if warm > 0 {
            for page in counted {
                wanted_again[page.index().min(warm)] = true;
            }
        }
        let again = wanted_again[..warm].iter().filter(|&&again| again).count();
        let cold = catalog.pages().skip(warm);
        Facts {
            requests: counted.len() as u64,
            distinct_pages: (again + cold.len()) as u64,
            cold_misses: cold.len() as u64,
            cold_cost: cold.map(|page| catalog.weight(page)).sum(),
            footprint: catalog.len() as u64,
        }
    }

    fn facts_with_frees(&self) -> Facts {
        let (trace, mut facts, mut in_use) = (self.trace, Facts::default(), 0);
        let mut is_in_use = vec![false; trace.catalog.len()];
        let mut is_counted = is_in_use.clone();
        for (freed, stretch) in trace.stretches() {
            if let Some(page) = freed {
                in_use -= u64::from(std::mem::take(&mut is_in_use[page.index()]));
            }
            for at in stretch {
                let page = trace.requests[at];
                let is_cold = !std::mem::replace(&mut is_in_use[page.index()], true);
                in_use += u64::from(is_cold);
                if at >= self.warmup {
                    facts.requests += 1;
                    facts.distinct_pages +=
                        u64::from(!std::mem::replace(&mut is_counted[page.index()], true));
                    facts.cold_misses += u64::from(is_cold);
                    facts.cold_cost += u64::from(is_cold) * trace.catalog.weight(page);
                }
                if at + 1 >= self.warmup {
                    facts.footprint = facts.footprint.max(in_use);
                }
            }
        }
        facts
    }
}
