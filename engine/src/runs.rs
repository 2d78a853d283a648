//! Serves a run of pages with one fault.
//!
//! When faults walk through memory, the next pages are *presumed*: each is entered as a request,
//! as if it had faulted, and is mapped along. So a run changes how long requests take, and not what
//! they count as: a presumed page that was not resident is a miss.

use std::ops::Range;

use crate::Engine;
use crate::space::Location;
use crate::walks::{Tally, Walks};

/// The most pages in one run. Longer runs are no cheaper for each page.
const MOST_PAGES: usize = 64;
/// A run of first touches ends this many pages before memory that is in use. Alignment leaves the
/// pages between two blocks untouched, and those make poor witnesses.
const MARGIN: usize = 6;
/// A page that is evicted before its run has been mapped adds a miss. It takes this many
/// pages off the allowance, so that a policy which does that soon gets no runs.
const SELF_EVICTION: u64 = 8;
/// A walk that has seen nearly k misses may be a loop that just fits, and one page too many would
/// push all of it out. So it loads none early for this last part of k.
const LAST_PART_OF_K: u64 = 32;
/// A run that was believed can still have unused pages, so one page in this many stays in doubt.
const PAGES_FOR_ONE_UNUSED: u64 = 50;

#[derive(Default)]
pub(crate) struct Runs {
    /// Over pages that are in use, and over those that are not.
    walks: [Walks; 2],
    pub presumed: u64,
    /// The first touches in runs.
    presumed_cold: u64,
    misses: u64,
    /// The requests that were not cold.
    warm: Tally,
    /// Whether the latest fault was a first touch.
    is_cold: bool,
    /// How many more pages it may presume.
    left: Tally,
}

impl Runs {
    /// The requests that the program may not have made, if it seems to have used so many `pages`.
    pub fn doubtful(&self, pages: u64) -> u64 {
        let [warm, cold] = self.walks.each_ref().map(|it| it.doubtful.pages);
        warm + cold.max(self.presumed_cold.min(pages / PAGES_FOR_ONE_UNUSED))
    }

    #[inline]
    pub fn count_request(&mut self, is_cold: bool, is_hit: bool) {
        self.misses += u64::from(!is_hit);
        self.warm.add(u64::from(!is_cold), Tally::one_page(!is_hit));
    }
}

impl Engine {
    /// Follows a real request, and decides how long a run may come after it.
    pub(crate) fn open_run(&mut self, at: Location, is_cold: bool) {
        let (Some(thrift), runs) = (&self.budget.thrift, &mut self.runs) else {
            return;
        };
        let distinct = self.budget.catalog.len() as u64;
        let (pages, loads) = match is_cold {
            true => (distinct, distinct),
            false => (runs.warm.pages, runs.warm.loads),
        };
        let allowance = Tally {
            pages: pages * thrift.doubt_in_1000 / 1000,
            loads: loads * thrift.doubt_in_1000 / 1000,
        };
        let most = MOST_PAGES.min(self.budget.residency.k() / thrift.runs_in_k);
        let longest = runs.walks[usize::from(is_cold)].follow(at, runs.misses, allowance, most);
        (runs.left, runs.is_cold) = (longest.unwrap_or_default(), is_cold);
    }

    /// Whether [`next_in_run`](Self::next_in_run) may have a page to give.
    #[inline]
    pub fn has_run(&self) -> bool {
        self.runs.left.pages > 0
    }

    /// The next address to [`presume`](Self::presume) after the latest fault, which was in this
    /// stretch of paged memory.
    pub fn next_in_run(&mut self, paged: &Range<usize>) -> Option<usize> {
        let (mut left, is_cold) = (std::mem::take(&mut self.runs.left), self.runs.is_cold);
        if left.pages == 0 || self.is_halted {
            return None;
        }
        let walks = &mut self.runs.walks[usize::from(is_cold)];
        if self.waiters.iter().any(|waiter| waiter.is_victim) {
            walks.forfeit.loads += SELF_EVICTION * u64::from(walks.has_presumed());
            return None;
        }
        let (next, witness) = walks.ahead()?;
        let k = self.budget.residency.k() as u64;
        let may_lap = (k - k / LAST_PART_OF_K..=k).contains(&(self.runs.misses - walks.began()));
        let space = &self.spaces[next.space];
        let will_fault = |at: Location| {
            let entry = space.table.get(at.address);
            paged.contains(&at.address)
                && !entry.is_mapped()
                && entry.is_in_use != is_cold
                && !space.table.droppable.contains(&at.address)
                && !self.is_awaited(at)
        };
        // What a prefetcher has not loaded is left to miss, so that it gets the credit or blame.
        let may_load = (is_cold || !self.budget.prefetches())
            && left.loads > 0
            && !(may_lap || self.budget.residency.is_brimming());
        let is_resident = self.budget.holds(self.spaces.entry(next).page());
        let step = witness.address.wrapping_sub(next.address);
        let beyond = witness.address.wrapping_add(step.wrapping_mul(MARGIN));
        let is_cramped = is_cold && space.table.get(beyond).is_in_use;
        if is_cramped || !(will_fault(next) && will_fault(witness) && (may_load || is_resident)) {
            return None;
        }
        let page = Tally::one_page(!is_resident);
        self.runs.walks[usize::from(is_cold)].presume(page);
        self.runs.presumed_cold += u64::from(is_cold);
        left.remove(page);
        (self.runs.left, self.runs.presumed) = (left, self.runs.presumed + 1);
        Some(next.address)
    }
}
