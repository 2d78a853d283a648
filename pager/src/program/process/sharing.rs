//! Watches shared memory in a recording. Its bytes stay in the kernel: a page is only unmapped from
//! this process, and mapped again at its next fault.
//!
//! The kernel sends no faults for System V memory, nor for a mapping that can never be written.
//! There we look from time to time for pages that have been mapped again.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use nix::unistd::Pid;
use pagewarden_engine::{Access, Put};
use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::{Errno, PASS};

use super::{Process, Step, Stop};
use crate::now_ns;
use crate::program::findings::Finding;
use crate::program::layout::Shared;
use crate::program::procfs;

/// The time between two looks: after one that found a page, and at most.
const SHORTEST_PAUSE_NS: u64 = 1_000_000;
const LONGEST_PAUSE_NS: u64 = 32_000_000;
/// So many pages outside the sample are mapped along with one that faults.
const MOST_AHEAD: usize = 64;

#[derive(Default)]
pub struct Sharing {
    /// The pages that the engine counts as mapped.
    mapped: BTreeSet<usize>,
    /// Those that it counts as taken, and that are still to be unmapped.
    unmapping: BTreeSet<usize>,
    /// When to look next, if anything needs looking at.
    look_ns: Option<u64>,
    pause_ns: u64,
    /// The latest pages outside the sample that were mapped together.
    ahead: Range<usize>,
}

impl Sharing {
    pub fn mapped_pages(&self) -> usize {
        self.mapped.len()
    }

    /// The time until the next look.
    pub fn rest_ns(&self) -> Option<u64> {
        self.look_ns.map(|it| it.saturating_sub(now_ns()))
    }

    /// The range has been unmapped or moved.
    pub fn forget(&mut self, range: &Range<usize>) {
        for pages in [&mut self.mapped, &mut self.unmapping] {
            pages.extract_if(range.clone(), |_| true).for_each(drop);
        }
    }
}

/// What a shared page goes by in the lottery, in every process.
fn ticket(shared: &Shared, address: usize) -> usize {
    let mut hasher = DefaultHasher::new();
    shared.object.id.hash(&mut hasher);
    ((hasher.finish() << 40) as usize).wrapping_add(shared.object.index(address) * PAGE_SIZE)
}

impl Process {
    pub(super) fn shared_at(&self, address: usize) -> Option<(Range<usize>, Shared)> {
        let state = self.run.records_only.then(|| self.desk.state())?;
        let (range, shared) = state.layout.shared.get_key_value(&address)?;
        Some((range.clone(), shared.clone()))
    }

    /// What a page goes by in the lottery.
    pub(super) fn ticket(&self, address: usize) -> usize {
        match self.shared_at(address) {
            Some((_, shared)) => ticket(&shared, address),
            None => self.desk.state().layout.first_address(address),
        }
    }

    fn is_sampled(&self, shared: &Shared, address: usize) -> bool {
        (self.sampling.as_ref()).is_none_or(|it| it.pace.rank(ticket(shared, address)).is_some())
    }

    /// Maps a shared page, with no word to the engine.
    pub(super) fn map_shared(&mut self, address: usize) -> Step<Result<bool, Errno>> {
        let mapped = self.memory.current()?.map_shared(address);
        match mapped {
            Ok(()) | Err(Errno(libc::EAGAIN | libc::ESRCH)) => Ok(mapped.map(|()| true)),
            // The kernel is to give the thread what it gives any other, which may be SIGBUS.
            Err(_) => {
                if self.call.is_none() {
                    self.memory.current()?.give_up_shared(address);
                }
                Ok(Err(Errno(libc::ENOENT)))
            }
        }
    }

    /// Says whether the kernel has begun to refuse, until an event is read.
    pub(super) fn put_shared(&mut self, put: Put, shared: &Shared) -> Step<bool> {
        let address = put.address();
        let result = match shared.is_registered {
            true => self.map_shared(address)?,
            false => Ok(true),
        };
        self.sharing.unmapping.remove(&address);
        self.sharing
            .mapped
            .extend(result.is_ok().then_some(address));
        self.finish_put(put, result, now_ns())?;
        self.memory.wake_page(address);
        Ok(result == Err(Errno(libc::EAGAIN)))
    }

