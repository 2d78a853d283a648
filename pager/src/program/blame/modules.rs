//! The programs and libraries of a run, and where each process has them.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use framehop::x86_64::UnwinderX86_64;
use framehop::{ExplicitModuleSectionInfo, Unwinder};
use nix::unistd::Pid;
use object::{Object, ObjectSection, ObjectSegment, ReadCache};
use rangemap::RangeMap;

use crate::now_ns;
use crate::program::procfs;

/// Code can come and go in calls that the tracer does not see.
const STALE_NS: u64 = 1_000_000_000;
const LONGEST_RETRY_NS: u64 = 50_000_000;

/// An instruction, the same in every process: one more than its module's index, then 32 bits for the
/// address that the module's own tables give it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Code(pub u64);

impl Code {
    /// Any that has no file, as a just-in-time compiler makes it.
    pub const GENERATED: Self = Self(0);

    pub fn module(self) -> Option<usize> {
        ((self.0 >> 32) as usize).checked_sub(1)
    }

    pub fn address(self) -> u64 {
        self.0 & u64::from(u32::MAX)
    }
}

pub struct Module {
    pub path: String,
    /// Kept open, since it may be deleted before the run ends. `None` if it cannot be read.
    pub file: Option<File>,
    /// Where its separate debugging information would be, if it is the C library.
    pub symbols_of_libc: Option<String>,
    /// The part of the file that each segment has, and its address.
    segments: Vec<(Range<u64>, u64)>,
}

impl Module {
    fn address_of(&self, offset: u64) -> u64 {
        let segment = self.segments.iter().find(|it| it.0.contains(&offset));
        segment.map_or(offset, |it| offset - it.0.start + it.1)
    }

    pub fn offset_of(&self, address: u64) -> u64 {
        let mut offsets = self.segments.iter().filter_map(|(part, start)| {
            Some(address.checked_sub(*start)? + part.start).filter(|it| part.contains(it))
        });
        offsets.next().unwrap_or(address)
    }
}

fn is_libc(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    ["libc.so.6", "ld-linux-x86-64.so.2"].contains(&name)
}

fn debug_path(file: &File) -> Option<String> {
    let cache = ReadCache::new(file);
    let id = object::File::parse(&cache).ok()?.build_id().ok()??;
    let (first, rest) = id.split_first()?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(format!("/usr/lib/debug/.build-id/{first:02x}/{rest}.debug"))
}

#[derive(Default)]
pub struct Modules {
    pub all: Vec<Arc<Module>>,
    /// By inode and path.
    indexes: HashMap<(u64, String), usize>,
    /// It knows the modules at the addresses of their [`Code`].
    pub unwinder: UnwinderX86_64<Vec<u8>>,
}

impl Modules {
    fn index(&mut self, thread: Pid, inode: u64, path: &str) -> usize {
        let key = (inode, path.to_owned());
        if let Some(&index) = self.indexes.get(&key) {
            return index;
        }
        // The path of a deleted program leads nowhere, or to another file.
        let ways = [
            format!("/proc/{thread}/root{path}"),
            format!("/proc/{thread}/exe"),
        ];
        let is_it = |way: &&String| std::fs::metadata(way).is_ok_and(|it| it.ino() == inode);
        let file = ways.iter().find(is_it).and_then(|way| File::open(way).ok());
        let (index, path) = (self.all.len(), path.to_owned());
        let segments = file.as_ref().and_then(|file| self.learn(file, index));
        let segments = segments.unwrap_or_default();
        self.all.push(Arc::new(Module {
            symbols_of_libc: (file.as_ref().filter(|_| is_libc(&path))).and_then(debug_path),
            path,
            file,
            segments,
        }));
        self.indexes.insert(key, index);
        index
    }

