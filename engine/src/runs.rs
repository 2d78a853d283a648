//! Serves a run of pages with one fault.
//!
//! When faults walk through memory page by page, the next pages are *presumed*: each is entered as
//! a request, as if it had faulted, and is mapped along. Only first touches and prefetched pages
//! are presumed, so no store is read on a guess.
//!
//! A run stops short of a page that will fault. If the walk gets there, the run is believed. Until
//! then its pages are *doubtful*, and runs shrink so that those stay a small share of all. A walk
//! that skips pages lands there by chance as often as it uses a page, so it earns no more belief
//! than it is due.

use std::ops::Range;

use pagewarden_page::PAGE_SIZE;

use crate::space::Location;
use crate::{Engine, SpaceId};

/// The most first touches in one run. Longer runs are no cheaper for each page.
const MOST_FRESH: usize = 64;
/// The most prefetched pages in one run.
const MOST_PREFETCHED: usize = 255;
/// A page that is evicted before its run has been mapped adds a miss. It counts this many times,
/// so that a policy which does that soon gets no runs.
const SELF_EVICTION: u64 = 8;
const WALKS: usize = 32;

/// What kind of page a run is made of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sort {
    Fresh,
    Prefetched,
}

/// Faults on neighbouring pages.
#[derive(Clone, Copy)]
struct Walk {
    space: SpaceId,
    sort: Sort,
    /// Its last page, faulted or presumed.
    last: usize,
    /// From one address to the next, once there have been two.
    step: Option<isize>,
    /// The pages that are believed.
    length: usize,
    /// Those of its last run.
    doubtful: usize,
    /// When it last went on.
    clock: u64,
}

#[derive(Default)]
pub(crate) struct Runs {
    walks: Vec<Walk>,
    clock: u64,
    /// By [`Sort`].
    doubtful: [u64; 2],
    pub presumed: u64,
    /// The walk of the latest fault, and how many more pages it may presume.
    open: Option<(usize, usize)>,
}

impl Runs {
    pub fn doubtful(&self) -> u64 {
        self.doubtful.iter().sum::<u64>().min(self.presumed)
    }

    /// Adds a fault to its walk, or starts one, and gives that walk's index.
    fn follow(&mut self, at: Location, sort: Sort) -> usize {
        self.clock += 1;
        let step_of = |walk: &Walk| at.address.wrapping_sub(walk.last) as isize;
        let leads_here = |walk: &Walk| {
            let step = step_of(walk);
            step.unsigned_abs() == PAGE_SIZE
                && walk.step.is_none_or(|own| own == step)
                && (walk.space, walk.sort) == (at.space, sort)
        };
        if let Some(index) = self.walks.iter().position(leads_here) {
            let walk = &mut self.walks[index];
            let believed = std::mem::take(&mut walk.doubtful);
            self.doubtful[sort as usize] -= believed as u64;
            walk.step = Some(step_of(walk));
            (walk.last, walk.clock) = (at.address, self.clock);
            walk.length += believed + 1;
            return index;
        }
        let walk = Walk {
            space: at.space,
            sort,
            last: at.address,
            step: None,
            length: 1,
            doubtful: 0,
            clock: self.clock,
        };
        if self.walks.len() < WALKS {
            self.walks.push(walk);
            return self.walks.len() - 1;
        }
        // Scattered faults take each other's places, and leave those of walks with a run open.
        let worth = |walk: &Walk| walk.clock + 1024 * walk.doubtful as u64;
        let least = (0..WALKS).min_by_key(|&index| worth(&self.walks[index]));
        let index = least.unwrap_or_default();
        self.walks[index] = walk;
        index
    }
}

impl Engine {
    /// Follows a real request, and decides how long a run may come after it.
    pub(crate) fn open_run(&mut self, at: Location, is_cold: bool) {
        self.runs.open = None;
        let may_run = is_cold || self.budget.prefetches();
        let Some(thrift) = self.budget.thrift.as_ref().filter(|_| may_run) else {
            return;
        };
        let (sort, all, most) = match is_cold {
            true => (Sort::Fresh, self.budget.catalog.len() as u64, MOST_FRESH),
            false => (Sort::Prefetched, self.budget.ahead.used(), MOST_PREFETCHED),
        };
        let index = self.runs.follow(at, sort);
        let allowed = all * thrift.doubt_in_1000 / 1000;
        let spare = allowed.saturating_sub(self.runs.doubtful[sort as usize]);
        let length = self.runs.walks[index].length;
        // A short walk is the likelier to end soon, so it gets less of what is left.
        let share = spare as usize * length.min(192) / 256;
        let most = most.min(self.budget.residency.k() / thrift.runs_in_k);
        self.runs.open = Some((index, share.min(length - 1).min(most))).filter(|it| it.1 > 0);
    }

    /// Whether [`next_in_run`](Self::next_in_run) may have a page to give.
    #[inline]
    pub fn has_run(&self) -> bool {
        self.runs.open.is_some()
    }

    /// The next address to [`presume`](Self::presume) after the latest fault, which was in this
    /// stretch of paged memory.
    pub fn next_in_run(&mut self, paged: &Range<usize>) -> Option<usize> {
        let (index, left) = self.runs.open.take().filter(|_| !self.is_halted)?;
        let walk = self.runs.walks[index];
        if self.waiters.iter().any(|waiter| waiter.is_victim) {
            self.runs.doubtful[walk.sort as usize] += SELF_EVICTION * u64::from(walk.doubtful > 0);
            return None;
        }
        let address = walk.last.checked_add_signed(walk.step?)?;
        let after = address.checked_add_signed(walk.step?)?;
        let table = &self.spaces[walk.space].table;
        let will_fault = |address: usize| {
            let (entry, space) = (table.get(address), walk.space);
            paged.contains(&address)
                && !entry.is_mapped()
                && entry.is_in_use == (walk.sort == Sort::Prefetched)
                && !table.droppable.contains(&address)
                && !self.is_awaited(Location { space, address })
        };
        let is_of_its_sort = match walk.sort {
            Sort::Fresh => !self.spaces[walk.space].is_away(address),
            Sort::Prefetched => self.budget.is_prefetched(table.get(address).page()),
        };
        if left == 0 || !is_of_its_sort || !will_fault(address) || !will_fault(after) {
            return None;
        }
        self.runs.open = Some((index, left - 1));
        let own = &mut self.runs.walks[index];
        (own.last, own.doubtful) = (address, own.doubtful + 1);
        self.runs.doubtful[walk.sort as usize] += 1;
        self.runs.presumed += 1;
        Some(address)
    }
}
