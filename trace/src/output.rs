//! An output file that appears whole or not at all.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Seek, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use nix::unistd::linkat;
use tempfile::TempPath;

use crate::{Compression, Format, Trace, printable, write};

/// A buffered output. Create it before the work, so that a bad path is found at once, and
/// [`commit`](Self::commit) it after. Until then an old file of that name is untouched, and if the
/// process ends first nothing is left behind.
///
/// `-` is standard output. It, devices and pipes are written directly. Errors name the path.
#[derive(Debug)]
pub struct Output {
    file: BufWriter<File>,
    path: PathBuf,
    /// `None` when writes go straight to their destination.
    pending: Option<Pending>,
}

#[derive(Debug)]
struct Pending {
    /// Absolute, with links followed, so that a link stays a link.
    target: PathBuf,
    draft: Draft,
}

/// Where the bytes wait.
#[derive(Debug)]
enum Draft {
    /// In a file without a name, in the target's folder.
    Unnamed,
    /// In a hidden file there, on a file system without `O_TMPFILE`.
    Named(TempPath),
    /// In the temporary folder, because only the target is writable and not its folder.
    Elsewhere,
}

impl Output {
    /// Checks that `path` can be written, and prepares to.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let (file, pending) = open(path).map_err(|error| explain(path, &error))?;
        Ok(Self {
            file: BufWriter::with_capacity(64 << 10, file),
            path: path.to_owned(),
            pending,
        })
    }

    /// The path as it was given.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the path is `-`.
    pub fn is_stdout(&self) -> bool {
        self.path == Path::new("-")
    }

    /// Whether a person is looking at it.
    pub fn is_terminal(&self) -> bool {
        self.file.get_ref().is_terminal()
    }

    /// Commits what `write` writes, compressed if the name ends in `.gz`, `.zst` or `.xz`.
    pub fn fill(mut self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
        match Compression::of_path(self.path()) {
            Some(compression) => compression.encode(&mut self, write)?,
            None => write(&mut self)?,
        }
        self.commit()
    }

    /// Puts the file in place.
    pub fn commit(mut self) -> io::Result<()> {
        self.flush()?;
        let Some(pending) = self.pending else {
            return Ok(());
        };
        pending
            .publish(self.file.get_ref())
            .map_err(|error| explain(&self.path, &error))
    }
}

impl Write for Output {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes);
        written.map_err(|error| explain(&self.path, &error))
    }

    fn flush(&mut self) -> io::Result<()> {
        let flushed = self.file.flush();
        flushed.map_err(|error| explain(&self.path, &error))
    }
}

/// Writes `trace`, compressed if the output's name ends in `.gz`, `.zst` or `.xz`, and commits it.
pub fn save(trace: &Trace, format: Format, output: Output) -> io::Result<()> {
    output.fill(|out| write(trace, format, out))
}

/// Keeps the error's kind, by which callers know a closed pipe.
fn explain(path: &Path, error: &io::Error) -> io::Error {
    let remedy = match error.kind() {
        ErrorKind::NotFound => "\n  create its folder, or choose another path",
        ErrorKind::IsADirectory => "\n  give the name of a file, not of a folder",
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
            "\n  choose a path that you may write to"
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
            "\n  free some space, or choose a path on another disk"
        }
        _ => "",
    };
    let name = match path.to_string_lossy().as_ref() {
        "-" => "standard output".to_owned(),
        name => printable(name),
    };
    io::Error::new(
        error.kind(),
        format!("cannot write {name}: {error}{remedy}"),
    )
}

