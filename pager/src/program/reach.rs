//! Tells from its file whether a program will load the preloaded library and use it.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use elf::ElfStream;
use elf::abi::{EM_X86_64, PT_INTERP};
use elf::endian::AnyEndian;

/// Why a program cannot be paged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Static,
    Setuid,
    Go,
    /// Its loader would fail on the library, or complain of it.
    Foreign,
}

impl Obstacle {
    pub fn explain(self) -> &'static str {
        match self {
            Self::Static => {
                "it is statically linked, so it loads no library; use a dynamically linked build"
            }
            Self::Setuid => {
                "it is setuid or setgid, so the loader ignores preloaded libraries; run a copy without that bit"
            }
            Self::Go => {
                "it is a Go program, which maps memory without the C library; trace it with \
                 `valgrind --tool=lackey --trace-mem=yes` and use `compare`"
            }
            Self::Foreign => "it is not built for x86-64 and glibc; use a build that is",
        }
    }
}

/// The file that `execvp` would run. Relative names are taken from `here`.
pub fn locate(name: &OsStr, folders: &OsStr, here: &Path) -> Option<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return Some(here.join(name));
    }
    let is_program = |file: &PathBuf| {
        file.metadata()
            .is_ok_and(|m| m.is_file() && m.mode() & 0o111 != 0)
    };
    std::env::split_paths(folders)
        .map(|folder| here.join(folder).join(name))
        .find(is_program)
}

/// `None` also if the file cannot be read; the run then shows whether it was reached.
pub fn obstacle(program: &Path) -> Option<Obstacle> {
    let mut path = program.to_owned();
    // The kernel follows this many interpreters.
    for _ in 0..5 {
        let mode = path.metadata().ok().filter(|about| about.is_file())?.mode();
        let file = File::open(&path).ok();
        match file.as_ref().and_then(interpreter) {
            Some(next) => path = next,
            None if mode & libc::S_ISUID != 0 || mode & 0o2010 == 0o2010 => {
                return Some(Obstacle::Setuid);
            }
            None => return in_binary(&file?, &path),
        }
    }
    None
}

fn text_at(file: &File, offset: u64) -> Vec<u8> {
    let mut bytes = vec![0; 256];
    let length = file.read_at(&mut bytes, offset).unwrap_or(0);
    bytes.truncate(length);
    bytes
}

fn interpreter(file: &File) -> Option<PathBuf> {
    let start = text_at(file, 0);
    let name = start
        .strip_prefix(b"#!")?
        .split(u8::is_ascii_whitespace)
        .find(|word| !word.is_empty())?;
    Some(OsStr::from_bytes(name).into())
}

fn in_binary(file: &File, path: &Path) -> Option<Obstacle> {
    let mut elf = ElfStream::<AnyEndian, _>::open_stream(file).ok()?;
    if elf.ehdr.e_machine != EM_X86_64 || elf.ehdr.class != elf::file::Class::ELF64 {
        return Some(Obstacle::Foreign);
    }
    let mut has = |section| {
        elf.section_header_by_name(section)
            .is_ok_and(|found| found.is_some())
    };
    if has(".go.buildinfo") || has(".note.go.buildid") {
        return Some(Obstacle::Go);
    }
    match elf
        .segments()
        .iter()
        .find(|segment| segment.p_type == PT_INTERP)
    {
        Some(loader) => {
            let name = text_at(file, loader.p_offset);
            let name = String::from_utf8_lossy(name.split(|&byte| byte == 0).next()?);
            name.contains("musl").then_some(Obstacle::Foreign)
        }
        // The loader itself has no loader, and honours `LD_PRELOAD`.
        None if path.file_name()?.as_bytes().starts_with(b"ld-") => None,
        None => Some(Obstacle::Static),
    }
}
