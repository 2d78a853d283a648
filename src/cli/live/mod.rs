//! What `run`, `record` and `size` share: the thing to page, and how its hits are seen.

pub mod blame;
pub mod fatal;
pub mod interrupt;
pub mod watching;

use std::ffi::OsString;
use std::path::PathBuf;

use crate::cli::input::tell;
use crate::cli::monitor::Monitor;
use crate::cli::{is_usage, kind_of, words};
use crate::{Experiment, Outcome, RunErrorKind, Scope, TraceFile, Window};

/// At this many faults a second, a program spends much of its time waiting for the pager.
pub const HIGH_FAULT_RATE: f64 = 10_000.0;

/// The exit status when the pager, and not the program, has failed.
const PAGER_FAILED: u8 = 125;

#[derive(clap::Args)]
pub struct Subject {
    /// A built-in workload, with options after a colon: sort, sort:file=PATH, matmul,
    /// matmul:block=32, hash-join, btree, graph, scan, loop or zipf
    #[arg(
        long,
        value_name = "SPEC",
        group = "subject",
        help_heading = "What to page"
    )]
    pub workload: Option<String>,

    /// An unmodified program and its arguments
    #[arg(
        last = true,
        value_name = "PROGRAM",
        group = "subject",
        help_heading = "What to page"
    )]
    pub program: Vec<OsString>,

    /// Keep only the pages of the latest N faults mapped, so that hits on the others are seen;
    /// `auto` takes few hits and maps pages in runs, and `off` shows only what the policy asks
    /// for [default: 8 for a workload, 1 for a trace; for a program, auto in `run` and 64 in
    /// `record`]
    #[arg(long, value_name = "N|auto|off", help_heading = "Paging")]
    pub window: Option<Window>,

    /// Give each of a program's processes its own k and trace, or give one to the whole tree
    /// [default: process]
    #[arg(long, value_name = "process|tree", help_heading = "Paging")]
    scope: Option<Scope>,

    /// Page as on kernels before 6.8, without UFFDIO_MOVE
    #[arg(long, help_heading = "Paging")]
    no_move: bool,
}

impl Subject {
    pub fn is_program(&self) -> bool {
        !self.program.is_empty()
    }

    /// The experiment on `trace`, or else on the workload or program.
    pub fn experiment(&self, trace: Option<TraceFile>) -> Experiment {
        match (trace, &self.workload) {
            (Some(file), _) => Experiment::file(file),
            (None, Some(spec)) => Experiment::workload(spec),
            (None, None) => Experiment::program(&self.program),
        }
    }

    pub fn paging(&self, experiment: Experiment) -> Experiment {
        experiment
            .window(self.window)
            .scope(self.scope)
            .use_move(!self.no_move)
    }

    pub fn monitor(&self) -> Monitor {
        Monitor::default()
            .showing_warnings()
            .of_program(self.is_program())
    }
}

/// The program's own file, if the command gives its path. No output may replace it.
pub fn program_file(command: &[OsString]) -> Option<PathBuf> {
    let is_path = |word: &&OsString| word.as_encoded_bytes().contains(&b'/');
    command.first().filter(is_path).map(PathBuf::from)
}

/// Runs a command. Beside a program, a failure of ours needs a status that stands apart.
pub fn carry_out(
    is_program: bool,
    command: impl FnOnce() -> anyhow::Result<u8>,
) -> anyhow::Result<u8> {
    fatal::prepare(if is_program { PAGER_FAILED } else { 1 });
    let status = match command() {
        Err(error) if is_program && !is_usage(&error) => {
            tell(&format!("error: {}", words::of_error(&error)));
            match kind_of(&error) {
                Some(RunErrorKind::ProgramNotFound) => 127,
                Some(RunErrorKind::ProgramNotExecutable) => 126,
                _ => PAGER_FAILED,
            }
        }
        other => other?,
    };
    fatal::exit_if_struck(status);
    interrupt::die_with_program(status);
    Ok(status)
}

/// The status to exit with.
pub fn status(outcome: &Outcome) -> u8 {
    match (&outcome.results.failure, outcome.exit_status) {
        (None, status) => status.unwrap_or(0),
        (Some(_), Some(_)) => PAGER_FAILED,
        (Some(_), None) => interrupt::status(),
    }
}