fn open(path: &Path) -> io::Result<(File, Option<Pending>)> {
    if path == Path::new("-") {
        return Ok((io::stdout().as_fd().try_clone_to_owned()?.into(), None));
    }
    // Opening tells whether we may write, which a rename over the file would not ask.
    let old = match OpenOptions::new().append(true).open(path) {
        Ok(file) => Some(file),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    let metadata = old.as_ref().map(File::metadata).transpose()?;
    let target = follow_links(path)?;
    let replaceable = metadata.as_ref().is_none_or(Metadata::is_file);
    let Some(target) = target.filter(|_| replaceable) else {
        return Ok((old.ok_or(ErrorKind::NotFound)?, None));
    };
    let (file, draft) = match draft_beside(&target) {
        Ok(draft) => draft,
        Err(_) if old.is_some() => (tempfile::tempfile()?, Draft::Elsewhere),
        Err(error) => return Err(error),
    };
    if let (Some(old), Draft::Unnamed | Draft::Named(_)) = (metadata, &draft) {
        // Only root may give a file away, and some file systems have no owners or modes.
        let _ = fchown(&file, None, Some(old.gid()));
        let _ = fchown(&file, Some(old.uid()), None);
        let _ = file.set_permissions(fs::Permissions::from_mode(old.mode() & 0o777));
    }
    Ok((file, Some(Pending { target, draft })))
}

/// The file that `path` leads to, which need not exist. `None` for `/dev/stdout` and its like:
/// they stand for an open descriptor, whose file must not be replaced.
fn follow_links(path: &Path) -> io::Result<Option<PathBuf>> {
    const MOST_LINKS: usize = 40;
    let mut path = std::path::absolute(path)?;
    for _ in 0..MOST_LINKS {
        let ends_as_folder = path.as_os_str().as_bytes().ends_with(b"/");
        let (Some(folder), Some(name), false) = (path.parent(), path.file_name(), ends_as_folder)
        else {
            return Err(ErrorKind::IsADirectory.into());
        };
        let folder = folder.canonicalize()?;
        if folder.starts_with("/proc") {
            return Ok(None);
        }
        match fs::read_link(&path) {
            Ok(next) => path = folder.join(next),
            Err(_) => return Ok(Some(folder.join(name))),
        }
    }
    Err(nix::Error::ELOOP.into())
}

fn folder_of(target: &Path) -> &Path {
    target.parent().unwrap_or(Path::new("/"))
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn hidden_name() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".pagewarden-");
    builder
}

fn draft_beside(target: &Path) -> io::Result<(File, Draft)> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o666);
    let unnamed = options
        .clone()
        .custom_flags(OFlag::O_TMPFILE.bits())
        .open(folder_of(target));
    // Giving it a name later takes /proc.
    if let Some(file) = unnamed.ok().filter(|file| descriptor_path(file).exists()) {
        return Ok((file, Draft::Unnamed));
    }
    let create = |path: &Path| options.create_new(true).open(path);
    let (file, path) = hidden_name()
        .make_in(folder_of(target), create)?
        .into_parts();
    Ok((file, Draft::Named(path)))
}

impl Pending {
    fn publish(self, file: &File) -> io::Result<()> {
        let Self { target, draft } = self;
        let replacing = target.exists();
        if replacing {
            // Otherwise a power cut could leave neither the old contents nor the new.
            file.sync_data()?;
        }
        let link = |name: &Path| {
            let (from, follow) = (descriptor_path(file), AtFlags::AT_SYMLINK_FOLLOW);
            Ok(linkat(AT_FDCWD, &from, AT_FDCWD, name, follow)?)
        };
        let named = match draft {
            Draft::Elsewhere => return copy_over(file, &target),
            Draft::Named(path) => path,
            Draft::Unnamed if link(&target).is_ok() => return Ok(()),
            Draft::Unnamed => hidden_name()
                .make_in(folder_of(&target), link)?
                .into_temp_path(),
        };
        match named.persist(&target) {
            Ok(()) => Ok(()),
            // A mounted file, or another user's in a sticky folder, can be written but not replaced.
            Err(_) if replacing => copy_over(file, &target),
            Err(failure) => Err(failure.error),
        }
    }
}

fn copy_over(mut draft: &File, target: &Path) -> io::Result<()> {
    draft.rewind()?;
    let mut old = OpenOptions::new().write(true).truncate(true).open(target)?;
    io::copy(&mut draft, &mut old).map(drop)
}
