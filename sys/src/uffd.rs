//! The userfaultfd calls.
//!
//! The `userfaultfd` crate needs libclang to build and lacks `UFFDIO_MOVE`, hence this module.
//! No call here wakes a waiting thread but [`Uffd::wake`].

use core::ops::Range;

use linux_raw_sys::general as k;
use linux_raw_sys::ioctl as request;

use crate::{Errno, syscall};
use pagewarden_page::{PAGE_SIZE, PageBytes};

// Requests and modes that `linux-raw-sys` leaves out, from <linux/userfaultfd.h>.
const USERFAULTFD_IOC_NEW: u32 = 0xAA00;
const UFFDIO_MOVE: u32 = 0xC028_AA05;
const DONTWAKE: u64 = 1;
const MOVE_ALLOW_SRC_HOLES: u64 = 2;
const PROTECT: u64 = 1;
const UNPROTECT_DONTWAKE: u64 = 2;

/// The features that the pager asks for.
pub mod feature {
    use super::k;

    /// A message for each `munmap`, `mremap` and `MADV_DONTNEED`.
    pub const LAYOUT_EVENTS: u64 = (k::UFFD_FEATURE_EVENT_UNMAP
        | k::UFFD_FEATURE_EVENT_REMAP
        | k::UFFD_FEATURE_EVENT_REMOVE) as u64;
    /// A message for each fork. It takes `CAP_SYS_PTRACE`.
    pub const FORK_EVENTS: u64 = k::UFFD_FEATURE_EVENT_FORK as u64;
    /// Faults raise SIGBUS instead of sending a message.
    pub const SIGBUS: u64 = k::UFFD_FEATURE_SIGBUS as u64;
    /// Messages name the faulting thread.
    pub const THREAD_ID: u64 = k::UFFD_FEATURE_THREAD_ID as u64;
    /// Messages give the faulting byte, not just its page. Since Linux 5.18.
    pub const EXACT_ADDRESS: u64 = k::UFFD_FEATURE_EXACT_ADDRESS as u64;
    /// Anonymous memory can be write-protected.
    pub const WRITE_PROTECT: u64 = k::UFFD_FEATURE_PAGEFAULT_FLAG_WP as u64;
    /// `UFFDIO_MOVE`. Since Linux 6.8.
    pub const MOVE: u64 = k::UFFD_FEATURE_MOVE as u64;
}

/// Limits a new descriptor to faults from user mode, which needs no privilege.
pub const USER_MODE_ONLY: i32 = k::UFFD_USER_MODE_ONLY as i32;

/// A thread that waits for a page.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// The byte, or on older kernels the page, that it wants.
    pub address: usize,
    /// The thread's id.
    pub thread: u32,
    /// Whether the access is a write.
    pub write: bool,
}

/// What the kernel reports.
#[derive(Clone, Debug)]
pub enum Message {
    /// A thread waits for a page.
    Fault(Fault),
    /// `mremap` moved a range to this address.
    Remap(Range<usize>, usize),
    /// `madvise` is about to drop a range's contents.
    Remove(Range<usize>),
    /// A range was unmapped.
    Unmap(Range<usize>),
    /// The process has forked. The reader now owns the child's userfaultfd.
    Fork(Uffd),
}

/// A userfaultfd descriptor that someone else owns.
#[derive(Clone, Copy, Debug)]
pub struct Uffd(i32);

fn span(range: Range<usize>) -> k::uffdio_range {
    k::uffdio_range {
        start: range.start as u64,
        len: range.len() as u64,
    }
}

impl Uffd {
    /// # Safety
    /// `fd` must be a userfaultfd that stays open for as long as the result is used.
    pub unsafe fn from_raw(fd: i32) -> Self {
        Self(fd)
    }

    /// The descriptor's number.
    pub fn as_raw(self) -> i32 {
        self.0
    }