    /// Gives the unwinder a module's tables, and returns its segments.
    fn learn(&mut self, file: &File, index: usize) -> Option<Vec<(Range<u64>, u64)>> {
        let cache = ReadCache::new(file);
        let elf = object::File::parse(&cache).ok()?;
        let section = |name| elf.section_by_name(name);
        let span =
            |name| section(name).map(|it| it.address()..it.address().saturating_add(it.size()));
        let bytes = |name| Some(section(name)?.uncompressed_data().ok()?.into_owned());
        // Go describes its own code only in `.debug_frame`.
        let is_go = section(".gopclntab").is_some() && section(".debug_frame").is_some();
        let eh_frame = bytes(".eh_frame").filter(|_| !is_go);
        let tables = ExplicitModuleSectionInfo {
            text_svma: span(".text"),
            got_svma: span(".got"),
            eh_frame_svma: span(".eh_frame"),
            eh_frame_hdr_svma: span(".eh_frame_hdr"),
            eh_frame_hdr: bytes(".eh_frame_hdr"),
            debug_frame: eh_frame.is_none().then(|| bytes(".debug_frame")).flatten(),
            eh_frame,
            ..Default::default()
        };
        let base = (index as u64 + 1) << 32;
        let module = framehop::Module::new(String::new(), base..base + (1 << 32), base, tables);
        self.unwinder.add_module(module);
        let segments = elf.segments().map(|it| {
            let (start, length) = it.file_range();
            (start..start.saturating_add(length), it.address())
        });
        Some(segments.collect())
    }
}

#[derive(Clone, PartialEq, Eq)]
struct Text {
    /// 0 if it has no file.
    inode: u64,
    path: String,
    /// An address less this is an offset in the file.
    base: u64,
    module: Option<usize>,
}

/// The executable mappings of one process.
#[derive(Default)]
pub struct Atlas {
    texts: RangeMap<u64, Text>,
    read_ns: u64,
    /// Grows with each reading that does not find the address that it was for.
    retry_ns: u64,
}

impl Atlas {
    /// Has the mappings read again, if they were last read before this time.
    pub(super) fn doubt(&mut self, changed_ns: u64) {
        if self.read_ns < changed_ns {
            self.texts = RangeMap::new();
        }
    }

    /// `None` if there is no code at the address. Only that of a thread itself `is_certain` to be code.
    pub(super) fn find(
        &mut self,
        address: u64,
        is_certain: bool,
        thread: Pid,
        modules: &mut Modules,
    ) -> Option<Code> {
        let age_ns = now_ns() - self.read_ns;
        let may_be_new =
            !self.texts.contains_key(&address) && (is_certain || age_ns > self.retry_ns);
        if may_be_new || age_ns > STALE_NS {
            self.read(thread);
            if !self.texts.contains_key(&address) {
                self.retry_ns = (self.retry_ns + STALE_NS / 1000).min(LONGEST_RETRY_NS);
            }
        }
        let (range, text) = self.texts.get_key_value(&address)?;
        if text.inode == 0 {
            return Some(Code::GENERATED);
        }
        let offset = address.wrapping_sub(text.base);
        let index = text
            .module
            .unwrap_or_else(|| modules.index(thread, text.inode, &text.path));
        if text.module.is_none() {
            let module = Some(index);
            self.texts.insert(
                range.clone(),
                Text {
                    module,
                    ..text.clone()
                },
            );
        }
        let address = u32::try_from(modules.all[index].address_of(offset)).ok()?;
        Some(Code((index as u64 + 1) << 32 | u64::from(address)))
    }

    fn read(&mut self, thread: Pid) {
        (self.texts, self.read_ns) = (RangeMap::new(), now_ns());
        procfs::mappings(thread, |range, words| {
            if let [rights, offset, _, inode, path @ ..] = words
                && rights.contains('x')
                && let (Ok(offset), Ok(inode)) = (u64::from_str_radix(offset, 16), inode.parse())
            {
                let text = Text {
                    inode,
                    path: path.strip_suffix(&["(deleted)"]).unwrap_or(path).join(" "),
                    base: (range.start as u64).wrapping_sub(offset),
                    module: None,
                };
                self.texts
                    .insert(range.start as u64..range.end as u64, text);
            }
        });
    }
}
