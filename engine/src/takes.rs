//! Takes pages from their addresses.

use std::ops::Range;

use pagewarden_page::{PAGE_SIZE, PageBytes};

use crate::space::{Location, Place};
use crate::{Engine, Error, SpaceId};

/// The most takes that are handed out at once.
pub const MOST_TAKES: usize = 256;
/// The most pages, gaps included, that one run of joined takes spans.
pub const WIDEST_RUN: usize = 8192;
/// Two pages are taken in one call if no more than this many lie between them, and none of
/// those is mapped. Past that, looking at the gap costs more than a second call.
const WIDEST_GAP: usize = 128;
/// With fewer pages than this to take, a call each is cheaper than a joint one.
const FEWEST_JOINED: usize = 4;

/// A page to take.
#[derive(Clone, Copy, Debug)]
pub struct Take {
    /// Its address. Addresses rise within a batch.
    pub address: usize,
    /// Whether no page is mapped between the take before and this one, so one call serves both.
    pub is_joined: bool,
}

/// What became of a [`Take`].
#[derive(Clone, Copy, Debug)]
pub enum Taken<'a> {
    /// It was not tried.
    NotYet,
    /// The page is unmapped, and held these bytes.
    Bytes(&'a PageBytes),
    /// There was no page at the address.
    Absent,
    /// The page stays mapped for now, as when it is locked or pinned.
    Stuck,
}

impl Engine {
    /// Whether [`takes`](Self::takes) may have any to hand out.
    #[inline]
    pub fn owes(&self, space: SpaceId) -> bool {
        let space = &self.spaces[space];
        space.owes() && space.can_take && !self.is_halted
    }

    /// Says whether pages can be taken from a space. While they cannot, k does not hold.
    pub fn allow_takes(&mut self, space: SpaceId, can_take: bool) {
        self.spaces[space].can_take = can_take;
    }

    /// The next batch of pages to take. It is empty while the last one has not been reported.
    /// `is_paged` says whether a gap between two of them is paged memory throughout.
    pub fn takes(&mut self, space: SpaceId, is_paged: impl Fn(Range<usize>) -> bool) -> &[Take] {
        if !self.owes(space) || self.spaces[space].is_taking() {
            return &[];
        }
        // A put that has to be tried again may have happened all the same.
        let tried = self
            .waiters
            .iter()
            .filter(|it| it.at.space == space && it.was_tried);
        let has_tried_put =
            |gap: &Range<usize>| tried.clone().any(|it| gap.contains(&it.at.address));
        let space = &mut self.spaces[space];
        let (may_join, mut run_start) = (space.sort_owed() >= FEWEST_JOINED, 0);
        while space.taking.len() < MOST_TAKES
            && let Some(address) = space.next_owed()
        {
            let last = space.taking.last().filter(|_| may_join);
            let is_joined = last.is_some_and(|last| {
                let gap = last.address + PAGE_SIZE..address;
                address - run_start < WIDEST_RUN * PAGE_SIZE
                    && gap.len() <= WIDEST_GAP * PAGE_SIZE
                    && (gap.is_empty()
                        || is_paged(gap.clone()) && !has_tried_put(&gap) && space.is_bare(gap))
            });
            if !is_joined {
                run_start = address;
            }
            space.taking.push(Take { address, is_joined });
        }
        &space.taking
    }

    /// Gives the owed pages that are `shared`, which count as taken from now on. The kernel keeps
    /// their bytes, so the driver only unmaps them, and ignores the zeros of their next puts.
    pub fn take_shared(&mut self, space: SpaceId, shared: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut addresses = self.spaces[space].cancel(shared);
        addresses.retain(|&address| {
            let at = Location { space, address };
            let is_mapped = self.spaces.entry(at).place() == Place::Mapped;
            if is_mapped {
                self.place(at, Place::Stored);
            }
            is_mapped
        });
        addresses
    }

    /// Takes in what became of each take of the last batch, by its index. Once the changes to
    /// memory that came meanwhile have been reported, call [`check_absences`](Self::check_absences).
    pub fn finish_takes<'a>(&mut self, space: SpaceId, outcome: impl Fn(usize) -> Taken<'a>) {
        while let Some(Take { address, .. }) = self.spaces[space].taking.pop() {
            let own = &mut self.spaces[space];
            match outcome(own.taking.len()) {
                Taken::Bytes(bytes) => {
                    own.table.hold(address, self.frames.copy_of(bytes));
                    self.write_back(Location { space, address });
                }
                Taken::NotYet => own.owe(address),
                Taken::Absent => own.absent.push(address),
                Taken::Stuck => {
                    own.stuck.insert(address);
                    let all = self.spaces.iter().map(|(_, space)| space.stuck.len());
                    self.budget.note_stuck(all.sum());
                }
            }
        }
    }

    /// Fails if a page to take was not there, unless the program had unmapped or dropped it.
    pub fn check_absences(&mut self, space: SpaceId) -> Result<(), Error> {
        while let Some(address) = self.spaces[space].absent.pop() {
            let own = &self.spaces[space];
            if own.table.get(address).place() != Place::Mapped {
                continue;
            }
            if !own.may_be_zeros(address) {
                return Err(self.halted_by(Error::Vanished(address)));
            }
            self.forget(space, address..address + PAGE_SIZE);
        }
        Ok(())
    }
}
