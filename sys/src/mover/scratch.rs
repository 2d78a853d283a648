//! The range into which pages are moved, so that their bytes can be read at leisure.

use core::ops::Range;

use super::WIDEST_RUN;
use crate::uffd::Uffd;
use crate::{Errno, syscall};
use pagewarden_page::PAGE_SIZE;

/// Single pages wait here until there are this many, and are then freed in one call.
const PLACES: usize = 32;
/// Runs leave fewer frames than this.
const MOST_FRAMES: usize = 64;
/// Short runs follow each other within this many pages, so that they need few page tables.
const PAGES_FOR_SHORT_RUNS: usize = 512;

/// The size of the scratch range for memory in which runs span at most `pages`.
pub const fn scratch_bytes(pages: usize) -> usize {
    let widest = if pages < WIDEST_RUN {
        pages
    } else {
        WIDEST_RUN
    };
    (PLACES + widest) * PAGE_SIZE
}

pub(super) struct Scratch {
    uffd: Uffd,
    range: Range<usize>,
    /// How many places hold a frame.
    used: usize,
    /// The bytes that runs have used after the places, and the frames in them.
    run_bytes: usize,
    run_frames: usize,
}

impl Scratch {
    pub fn new(uffd: Uffd, range: Range<usize>) -> Self {
        Self {
            uffd,
            range,
            used: 0,
            run_bytes: 0,
            run_frames: 0,
        }
    }

    /// An empty place for one page. It stays free until [`occupy`](Self::occupy).
    pub fn vacancy(&mut self) -> usize {
        self.empty_from(PLACES);
        self.range.start + self.used * PAGE_SIZE
    }

    pub fn occupy(&mut self) {
        self.used += 1;
    }

    /// The latest frame, which the caller must move away or else [`empty`](Self::empty) the range.
    pub fn pop(&mut self) -> Option<usize> {
        self.used = self.used.checked_sub(1)?;
        Some(self.range.start + self.used * PAGE_SIZE)
    }

    /// An empty stretch for a run, if it fits. It stays free until [`occupy_run`](Self::occupy_run).
    pub fn vacancy_for_run(&mut self, bytes: usize) -> Option<usize> {
        let room = self.range.len() - PLACES * PAGE_SIZE;
        let limit = room.min(PAGES_FOR_SHORT_RUNS * PAGE_SIZE);
        if self.run_bytes > 0 && self.run_bytes + bytes > limit {
            self.empty();
        }
        (bytes <= room).then_some(self.range.end - room + self.run_bytes)
    }

    pub fn occupy_run(&mut self, bytes: usize, frames: usize) {
        self.run_bytes += bytes;
        self.run_frames += frames;
        self.empty_from(MOST_FRAMES);
    }

    /// Does now what would soon be due.
    pub fn tidy(&mut self) {
        self.empty_from(PLACES * 3 / 4);
    }

    fn empty_from(&mut self, frames: usize) {
        if self.used + self.run_frames >= frames {
            self.empty();
        }
    }

    /// Lets go of every frame. One that a pipe or socket refers to lives on unchanged.
    ///
    /// If a step fails, later moves are refused, and their pages stay where they are.
    pub fn empty(&mut self) {
        let (start, bytes) = (self.range.start, self.range.len());
        // While the range is registered, `madvise` would wait for someone to read its event.
        // SAFETY: only the mover uses the range, and reads only frames that it has moved there.
        let _ = unsafe { self.uffd.unregister(self.range.clone()) };
        // SAFETY: the frames there have been copied and are not in use.
        let drop = || unsafe { syscall!(SYS_madvise, start, bytes, libc::MADV_DONTNEED) };
        if drop() == Err(Errno(libc::EINVAL)) {
            // SAFETY: this undoes the program's `mlockall` for our own range, and changes no byte.
            let _ = unsafe { syscall!(SYS_munlock, start, bytes) }.and_then(|_| drop());
        }
        // SAFETY: likewise.
        let _ = unsafe { self.uffd.register_absent(self.range.clone()) };
        (self.used, self.run_bytes, self.run_frames) = (0, 0, 0);
    }
}
