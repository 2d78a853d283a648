//! Watches the pages of an attached process's sample, and gives them back.
//!
//! All of this happens only while every event that was read has been applied. The kernel refuses
//! each call with `EAGAIN` while another is on its way.

use pagewarden_page::{PAGE_SIZE, PageBytes};
use pagewarden_sys::attach::note;
use pagewarden_sys::probe::while_in_memory;
use pagewarden_sys::uffd::Fault;
use pagewarden_sys::{Errno, sleep_ms};

use super::Agent;
use super::changes::{Change, Span, holds};
use super::table::Place;

/// An event is on its way, and must be read first.
pub struct Again;

/// Whether a page holds a word that the kernel writes to where it cannot wait for a fault: the id
/// in one of glibc's thread control blocks, or a locked mutex that is robust or inherits priority.
fn has_kernel_word(bytes: &PageBytes) -> bool {
    const ROBUST_OFFSET: u64 = -32i64 as u64;
    const THREAD_ID: u32 = 0x3fff_ffff;
    let words = bytes.as_chunks::<8>().0;
    let word = |at: usize| u64::from_ne_bytes(words[at]);
    (0..words.len() - 2).any(|at| {
        let (lock, owner, kind) = (word(at) as u32, word(at + 1) as u32, word(at + 2) as u32);
        let is_mutex = kind & 0x30 != 0
            && kind < 0x400
            && owner != 0
            && lock & THREAD_ID == owner
            && word(at) >> 32 <= 0xff;
        is_mutex || at % 8 == 4 && word(at + 1) == ROBUST_OFFSET && word(at) > PAGE_SIZE as u64
    })
}

impl Agent {
    pub(super) fn is_registered(&self, page: usize) -> Result<bool, Again> {
        // SAFETY: no page is ever write-protected, so this changes nothing.
        match unsafe { self.uffd.protect(page..page + PAGE_SIZE, false) } {
            Err(Errno(libc::EAGAIN)) => Err(Again),
            answer => Ok(answer.is_ok()),
        }
    }

    fn rank(&self, address: usize) -> Option<u64> {
        let ticket = self.state.moves.ticket(address);
        Some(self.lottery.rank(ticket)).filter(|&rank| rank >= self.one_in)
    }

    fn join(&mut self, kind: u32, address: usize, rank: u64) -> Option<usize> {
        let added = self.state.table.add(address, rank);
        self.is_full |= added.is_none();
        self.note(kind, 0, self.state.table.entries[added?].page, rank);
        added
    }

    /// Forgets those pages of a range that are gone.
    fn free(&mut self, span: Span, is_gone: impl Fn(&Self, usize) -> bool) {
        for at in 0..self.state.table.end {
            let entry = self.state.table.entries[at];
            if entry.is_in_use() && holds(span, entry.address) && is_gone(self, entry.address) {
                self.state.table.remove(at);
                self.has_litter |= entry.place == Place::Held;
                self.note(note::FREE, 0, entry.page, 0);
            }
        }
    }

    pub(super) fn apply(&mut self, change: Change) {
        match change {
            // A dropped page may linger. It joins again only at a fault, which shows that it went.
            Change::Remove(span) | Change::Unmap(span) => {
                self.state.found.retain(|page| !holds(span, page));
                self.free(span, |_, _| true);
                if matches!(change, Change::Unmap(_)) {
                    self.state.moves.forget(span);
                }
            }
            Change::Remap([start, end], to) => {
                self.state.moves.follow([start, end], to);
                self.free([to, to + end - start], |_, _| true);
                let table = &mut self.state.table;
                for at in 0..table.end {
                    let entry = table.entries[at];
                    if entry.is_in_use() && holds([start, end], entry.address) {
                        table.relocate(at, entry.address - start + to);
                    }
                }
            }
        }
    }

    pub(super) fn empty_bays(&mut self) {
        if !core::mem::take(&mut self.has_litter) {
            return;
        }
        let entries = &mut self.state.table.entries[..self.state.table.end];
        let littered = (0..entries.len()).filter(|&at| entries[at].place == Place::Littered);
        if self.bays.empty(littered).is_ok() {
            let littered = entries.iter_mut().filter(|it| it.place == Place::Littered);
            littered.for_each(|entry| entry.place = Place::Vacant);
        }
    }

    /// Notes the pages of a new mapping that are to join the sample. A page that is registered
    /// already may be one that is about to be dropped.
    pub(super) fn survey(&mut self, [start, end]: Span) -> Result<(), Again> {
        let unregistered = self.annex.0..self.annex.0 + PAGE_SIZE;
        if self.uffd.try_continue(start..end) == Err(Errno(libc::EINVAL))
            && self.uffd.try_continue(unregistered) == Err(Errno(libc::ENOENT))
        {
            self.state.changes.watch([start, end]);
        }
        if self.is_registered(start)? {
            return Ok(());
        }
        let mut looked = Ok(());
        while_in_memory(start..end, |page, is_there| {
            if is_there && self.rank(page).is_some() {
                looked = self
                    .is_registered(page)
                    .map(|is_old| _ = is_old || self.state.found.push(page));
            }
            looked.is_ok()
        });
        self.has_new_mapping = true;
        looked
    }

