//! Takes pages with `UFFDIO_MOVE`.
//!
//! The call can move a page and then report an error or a short count, as Linux 6.18 does when the
//! page is migrated meanwhile. So an error is believed only after a look at where the page is.

use super::batch::extent;
use super::{Mover, Take, Taken};
use crate::{Errno, probe, syscall};
use pagewarden_page::{PAGE_SIZE, PageBytes};

/// A page moves only between mappings that agree in this.
#[derive(Clone, Copy)]
pub(super) struct Protection {
    rights: i32,
    key: i32,
}

impl Protection {
    fn apply(self, page: usize, changes_key: bool) -> Result<usize, Errno> {
        // Where the processor has no keys, even key 0 is refused.
        let key = if changes_key { self.key } else { -1 };
        // SAFETY: the page is in the scratch range.
        unsafe { syscall!(SYS_pkey_mprotect, page, PAGE_SIZE, self.rights, key) }
    }
}

const USUAL: Protection = Protection {
    rights: libc::PROT_READ | libc::PROT_WRITE,
    key: 0,
};

impl Mover {
    /// Moves the first pages of a run in one call, and returns how many went.
    pub(super) fn move_run(&mut self, run: &mut [Take], pages: &mut [PageBytes]) -> usize {
        if run.len() < 2 {
            return 0;
        }
        let from = extent(run);
        let Some(room) = self.scratch.vacancy_for_run(from.len()) else {
            return 0;
        };
        let moved = self.move_out(from.clone(), room);
        let reported = moved.map_or_else(|(bytes, _)| bytes, |()| from.len());
        let mut done = 0;
        for (take, bytes) in run.iter_mut().zip(pages) {
            let offset = take.address - from.start;
            // The kernel works upwards, so nothing has moved past the first page that has not.
            if offset >= reported && !self.has_moved(take.address, room + offset) {
                break;
            }
            // SAFETY: the frame is now there, where no other thread can reach it.
            unsafe { ((room + offset) as *const PageBytes).copy_to_nonoverlapping(bytes, 1) };
            (take.taken, done) = (Taken::YES, done + 1);
        }
        self.scratch.occupy_run(from.len(), done);
        done
    }

    /// After an error the page is where it was. ENOENT means that there is none, and EROFS that it
    /// is now write-protected and safe to copy.
    pub(super) fn move_one(&mut self, page: usize, bytes: &mut PageBytes) -> Result<(), Errno> {
        let Err(error) = self.attempt(page, None, bytes) else {
            return Ok(());
        };
        match error.0 {
            libc::EINVAL => return self.move_unusual(page, bytes),
            libc::EBUSY => unshare(page),
            // `mlockall` has filled the scratch range.
            libc::EEXIST => self.scratch.empty(),
            _ => return Err(error),
        }
        self.attempt(page, None, bytes)
    }

    /// Moves a page whose mapping is not plainly readable and writable. To copy it instead would
    /// lose what a device is writing there, so the scratch place is protected alike.
    fn move_unusual(&mut self, page: usize, bytes: &mut PageBytes) -> Result<(), Errno> {
        let refused = Err(Errno(libc::EINVAL));
        if probe::is_locked(page) {
            return refused;
        }
        let mut moved = (self.unusual).map_or(refused, |like| self.move_like(page, like, bytes));
        if moved != refused {
            return moved;
        }
        // From here on no device can begin to write, whatever the program does to the mapping. If
        // it has just been made writable, the page moves or is found to be pinned.
        self.protect(page..page + PAGE_SIZE, true)?;
        moved = self.attempt(page, None, bytes);
        if moved != refused {
            if moved.is_err() {
                self.protect(page..page + PAGE_SIZE, false)?;
            }
            return moved;
        }
        let mapping = self.probe.mapping(page);
        if mapping.is_some_and(|it| it.rights & libc::PROT_WRITE == 0 && !it.may_be_pinned) {
            return Err(Errno(libc::EROFS));
        }
        self.protect(page..page + PAGE_SIZE, false)?;
        if let Some(mapping) = mapping.filter(|it| it.rights & libc::PROT_WRITE != 0) {
            // The scratch range itself may be what differs, by being locked.
            self.scratch.empty();
            for key in 0..crate::arch::PROTECTION_KEYS {
                let rights = mapping.rights;
                moved = self.move_like(page, Protection { rights, key }, bytes);
                if moved != refused {
                    self.unusual = Some(Protection { rights, key });
                    break;
                }
            }
        }
        moved
    }

    fn move_like(
        &mut self,
        page: usize,
        protection: Protection,
        bytes: &mut PageBytes,
    ) -> Result<(), Errno> {
        let moved = self.attempt(page, Some(protection), bytes);
        if moved != Err(Errno(libc::EBUSY)) {
            return moved;
        }
        unshare(page);
        self.attempt(page, Some(protection), bytes)
    }

    fn attempt(
        &mut self,
        page: usize,
        protection: Option<Protection>,
        bytes: &mut PageBytes,
    ) -> Result<(), Errno> {
        let (place, has_key) = (
            self.scratch.vacancy(),
            protection.is_some_and(|p| p.key != 0),
        );
        if protection.is_some_and(|protection| protection.apply(place, has_key).is_err()) {
            return Err(Errno(libc::EINVAL));
        }
        let moved = match self.move_out(page..page + PAGE_SIZE, place) {
            Err((_, error)) if !self.has_moved(page, place) => Err(error),
            _ => Ok(()),
        };
        if protection.is_some() {
            // The place is a mapping of its own by now, so this needs nothing that could run out.
            let _ = USUAL.apply(place, has_key);
        }
        moved?;
        self.scratch.occupy();
        // SAFETY: the frame is now there, where no other thread can reach it.
        unsafe { (place as *const PageBytes).copy_to_nonoverlapping(bytes, 1) };
        Ok(())
    }

    /// Whether a page went to a place in the scratch range. If not, that range may be emptied.
    fn has_moved(&mut self, page: usize, place: usize) -> bool {
        if self.probe.is_present(page) == Some(true) {
            return false;
        }
        self.probe.is_present(place).unwrap_or_else(|| {
            loop {
                // Without `/proc`, only an attempt to fill the place tells swapped from absent.
                // SAFETY: the place is in the scratch range, which is emptied if this fills it.
                match unsafe { self.uffd.zero(place) } {
                    Err(Errno(libc::EEXIST)) => break true,
                    // The reader of events gets to them once it sees this thread asleep.
                    Err(Errno(libc::EAGAIN | libc::ENOMEM)) => crate::sleep_ms(1),
                    _ => {
                        self.scratch.empty();
                        break false;
                    }
                }
            }
        })
    }
}

/// A page that is busy is either shared since a fork, which a write fault ends, or else pinned.
fn unshare(page: usize) {
    // SAFETY: this advice changes no byte.
    let _ = unsafe { syscall!(SYS_madvise, page, PAGE_SIZE, libc::MADV_POPULATE_WRITE) };
}
