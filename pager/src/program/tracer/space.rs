//! An address space as the tracer knows it, and the threads that use it.

use std::cell::{Cell, OnceCell, RefCell};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use async_lock::Mutex;
use nix::unistd::Pid;
use pagewarden_sys::wire::Annex;
use pagewarden_trace::pwt::Outcome;

use crate::program::desk::{Departure, Desk, Keeping, Mail, Reply};
use crate::program::layout::{covers, pages, parts};
use crate::program::small::Small;

#[derive(Default)]
pub struct Space {
    /// The process that it was made for, whose thread the agent is.
    pub process: Option<Pid>,
    pub command: String,
    /// `/proc/PID/mem`.
    pub bytes: OnceCell<Arc<File>>,
    /// `None` if no code of ours is there.
    pub annex: Cell<Option<Annex>>,
    /// Its first instruction, where there is room for the stub.
    pub entry: Cell<usize>,
    /// Until it needs a desk.
    pub small: RefCell<Option<Small>>,
    pub desk: OnceCell<Arc<Desk>>,
    pub agent: Cell<Option<Pid>>,
    /// The end of the heap that `brk` moves, if that is known.
    pub heap_end: Cell<Option<usize>>,
    /// Held for each call that changes mappings or forks, so that we see them in the kernel's order.
    pub turn: Mutex<()>,
    /// Held for each errand, since they have one stack.
    pub errands: Mutex<()>,
    pub outcome: Cell<Option<Outcome>>,
    /// How the latest thread of the process ended, if it ended alone.
    pub departure: Cell<Option<Departure>>,
    /// How many threads are the process's own, and how many are guests such as a `vfork` child.
    seats: [Cell<usize>; 2],
}

impl Space {
    pub fn new(process: Pid, command: String) -> Rc<Self> {
        let mut space = Self::default();
        (space.process, space.command) = (Some(process), command);
        Rc::new(space)
    }

    /// `None` unless it is being paged.
    pub fn paged(&self) -> Option<&Arc<Desk>> {
        self.desk.get().filter(|it| it.state().registrar.is_some())
    }

    pub fn is_small(&self) -> bool {
        self.small.borrow().is_some()
    }

    /// Whether any of a range is paged or watched.
    pub fn pages_any(&self, range: &Range<usize>) -> bool {
        let overlaps = |desk: &Arc<Desk>| {
            let layout = &desk.state().layout;
            layout.paged.overlaps(range) || layout.shared.overlaps(range)
        };
        !range.is_empty() && self.paged().is_some_and(overlaps)
    }

    /// Waits until the server has done something, if there is a server.
    pub async fn ask(&self, mail: impl FnOnce(Reply) -> Mail) {
        if let Some(desk) = self.paged() {
            desk.ask(mail).await;
        }
    }

    /// Gives the process all its pages, and stops paging it.
    pub async fn release(&self, cause: &'static str) {
        self.ask(|done| Mail::Release(cause, done)).await;
    }

    /// Keeps the pages of some bytes mapped, until the program unmaps or drops them.
    pub async fn keep(&self, start: usize, length: usize, why: Keeping) {
        if let Some(Small { layout, .. }) = &mut *self.small.borrow_mut() {
            (layout.kept).extend(parts(&layout.paged, &pages(start, length)));
        }
        let is_needed = self.paged().is_some_and(|desk| {
            let layout = &desk.state().layout;
            let paged = parts(&layout.paged, &pages(start, length));
            !paged.iter().all(|part| covers(&layout.kept, part))
        });
        if is_needed {
            let bytes = start..start.saturating_add(length);
            self.ask(|done| Mail::Keep(bytes, why, done)).await;
        }
    }

    /// The program's bytes, wherever their pages are. `None` for a bad address.
    pub async fn read(&self, start: usize, length: usize) -> Option<Vec<u8>> {
        let (range, mut bytes) = (start..start.checked_add(length)?, vec![0; length]);
        if self
            .bytes
            .get()?
            .read_exact_at(&mut bytes, start as u64)
            .is_ok()
        {
            return Some(bytes);
        }
        self.paged()?.ask(|reply| Mail::Read(range, reply)).await?
    }

    pub async fn read_words<const N: usize>(&self, start: usize) -> Option<[usize; N]> {
        let bytes = self.read(start, size_of::<[usize; N]>()).await?;
        let words = bytes.as_chunks().0;
        Some(std::array::from_fn(|at| usize::from_ne_bytes(words[at])))
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        if let Some(small) = self.small.take() {
            small.close(self.outcome.get());
        }
        if let Some(desk) = self.desk.get() {
            desk.has_ended.store(true, SeqCst);
            desk.send(Mail::End(self.outcome.get()));
        }
    }
}

/// A thread's place in a space, from just before its birth until it begins to exit.
pub struct Seat {
    pub space: Rc<Space>,
    pub is_guest: bool,
}

impl Seat {
    pub fn new(space: &Rc<Space>, is_guest: bool) -> Self {
        space.seats[usize::from(is_guest)].update(|count| count + 1);
        let space = Rc::clone(space);
        Self { space, is_guest }
    }

    /// Whether the process has no other thread, and no guest.
    pub fn is_alone(&self) -> bool {
        self.space.seats.iter().map(Cell::get).sum::<usize>() == 1
    }

    /// Whether it is the last of the process's own.
    pub fn is_last_host(&self) -> bool {
        !self.is_guest && self.space.seats[0].get() == 1
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let (space, was_last_host) = (&self.space, self.is_last_host());
        space.seats[usize::from(self.is_guest)].update(|count| count - 1);
        let Some(desk) = space.paged().filter(|_| was_last_host) else {
            return;
        };
        if let Some(departure) = space.departure.get() {
            desk.send(Mail::Deserted(departure));
        }
        if space.seats[1].get() > 0 {
            let cause = "it left its memory to a child that shared it";
            desk.send(Mail::Release(cause, futures_channel::oneshot::channel().0));
        }
    }
}
