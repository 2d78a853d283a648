//! Takes pages out of the caller's own address space, and puts pages in.
//!
//! Other threads may be writing throughout. With `UFFDIO_MOVE` a page leaves in one atomic step,
//! which the kernel refuses if a device has pinned it. Without it, the page is write-protected,
//! copied and dropped.

mod batch;
mod copying;
mod moving;
mod scratch;

use core::ops::Range;

pub use self::batch::{BATCH, Batch, Take, Taken, WIDEST_RUN};
use self::moving::Protection;
use self::scratch::Scratch;
pub use self::scratch::scratch_bytes;
use crate::probe::Probe;
use crate::uffd::Uffd;
use crate::{Errno, probe};
use pagewarden_page::{PAGE_SIZE, PageBytes};

/// How pages leave and come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// They are copied out and copied in.
    Copy,
    /// They are moved out, and copied into new frames.
    Move,
    /// A frame that was moved out carries the next page in. That is only for memory that is never
    /// handed to the kernel: a pipe or socket could still refer to the frame, and nothing shows it.
    MoveAndReuse,
}

/// Moves the pages of one address space, from inside it.
pub struct Mover {
    uffd: Uffd,
    scratch: Scratch,
    method: Method,
    probe: Probe,
    /// The last unusual protection that a page had. The next such page is likely to share it.
    unusual: Option<Protection>,
}

impl Mover {
    /// # Safety
    /// `scratch` must be an empty, writable mapping of [`scratch_bytes`] that nothing else uses
    /// and no fork inherits, registered with `uffd`.
    pub unsafe fn new(uffd: Uffd, scratch: Range<usize>, method: Method, probe: Probe) -> Self {
        Self {
            uffd,
            scratch: Scratch::new(uffd, scratch),
            method,
            probe,
            unusual: None,
        }
    }

    /// Takes the batch's pages in order, and returns whether it got through them all by moving.
    /// `by_copy` is only for an address space in which no page can be pinned.
    ///
    /// It stops early if the layout of memory is changing. Dropping copied pages raises an event,
    /// which `before_drop` is told of beforehand. The reader may meet other events with it, and
    /// those outdate the rest of the batch. So it stops there too, unless it `may_go_on`.
    ///
    /// # Safety
    /// The pages must be registered with the mover's userfaultfd, and later faults on them must be
    /// served with the bytes that were taken.
    pub unsafe fn take(
        &mut self,
        batch: &mut Batch,
        by_copy: bool,
        before_drop: impl Fn(Range<usize>),
        may_go_on: impl Fn() -> bool,
    ) -> bool {
        let count = batch.count.min(BATCH);
        let (mut takes, mut pages) = (&mut batch.takes[..count], &mut batch.pages[..count]);
        // Pages before this one are in a run that could not go in one call.
        let mut singly_until = 0;
        while !takes.is_empty() {
            let joined = takes[1..].iter().take_while(|take| take.joined != 0);
            let run = 1 + joined.count();
            if by_copy || self.method == Method::Copy {
                let run = confirmed(&takes[..run]).max(1);
                let done = self.copy_run(&mut takes[..run], pages, &before_drop);
                if done == 0 || done == takes.len() || !may_go_on() {
                    return false;
                }
                (takes, pages) = (&mut takes[done..], &mut pages[done..]);
                continue;
            }
            let (mut done, at) = (0, count - takes.len());
            if run > 1 && at >= singly_until {
                let sure = confirmed(&takes[..run]);
                done = self.move_run(&mut takes[..sure], pages);
                singly_until = if done == 0 && sure > 1 { at + sure } else { 0 };
            }
            if done == 0 {
                takes[0].taken = match self.move_one(takes[0].address, &mut pages[0]) {
                    Ok(()) => Taken::YES,
                    Err(Errno(libc::ENOENT)) => match self.confirm_absence(takes[0].address) {
                        Some(taken) => taken,
                        None => return false,
                    },
                    Err(Errno(libc::EAGAIN)) => return false,
                    Err(Errno(libc::EROFS)) => {
                        self.copy_run(&mut takes[..1], pages, before_drop);
                        return false;
                    }
                    Err(_) => Taken::STUCK,
                };
                done = 1;
            }
            (takes, pages) = (&mut takes[done..], &mut pages[done..]);
        }
        true
    }

    /// Frees the frames of earlier takes, if there are many. It is for a moment with nothing to do.
    pub fn tidy(&mut self) {
        self.scratch.tidy();
    }

    /// `None` if the program may have unmapped the page, and the event has yet to be read.
    fn confirm_absence(&self, page: usize) -> Option<Taken> {
        if self.probe.is_present(page) == Some(true) {
            return Some(Taken::STUCK);
        }
        let asked = self.protect(page..page + PAGE_SIZE, false);
        (asked != Err(Errno(libc::EAGAIN))).then_some(Taken::ABSENT)
    }

    fn protect(&self, pages: Range<usize>, on: bool) -> Result<(), Errno> {
        // SAFETY: the pages were given to `take`, whose caller serves their faults.
        unsafe { self.uffd.protect(pages, on) }
    }

    fn move_out(&self, pages: Range<usize>, to: usize) -> Result<(), (usize, Errno)> {
        // SAFETY: the pages were given to `take`, and `to` is in the scratch range.
        unsafe { self.uffd.move_pages(pages, to) }
    }

    /// Maps `bytes` at a page, as [`Uffd::fill`] does.
    ///
    /// # Safety
    /// The page must be registered, and these must be the bytes that its users expect.
    pub unsafe fn put(&mut self, address: usize, bytes: &PageBytes) -> Result<bool, Errno> {
        if self.method == Method::MoveAndReuse
            && let Some(spare) = self.scratch.pop()
        {
            // SAFETY: a frame was moved there, and nothing else refers to it.
            let moved = unsafe {
                (spare as *mut PageBytes).copy_from_nonoverlapping(bytes, 1);
                self.uffd.move_pages(spare..spare + PAGE_SIZE, address)
            };
            if moved.is_ok() {
                return Ok(true);
            }
            // The frame may have gone all the same. If so, `fill` finds it at the address.
            self.scratch.empty();
        }
        // SAFETY: the same contract.
        unsafe { self.uffd.fill(address, bytes) }
    }
}

/// How many of the first pages of a run the kernel shows in memory, with none between them.
/// A joint call would pass over a page that is missing, and take a stranger along.
fn confirmed(run: &[Take]) -> usize {
    if run.len() == 1 {
        return 1;
    }
    let (mut count, range) = (0, batch::extent(run));
    probe::while_in_memory(range, |page, is_there| {
        let is_due = run[count].address == page;
        count += usize::from(is_due && is_there);
        is_due == is_there
    });
    count
}
