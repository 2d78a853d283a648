//! One policy over one trace.

use std::ops::Range;

use pagewarden_policy::{Cache, Page, PolicyError, Recipe, Setup};
use pagewarden_trace::{Bits, Trace};

use crate::{AnalysisError, Counted};

/// Requests between two reports of progress.
const BATCH: usize = 1 << 16;

/// What a policy paid in one run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// Requests that loaded a page.
    pub misses: u64,
    /// The sum of the weights of those pages.
    pub cost: u64,
    /// Evictions of pages written since they were loaded, if the trace tells reads from writes.
    /// They are not part of the cost.
    pub write_backs: Option<u64>,
}

/// A change of policy or size in the middle of a replay.
#[derive(Clone, Debug)]
pub struct Switch {
    /// How many requests come before it.
    pub at: usize,
    /// The size from here on.
    pub k: usize,
    /// The policy from here on.
    pub recipe: Recipe,
}

/// Serves a trace from an empty cache under one policy.
///
/// The weights are the trace's, whatever `setup` says of M.
///
/// ```
/// # use pagewarden_analysis::replay;
/// # use pagewarden_policy::{Recipe, Setup};
/// # use pagewarden_trace::Trace;
/// let trace = Trace::from_numbers([1, 2, 3, 1, 2, 3]);
/// let tally = replay(&trace, &Recipe::builtin("fifo")?, &Setup::new(2))?;
/// assert_eq!(tally.misses, 6);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn replay(trace: &Trace, recipe: &Recipe, setup: &Setup) -> Result<Tally, AnalysisError> {
    Ok(Counted::new(trace, 0)?.replay(recipe, setup, &[], None, &|_| {})?)
}

impl Counted<'_> {
    /// Serves the trace, with `switches` in order, and tallies the counted part.
    ///
    /// `missed` gets a bit for each miss, counted or not. `advance` hears how many more requests
    /// were served.
    pub fn replay(
        &self,
        recipe: &Recipe,
        setup: &Setup,
        switches: &[Switch],
        missed: Option<&mut Bits>,
        advance: &dyn Fn(u64),
    ) -> Result<Tally, PolicyError> {
        let trace = self.trace;
        let mut setup = setup.heavy_cost(trace.catalog.heavy_cost());
        let mut cache = Cache::new(recipe, &setup)?;
        let mut ledger = Ledger::new(trace, missed);
        let mut switches = switches.iter().peekable();
        let mut uncounted = (cache.counts(), 0);
        let mut now = 0;
        loop {
            if now == self.warmup {
                uncounted = (cache.counts(), ledger.write_backs);
            }
            while let Some(switch) = switches.next_if(|switch| switch.at <= now) {
                setup.k = switch.k;
                for victim in cache.change(&switch.recipe, &setup, &trace.catalog, None)? {
                    ledger.evicted(victim);
                }
            }
            if now == trace.requests.len() {
                break;
            }
            let stop = trace.requests.len().min(now + BATCH);
            let stop = switches.peek().map_or(stop, |switch| stop.min(switch.at));
            let stop = if now < self.warmup {
                stop.min(self.warmup)
            } else {
                stop
            };
            ledger.serve(&mut cache, now..stop)?;
            advance((stop - now) as u64);
            now = stop;
        }
        let counts = cache.counts();
        Ok(Tally {
            misses: counts.misses - uncounted.0.misses,
            cost: counts.cost - uncounted.0.cost,
            write_backs: trace
                .writes
                .as_ref()
                .map(|_| ledger.write_backs - uncounted.1),
        })
    }
}

/// Follows residency from a log of evictions, for what the cache does not count itself.
struct Ledger<'a> {
    trace: &'a Trace,
    /// Per page, [`RESIDENT`] and [`DIRTY`]. Empty if there is nothing to follow.
    states: Vec<u8>,
    /// The latest batch's victims, each with the position in the batch of the request that
    /// evicted it.
    evictions: Vec<(usize, Option<Page>)>,
    write_backs: u64,
    missed: Option<&'a mut Bits>,
}

const RESIDENT: u8 = 1;
const DIRTY: u8 = 2;

impl<'a> Ledger<'a> {
    fn new(trace: &'a Trace, missed: Option<&'a mut Bits>) -> Self {
        let needed = trace.writes.is_some() || missed.is_some();
        Self {
            trace,
            states: vec![0; if needed { trace.catalog.len() } else { 0 }],
            evictions: Vec::new(),
            write_backs: 0,
            missed,
        }
    }

    fn serve(&mut self, cache: &mut Cache, range: Range<usize>) -> Result<(), PolicyError> {
        let trace = self.trace;
        let batch = &trace.requests[range.clone()];
        if self.states.is_empty() {
            return cache.replay(batch, &trace.catalog);
        }
        let mut evictions = std::mem::take(&mut self.evictions);
        evictions.clear();
        cache.replay_logged(batch, &trace.catalog, Some(&mut evictions))?;
        let mut now = range.start;
        for &(offset, victim) in &evictions {
            self.requested(now..range.start + offset);
            now = range.start + offset;
            if let Some(victim) = victim {
                self.evicted(victim);
            }
        }
        self.requested(now..range.end);
        self.evictions = evictions;
        Ok(())
    }

    #[inline]
    fn requested(&mut self, range: Range<usize>) {
        for at in range {
            let state = &mut self.states[self.trace.requests[at].index()];
            if let (0, Some(missed)) = (*state, &mut self.missed) {
                missed.set(at);
            }
            *state |= RESIDENT | (DIRTY * u8::from(self.trace.is_write(at)));
        }
    }

    #[inline]
    fn evicted(&mut self, victim: Page) {
        if let Some(state) = self.states.get_mut(victim.index()) {
            self.write_backs += u64::from(std::mem::take(state) & DIRTY != 0);
        }
    }
}
