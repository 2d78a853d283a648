//! All that a trace lists between its header and its summary.
//!
//! The names of the serialized fields and variants are part of the format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Event;
use crate::Change;

/// One item of a trace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    /// Something that happened to a page.
    Event(Event),
    /// Declares or updates an address space.
    Space(Space),
    /// Declares, updates or ends a mapping.
    Mapping(Mapping),
    /// A change of policy or size.
    Change(Change),
    /// The prefetcher from here on.
    Prefetcher(Prefetcher),
    /// The sampling rate from here on.
    Sample(Sample),
    /// The requests so far were start-up: they fill the cache, and are not to be counted.
    WarmedUp,
    /// Declares a frame.
    Frame(Frame),
    /// Declares a stack.
    Stack(Stack),
    /// Measurements, such as how much of the footprint the trace covers.
    Figures(Figures),
    /// How a space or the run ended.
    Ending(Ending),
}

/// An address space. A fork makes a new one, and so does an `exec`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// A number that no other space of the trace has, above its parent's.
    pub id: u32,
    /// The kernel's id of the process.
    pub pid: u32,
    /// The program's name.
    pub program: String,
    /// How it began.
    pub beginning: Beginning,
    /// The declared space that forked or called `exec`, if the trace has it.
    pub parent: Option<u32>,
    /// Why its memory was not paged, if it was not.
    pub unpaged: Option<String>,
}

/// How a space began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Beginning {
    /// Empty: by `exec`, or as a region.
    Fresh,
    /// As a copy of its parent.
    Forked,
    /// It was running already, so a first request need not be a first touch.
    Attached,
}

/// A range of addresses in a space. Updating it neither moves nor frees a page.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// Any number that no other present mapping has, in any space.
    pub id: u32,
    /// The id of a declared space.
    pub space: u32,
    /// Its first address.
    pub start: u64,
    /// Its bytes. 0 ends the mapping, and its id may then be used again.
    pub length: u64,
    /// What it holds.
    pub kind: MappingKind,
    /// A path, a shared object's name, or the name that the program gave it.
    pub name: Option<String>,
}

/// The name of a shared mapping: `ID+PAGE`, then a space and the path if it has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SharedName<'a> {
    /// One word that tells the memory in every process of a run.
    pub id: &'a str,
    /// The index in that memory of the mapping's first page.
    pub first_page: u64,
    /// Empty if it has none.
    pub path: &'a str,
}

impl<'a> SharedName<'a> {
    /// From its parts.
    pub fn new(id: &'a str, first_page: u64, path: &'a str) -> Self {
        Self {
            id,
            first_page,
            path,
        }
    }

    /// `None` unless the mapping is shared and has such a name.
    pub fn of(mapping: &'a Mapping) -> Option<Self> {
        let name = (mapping.name.as_deref()).filter(|_| mapping.kind == MappingKind::Shared)?;
        let (word, path) = name.split_once(' ').unwrap_or((name, ""));
        let (id, first_page) = word.rsplit_once('+')?;
        Some(Self::new(id, first_page.parse().ok()?, path))
    }
}

impl std::fmt::Display for SharedName<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let gap = if self.path.is_empty() { "" } else { " " };
        write!(out, "{}+{}{gap}{}", self.id, self.first_page, self.path)
    }
}

/// What a mapping holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MappingKind {
    /// Private anonymous memory of no other kind.
    Anonymous = 0,
    /// The memory of `brk`.
    Heap = 1,
    /// A thread's stack.
    Stack = 2,
    /// Static data of a program or library.
    Static = 3,
    /// Shared anonymous, POSIX or System V memory.
    Shared = 4,
    /// A mapped file.
    File = 5,
}

impl MappingKind {
    /// In the order of their codes in a file.
    pub(super) const ALL: [Self; 6] = [
        Self::Anonymous,
        Self::Heap,
        Self::Stack,
        Self::Static,
        Self::Shared,
        Self::File,
    ];
}

/// The prefetcher of a run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prefetcher {
    /// Its name and options, or `none`.
    pub name: String,
}

/// Which pages are sampled. [`Event::Rank`] tells the members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    /// One page in this many. It is a multiple of the rate before it, so that samples nest.
    pub one_in: u64,
    /// Whether the trace holds the requests of the other pages too.
    pub complete: bool,
    /// In a complete trace, the size of a window that the sample has to itself.
    pub window: Option<u64>,
}

/// A place in the code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    /// The number by which stacks name it.
    pub id: u32,
    /// The function's name, demangled.
    pub function: Option<String>,
    /// The path of the program or library.
    pub file: Option<String>,
    /// The instruction's offset in `file`, or its address if there is no file.
    pub offset: u64,
    /// The path of the source file.
    pub source: Option<String>,
    /// The line in `source`.
    pub line: Option<u32>,
}

/// A call stack.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stack {
    /// The number by which [`Event::Blame`] names it.
    pub id: u32,
    /// The ids of its frames, innermost first. They may be declared later.
    pub frames: Vec<u32>,
}

/// Measurements by name. A later value replaces an earlier one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Figures {
    /// The declared space that they describe, or `None` for the whole run.
    pub space: Option<u32>,
    /// The values, such as `paged_bytes` and `peak_rss_bytes`. `docs/pwt.md` lists the names.
    pub values: BTreeMap<String, u64>,
}

/// The names of [`Figures`].
pub mod figure {
    /// The peak of the memory that the pager saw.
    pub const PAGED_BYTES: &str = "paged_bytes";
    /// The peak of the whole footprint.
    pub const PEAK_RSS_BYTES: &str = "peak_rss_bytes";
    /// The peak of shared memory in that footprint.
    pub const SHARED_BYTES: &str = "shared_bytes";
    /// The peak of mapped files in it.
    pub const FILE_BYTES: &str = "file_bytes";
    /// The time from the end of start-up to the end of the trace.
    pub const COUNTED_NS: &str = "counted_ns";
    /// The part of that time in which threads waited for the pager.
    pub const STALLED_NS: &str = "stalled_ns";
    /// The processor time that the program spent in its own code meanwhile.
    pub const USER_NS: &str = "user_ns";
}

/// The end of a space or of the run. It frees no page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ending {
    /// The declared space that ended, or `None` for the run, which ends once.
    pub space: Option<u32>,
    /// Nanoseconds since the run began.
    pub time_ns: u64,
    /// How it ended.
    pub outcome: Outcome,
}

/// How a space or a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// By itself, with this exit status. A workload that finishes has 0.
    Exited(i32),
    /// This signal killed the program.
    Killed(i32),
    /// This signal told the pager to stop.
    Interrupted(i32),
    /// The pager failed. [`Summary::failure`](crate::Summary::failure) says why.
    Failed,
    /// The pager stopped watching, as planned, and the process went on.
    Detached,
    /// The process called `exec`.
    Replaced,
}
