//! Pages kept in a file that has no name, so that it vanishes however the process ends.

use std::fmt;
use std::fs::{File, Permissions};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::sys::uio::{preadv, pwritev};
use nix::unistd::{AccessFlags, access};
use pagewarden_text::options::{self, Given};

use crate::store::Seal;
use crate::{PAGE_SIZE, PageBytes, Store, StoreError};

const ELSEWHERE: &str = "name another directory with `file:DIR`";

/// What follows `file` in a store's name.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct FileOptions {
    directory: Option<PathBuf>,
    direct: bool,
}

impl FileOptions {
    /// Reads `:DIR`, `:direct=1` or `:DIR:direct=1`. A directory's name may hold colons.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let is_direct = |it: &Given<'_>| {
            it.name == "direct" && it.value.is_some_and(|value| !value.contains(':'))
        };
        let (directory, rest) = options::after_path(text, is_direct);
        let directory = directory.strip_prefix(':').unwrap_or(directory);
        let direct = match options::split(rest, ':', None)
            .pop()
            .and_then(|it| it.value)
        {
            None if directory.is_empty() => return Err("the directory is missing".into()),
            Some("1" | "true") => true,
            None | Some("0" | "false") => false,
            Some(_) => return Err("`direct` is 0 or 1".into()),
        };
        let directory = (!directory.is_empty()).then(|| directory.into());
        Ok(Self { directory, direct })
    }
}

impl fmt::Display for FileOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("file")?;
        if let Some(directory) = &self.directory {
            write!(f, ":{}", directory.display())?;
        }
        f.write_str(if self.direct { ":direct=1" } else { "" })
    }
}

fn is_tmpfs(directory: &Path) -> bool {
    statfs(directory).is_ok_and(|found| found.filesystem_type() == TMPFS_MAGIC)
}

/// `TMPDIR` if it is set. Otherwise a directory on a disk, since pages sent to tmpfs stay in
/// memory.
fn default_directory() -> PathBuf {
    if let Some(chosen) = std::env::var_os("TMPDIR").filter(|chosen| !chosen.is_empty()) {
        return chosen.into();
    }
    let on_disk = |path: &&Path| !is_tmpfs(path) && access(*path, AccessFlags::W_OK).is_ok();
    let usual = ["/tmp", "/var/tmp"].map(Path::new);
    usual.into_iter().find(on_disk).unwrap_or(usual[0]).into()
}

/// Direct I/O needs a buffer that starts on a block boundary.
#[derive(Clone)]
#[repr(align(4096))]
struct Aligned(PageBytes);

/// The most neighbouring slots in one system call, which bounds a handle's aligned buffers.
const WIDEST_RUN: usize = 64;

/// The kernel takes milliseconds to free a file of this many bytes, so a thread closes it.
const SLOW_TO_CLOSE: u64 = 8 << 20;

/// What a store and its siblings share.
struct PageFile {
    name: String,
    directory: PathBuf,
    /// `None` only while this is dropped.
    file: Option<File>,
    length: AtomicU64,
    is_direct: bool,
}

pub(crate) struct FileStore {
    shared: Arc<PageFile>,
    /// Only direct I/O uses these.
    aligned: Vec<Aligned>,
}

impl Drop for PageFile {
    fn drop(&mut self) {
        if self.length.load(Relaxed) > SLOW_TO_CLOSE {
            let file = self.file.take();
            let _ = std::thread::Builder::new().spawn(|| drop(file));
        }
    }
}

impl PageFile {
    fn file(&self) -> &File {
        self.file.as_ref().expect("only the drop takes it")
    }

