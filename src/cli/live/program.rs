//! Runs an unmodified program under the supervisor.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::Path;
use std::time::Instant;

use pagewarden_pager::program::{Outcome, ProcessReport, Program, Pulse, StartError, supervise};
use pagewarden_pager::{Settings, Stores};
use pagewarden_report::command_line;

use super::{PAGER_FAILED, classify, fatal};
use crate::cli::progress::Progress;

/// Goes with every report on a program.
pub const WHAT_IS_PAGED: &str = "paged: the malloc family and anonymous private mmap, to k pages per \
    process; not paged: stacks, static data, and file and shared mappings";

/// At this many faults a second, the program spends most of its time waiting for the pager.
pub const HIGH_FAULT_RATE: f64 = 30_000.0;

pub fn status_for(error: &anyhow::Error) -> u8 {
    match error.downcast_ref() {
        Some(StartError::NotFound(_)) => 127,
        Some(StartError::NotExecutable(..)) => 126,
        _ => PAGER_FAILED,
    }
}

/// The status to exit with.
pub fn status(outcome: &Outcome) -> u8 {
    if outcome.failure.is_some() {
        PAGER_FAILED
    } else {
        outcome.status
    }
}

/// What the name of a process's trace has added to it. A process has a trace per exec.
pub fn trace_tags(processes: &[ProcessReport]) -> impl Iterator<Item = String> {
    processes.iter().map(|process| {
        let pid = process.pid.unwrap_or(0);
        if process.replaced {
            format!("{pid}-before-exec")
        } else {
            pid.to_string()
        }
    })
}

pub fn run(
    command: &[OsString],
    settings: Settings,
    stores: Stores,
    spool_folder: &Path,
) -> anyhow::Result<Outcome> {
    let is_recording = settings.limit.is_none();
    // A line of ours would get in the way of a program that is using the terminal.
    let shows_progress = is_recording || !std::io::stdout().is_terminal();
    let program = Program {
        command: command.to_vec(),
        settings,
        stores,
        spool_folder: spool_folder.to_owned(),
        describe: |words| command_line(words),
        resolve: pagewarden_plugin::resolve,
    };
    let (progress, began, mut has_told) = (Progress::new("paging"), Instant::now(), false);
    let mut tick = |Pulse { faults, stragglers }| {
        let rate = faults as f64 / began.elapsed().as_secs_f64();
        let advice = if is_recording && rate > HIGH_FAULT_RATE {
            "; a wider --window is faster"
        } else {
            ""
        };
        if shows_progress {
            progress.say(&format!("{faults} faults, {rate:.0} a second{advice}"));
        }
        if stragglers > 0
            && !std::mem::replace(&mut has_told, true)
            && std::io::stderr().is_terminal()
        {
            progress.tell(&format!(
                "pagewarden: the program has ended, but {stragglers} of its processes still need \
                 their pages; Ctrl-C kills them"
            ));
        }
        fatal::cause()
    };
    let mut outcome =
        fatal::watching(|| supervise(program, &mut tick)).map_err(|error| match error {
            StartError::Pager(error) => classify(error),
            other => other.into(),
        })?;
    if outcome.status > 128 && outcome.failure.is_none() {
        let status = outcome.status;
        outcome.warnings.push(format!(
            "the program ended with status {status}, as from signal {}; the figures cover what it did until then",
            status - 128
        ));
    }
    Ok(outcome)
}
