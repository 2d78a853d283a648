//! What happens to pages when a program unmaps, moves or forks its memory.
//!
//! A page whose contents are dropped is freed: it leaves the cache, and keeps its id for the next
//! page at its address.

use std::ops::Range;

use pagewarden_policy::Page;

use crate::space::{Location, Place, Table};
use crate::{Engine, Error, Space, SpaceId};

/// A forked child's copy of its parent's pages. It shares their slots and frames, but not their ids.
#[must_use = "it holds slots until it is opened or dropped by an engine"]
pub struct Inheritance(Table);

impl Inheritance {
    /// As [`Engine::suspect_strays`].
    pub fn suspect_strays(&mut self) {
        self.0.may_have_strays = true;
    }

    /// Whether the child has every page from the kernel, and so needs none to be put.
    pub fn is_all_mapped(&mut self) -> bool {
        self.0.entries().all(|it| !it.is_away())
    }
}

impl Engine {
    /// A new, empty space.
    pub fn open(&mut self) -> SpaceId {
        self.spaces.insert(Space::new(Table::default(), true))
    }

    /// The space of a forked child. No page is taken from it until [`start`](Self::start).
    pub fn open_child(&mut self, inheritance: Inheritance) -> SpaceId {
        self.spaces.insert(Space::new(inheritance.0, false))
    }

    /// What a child that is forked now gets.
    pub fn fork(&mut self, space: SpaceId) -> Inheritance {
        self.suspect_tried_puts(space);
        let mut table = self.spaces[space].table.clone();
        self.vault.share(table.entries().filter_map(|entry| {
            entry.set_page(None);
            (entry.has_job, entry.is_placed, entry.is_in_use) = (false, false, false);
            entry.is_ballast = false;
            entry.slot
        }));
        Inheritance(table)
    }

    /// The fork did not happen.
    pub fn drop_inheritance(&mut self, Inheritance(mut table): Inheritance) {
        table.entries().for_each(|entry| self.release(entry.slot));
    }

    /// Frees every page of a space that is about to be closed, so that the others get its room.
    pub fn vacate(&mut self, space: SpaceId) {
        self.waiters.retain(|waiter| waiter.at.space != space);
        self.forget(space, 0..usize::MAX / 2);
    }

    /// The space is gone. Its takes and puts need no report, but the stores' jobs do.
    pub fn close(&mut self, space: SpaceId) {
        self.waiters.retain(|waiter| waiter.at.space != space);
        self.jobs.unwritten.retain(|(at, _)| at.space != space);
        self.jobs.under_way.retain(|(_, at)| at.space != space);
        self.jobs.unread.retain(|at| at.space != space);
        self.ballast.pages.retain(|at| at.space != space);
        for entry in self.spaces.remove(space).table.entries() {
            self.ballast.count -= usize::from(entry.is_ballast);
            self.budget.rehome(entry.page(), None);
            self.release(entry.slot.filter(|_| !entry.has_job));
        }
    }

    /// Pages may be mapped that the engine does not know of, so no take may span a gap.
    pub fn suspect_strays(&mut self, space: SpaceId) {
        self.spaces[space].table.may_have_strays = true;
    }

    /// A page that may have been put would be a stray where no waiter follows it.
    fn suspect_tried_puts(&mut self, space: SpaceId) {
        if (self.waiters.iter()).any(|waiter| waiter.at.space == space && waiter.was_tried) {
            self.suspect_strays(space);
        }
    }

    /// The pages of a range are gone, and it reads as zeros from now on.
    pub fn forget(&mut self, space: SpaceId, range: Range<usize>) {
        for address in self.spaces[space].table.within(range) {
            self.forget_page(Location { space, address });
        }
    }

    /// Whether [`freed`](Self::freed) has anything to give.
    #[inline]
    pub fn has_freed(&self) -> bool {
        !self.freed.is_empty() || self.failure_to_free.is_some()
    }

    /// The numbers of the pages that were freed since the last call. An error is the policy's,
    /// and has halted the engine.
    pub fn freed(&mut self) -> Result<impl Iterator<Item = u64>, Error> {
        self.failure_to_free
            .take()
            .map_or(Ok(self.freed.drain(..)), Err)
    }

