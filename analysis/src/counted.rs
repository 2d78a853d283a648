//! A trace split into its warm-up and the part that counts.

use pagewarden_policy::Page;
use pagewarden_trace::Trace;

use crate::AnalysisError;

/// A trace whose first requests are served but not counted.
///
/// It is known to be short enough for 32-bit positions and cheap enough for 63-bit costs.
#[derive(Clone, Copy, Debug)]
pub struct Counted<'a> {
    pub(crate) trace: &'a Trace,
    pub(crate) warmup: usize,
}

/// What holds for the counted requests under any policy and size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    /// How many there are.
    pub requests: u64,
    /// How many pages they ask for.
    pub distinct_pages: u64,
    /// How many are the first request for their page in the whole trace.
    pub cold_misses: u64,
    /// The sum of the weights of those.
    pub cold_cost: u64,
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
        })
    }

    /// The whole trace.
    pub fn trace(&self) -> &'a Trace {
        self.trace
    }

    /// How many requests are not counted.
    pub fn warmup(&self) -> usize {
        self.warmup
    }

    /// Takes one pass over the trace.
    pub fn facts(&self) -> Facts {
        let catalog = &self.trace.catalog;
        let requested = |requests: &[Page]| {
            let mut seen = vec![false; catalog.len()];
            for page in requests {
                seen[page.index()] = true;
            }
            seen
        };
        let (warmup, counted) = self.trace.requests.split_at(self.warmup);
        let (warm, wanted) = (requested(warmup), requested(counted));
        let mut facts = Facts {
            requests: counted.len() as u64,
            ..Facts::default()
        };
        for page in catalog.pages().filter(|page| wanted[page.index()]) {
            facts.distinct_pages += 1;
            if !warm[page.index()] {
                facts.cold_misses += 1;
                facts.cold_cost += catalog.weight(page);
            }
        }
        facts
    }
}