    /// A descriptor for the caller's memory, which the caller then owns.
    ///
    /// # Safety
    /// `device`, if it is given, must be an open `/dev/userfaultfd`.
    pub unsafe fn create(device: Option<i32>, flags: i32) -> Result<Self, Errno> {
        let flags = flags | libc::O_CLOEXEC;
        // SAFETY: neither call takes a pointer.
        let made = unsafe {
            match device {
                Some(device) => syscall!(SYS_ioctl, device, USERFAULTFD_IOC_NEW, flags),
                None => syscall!(SYS_userfaultfd, flags),
            }
        };
        made.map(|fd| Self(fd as i32))
    }

    fn ioctl<T>(self, request: u32, argument: &mut T) -> Result<(), Errno> {
        // SAFETY: each caller pairs a request with its own structure.
        unsafe { syscall!(SYS_ioctl, self.0, request, &raw mut *argument) }.map(drop)
    }

    /// Turns on `features`, once per descriptor, and returns all that the kernel has.
    pub fn enable(self, features: u64) -> Result<u64, Errno> {
        let mut api = k::uffdio_api {
            api: k::UFFD_API.into(),
            features,
            ioctls: 0,
        };
        self.ioctl(request::UFFDIO_API, &mut api)
            .map(|()| api.features)
    }

    /// Takes over the faults on absent and write-protected pages of a range.
    ///
    /// # Safety
    /// Each fault there must then be served with the bytes that the range's users expect.
    pub unsafe fn register(self, range: Range<usize>) -> Result<(), Errno> {
        self.register_for(
            range,
            k::UFFDIO_REGISTER_MODE_MISSING | k::UFFDIO_REGISTER_MODE_WP,
        )
    }

    /// The same for absent pages only. Such a range is quicker to unregister.
    ///
    /// # Safety
    /// As for [`register`](Self::register).
    pub(crate) unsafe fn register_absent(self, range: Range<usize>) -> Result<(), Errno> {
        self.register_for(range, k::UFFDIO_REGISTER_MODE_MISSING)
    }

    /// Takes over the faults on pages of shared memory that are not mapped. Since Linux 5.14.
    ///
    /// # Safety
    /// Each fault there must then be served.
    pub unsafe fn register_shared(self, range: Range<usize>) -> Result<(), Errno> {
        self.register_for(
            range,
            k::UFFDIO_REGISTER_MODE_MISSING | k::UFFDIO_REGISTER_MODE_MINOR,
        )
    }

    /// Lets pages be moved into a range, and takes over none of its faults.
    pub fn register_target(self, range: Range<usize>) -> Result<(), Errno> {
        self.register_for(range, k::UFFDIO_REGISTER_MODE_WP)
    }

    fn register_for(self, range: Range<usize>, mode: u32) -> Result<(), Errno> {
        let mut argument = k::uffdio_register {
            range: span(range),
            mode: mode.into(),
            ioctls: 0,
        };
        self.ioctl(request::UFFDIO_REGISTER, &mut argument)
    }

    /// # Safety
    /// Absent pages of the range read as zeros afterwards.
    pub unsafe fn unregister(self, range: Range<usize>) -> Result<(), Errno> {
        self.ioctl(request::UFFDIO_UNREGISTER, &mut span(range))
    }

    /// Maps a copy of `bytes` at a page, and says whether it did. If a page is there already, it
    /// is made writable instead: its bytes are the latest, and may be from an earlier call that
    /// wrongly reported failure.
    ///
    /// # Safety
    /// If the address space is the caller's, these must be the bytes that the page's users expect.
    pub unsafe fn fill(self, page: usize, bytes: &PageBytes) -> Result<bool, Errno> {
        let copied = self.copy(page, bytes).map_err(|(_, error)| error);
        if copied != Err(Errno(libc::EEXIST)) {
            return copied.map(|()| true);
        }
        // If this fails, the next write faults, and the protection is lifted then.
        // SAFETY: no copy of the page is being made.
        let _ = unsafe { self.protect(page..page + PAGE_SIZE, false) };
        Ok(false)
    }

