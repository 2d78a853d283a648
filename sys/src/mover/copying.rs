//! Takes pages by write-protecting, copying and dropping them.

use core::ops::Range;

use super::batch::extent;
use super::{BATCH, Mover, Take, Taken};
use crate::probe::Probe;
use crate::{Errno, syscall};
use pagewarden_page::{PAGE_SIZE, PageBytes};

impl Mover {
    /// Takes some of the first pages of a run, or none if the layout of memory is changing.
    /// Gives their number if their drop went through, and otherwise 0.
    pub(super) fn copy_run(
        &mut self,
        run: &mut [Take],
        pages: &mut [PageBytes],
        before_drop: impl FnOnce(Range<usize>),
    ) -> usize {
        // Reading an absent page would be a fault, perhaps of the very thread that serves faults.
        // A longer run has been checked already.
        let is_absent = run.len() == 1 && self.probe.is_present(run[0].address) == Some(false);
        let mut count = run.len();
        loop {
            let range = extent(&run[..count]);
            let copied = match self.protect(range.clone(), true) {
                Err(Errno(libc::EAGAIN)) => return 0,
                _ if is_absent => {
                    run[0].taken = Taken::ABSENT;
                    return 0;
                }
                Ok(()) => read_pages(&self.probe, &run[..count], pages),
                Err(_) => 0,
            };
            if copied == count {
                break;
            }
            // If this fails, the next write faults, and the protection is lifted then.
            let _ = self.protect(range, false);
            if count == 1 {
                run[0].taken = Taken::STUCK;
                return 0;
            }
            count = copied.max(1);
        }
        let range = extent(&run[..count]);
        before_drop(range.clone());
        // SAFETY: no write has landed since the copy, and the caller keeps the bytes.
        let dropped =
            unsafe { syscall!(SYS_madvise, range.start, range.len(), libc::MADV_DONTNEED) };
        for take in &mut run[..count] {
            // A locked mapping stops the call part of the way. A page in doubt counts as taken
            // and stays write-protected, so that it cannot come to differ from its copy unseen.
            take.taken = Taken::YES;
            if dropped.is_err() && self.probe.is_present(take.address) == Some(true) {
                take.taken = Taken::STUCK;
                let _ = self.protect(take.address..take.address + PAGE_SIZE, false);
            }
        }
        dropped.map_or(0, |_| count)
    }
}

/// Copies the first pages of a run and says how many. The kernel does the reading, since the
/// program may have made a page unreadable, or may do so at any moment.
fn read_pages(probe: &Probe, run: &[Take], pages: &mut [PageBytes]) -> usize {
    let piece = |base: usize, iov_len| libc::iovec {
        iov_base: base as *mut _,
        iov_len,
    };
    let into = piece(pages.as_mut_ptr() as usize, run.len() * PAGE_SIZE);
    let mut from = [piece(0, 0); BATCH];
    for (slot, take) in from.iter_mut().zip(run) {
        *slot = piece(take.address, PAGE_SIZE);
    }
    // SAFETY: `pages` has room for the whole run, and the kernel checks what it reads.
    let read = unsafe {
        let this = syscall!(SYS_gettid).unwrap_or(0);
        syscall!(
            SYS_process_vm_readv,
            this,
            &raw const into,
            1,
            from.as_ptr(),
            run.len(),
            0
        )
    };
    match read {
        Ok(bytes @ PAGE_SIZE..) => bytes / PAGE_SIZE,
        _ => probe.read_by_force(run[0].address, &mut pages[0]).into(),
    }
}
