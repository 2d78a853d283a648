//! What is counted, and the optimum that it is judged against.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use pagewarden_analysis::{Bracket, Future, Stage};
use pagewarden_results::RowOptimum;

use crate::Event;
use crate::error::Result;
use crate::observer::Watch;

/// The search for the least cost takes about as long as this many replays.
const REPLAYS_PER_SEARCH: u64 = 100;

/// What a row counts, and what it is judged against.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Scoring {
    pub(crate) warmup: usize,
    pub(crate) no_optimum: bool,
    pub(crate) time_budget: Option<Duration>,
    pub(crate) exceeds: Option<u64>,
    pub(crate) map: bool,
}

impl Scoring {
    /// Every request counts, against the exact optimum.
    pub fn new() -> Self {
        Self::default()
    }

    /// Serves so many requests without counting them. A live run's times and write-backs still
    /// include them, and a program can have none.
    pub fn warmup(self, warmup: usize) -> Self {
        Self { warmup, ..self }
    }

    /// `false` skips the optimum.
    pub fn optimum(mut self, optimum: bool) -> Self {
        self.no_optimum = !optimum;
        self
    }

    /// Stops the search for a trace's weighted optimum after this long, and gives bounds on it.
    pub fn time_budget(mut self, budget: impl Into<Option<Duration>>) -> Self {
        self.time_budget = budget.into();
        self
    }

    /// Gives the chance that one run of marking or randcache costs more than this.
    pub fn exceeds(mut self, cost: impl Into<Option<u64>>) -> Self {
        self.exceeds = cost.into();
        self
    }

    /// Gives some rows a [`map`](crate::Row::map) or a [`timeline`](crate::Row::timeline), which
    /// the HTML report draws.
    pub fn map(self, map: bool) -> Self {
        Self { map, ..self }
    }

    /// The optimum at each size, within the time budget.
    pub(crate) fn optima(
        &self,
        future: &Future<'_>,
        sizes: &[usize],
        watch: &Watch<'_>,
    ) -> Result<Vec<Bracket>> {
        let trace = future.counted().trace();
        let pass = trace.requests.len() as u64;
        let search = u64::from(trace.catalog.is_weighted()) * REPLAYS_PER_SEARCH * pass;
        let steps = pass * sizes.len() as u64 + search;
        watch.tell(Event::Planned { steps });

        let deadline = self
            .time_budget
            .and_then(|it| Instant::now().checked_add(it));
        let searched = AtomicU64::new(0);
        let advance = |steps| watch.tell(Event::Advanced { steps });
        let reach = |steps: u64| advance(steps - searched.swap(steps, Ordering::Relaxed));
        let found = future.optima(sizes, deadline, &|stage| match stage {
            Stage::Misses { sizes } => advance(pass * sizes as u64),
            Stage::Cost { reached, goal } => {
                // The first frames save the most, and take the longest to place.
                reach((search as f64 * (reached as f64 / goal as f64).sqrt()) as u64);
                watch.tell(Event::Searched { reached, goal });
            }
        })?;
        reach(search);
        watch.check().map(|()| found)
    }
}

/// Whether time ran out before the cost was known.
pub(crate) fn is_open(found: &Bracket) -> bool {
    found.lower < found.upper
}

/// The extremes of k during one run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SizesUsed {
    pub least: usize,
    pub most: usize,
}

impl SizesUsed {
    pub fn new(first: usize, later: impl Iterator<Item = usize> + Clone) -> Self {
        Self {
            least: later.clone().fold(first, usize::min),
            most: later.fold(first, usize::max),
        }
    }
}

/// The optimum of a run, given those at the least and the most pages that it had. If k changed,
/// the best schedule lies between the two.
pub(crate) fn between(at_least: Bracket, at_most: Bracket) -> RowOptimum {
    let [lower, upper] = [at_most.lower, at_least.upper];
    let mut optimum = RowOptimum::default();
    optimum.misses = (at_least.misses == at_most.misses).then_some(at_most.misses);
    optimum.cost = (lower == upper).then_some(lower);
    optimum.cost_bounds = (lower != upper).then_some([lower, upper]);
    optimum
}
