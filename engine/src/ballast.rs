//! What a forked child has inherited and not yet requested.
//!
//! The child's cache starts empty, and these pages fill the rest of its k. They stay in memory
//! until the cache needs their room, so a child that fits writes nothing to a store. The policy
//! never hears of them, and a request for one is a cold miss.

use crate::space::{Location, Place};
use crate::{Engine, SpaceId};

/// When ballast must go, up to this many more pages go with it, to be taken in one call.
const BATCH: usize = 32;

#[derive(Default)]
pub(crate) struct Ballast {
    /// Has every such page, and some that have ceased to be one.
    pub pages: Vec<Location>,
    pub count: usize,
    /// How many there were at the start.
    pub inherited: u64,
}

impl Engine {
    /// Begins to page a child. What it has inherited or loaded stays in memory while there is
    /// room. Unless the engine is thrifty it is unmapped, so that each first touch is seen.
    pub fn start(&mut self, space: SpaceId) {
        self.allow_takes(space, true);
        let stays_mapped = self.budget.thrift.is_some();
        for address in self.spaces[space].known_pages() {
            let own = &mut self.spaces[space];
            let entry = own.table.entry(address);
            if matches!(entry.place(), Place::Mapped | Place::Held) && !entry.is_in_use {
                entry.is_ballast = true;
                self.ballast.pages.push(Location { space, address });
                self.ballast.count += 1;
                self.ballast.inherited += u64::from(stays_mapped && entry.is_mapped());
            }
            if !stays_mapped {
                own.owe(address);
            }
        }
        let own = self.waiters.iter_mut();
        own.filter(|waiter| waiter.at.space == space)
            .for_each(|waiter| waiter.leaves = true);
        self.shed_ballast(0);
    }

    /// Says whether the page was ballast, which it no longer is.
    #[inline]
    pub(crate) fn unballast(&mut self, at: Location) -> bool {
        let was_ballast = self.ballast.count > 0
            && std::mem::take(&mut self.spaces[at.space].table.entry(at.address).is_ballast);
        self.ballast.count -= usize::from(was_ballast);
        was_ballast
    }

    /// Evicts the ballast for which k has no room.
    #[inline]
    pub(crate) fn make_room_in_ballast(&mut self) {
        if self.ballast.count > self.budget.residency.room() {
            self.shed_ballast(BATCH.min(self.budget.residency.k() / 16));
        }
    }

    fn shed_ballast(&mut self, further: usize) {
        let room = self.budget.residency.room().saturating_sub(further);
        while self.ballast.count > room
            && let Some(at) = self.ballast.pages.pop()
        {
            if self.unballast(at) {
                self.spaces[at.space].owe(at.address);
                self.write_back(at);
            }
        }
    }
}
