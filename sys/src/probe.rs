//! Asks the kernel about the caller's own pages, without touching them.

use core::ffi::CStr;
use core::ops::Range;

use crate::{Errno, syscall};
use pagewarden_page::PAGE_SIZE;

/// How many mappings that are not writable a [`Probe`] remembers.
const REMEMBERED: usize = 16;

struct File(usize);

impl File {
    fn open(path: &CStr) -> Option<Self> {
        // SAFETY: the path is a C string.
        let opened = unsafe { syscall!(SYS_open, path.as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC) };
        opened.ok().map(Self)
    }

    fn read_at(&self, offset: usize, bytes: &mut [u8]) -> Option<usize> {
        // SAFETY: the kernel writes at most the size of the buffer.
        unsafe { syscall!(SYS_pread64, self.0, bytes.as_mut_ptr(), bytes.len(), offset) }.ok()
    }

    /// Gives `each` the start of every line.
    fn lines(&self, mut each: impl FnMut(&[u8])) -> Option<()> {
        let (mut chunk, mut line, mut offset, mut length) = ([0; PAGE_SIZE], [0; 128], 0, 0);
        while let count @ 1.. = self.read_at(offset, &mut chunk)? {
            offset += count;
            for &byte in &chunk[..count] {
                if byte == b'\n' {
                    each(&line[..core::mem::take(&mut length)]);
                } else if length < line.len() {
                    (line[length], length) = (byte, length + 1);
                }
            }
        }
        Some(())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is this value's own.
        let _ = unsafe { syscall!(SYS_close, self.0) };
    }
}

/// Tells `each` of every page of a range whether it is in memory, until it answers `false` or the
/// range has a hole. A page in swap is not in memory.
pub fn while_in_memory(range: Range<usize>, mut each: impl FnMut(usize, bool) -> bool) {
    let mut states = [0u8; 512];
    for start in range.clone().step_by(states.len() * PAGE_SIZE) {
        let bytes = (range.end - start).min(states.len() * PAGE_SIZE);
        // SAFETY: the kernel writes one byte for each page, and there is room for them.
        if unsafe { syscall!(SYS_mincore, start, bytes, states.as_mut_ptr()) }.is_err() {
            return;
        }
        let mut pages = (start..start + bytes).step_by(PAGE_SIZE).zip(states);
        if !pages.all(|(page, state)| each(page, state & 1 == 1)) {
            return;
        }
    }
}

/// An open `smaps`.
pub struct Smaps(File);

impl Smaps {
    /// # Safety
    /// Nothing else may own the descriptor.
    pub unsafe fn from_raw(file: i32) -> Self {
        Self(File(file as usize))
    }

    /// Tells `each` of every mapping that a forked child gets as zeros.
    pub fn wiped(&self, mut each: impl FnMut(Range<usize>)) {
        let mut latest = 0..0;
        self.0.lines(|line| match mapping(line) {
            Some((range, _)) => latest = range,
            None if line.starts_with(b"VmFlags:") && line.windows(3).any(|it| it == b" wf") => {
                each(latest.clone())
            }
            None => {}
        });
    }
}

/// Whether a page's mapping is locked.
pub(crate) fn is_locked(page: usize) -> bool {
    // SAFETY: on anonymous memory this call does nothing but check that.
    unsafe { syscall!(SYS_msync, page, PAGE_SIZE, libc::MS_INVALIDATE) == Err(Errno(libc::EBUSY)) }
}

/// What `/proc` says of a page's mapping.
#[derive(Clone, Copy)]
pub(crate) struct Mapping {
    /// As for `mprotect`.
    pub rights: i32,
    /// Whether the process has a way to keep pages pinned after the call that named them.
    pub may_be_pinned: bool,
}

/// Reads `/proc` for the calling thread's address space.
#[derive(Default)]
pub struct Probe {
    /// Those of [`PATHS`] that are kept open. The others are opened for each use.
    files: [Option<File>; 4],
    /// The kilobytes that were not writable data when `maps` was last read. Any new ring for
    /// asynchronous I/O changes that, and so does any change of what is writable.
    not_data: usize,
    has_ring: bool,
    /// Mappings that were then not writable, the latest first.
    read_only: [Range<usize>; REMEMBERED],
}

const PATHS: [&CStr; 4] = [
    c"/proc/thread-self/pagemap",
    c"/proc/thread-self/status",
    c"/proc/thread-self/maps",
    c"/proc/thread-self/mem",
];
const PAGEMAP: usize = 0;
const STATUS: usize = 1;
const MAPS: usize = 2;
const MEMORY: usize = 3;