    /// Maps copies of pages from an address upwards, and says how many. It stops at the first
    /// trouble, which [`fill`](Self::fill) can then name.
    ///
    /// # Safety
    /// As for `fill`.
    pub unsafe fn fill_run(self, start: usize, pages: &[PageBytes]) -> usize {
        let copied = self.copy(start, pages.as_flattened());
        copied.map_or_else(|(bytes, _)| bytes / PAGE_SIZE, |()| pages.len())
    }

    /// Maps copies of pages from an address upwards, across the ends of mappings, until one is not
    /// new. Gives the number before the last that it tried, and what `fill` says of that one.
    ///
    /// # Safety
    /// As for [`fill`](Self::fill).
    pub unsafe fn fill_all(
        self,
        start: usize,
        pages: &[PageBytes],
    ) -> (usize, Result<bool, Errno>) {
        let mut mapped = 0;
        if pages.len() > 1 {
            // SAFETY: the same contract.
            mapped = unsafe { self.fill_run(start, pages) };
        }
        for (index, bytes) in pages.iter().enumerate().skip(mapped) {
            // SAFETY: likewise.
            let result = unsafe { self.fill(start + index * PAGE_SIZE, bytes) };
            if result != Ok(true) {
                return (index, result);
            }
        }
        (pages.len().saturating_sub(1), Ok(true))
    }

    /// An error comes with the number of bytes copied.
    fn copy(self, page: usize, bytes: &[u8]) -> Result<(), (usize, Errno)> {
        let (dst, src) = (page as u64, bytes.as_ptr() as u64);
        let mut argument = k::uffdio_copy {
            dst,
            src,
            len: bytes.len() as u64,
            mode: DONTWAKE,
            copy: 0,
        };
        self.ioctl(request::UFFDIO_COPY, &mut argument)
            .map_err(|error| (argument.copy.max(0) as usize, error))
    }

    /// Maps the kernel's shared page of zeros at an absent page.
    ///
    /// # Safety
    /// As for [`fill`](Self::fill).
    pub unsafe fn zero(self, page: usize) -> Result<(), Errno> {
        self.zero_from(page..page + PAGE_SIZE)
    }

    /// Succeeds if it gets past the first page. It stops at one that is there already.
    fn zero_from(self, pages: Range<usize>) -> Result<(), Errno> {
        let mut argument = k::uffdio_zeropage {
            range: span(pages),
            mode: DONTWAKE,
            zeropage: 0,
        };
        let done = self.ioctl(request::UFFDIO_ZEROPAGE, &mut argument);
        if argument.zeropage > 0 { Ok(()) } else { done }
    }

    /// As [`zero`](Self::zero), and also at the neighbours on both sides that `may_fill`, so that
    /// their first touches need no pager. It stays within one page table.
    ///
    /// # Safety
    /// Zeros must be the right bytes wherever one of those pages is absent.
    pub unsafe fn zero_around(
        self,
        page: usize,
        may_fill: impl Fn(usize) -> bool,
    ) -> Result<(), Errno> {
        const TABLE: usize = 512;
        let (index, above, below) = (
            page / PAGE_SIZE % TABLE,
            |n| page + n * PAGE_SIZE,
            |n| page - n * PAGE_SIZE,
        );
        let mut up = 1
            + (1..TABLE - index)
                .take_while(|&n| may_fill(above(n)))
                .count();
        let mut down = (1..=index).take_while(|&n| may_fill(below(n))).count();
        // A call fails whole if it leaves the mapping, whose ends we do not know.
        while let Err(error) = self.zero_from(page..above(up)) {
            if error.0 != libc::ENOENT || up == 1 {
                return Err(error);
            }
            up /= 2;
        }
        while down > 0 && self.zero_from(below(down)..page).is_err() {
            down /= 2;
        }
        Ok(())
    }

