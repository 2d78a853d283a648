//! Moves pages between their addresses and bays in the same address space.
//!
//! An error of `UFFDIO_MOVE` is believed only after a look at where the page is.

use core::ops::Range;

use pagewarden_page::{PAGE_SIZE, PageBytes};

use crate::probe::Probe;
use crate::uffd::Uffd;
use crate::{Errno, syscall};

/// Places for pages that are away from their addresses.
pub struct Bays {
    uffd: Uffd,
    range: Range<usize>,
    probe: Probe,
}

impl Bays {
    /// # Safety
    /// `range` must be an empty, writable mapping that nothing else uses and no fork inherits.
    pub unsafe fn new(uffd: Uffd, range: Range<usize>, probe: Probe) -> Result<Self, Errno> {
        uffd.register_target(range.clone())?;
        Ok(Self { uffd, range, probe })
    }

    fn place(&self, bay: usize) -> usize {
        self.range.start + bay * PAGE_SIZE
    }

    /// What a bay holds.
    pub fn bytes(&self, bay: usize) -> &PageBytes {
        assert!(self.place(bay) < self.range.end);
        // SAFETY: the range is ours, and changes only through `&mut self`.
        unsafe { &*(self.place(bay) as *const PageBytes) }
    }

    /// # Safety
    /// As for [`Uffd::move_pages`].
    unsafe fn shift(&self, from: usize, to: usize) -> Result<(), Errno> {
        // SAFETY: the same contract.
        let Err((_, error)) = (unsafe { self.uffd.move_pages(from..from + PAGE_SIZE, to) }) else {
            return Ok(());
        };
        let has_moved =
            self.probe.is_present(from) == Some(false) && self.probe.is_present(to) == Some(true);
        has_moved.then_some(()).ok_or(error)
    }

    /// Moves a page into an empty bay. After an error it is where it was.
    ///
    /// # Safety
    /// The page must be registered, and must be put back before it is used or its process forks.
    pub unsafe fn take(&mut self, page: usize, bay: usize) -> Result<(), Errno> {
        // SAFETY: the same contract.
        let attempt = || unsafe { self.shift(page, self.place(bay)) };
        match attempt() {
            Err(Errno(libc::EBUSY)) => {
                unshare(page);
                attempt()
            }
            other => other,
        }
    }

    /// Maps a bay's page at an address, and says whether the bay is now empty. After an error it
    /// still has the page.
    ///
    /// # Safety
    /// These must be the bytes that the address's users expect.
    pub unsafe fn put(&mut self, bay: usize, page: usize) -> Result<bool, Errno> {
        // SAFETY: the same contract.
        match unsafe { self.shift(self.place(bay), page) } {
            Ok(()) => Ok(true),
            Err(error @ Errno(libc::EAGAIN)) => Err(error),
            // The program may have changed the mapping's protection, or locked it.
            // SAFETY: likewise.
            Err(_) => unsafe { self.uffd.fill(page, self.bytes(bay)) }.map(|_| false),
        }
    }

    /// Empties some bays. After an error they must not be used again.
    pub fn empty(&mut self, bays: impl Iterator<Item = usize>) -> Result<(), Errno> {
        // While the range is registered, `madvise` would wait for this thread to read its event.
        // SAFETY: nothing in the range is missed, since its absent pages read as zeros anyway.
        unsafe { self.uffd.unregister(self.range.clone()) }?;
        let mut emptied = Ok(0);
        for place in bays.map(|bay| self.place(bay)) {
            // SAFETY: the caller has given up the bay's page.
            emptied = emptied.and(unsafe {
                syscall!(SYS_madvise, place, PAGE_SIZE, libc::MADV_DONTNEED_LOCKED)
            });
        }
        self.uffd
            .register_target(self.range.clone())
            .and(emptied.map(drop))
    }
}

/// Ends the sharing of a page since a fork, by a write that changes nothing. Unlike any other, the
/// write of this call fails where it would wait for a page, which only this thread could give.
fn unshare(page: usize) {
    const OR_ZERO_AND_SELDOM_WAKE: usize = 2 << 28 | 0x7ab;
    let (nobodys, operation) = (0u32, libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG);
    // SAFETY: the kernel checks the address, and leaves every bit as it is.
    let _ = unsafe {
        syscall!(
            SYS_futex,
            &raw const nobodys,
            operation,
            0,
            0,
            page,
            OR_ZERO_AND_SELDOM_WAKE
        )
    };
}
