//! Pages an unmodified program, and every process that it starts.
//!
//! This process stays as the supervisor, and owns the policies, the stores and the traces. One
//! thread, the `tracer`, follows the program's system calls. Each address space has a `process`
//! thread that serves its faults. The program gets only an agent thread, so nothing that it does,
//! and no way that it dies, can reach the rest.

mod agent;
pub mod attach;
mod blame;
mod bpf;
mod commons;
mod coverage;
mod desk;
mod findings;
mod huddle;
mod image;
mod job;
mod layout;
mod listener;
mod memory;
mod pace;
mod placement;
mod privilege;
mod process;
mod procfs;
mod ptrace;
mod records;
mod run;
mod signals;
mod small;
mod supervise;
mod swap;
mod timing;
mod tracer;
mod watch;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use pagewarden_policy::{PolicyError, Recipe};
use pagewarden_trace::pwt;

pub use self::coverage::Coverage;
pub use self::pace::Sample;
pub use self::records::last_entries;
pub use self::signals::{Signals, heard_ctrl_c, note_inheritance, was_ignored};
pub use self::supervise::supervise;
pub use self::swap::swap;
pub use self::tracer::{Abilities, rehearse};
use crate::{Error, PackedStats, Settings, Spool, Stores};

/// One instruction can need four pages, and a signal frame as many again.
pub const LEAST_K: usize = 16;

/// A program to page.
pub struct Program {
    /// The program and its arguments.
    pub command: Vec<OsString>,
    /// For each of its processes, or for all together.
    pub settings: Settings,
    /// Whether all its processes share one k. It has no effect on a recording.
    pub shares_k: bool,
    /// Whether to take the stacks of a sample of the faults.
    pub takes_stacks: bool,
    /// Shared by its processes.
    pub stores: Stores,
    /// What a recording covers.
    pub watching: Watching,
    /// Where long traces wait.
    pub spool_folder: PathBuf,
    /// Turns a command line into a name for reports and traces.
    pub describe: fn(&[OsString]) -> String,
    /// Finds the policy that [`swap`] names.
    pub resolve: fn(&str) -> Result<Recipe, PolicyError>,
}

/// Which pages a recording watches, and when.
#[derive(Clone, Copy, Debug, Default)]
pub struct Watching {
    /// `None` for every page.
    pub sample: Option<Sample>,
    /// The size of a sample's window, unless it is to be chosen.
    pub window: Option<usize>,
    /// The time that counts as start-up.
    pub after: Duration,
    /// The time from then to the end.
    pub duration: Option<Duration>,
}

impl Watching {
    fn pace(&self, seed: u64) -> Option<pace::Pace> {
        Some(pace::Pace::new(self.sample?, self.window, seed))
    }
}

/// Why a program was not started.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// There is no such file.
    #[error("{0}: program not found")]
    NotFound(String),
    /// The file cannot be executed.
    #[error("cannot run {0}: {1}")]
    NotExecutable(String, std::io::Error),
    /// It cannot be paged.
    #[error(transparent)]
    Pager(#[from] Error),
}

/// How a run is going.
#[derive(Clone, Copy, Debug)]
pub struct Pulse {
    /// Faults so far, in all processes.
    pub faults: u64,
    /// How many processes live on, if the first has been gone for a second.
    pub stragglers: usize,
}

/// One address space: a process from its start, or from an exec, to its end or its next exec.
pub struct ProcessReport {
    /// Its id.
    pub pid: u32,
    /// Its command line.
    pub command: String,
    /// How it ended, if that is known.
    pub outcome: Option<pwt::Outcome>,
    /// Whether it went on unpaged.
    pub was_released: bool,
    /// How much of its memory was seen.
    pub coverage: Coverage,
    /// When it began.
    pub started: Instant,
    /// N, if one page in N was watched at its end.
    pub sample: Option<u64>,
    /// The settings that it started with.
    pub settings: Settings,
    /// Its counts and latencies.
    pub stats: PackedStats,
    /// Its trace, as a `.pwt` file.
    pub trace: Spool,
    /// How long it lasted.
    pub wall: Duration,
    /// The kernel's `VmHWM` when last read.
    pub peak_rss: Option<u64>,
}

/// How a run ended.
pub struct Outcome {
    /// The first process's exit status, or 128 plus the signal that killed it.
    pub status: u8,
    /// What the first process ran last, then the others in order of their start.
    pub processes: Vec<ProcessReport>,
    /// If they shared a k, this has the trace, and they have only their requests and misses.
    pub whole: Option<ProcessReport>,
    /// Declares the stacks that the traces name, and their frames.
    pub stacks: Vec<pwt::Entry>,
    /// Why the program did not come to its own end, if it did not.
    pub early_end: Option<pwt::Outcome>,
    /// What the figures leave out.
    pub warnings: Vec<String>,
    /// Why the pager stopped the program.
    pub failure: Option<Error>,
    /// Signals such as Ctrl-C do not end this process until this is dropped.
    pub signals: Signals,
}

fn check_k(k: usize) -> Result<(), Error> {
    if k >= LEAST_K {
        return Ok(());
    }
    Err(Error::Settings(format!(
        "k = {k} is too small for a program to make progress; give `k` {LEAST_K} or more"
    )))
}
