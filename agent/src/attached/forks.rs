//! Gives a child of an attached process the pages that were in bays when it was forked.
//!
//! A fork waits until each userfaultfd has had its event read, in the order of their addresses. The
//! gate's comes last and is read last, so the child is whole before it or its parent can run.

use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::uffd::{Message, Uffd};
use pagewarden_sys::{Errno, sleep_ms, syscall};

use super::changes::{Change, holds};
use super::table::Place;
use super::{Agent, wait};

/// How long the parent may take to reach the gate, and then to pass it.
const ARRIVAL_MS: isize = 1000;
const PASSAGE_MS: usize = 20;

fn close(uffd: Uffd) {
    // SAFETY: reading the event has made this descriptor, in this thread's own table.
    let _ = unsafe { syscall!(SYS_close, uffd.as_raw()) };
}

impl Agent {
    /// Whether a child's memory has been copied, and its parent has yet to pass the gate.
    pub(super) fn is_forking(&self) -> bool {
        let page = self.annex.gate();
        // SAFETY: the page is ours, and is never write-protected.
        unsafe { self.gate.protect(page..page + PAGE_SIZE, false) == Err(Errno(libc::EAGAIN)) }
    }

    pub(super) fn open_gate(&self) {
        let _ = self.gate.read(|message| {
            if let Message::Fork(child) = message {
                close(child);
            }
        });
    }

    pub(super) fn fill_child(&mut self, child: Uffd) {
        let entries = &mut self.state.table.entries[..self.state.table.end];
        entries.iter_mut().for_each(|entry| entry.is_wiped = false);
        self.smaps.wiped(|range| {
            entries
                .iter_mut()
                .for_each(|entry| entry.is_wiped |= range.contains(&entry.address));
        });
        for (at, entry) in entries
            .iter()
            .enumerate()
            .filter(|(_, it)| it.place == Place::Held && !it.is_wiped)
        {
            let fill = |address| loop {
                // SAFETY: the address space is the child's.
                match unsafe { child.fill(address, self.bays.bytes(at)) } {
                    Err(Errno(libc::ENOMEM | libc::EAGAIN)) => sleep_ms(1),
                    filled => break filled.is_ok(),
                }
            };
            // A move that is still waiting may have come before the fork or after it.
            let (mut address, mut waiting) = (entry.address, self.state.changes.waiting().iter());
            while !fill(address) {
                let moved = waiting.find_map(|change| match *change {
                    Change::Remap(from, to) if holds(from, address) => Some(address - from[0] + to),
                    _ => None,
                });
                let Some(moved) = moved else { break };
                address = moved;
            }
        }
        close(child);
    }

    /// Lets a parent go on, whose child is whole.
    pub(super) fn release_parent(&self) {
        wait([self.gate.as_raw()], ARRIVAL_MS);
        self.open_gate();
        // Until it has run, a change by another thread would be taken to come after this fork.
        for _ in (0..PASSAGE_MS).take_while(|_| self.is_forking()) {
            if wait([self.gate.as_raw()], 1) == [true] {
                self.open_gate();
            }
        }
    }
}
