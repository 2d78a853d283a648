//! One policy over one trace.

use std::ops::Range;

use pagewarden_policy::{Cache, Foresight, Outcome, Page, PolicyError, Recipe, Setup, surrounded};
use pagewarden_trace::{Bits, Trace};

use crate::fetching::Fetching;
use crate::{AnalysisError, Counted};

/// Requests between two reports of progress.
const BATCH: usize = 1 << 14;

/// What a policy paid in one run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// Requests that loaded a page.
    pub misses: u64,
    /// The sum of the weights of those pages, and of any that were prefetched.
    pub cost: u64,
    /// Pages that were loaded ahead of any request.
    pub prefetched: u64,
    /// Those of them that were requested before they were evicted.
    pub prefetches_used: u64,
    /// Evictions of pages written since they were loaded, if the trace tells reads from writes.
    /// They are not part of the cost.
    pub write_backs: Option<u64>,
    /// Whether a freed page kept its frame, because the policy could not forget it.
    pub kept_freed_pages: bool,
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
    let recipe = Foresight::grant(recipe, || {
        Foresight::of(&trace.requests, trace.catalog.len()).into()
    });
    Ok(Counted::new(trace, 0)?.replay(&recipe, setup, &[], None, &|_| {})?)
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
        surrounded(recipe, || {
            self.serve(recipe, setup, switches, missed, advance)
        })
    }

    fn serve(
        &self,
        recipe: &Recipe,
        setup: &Setup,
        switches: &[Switch],
        missed: Option<&mut Bits>,
        advance: &dyn Fn(u64),
    ) -> Result<Tally, PolicyError> {
        let trace = self.trace;
        let mut setup = setup.weights_of(&trace.catalog).sampled(trace.scale());
        let mut cache = Cache::new(recipe, &setup)?;
        let mut ledger = Ledger::new(trace, missed);
        let mut fetching = Fetching::new(self, setup.k)?;
        let mut switches = switches.iter().peekable();
        let mut uncounted = (cache.counts(), 0);
        let mut frees = trace.circumstances.frees.iter().peekable();
        let (mut now, mut told) = (0, 0);
        loop {
            if now == self.warmup {
                uncounted = (cache.counts(), ledger.write_backs);
            }
            while let Some(free) = frees.next_if(|free| free.at as usize <= now) {
                cache.free(free.page, &trace.catalog)?;
                ledger.freed(free.page);
                if let Some(fetching) = &mut fetching {
                    fetching.free(now, free.page);
                }
            }
            while let Some(switch) = switches.next_if(|switch| switch.at <= now) {
                setup.k = switch.k;
                if let Some(fetching) = &mut fetching {
                    fetching.ahead.set_k(switch.k);
                }
                for victim in cache.change(&switch.recipe, &setup, &trace.catalog, None)? {
                    ledger.evicted(victim);
                }
            }
            if now == trace.requests.len() || self.is_stopped() {
                break;
            }
            let stop = trace.requests.len().min(now + BATCH);
            let stop = switches.peek().map_or(stop, |switch| stop.min(switch.at));
            let stop = frees.peek().map_or(stop, |free| stop.min(free.at as usize));
            let stop = if now < self.warmup {
                stop.min(self.warmup)
            } else {
                stop
            };
            match &mut fetching {
                Some(fetching) => ledger.serve_fetching(&mut cache, fetching, now..stop)?,
                None => ledger.serve(&mut cache, now..stop)?,
            }
            now = stop;
            if now - told >= BATCH || now == trace.requests.len() {
                advance((now - std::mem::replace(&mut told, now)) as u64);
            }
        }
        let counts = cache.counts();
        let tally = Tally {
            kept_freed_pages: cache.has_kept_freed_pages(),
            misses: counts.misses - uncounted.0.misses,
            cost: counts.cost - uncounted.0.cost,
            write_backs: trace
                .writes
                .as_ref()
                .map(|_| ledger.write_backs - uncounted.1),
            ..Tally::default()
        };
        Ok(fetching.map_or(tally, |fetching| fetching.split(tally)))
    }
}

/// Reads the cache's log of misses, for what the cache does not count itself.
struct Ledger<'a> {
    trace: &'a Trace,
    /// Per page, whether it was written since it was loaded. Empty if the trace has no writes.
    dirty: Vec<bool>,
    write_backs: u64,
    missed: Option<&'a mut Bits>,
}

impl<'a> Ledger<'a> {
    fn new(trace: &'a Trace, missed: Option<&'a mut Bits>) -> Self {
        Self {
            trace,
            dirty: vec![false; trace.writes.as_ref().map_or(0, |_| trace.catalog.len())],
            write_backs: 0,
            missed,
        }
    }

    fn serve(&mut self, cache: &mut Cache, range: Range<usize>) -> Result<(), PolicyError> {
        let trace = self.trace;
        let batch = &trace.requests[range.clone()];
        if trace.writes.is_none() && self.missed.is_none() {
            return cache.replay(batch, &trace.catalog);
        }
        let mut log = Vec::with_capacity(batch.len());
        cache.replay_logged(batch, &trace.catalog, Some(&mut log))?;
        if let Some(missed) = &mut self.missed {
            log.iter().for_each(|(at, _)| missed.set(range.start + at));
        }
        if let Some(writes) = &trace.writes {
            let mut now = range.start;
            for (at, victim) in log.into_iter().chain([(batch.len(), None)]) {
                for served in now..range.start + at {
                    self.dirty[trace.requests[served].index()] |= writes.get(served);
                }
                now = range.start + at;
                victim.into_iter().for_each(|victim| self.evicted(victim));
            }
        }
        Ok(())
    }

    fn serve_fetching(
        &mut self,
        cache: &mut Cache,
        fetching: &mut Fetching<'_>,
        range: Range<usize>,
    ) -> Result<(), PolicyError> {
        let (trace, mut victims) = (self.trace, Vec::new());
        for now in range {
            let page = trace.requests[now];
            fetching.before(now, page, cache, &mut victims)?;
            if let Outcome::Miss { victim } = cache.request(page, &trace.catalog, None)? {
                victims.extend(victim.iter().chain(cache.extra_victims()));
                self.missed.iter_mut().for_each(|missed| missed.set(now));
            }
            victims.drain(..).for_each(|victim| self.evicted(victim));
            if trace.is_write(now) {
                self.dirty[page.index()] = true;
            }
        }
        Ok(())
    }

    fn freed(&mut self, page: Page) {
        if let Some(dirty) = self.dirty.get_mut(page.index()) {
            *dirty = false;
        }
    }

    #[inline]
    fn evicted(&mut self, victim: Page) {
        if let Some(dirty) = self.dirty.get_mut(victim.index()) {
            self.write_backs += u64::from(std::mem::take(dirty));
        }
    }
}