    fn open(options: &FileOptions) -> Result<Self, StoreError> {
        let directory = options.directory.clone().unwrap_or_else(default_directory);
        let shown = directory.display();
        let name = options.to_string();
        let file = tempfile::tempfile_in(&directory).map_err(|error| {
            let remedy = match error.raw_os_error().map(Errno::from_raw) {
                Some(Errno::EMFILE) => "raise `ulimit -n`, or use the `memory` store",
                _ if directory.to_string_lossy().ends_with("direct") => {
                    "for direct I/O write `direct=1`"
                }
                _ => ELSEWHERE,
            };
            let cause = error
                .raw_os_error()
                .map_or(error, io::Error::from_raw_os_error);
            StoreError::of(
                &name,
                format_args!("cannot make a file in {shown}: {cause}\n  {remedy}"),
            )
        })?;
        // File systems without modes refuse this. The file has no name to be opened by anyway.
        let _ = file.set_permissions(Permissions::from_mode(0o600));

        // Recent kernels accept O_DIRECT on tmpfs, where there is no device to show.
        let in_memory = is_tmpfs(&directory);
        if options.direct
            && (in_memory || fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_err())
        {
            let cause = format!("the file system of {shown} has no direct I/O");
            let remedy = "name a directory on a disk with `file:DIR:direct=1`";
            return Err(StoreError::of(&name, format_args!("{cause}\n  {remedy}")));
        }
        Ok(Self {
            name: if in_memory {
                format!("{name} (tmpfs)")
            } else {
                name
            },
            directory,
            file: Some(file),
            length: AtomicU64::new(0),
            is_direct: options.direct,
        })
    }

    /// A write past the limit would raise SIGXFSZ, which kills the process with no word of why.
    fn check_size_limit(&self, length: u64) -> Result<(), StoreError> {
        match getrlimit(Resource::RLIMIT_FSIZE) {
            Ok((limit, _)) if length > limit => {
                let cause = format!("it is full: the file size limit is {limit} bytes");
                let remedy = "raise `ulimit -f`, or use another store";
                Err(StoreError::of(
                    &self.name,
                    format_args!("{cause}\n  {remedy}"),
                ))
            }
            _ => Ok(()),
        }
    }

    #[cold]
    fn failure(&self, verb: &str, error: &io::Error) -> StoreError {
        let shown = self.directory.display();
        let cause = match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                let mebibytes = self.length.load(Relaxed) as f64 / f64::from(1 << 20);
                format!(
                    "{shown} is full after {mebibytes:.1} MiB of pages: {error}\n  \
                     free some space, or {ELSEWHERE}"
                )
            }
            _ => format!("cannot {verb} its file in {shown}: {error}"),
        };
        StoreError::of(&self.name, cause)
    }

    fn write(&self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        let end = offset(slot) + PAGE_SIZE as u64;
        let grows = end > self.length.load(Relaxed);
        if grows {
            self.check_size_limit(end)?;
        }
        let written = self.file().write_all_at(page, offset(slot));
        written.map_err(|error| self.failure("write", &error))?;
        if grows {
            self.length.fetch_max(end, Relaxed);
        }
        Ok(())
    }

    fn read(&self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        if offset(slot) >= self.length.load(Relaxed) {
            return Err(StoreError::unwritten(&self.name, slot));
        }
        let outcome = self.file().read_exact_at(page, offset(slot));
        outcome.map_err(|error| self.failure("read", &error))
    }

    /// Writes the slots from `first` on. What one call leaves undone goes page by page, which also
    /// finds the cause.
    fn write_run<'a>(
        &self,
        first: u32,
        pages: impl Iterator<Item = &'a PageBytes> + Clone,
    ) -> Result<(), StoreError> {
        let slices: Vec<_> = pages.clone().map(|page| IoSlice::new(page)).collect();
        let end_of = |count| offset(first) + (count * PAGE_SIZE) as u64;
        if end_of(slices.len()) > self.length.load(Relaxed) {
            self.check_size_limit(end_of(slices.len()))?;
        }
        let whole = pwritev(self.file(), &slices, offset(first) as i64).unwrap_or(0) / PAGE_SIZE;
        if whole > 0 {
            self.length.fetch_max(end_of(whole), Relaxed);
        }
        let mut rest = pages.zip(first..=u32::MAX).skip(whole);
        rest.try_for_each(|(page, slot)| self.write(slot, page))
    }

    /// Reads the slots from `first` on, in the same way.
    fn read_run<'a>(
        &self,
        first: u32,
        pages: impl Iterator<Item = &'a mut PageBytes>,
    ) -> Result<(), StoreError> {
        let mut pages: Vec<_> = pages.collect();
        let mut slices: Vec<_> = pages.iter_mut().map(|it| IoSliceMut::new(*it)).collect();
        let whole = preadv(self.file(), &mut slices, offset(first) as i64).unwrap_or(0) / PAGE_SIZE;
        let mut rest = pages.into_iter().zip(first..=u32::MAX).skip(whole);
        rest.try_for_each(|(page, slot)| self.read(slot, page))
    }
}

