//! A paged process's memory as the supervisor reaches it, and the messages that it sends.
//!
//! The kernel refuses to map or move pages while an event is unread. That makes the pager safe
//! from changes to its mappings, provided that it acts on nothing that it knew
//! before an event was read. So a page of the program's is put, or ordered to be taken, only with
//! a [`Current`], which exists only while every event that was read has been taken out.
#![allow(unsafe_code)]

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use pagewarden_page::{PAGE_SIZE, PageBytes};
use pagewarden_sys::Errno;
use pagewarden_sys::uffd::{Fault, Message};

use crate::Error;
use crate::error::Doing;
use crate::kernel::OwnedUffd;

/// A change to the process's memory.
pub enum Event {
    Remap(Range<usize>, usize),
    /// `madvise` is about to drop the range's contents.
    Remove(Range<usize>),
    Unmap(Range<usize>),
}

/// The userfaultfd of another process. No address that is given to it can reach our own memory.
pub struct Memory {
    uffd: Arc<OwnedUffd>,
    /// Faults that were read, each with the time when the pager learned of it.
    pub faults: VecDeque<(Fault, u64)>,
    /// They wait until the order under way is done.
    events: VecDeque<Event>,
}

/// The means to have more of a process's memory paged.
pub struct Registrar(Arc<OwnedUffd>);

impl Registrar {
    pub fn register(&self, range: Range<usize>) -> Result<(), Errno> {
        // SAFETY: the address space is not ours.
        unsafe { self.0.calls().register(range) }
    }

    pub fn register_shared(&self, range: Range<usize>) -> Result<(), Errno> {
        // SAFETY: the address space is not ours.
        unsafe { self.0.calls().register_shared(range) }
    }
}

/// Proof that no event waits to be applied. None can be read while this lives.
pub struct Current<'a>(&'a Memory);

impl Memory {
    /// Takes over a userfaultfd that a paged process has made.
    pub fn new(uffd: OwnedFd) -> Self {
        Self {
            uffd: Arc::new(uffd.into()),
            faults: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    pub fn enable(&self, features: u64) -> Result<(), Error> {
        let enabled = self.uffd.calls().enable(features);
        enabled.map(drop).doing("set up a userfaultfd")
    }

    pub fn registrar(&self) -> Registrar {
        Registrar(Arc::clone(&self.uffd))
    }

    /// Maps zeros at a page that is absent.
    pub fn zero(&self, page: usize) -> Result<(), Errno> {
        // SAFETY: the address space is not ours.
        unsafe { self.uffd.calls().zero(page) }
    }

    pub fn unprotect(&self, page: usize) -> Result<(), Errno> {
        // SAFETY: the address space is not ours.
        unsafe { self.uffd.calls().protect(page..page + PAGE_SIZE, false) }
    }

    pub fn wake(&self, pages: Range<usize>) {
        self.uffd.calls().wake(pages);
    }

    pub fn wake_page(&self, page: usize) {
        self.wake(page..page + PAGE_SIZE);
    }

    /// Queues up to `N` of the kernel's waiting messages. A fault of the `agent` is not queued: its
    /// page is returned.
    pub fn read<const N: usize>(
        &mut self,
        began_ns: u64,
        agent: u32,
    ) -> Result<Option<usize>, Error> {
        let mut agents_own = None;
        let read = self.uffd.calls().read_up_to::<N>(|message| {
            self.events.push_back(match message {
                Message::Fault(fault) if fault.thread == agent => {
                    return agents_own = Some(fault.address & !(PAGE_SIZE - 1));
                }
                Message::Fault(fault) => return self.faults.push_back((fault, began_ns)),
                Message::Fork(_) => unreachable!("forks are followed with ptrace"),
                Message::Remap(from, to) => Event::Remap(from, to),
                Message::Remove(range) => Event::Remove(range),
                Message::Unmap(range) => Event::Unmap(range),
            });
        });
        read.doing("read the faults of a process")
            .map(|()| agents_own)
    }

    pub fn events(&self) -> &VecDeque<Event> {
        &self.events
    }

    /// The caller must apply it before it does anything else with the process's pages.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn pass_over_drop(&mut self, own: Range<usize>) {
        pass_over(&mut self.events, own);
    }

    pub fn current(&self) -> Result<Current<'_>, Error> {
        let stale = || Error::System("the pager was about to act on outdated knowledge".into());
        self.events
            .is_empty()
            .then_some(Current(self))
            .ok_or_else(stale)
    }
}