    /// Takes a page out of the cache, and gives it if it was in use.
    fn retire(&mut self, at: Location) -> Option<Page> {
        let entry = self.spaces[at.space].table.entry(at.address);
        let was_in_use = std::mem::take(&mut entry.is_in_use);
        let page = entry.page().filter(|_| was_in_use && !self.is_halted)?;
        self.spaces[at.space].share.pages_in_use -= 1;
        if let Err(error) = self.budget.free(page) {
            self.failure_to_free = Some(self.halted_by(error));
        }
        Some(page)
    }

    /// The engine ceases to know of the page at an address, which stays as it is. Says whether it
    /// could: the page must not be away or on its way.
    pub fn let_go(&mut self, space: SpaceId, address: usize) -> bool {
        let (at, own) = (Location { space, address }, &self.spaces[space]);
        let entry = own.table.get(address);
        if own.is_away(address) || own.is_taking() || entry.has_job || self.is_awaited(at) {
            return false;
        }
        self.retire(at);
        self.budget.rehome(entry.page(), None);
        let own = self.spaces[space].table.entry(address);
        own.set_page(None);
        own.is_placed = false;
        if entry.place() != Place::Kept {
            self.drop_bytes(at);
        }
        self.suspect_strays(space);
        true
    }

    fn forget_page(&mut self, at: Location) {
        // A thread that waits for the page has requested what comes after the drop.
        if !self.is_awaited(at)
            && let Some(page) = self.retire(at)
        {
            self.freed.push(self.budget.catalog.number(page));
        }
        self.drop_bytes(at);
    }

    fn drop_bytes(&mut self, at: Location) {
        self.place(at, Place::Stored);
        self.unballast(at);
        let entry = self.spaces[at.space].table.entry(at.address);
        let slot = entry.slot.take();
        if std::mem::take(&mut entry.has_job) {
            self.jobs.under_way.retain(|job| job.1 != at);
        } else {
            self.release(slot);
        }
    }

    /// The same, but the kernel drops the pages later: just after its event, or for `MADV_FREE`
    /// whenever it likes. A page that is put there in the meantime may go too.
    pub fn forget_lazily(&mut self, space: SpaceId, range: Range<usize>) {
        self.forget(space, range.clone());
        self.suspect_strays(space);
        if !range.is_empty() {
            self.spaces[space].table.droppable.insert(range);
        }
    }

    /// The range is no longer mapped.
    pub fn unmap(&mut self, space: SpaceId, range: Range<usize>) {
        for address in self.spaces[space].table.within(range.clone()) {
            self.forget_page(Location { space, address });
            self.spaces[space].table.entry(address).is_placed = false;
        }
        if !range.is_empty() {
            self.spaces[space].table.droppable.remove(range);
        }
    }

    /// The pages of `from` are now at `to`. Wake the threads that wait in either range.
    pub fn remap(&mut self, space: SpaceId, from: Range<usize>, to: usize) {
        let (target, moved) = (to..to + from.len(), |address| address - from.start + to);
        self.suspect_tried_puts(space);
        let is_in =
            |at: Location, range: &Range<usize>| at.space == space && range.contains(&at.address);
        self.waiters
            .retain(|waiter| !is_in(waiter.at, &from) && !is_in(waiter.at, &target));
        self.unmap(space, target);
        let jobs = &mut self.jobs;
        let unwritten = jobs.unwritten.iter_mut().map(|(at, _)| at);
        for at in unwritten.chain(jobs.under_way.iter_mut().map(|(_, at)| at)) {
            if is_in(*at, &from) {
                at.address = moved(at.address);
            }
        }
        self.spaces[space].remap_notes(&from, to);
        for old in self.spaces[space].table.within(from.clone()) {
            let at = Location {
                space,
                address: moved(old),
            };
            let displaced = self.spaces[space].table.relocate(old, at.address);
            self.budget.rehome(displaced, None);
            let entry = self.spaces.entry(at);
            self.budget.rehome(entry.page(), Some(at));
            self.ballast.pages.extend(entry.is_ballast.then_some(at));
            // It may have been kept in its frame only for a thread that waited.
            self.write_back(at);
        }
    }

    /// The mapped page at `address` is never taken again. Says whether that is news.
    pub fn keep(&mut self, space: SpaceId, address: usize) -> bool {
        let at = Location { space, address };
        let is_new = self.spaces.entry(at).place() == Place::Mapped;
        if is_new {
            self.place(at, Place::Kept);
            self.unballast(at);
        }
        is_new
    }
}