impl Probe {
    /// One that goes on working after a `chroot`, a change of user or a lower limit on files.
    /// Only this thread may use it.
    pub fn kept_open() -> Self {
        Self {
            files: PATHS.map(File::open),
            ..Self::default()
        }
    }

    /// One that reads a `pagemap` which another process has opened for it.
    ///
    /// # Safety
    /// Nothing else may own the descriptor.
    pub unsafe fn lent(pagemap: i32) -> Self {
        let mut probe = Self::default();
        probe.files[PAGEMAP] = Some(File(pagemap as usize));
        probe
    }

    fn with<T>(&self, file: usize, read: impl FnOnce(&File) -> Option<T>) -> Option<T> {
        match &self.files[file] {
            Some(kept) => read(kept),
            None => read(&File::open(PATHS[file])?),
        }
    }

    /// Whether an address has a page, in memory or in swap. `None` if it is not in memory and
    /// `/proc` is closed to this process.
    pub fn is_present(&self, page: usize) -> Option<bool> {
        const PRESENT_OR_SWAPPED: u64 = 3 << 62;
        let (mut is_in_memory, mut entry) = (false, [0; 8]);
        while_in_memory(page..page + PAGE_SIZE, |_, is_there| {
            is_in_memory = is_there;
            false
        });
        if is_in_memory {
            return Some(true);
        }
        let read = self.with(PAGEMAP, |file| {
            file.read_at(page / PAGE_SIZE * 8, &mut entry)
        })?;
        (read == entry.len()).then(|| u64::from_ne_bytes(entry) & PRESENT_OR_SWAPPED != 0)
    }

    /// Reads a page even if it is `PROT_NONE`, where the kernel allows that.
    pub(crate) fn read_by_force(&self, page: usize, bytes: &mut [u8; PAGE_SIZE]) -> bool {
        self.with(MEMORY, |file| file.read_at(page, bytes)) == Some(PAGE_SIZE)
    }

    /// For a page that could not be moved just now. Reading `maps` takes time in proportion to the
    /// mappings, so a mapping is still taken for read-only while the sizes show no change.
    pub(crate) fn mapping(&mut self, page: usize) -> Option<Mapping> {
        let mut sizes = [None; 3];
        self.with(STATUS, |file| {
            file.lines(|line| {
                for (size, name) in sizes.iter_mut().zip(["VmSize:", "VmData:", "VmPin:"]) {
                    *size = size.or_else(|| kilobytes(line, name));
                }
            })
        })?;
        let (not_data, is_pinned) = (sizes[0]?.wrapping_sub(sizes[1]?), sizes[2]? > 0);
        if core::mem::replace(&mut self.not_data, not_data) != not_data {
            self.read_only = Default::default();
        }
        let mut rights = libc::PROT_READ;
        if !self.read_only.iter().any(|range| range.contains(&page)) {
            let (mut found, mut has_ring) = (None, false);
            self.with(MAPS, |file| {
                file.lines(|line| {
                    has_ring |=
                        line.ends_with(b"/[aio] (deleted)") || line.ends_with(b"[io_uring]");
                    found = found
                        .take()
                        .or_else(|| mapping(line).filter(|it| it.0.contains(&page)));
                })
            })?;
            let range;
            ((range, rights), self.has_ring) = (found?, has_ring);
            if rights & libc::PROT_WRITE == 0 {
                self.read_only.rotate_right(1);
                self.read_only[0] = range;
            }
        }
        Some(Mapping {
            rights,
            may_be_pinned: is_pinned || self.has_ring,
        })
    }
}

/// The number in a line such as `VmPin:   8 kB`, if the line has that name.
fn kilobytes(line: &[u8], name: &str) -> Option<usize> {
    let value = str::from_utf8(line.strip_prefix(name.as_bytes())?).ok()?;
    value.trim_start().split(' ').next()?.parse().ok()
}

/// The range and the rights in a line such as `7f00-7f80 rw-p ...`.
fn mapping(line: &[u8]) -> Option<(Range<usize>, i32)> {
    let mut words = line.split(|&byte| byte == b' ');
    let (start, end) = str::from_utf8(words.next()?).ok()?.split_once('-')?;
    let address = |digits| usize::from_str_radix(digits, 16).ok();
    let letters = words.next()?.iter();
    let rights = letters.zip([libc::PROT_READ, libc::PROT_WRITE, libc::PROT_EXEC]);
    let granted = rights.filter(|(letter, _)| **letter != b'-');
    let range = address(start)?..address(end)?;
    let rights = granted.map(|(_, right)| right).sum();
    Some((range, rights))
}