    /// Takes over the faults of the mappings that were surveyed, and of any beside them.
    pub(super) fn adopt(&mut self, [start, end]: Span) -> Result<(), Again> {
        if self.has_new_mapping {
            // `shmat` replaces memory without an event.
            self.free([start, end], |agent, page| {
                matches!(agent.is_registered(page), Ok(false))
            });
            // SAFETY: this thread serves the faults, until it has put every page back.
            if unsafe { self.uffd.register(start..end) }.is_err() {
                self.note(note::REFUSED, 0, 0, 0);
            }
            self.has_new_mapping = false;
        }
        while let Some(&page) = self.state.found.last() {
            if self.is_registered(page)?
                && self.state.table.find(page).is_none()
                && let Some(rank) = self.rank(page)
            {
                self.join(note::FOUND, page, rank);
            }
            self.state.found.remove(self.state.found.len() - 1);
        }
        Ok(())
    }

    /// Maps a held page. If its address is no longer ours, the page is given up.
    fn put(&mut self, at: usize) -> Result<(), Again> {
        let address = self.state.table.entries[at].address;
        // SAFETY: every event has been applied, so the bay has this address's page.
        match unsafe { self.bays.put(at, address) } {
            Ok(is_empty) => {
                self.state.table.note_mapped(at);
                if !is_empty && self.bays.empty([at].into_iter()).is_err() {
                    self.state.table.entries[at].place = Place::Held;
                    self.state.table.remove(at);
                }
            }
            Err(Errno(libc::ENOENT)) => {
                // The kernel looks for the mapping before it looks for an event that says where it went.
                self.is_registered(self.annex.post())?;
                self.free([address, address + 1], |_, _| true);
            }
            Err(Errno(libc::EAGAIN)) => return Err(Again),
            // Memory may be short.
            Err(_) => {
                sleep_ms(1);
                return Err(Again);
            }
        }
        Ok(())
    }

    pub(super) fn serve(&mut self, fault: Fault, began_ns: u64) -> Result<(), Again> {
        let (address, table) = (fault.address & !(PAGE_SIZE - 1), &self.state.table);
        let known = table.find(address);
        let mut requested = known.filter(|&at| table.entries[at].place == Place::Held);
        if let Some(at) = requested {
            self.put(at)?;
        } else {
            let is_plain = |page| self.rank(page).is_none() && table.find(page).is_none();
            let rank = self.rank(address).filter(|_| known.is_none());
            // SAFETY: a page that is absent and in no bay holds zeros.
            match unsafe { self.uffd.zero_around(address, is_plain) } {
                Ok(()) => {
                    self.state.changes.watch([address, address + PAGE_SIZE]);
                    requested = rank.and_then(|rank| self.join(note::NEW, address, rank));
                }
                Err(Errno(libc::EAGAIN)) => return Err(Again),
                Err(_) => {}
            }
        }
        self.uffd.wake(address..address + PAGE_SIZE);
        if let Some(at) = requested {
            let kind = if fault.write { note::WRITE } else { note::READ };
            self.note(
                kind,
                fault.thread,
                self.state.table.entries[at].page,
                began_ns,
            );
        }
        Ok(())
    }

    /// Takes the pages that have left the window.
    pub(super) fn trim(&mut self) -> Result<(), Again> {
        while let Some(at) = self.state.table.next_to_leave(self.window) {
            let address = self.state.table.entries[at].address;
            // SAFETY: the page was seen to be registered, and every event since has been applied.
            let place = match unsafe { self.bays.take(address, at) } {
                Ok(()) => Place::Held,
                Err(Errno(libc::EAGAIN)) => return Err(Again),
                Err(_) => Place::Stuck,
            };
            self.state.table.entries[at].place = place;
            if place == Place::Held && has_kernel_word(self.bays.bytes(at)) {
                self.put(at)?;
                let entry = &mut self.state.table.entries[at];
                entry.place = if entry.is_in_use() {
                    Place::Kept
                } else {
                    entry.place
                };
            }
        }
        Ok(())
    }

    /// Has the stuck pages tried again, and says how many pages cannot be watched.
    pub(super) fn retry_stuck(&mut self) -> usize {
        let (table, mut unwatched) = (&mut self.state.table, 0);
        for at in 0..table.end {
            unwatched += usize::from(matches!(
                table.entries[at].place,
                Place::Stuck | Place::Kept
            ));
            if table.entries[at].place == Place::Stuck {
                table.note_mapped(at);
            }
        }
        unwatched
    }

    /// Lets go of the pages that are no longer in the sample.
    pub(super) fn thin(&mut self) -> Result<(), Again> {
        for at in 0..self.state.table.end {
            if u64::from(self.state.table.entries[at].rank) < self.one_in {
                if self.state.table.entries[at].place == Place::Held {
                    self.put(at)?;
                }
                if self.state.table.entries[at].is_in_use() {
                    self.state.table.remove(at);
                }
            }
        }
        Ok(())
    }
}
