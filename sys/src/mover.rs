//! Takes pages out of the caller's own address space, and puts pages in.
//!
//! Other threads may be writing throughout. With `UFFDIO_MOVE` a page leaves in one atomic
//! step. Without it, or where it refuses, the page is write-protected, copied and dropped.

use core::ops::Range;

use crate::uffd::Uffd;
use crate::{Errno, PAGE, PageBytes, syscall};

/// The most pages in one [`Batch`].
pub const BATCH: usize = 256;

/// Frames that left their address and wait to carry an incoming page, which spares the kernel a
/// free and an allocation per fault.
const SPARES: usize = 16;

/// The most pages, gaps included, that one run of joined takes may span.
pub const WIDEST_RUN: usize = 8192;

/// The size of the scratch range for memory in which runs span at most `pages`.
pub const fn scratch_bytes(pages: usize) -> usize {
    (SPARES
        + if pages < WIDEST_RUN {
            pages
        } else {
            WIDEST_RUN
        })
        * PAGE
}

/// What became of a page that was to be taken. It is a number because it crosses processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Taken(u32);

impl Taken {
    /// Not tried yet.
    pub const NOT_YET: Self = Self(0);
    /// Unmapped; its bytes are in the batch.
    pub const YES: Self = Self(1);
    /// There was no page at the address.
    pub const ABSENT: Self = Self(2);
    /// Still mapped, because it is locked or pinned for I/O.
    pub const STUCK: Self = Self(3);
}

/// One page to take.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Take {
    /// The page's address. Addresses rise within a run.
    pub address: usize,
    /// Not 0 if no page is mapped between the take before and this one, so one call serves both.
    pub joined: u32,
    /// The outcome.
    pub taken: Taken,
}

/// Pages on their way out. All zeros is a valid, empty batch.
#[repr(C, align(4096))]
pub struct Batch {
    /// The bytes of each page that was taken.
    pub pages: [PageBytes; BATCH],
    /// How many takes are in use.
    pub count: usize,
    /// The pages to take.
    pub takes: [Take; BATCH],
}

/// The pager's hands inside an address space.
pub struct Mover {
    uffd: Uffd,
    scratch: Range<usize>,
    spares: usize,
    can_move: bool,
}

fn extent(run: &[Take]) -> Range<usize> {
    run[0].address..run[run.len() - 1].address + PAGE
}

impl Mover {
    /// # Safety
    /// `scratch` must be an empty, writable mapping of [`scratch_bytes`] that nothing else uses
    /// and no fork inherits, registered with `uffd`. The caller must name only pages registered
    /// with `uffd`, and must serve later faults on them with the bytes that were taken.
    pub unsafe fn new(uffd: Uffd, scratch: Range<usize>, can_move: bool) -> Self {
        Self {
            uffd,
            scratch,
            spares: 0,
            can_move,
        }
    }

    /// Takes the batch's pages in order, and returns whether it moved them all.
    ///
    /// It stops early if the layout of memory is changing, and after each run that it copies.
    /// Dropping the copied pages raises an event, which `before_drop` is told of beforehand; the
    /// reader may meet other events with it, and those outdate the rest of the batch.
    pub fn take(
        &mut self,
        batch: &mut Batch,
        by_copy: bool,
        before_drop: impl FnOnce(Range<usize>),
    ) -> bool {
        let count = batch.count.min(BATCH);
        let (mut takes, mut pages) = (&mut batch.takes[..count], &mut batch.pages[..count]);
        while !takes.is_empty() {
            let run = 1 + takes[1..]
                .iter()
                .take_while(|take| take.joined != 0)
                .count();
            if by_copy || !self.can_move {
                self.copy_run(&mut takes[..run], pages, before_drop);
                return false;
            }
            let mut done = if run > 1 {
                self.move_run(&mut takes[..run], pages)
            } else {
                0
            };
            if done == 0 {
                takes[0].taken = match self.move_one(takes[0].address, &mut pages[0]) {
                    Ok(()) => Taken::YES,
                    Err(Errno(libc::ENOENT)) => Taken::ABSENT,
                    Err(Errno(libc::EBUSY)) => Taken::STUCK,
                    Err(Errno(libc::EAGAIN)) => return false,
                    // Read-only, executable and locked mappings cannot be moved from.
                    Err(_) => {
                        self.copy_run(&mut takes[..1], pages, before_drop);
                        return false;
                    }
                };
                done = 1;
            }
            (takes, pages) = (&mut takes[done..], &mut pages[done..]);
        }
        true
    }

    /// Maps `bytes` at an absent page, and wakes nobody.
    pub fn put(&mut self, address: usize, bytes: &PageBytes) -> Result<(), Errno> {
        if let Some(top) = self.spares.checked_sub(1) {
            let spare = self.scratch.start + top * PAGE;
            // SAFETY: a frame was moved there, and only this mover uses the scratch range.
            unsafe { (spare as *mut PageBytes).copy_from_nonoverlapping(bytes, 1) };
            if self.uffd.move_pages(spare..spare + PAGE, address).is_ok() {
                self.spares = top;
                return Ok(());
            }
        }
        self.uffd.copy(address, bytes)
    }