    /// Serves a fault outside the sample, and spares those that would follow it.
    pub(super) fn pass_shared(
        &mut self,
        address: usize,
        all: Range<usize>,
        shared: &Shared,
    ) -> Step {
        match self.map_shared(address)? {
            Ok(_) => {
                let next = address + PAGE_SIZE;
                let pages = (next..all.end).step_by(PAGE_SIZE).take(MOST_AHEAD);
                let free = pages.take_while(|&it| !self.is_sampled(shared, it)).count();
                // A page that nobody has used costs memory, so only a walk gets those.
                let last = self.sharing.ahead.clone();
                let is_walk = (last.end..=last.end + PAGE_SIZE).contains(&address);
                let first = if is_walk { last.start } else { address };
                let new = free.min((address - first) / PAGE_SIZE);
                let span = |pages| next..next + pages * PAGE_SIZE;
                self.memory.current()?.map_shared_run(span(free), span(new));
                self.sharing.ahead = first..span(new).end;
            }
            Err(Errno(libc::EAGAIN)) => self.await_events()?,
            Err(Errno(libc::ESRCH)) => return Err(Stop::Ended),
            Err(_) => {}
        }
        self.memory.wake_page(address);
        Ok(())
    }

    /// Keeps shared pages out of the takes. They are unmapped once the thread has its page.
    pub(super) fn set_shared_aside(&mut self) {
        if !self.run.records_only || !self.paging.owes() {
            return;
        }
        let (space, state) = (self.paging.space, self.desk.state());
        let shared = &state.layout.shared;
        if !shared.is_empty() {
            for address in (self.paging.engine).take_shared(space, |it| shared.contains_key(&it)) {
                self.sharing.mapped.remove(&address);
                self.sharing.unmapping.insert(address);
            }
        }
    }

    /// No call may be under way: this would empty any private memory that had come to be there.
    pub(super) fn unmap_shared(&mut self) -> Step {
        while let Some(start) = self.sharing.unmapping.pop_first() {
            let Some((all, _)) = self.shared_at(start) else {
                continue;
            };
            let mut end = start + PAGE_SIZE;
            while end < all.end && self.sharing.unmapping.remove(&end) {
                end += PAGE_SIZE;
            }
            self.finish()?;
            let args = [start, end - start, libc::MADV_DONTNEED as usize, 0, 0, PASS];
            if self.syscall(libc::SYS_madvise, &args)? == Err(Errno(libc::EINVAL)) {
                self.note_unseen(
                    "of its locked shared memory, only each page's first use was seen",
                );
                // Or each look would find them again.
                for address in (start..end).step_by(PAGE_SIZE) {
                    self.load(address, false)?;
                }
            }
        }
        Ok(())
    }

    fn note_unseen(&self, text: &str) {
        let command = &self.record.owner.command;
        (self.run.findings).note(Finding::SharedUnseen, command, text.into());
    }

    /// Looks if that is due. No call may be under way.
    pub(super) fn review_shared(&mut self) -> Step {
        if !self.run.records_only {
            return Ok(());
        }
        self.unmap_shared()?;
        if self.sharing.rest_ns().is_some_and(|it| it > 0) {
            return Ok(());
        }
        self.look(self.link.agent()?.thread())?;
        self.unmap_shared()
    }

    /// Enters a request for each page that sends no faults and has come back.
    pub(super) fn look(&mut self, thread: Pid) -> Step {
        let (silent, began_ns) = (self.desk.state().layout.silent(), now_ns());
        if silent.is_empty() {
            self.sharing.look_ns = None;
            return Ok(());
        }
        let mut found = Vec::new();
        for (range, shared) in &silent {
            let is_new = |address| {
                self.is_sampled(shared, address)
                    && !self.paging.pages().is_mapped(address)
                    && !self.sharing.unmapping.contains(&address)
            };
            let read = procfs::each_page_in_memory(thread, range.clone(), |address| {
                found.extend(is_new(address).then_some(address));
            });
            if read.is_err_and(|it| it.kind() == std::io::ErrorKind::PermissionDenied) {
                self.note_unseen("its System V or read-only shared memory could not be looked at");
            }
        }
        let Sharing {
            pause_ns, look_ns, ..
        } = &mut self.sharing;
        *pause_ns = if found.is_empty() { 2 * *pause_ns } else { 0 }
            .clamp(SHORTEST_PAUSE_NS, LONGEST_PAUSE_NS);
        let rest_ns = (*pause_ns).max(4 * (now_ns() - began_ns));
        *look_ns = Some(now_ns() + rest_ns);
        for address in found {
            self.finish()?;
            let access = Access {
                address,
                thread: 0,
                // No instruction waits, so none can be stalled.
                mark: now_ns(),
                write: false,
                began_ns: now_ns(),
            };
            self.request(access)?;
            self.footprint.found_by_looks += 1;
        }
        self.finish()
    }
}