/// Leaves out the events of the agent's own `madvise`, which has one for each mapping. The program
/// may have dropped a part of the same range, so at each address the longest is the agent's.
fn pass_over(events: &mut VecDeque<Event>, mut own: Range<usize>) {
    loop {
        let within = events
            .iter()
            .enumerate()
            .filter_map(|(at, event)| match event {
                Event::Remove(it) if own.contains(&it.start) && it.end <= own.end => {
                    Some((it.start, Reverse(it.end), at))
                }
                _ => None,
            });
        let Some((_, Reverse(end), at)) = within.min() else {
            return;
        };
        events.remove(at);
        own.start = end;
    }
}

impl Current<'_> {
    /// Maps a page of shared memory. One that it does not have yet is made, of zeros.
    pub fn map_shared(&self, page: usize) -> Result<(), Errno> {
        let result = match self.0.uffd.calls().try_continue(page..page + PAGE_SIZE) {
            Err(Errno(libc::EFAULT)) => self.0.zero(page),
            other => other,
        };
        // If another process has just made the page, the thread faults once more.
        result.or_else(|error| (error == Errno(libc::EEXIST)).then_some(()).ok_or(error))
    }

    /// Maps what it can of a run of shared pages. If there are none, it makes those of `new`.
    pub fn map_shared_run(&self, run: Range<usize>, new: Range<usize>) {
        if !run.is_empty()
            && self.0.uffd.calls().try_continue(run) == Err(Errno(libc::EFAULT))
            && !new.is_empty()
        {
            let _ = self.zero_around(new.start, |page| new.contains(&page));
        }
    }

    /// Leaves the faults on a page of shared memory to the kernel.
    pub fn give_up_shared(&self, page: usize) {
        // SAFETY: the address space is not ours.
        let _ = unsafe { self.0.uffd.calls().unregister(page..page + PAGE_SIZE) };
    }

    /// Maps zeros at an absent page, and at those of its neighbours that `may_fill`.
    pub fn zero_around(&self, page: usize, may_fill: impl Fn(usize) -> bool) -> Result<(), Errno> {
        // SAFETY: the address space is not ours.
        unsafe { self.0.uffd.calls().zero_around(page, may_fill) }
    }

    /// Maps copies of neighbouring pages, and says how many of the first it did.
    pub fn fill_run(&self, start: usize, pages: &[PageBytes]) -> usize {
        // SAFETY: the address space is not ours.
        unsafe { self.0.uffd.calls().fill_run(start, pages) }
    }

    /// Maps a copy of `bytes`, and says whether it did or a page was there already.
    pub fn fill(&self, page: usize, bytes: &PageBytes) -> Result<bool, Errno> {
        // SAFETY: the address space is not ours.
        unsafe { self.0.uffd.calls().fill(page, bytes) }
    }
}

impl AsFd for Memory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.uffd.as_fd()
    }
}

#[test]
fn the_programs_drop_of_a_part_is_not_taken_for_the_agents() {
    for part in [2..3, 3..4, 4..5, 5..8] {
        let mut events = VecDeque::from([part.clone(), 2..5, 5..8].map(Event::Remove));
        pass_over(&mut events, 2..8);
        assert!(matches!(events.make_contiguous(), [Event::Remove(left)] if *left == part));
    }
}
