//! Pages kept in a file that has no name, so that it vanishes however the process ends.

use std::fmt;
use std::fs::{File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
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
#[repr(align(4096))]
struct Aligned(PageBytes);

pub(crate) struct FileStore {
    name: String,
    directory: PathBuf,
    file: File,
    length: u64,
    /// Present with direct I/O.
    aligned: Option<Box<Aligned>>,
}

impl FileStore {
    pub(crate) fn open(options: &FileOptions) -> Result<Self, StoreError> {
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
            file,
            length: 0,
            aligned: options.direct.then(|| Box::new(Aligned([0; PAGE_SIZE]))),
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
                let mebibytes = self.length as f64 / f64::from(1 << 20);
                format!(
                    "{shown} is full after {mebibytes:.1} MiB of pages: {error}\n  \
                     free some space, or {ELSEWHERE}"
                )
            }
            _ => format!("cannot {verb} its file in {shown}: {error}"),
        };
        StoreError::of(&self.name, cause)
    }
}

fn offset(slot: u32) -> u64 {
    u64::from(slot) * PAGE_SIZE as u64
}

impl Store for FileStore {
    fn is_self_contained(&self, _seal: Seal) -> bool {
        true
    }

    fn name(&self) -> String {
        self.name.clone()
    }

    fn is_slow(&self) -> bool {
        self.aligned.is_some()
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        let end = offset(slot) + PAGE_SIZE as u64;
        if end > self.length {
            self.check_size_limit(end)?;
        }
        let source = match &mut self.aligned {
            Some(aligned) => {
                aligned.0 = *page;
                &aligned.0
            }
            None => page,
        };
        let written = self.file.write_all_at(source, offset(slot));
        written.map_err(|error| self.failure("write", &error))?;
        self.length = self.length.max(end);
        Ok(())
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        if offset(slot) >= self.length {
            return Err(StoreError::unwritten(&self.name, slot));
        }
        let outcome = match &mut self.aligned {
            Some(aligned) => self
                .file
                .read_exact_at(&mut aligned.0, offset(slot))
                .map(|()| *page = aligned.0),
            None => self.file.read_exact_at(page, offset(slot)),
        };
        outcome.map_err(|error| self.failure("read", &error))
    }
}