fn offset(slot: u32) -> u64 {
    u64::from(slot) * PAGE_SIZE as u64
}

fn are_neighbours<T>(one: &(u32, T), next: &(u32, T)) -> bool {
    one.0.checked_add(1) == Some(next.0)
}

/// The first `count` of `buffers`, which grow to that. Not inlined, since a fault may be served on
/// a small stack.
#[inline(never)]
fn room(buffers: &mut Vec<Aligned>, count: usize) -> &mut [Aligned] {
    if buffers.len() < count {
        buffers.resize(count, Aligned([0; PAGE_SIZE]));
    }
    &mut buffers[..count]
}

impl FileStore {
    pub(crate) fn open(options: &FileOptions) -> Result<Self, StoreError> {
        PageFile::open(options).map(Arc::new).map(Self::of)
    }

    fn of(shared: Arc<PageFile>) -> Self {
        Self {
            shared,
            aligned: Vec::new(),
        }
    }

    fn write_run(&mut self, run: &[(u32, &PageBytes)]) -> Result<(), StoreError> {
        let first = run[0].0;
        if let [(_, page)] = run {
            return self.write(first, page);
        }
        if !self.shared.is_direct {
            return self.shared.write_run(first, run.iter().map(|it| it.1));
        }
        let aligned = room(&mut self.aligned, run.len());
        for (copy, (_, page)) in aligned.iter_mut().zip(run) {
            copy.0 = **page;
        }
        self.shared.write_run(first, aligned.iter().map(|it| &it.0))
    }

    fn read_run(&mut self, run: &mut [(u32, &mut PageBytes)]) -> Result<(), StoreError> {
        let first = run[0].0;
        if let [(_, page)] = run {
            return self.read(first, page);
        }
        if !self.shared.is_direct {
            return (self.shared).read_run(first, run.iter_mut().map(|it| &mut *it.1));
        }
        let aligned = room(&mut self.aligned, run.len());
        (self.shared).read_run(first, aligned.iter_mut().map(|it| &mut it.0))?;
        for (copy, (_, page)) in aligned.iter().zip(run) {
            **page = copy.0;
        }
        Ok(())
    }
}

impl Store for FileStore {
    fn is_self_contained(&self, _seal: Seal) -> bool {
        true
    }

    fn name(&self) -> String {
        self.shared.name.clone()
    }

    fn is_slow(&self) -> bool {
        self.shared.is_direct
    }

    fn sibling(&self) -> Option<Box<dyn Store>> {
        Some(Box::new(Self::of(Arc::clone(&self.shared))))
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        if !self.shared.is_direct {
            return self.shared.write(slot, page);
        }
        let copy = &mut room(&mut self.aligned, 1)[0].0;
        *copy = *page;
        self.shared.write(slot, copy)
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        if !self.shared.is_direct {
            return self.shared.read(slot, page);
        }
        let copy = &mut room(&mut self.aligned, 1)[0].0;
        self.shared.read(slot, copy).map(|()| *page = *copy)
    }

    fn write_many(&mut self, pages: &[(u32, &PageBytes)]) -> Result<(), StoreError> {
        let runs = pages.chunk_by(are_neighbours);
        (runs.flat_map(|run| run.chunks(WIDEST_RUN))).try_for_each(|run| self.write_run(run))
    }

    fn read_many(&mut self, pages: &mut [(u32, &mut PageBytes)]) -> Result<(), StoreError> {
        let runs = pages.chunk_by_mut(are_neighbours);
        (runs.flat_map(|run| run.chunks_mut(WIDEST_RUN))).try_for_each(|run| self.read_run(run))
    }
}