    fn move_one(&mut self, address: usize, bytes: &mut PageBytes) -> Result<(), Errno> {
        if self.spares == SPARES {
            self.empty_scratch();
        }
        let (uffd, spare) = (self.uffd, self.scratch.start + self.spares * PAGE);
        let attempt = || {
            uffd.move_pages(address..address + PAGE, spare)
                .map_err(|(_, e)| e)
        };
        attempt().or_else(|error| {
            if error != Errno(libc::EBUSY) {
                return Err(error);
            }
            // The page is shared since a fork, which a write fault ends, or else it is pinned.
            // SAFETY: this advice changes no byte.
            let _ = unsafe { syscall!(SYS_madvise, address, PAGE, libc::MADV_POPULATE_WRITE) };
            attempt()
        })?;
        self.spares += 1;
        // SAFETY: the frame is now at `spare`, where no other thread can reach it.
        unsafe { (spare as *const PageBytes).copy_to_nonoverlapping(bytes, 1) };
        Ok(())
    }

    /// Moves a run in one call, and returns how many of its pages went.
    fn move_run(&mut self, run: &mut [Take], pages: &mut [PageBytes]) -> usize {
        let (from, to) = (extent(run), self.scratch.start + SPARES * PAGE);
        if from.len() > self.scratch.end - to {
            return 0;
        }
        let moved = self
            .uffd
            .move_pages(from.clone(), to)
            .map_or_else(|e| e.0, |()| from.len());
        let done = run
            .iter()
            .take_while(|take| take.address < from.start + moved)
            .count();
        for (take, bytes) in run[..done].iter_mut().zip(pages) {
            let parked = (to + (take.address - from.start)) as *const PageBytes;
            // SAFETY: the address is inside the scratch range, and the frame was moved there.
            unsafe { parked.copy_to_nonoverlapping(bytes, 1) };
            take.taken = Taken::YES;
        }
        if moved > 0 {
            self.empty_scratch();
        }
        done
    }

    fn empty_scratch(&mut self) {
        let scratch = &self.scratch;
        // While the range is registered, `madvise` would wait for someone to read its event.
        let _ = self.uffd.unregister(scratch.clone());
        // SAFETY: the frames there have been copied and are not in use.
        let _ = unsafe {
            syscall!(
                SYS_madvise,
                scratch.start,
                scratch.len(),
                libc::MADV_DONTNEED
            )
        };
        // If this fails, so does each move, and pages are copied instead.
        let _ = self.uffd.register(scratch.clone());
        self.spares = 0;
    }

    fn copy_run(
        &mut self,
        run: &mut [Take],
        pages: &mut [PageBytes],
        before_drop: impl FnOnce(Range<usize>),
    ) {
        let mut count = run.len();
        loop {
            let range = extent(&run[..count]);
            let copied = match self.uffd.protect(range.clone(), true) {
                Ok(()) => read_pages(&run[..count], pages),
                Err(Errno(libc::EAGAIN)) => return,
                Err(_) => 0,
            };
            if copied == count {
                break;
            }
            let _ = self.uffd.protect(range, false);
            if count == 1 {
                run[0].taken = Taken::STUCK;
                return;
            }
            count = copied.max(1);
        }
        let range = extent(&run[..count]);
        before_drop(range.clone());
        // SAFETY: no write has landed since the copy, and the caller keeps the bytes.
        let dropped =
            unsafe { syscall!(SYS_madvise, range.start, range.len(), libc::MADV_DONTNEED) };
        for take in &mut run[..count] {
            // A locked mapping stops the call part of the way.
            let gone = dropped.is_ok() || !is_mapped(take.address);
            take.taken = if gone { Taken::YES } else { Taken::STUCK };
        }
        if dropped.is_err() {
            let _ = self.uffd.protect(range, false);
        }
    }
}

fn is_mapped(page: usize) -> bool {
    let mut state = 0u8;
    // SAFETY: the kernel writes one byte for one page.
    unsafe { syscall!(SYS_mincore, page, PAGE, &raw mut state) }.is_ok() && state & 1 == 1
}

/// Copies the first pages of a run and says how many. The kernel does the reading, since the
/// program may have made a page unreadable, or may do so at any moment.
fn read_pages(run: &[Take], pages: &mut [PageBytes]) -> usize {
    let piece = |base: usize, iov_len| libc::iovec {
        iov_base: base as *mut _,
        iov_len,
    };
    let into = piece(pages.as_mut_ptr() as usize, run.len() * PAGE);
    let mut from = [piece(0, 0); BATCH];
    for (slot, take) in from.iter_mut().zip(run) {
        *slot = piece(take.address, PAGE);
    }
    // SAFETY: `pages` has room for the whole run, and the kernel checks what it reads.
    unsafe {
        let this = syscall!(SYS_gettid).unwrap_or(0);
        let read = syscall!(
            SYS_process_vm_readv,
            this,
            &raw const into,
            1,
            from.as_ptr(),
            run.len()
        );
        if let Ok(bytes @ PAGE..) = read {
            return bytes / PAGE;
        }
        // This file also reads `PROT_NONE` pages.
        let path = c"/proc/thread-self/mem".as_ptr();
        let Ok(file) = syscall!(SYS_open, path, libc::O_RDONLY | libc::O_CLOEXEC) else {
            return 0;
        };
        let read = syscall!(SYS_pread64, file, pages.as_mut_ptr(), PAGE, run[0].address);
        let _ = syscall!(SYS_close, file);
        usize::from(read == Ok(PAGE))
    }
}