    /// Moves the pages of a range to `to`. An error comes with the least number of bytes moved.
    /// Absent pages are an error in a range of one page, and are passed over in a longer one.
    ///
    /// # Safety
    /// Both ranges change their contents, which their users must be ready for.
    pub(crate) unsafe fn move_pages(
        self,
        from: Range<usize>,
        to: usize,
    ) -> Result<(), (usize, Errno)> {
        let mode = DONTWAKE
            | if from.len() > PAGE_SIZE {
                MOVE_ALLOW_SRC_HOLES
            } else {
                0
            };
        let (dst, src, len) = (to as u64, from.start as u64, from.len() as u64);
        let mut argument = k::uffdio_move {
            dst,
            src,
            len,
            mode,
            move_: 0,
        };
        self.ioctl(UFFDIO_MOVE, &mut argument)
            .map_err(|e| (argument.move_.max(0) as usize, e))
    }

    /// Makes writes to the mapped pages of a range fault, or stops that.
    ///
    /// # Safety
    /// Write faults there must be served, and a page that is being copied must stay protected.
    pub unsafe fn protect(self, range: Range<usize>, on: bool) -> Result<(), Errno> {
        let mode = if on { PROTECT } else { UNPROTECT_DONTWAKE };
        let mut argument = k::uffdio_writeprotect {
            range: span(range),
            mode,
        };
        self.ioctl(request::UFFDIO_WRITEPROTECT, &mut argument)
    }

    /// Maps the pages that shared memory has, up to the first that it lacks (`EFAULT`). The range
    /// must be one registered mapping (`ENOENT` if not), and anonymous memory is refused (`EINVAL`).
    pub fn try_continue(self, range: Range<usize>) -> Result<(), Errno> {
        let mut argument = k::uffdio_continue {
            range: span(range),
            mode: DONTWAKE,
            mapped: 0,
        };
        self.ioctl(request::UFFDIO_CONTINUE, &mut argument)
    }

    /// Lets the threads that wait in a range try again.
    pub fn wake(self, pages: Range<usize>) {
        // It fails only for an address that nobody can be waiting on.
        let _ = self.ioctl(request::UFFDIO_WAKE, &mut span(pages));
    }

    /// Reads some of the waiting messages; none if a non-blocking descriptor has none.
    pub fn read(self, each: impl FnMut(Message)) -> Result<(), Errno> {
        self.read_up_to::<MOST_MESSAGES>(each)
    }

    /// The same, for at most `N` messages.
    pub fn read_up_to<const N: usize>(self, mut each: impl FnMut(Message)) -> Result<(), Errno> {
        // SAFETY: the structure is plain numbers.
        let mut raw: [k::uffd_msg; N] = unsafe { core::mem::zeroed() };
        // SAFETY: the kernel writes at most the size of the buffer.
        match unsafe { syscall!(SYS_read, self.0, raw.as_mut_ptr(), size_of_val(&raw)) } {
            Ok(bytes) => {
                let messages = raw.iter().take(bytes / size_of::<k::uffd_msg>());
                messages.filter_map(parse).for_each(&mut each);
                Ok(())
            }
            Err(Errno(libc::EAGAIN | libc::EINTR)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// How many messages [`Uffd::read`] takes at once.
pub const MOST_MESSAGES: usize = 16;

fn parse(message: &k::uffd_msg) -> Option<Message> {
    let arg = message.arg;
    // SAFETY: every member of the union is plain numbers.
    let (fault, thread, remap, remove) = unsafe {
        (
            arg.pagefault,
            arg.pagefault.feat.ptid,
            arg.remap,
            arg.remove,
        )
    };
    let removed = remove.start as usize..remove.end as usize;
    Some(match u32::from(message.event) {
        k::UFFD_EVENT_PAGEFAULT => Message::Fault(Fault {
            address: fault.address as usize,
            thread,
            write: fault.flags & u64::from(k::UFFD_PAGEFAULT_FLAG_WRITE) != 0,
        }),
        k::UFFD_EVENT_REMAP => {
            let from = remap.from as usize;
            Message::Remap(from..from + remap.len as usize, remap.to as usize)
        }
        // SAFETY: likewise.
        k::UFFD_EVENT_FORK => Message::Fork(Uffd(unsafe { arg.fork.ufd } as i32)),
        k::UFFD_EVENT_REMOVE => Message::Remove(removed),
        k::UFFD_EVENT_UNMAP => Message::Unmap(removed),
        _ => return None,
    })
}
