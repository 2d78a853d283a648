//! Runs an unmodified program under the supervisor.

use std::ffi::OsString;

use pagewarden_pager::Spool;
use pagewarden_pager::program::{
    Coverage, Outcome, ProcessReport, Program, Pulse, StartError, supervise,
};
use pagewarden_results::{RemarkKind, command_line};
use pagewarden_trace::pwt::Outcome as Ending;

use super::plan::Plan;
use super::traces::TraceFiles;
use super::{Findings, SavedTrace, Trial, rows, tree};
use crate::error::{Result, usage};
use crate::observer::Watch;
use crate::{Event, RunError, RunErrorKind};

/// Of a program's processes, only this many of the busiest get a map of page against time.
const MOST_MAPS: usize = 4;

pub fn run(
    command: &[OsString],
    plan: &Plan<'_>,
    found: &mut Findings,
    traces: &mut TraceFiles,
    watch: &Watch<'_>,
) -> Result<()> {
    let outcome = supervised(command, plan, traces, watch)?;
    let whole = tree::coverage(&outcome.processes);
    found.coverage = crate::row::coverage(|name| figure(&whole, name));
    if plan.joins {
        let (source, spool) = (command_line(command), Spool::new(&traces.spool_folder()));
        let about = tree::join(&outcome, &source, plan.watching.after, spool.clone())?;
        traces.save("", &spool, about)?;
        found.joined = Some((source, spool));
        let ran_beside = |it: &&ProcessReport| !is_replaced(it);
        if outcome.processes.iter().filter(ran_beside).count() > 1 {
            found.notes.push(RemarkKind::ProcessesJoined.into());
        }
    }
    for process in outcome.processes.iter().filter(|_| !plan.joins) {
        // A process has a trace and a row for each program that it executes.
        let suffix = if is_replaced(process) {
            "-before-exec"
        } else {
            ""
        };
        let about = SavedTrace {
            sample: process.sample,
            ..SavedTrace::of(&process.command, &trial(process))
        };
        traces.save(&format!("{}{suffix}", process.pid), &process.trace, about)?;
    }
    // Until the traces are safe, Ctrl-C must not end this process.
    drop(outcome.signals);

    let status = outcome.status;
    found.exit_status = Some(status);
    found.failure = outcome.failure.map(|error| error.to_string());
    found
        .warnings
        .extend(outcome.warnings.into_iter().map(Into::into));
    found.warnings.extend(match outcome.early_end {
        _ if found.failure.is_some() => None,
        _ if status > 128 => Some(RemarkKind::Signalled { status }.into()),
        Some(Ending::Interrupted(signal)) => Some(RemarkKind::Interrupted { signal }.into()),
        _ => None,
    });
    let was_cut_short = outcome.early_end.is_some_and(|it| it != Ending::Detached);
    let note = match plan.runs[0].0.limit {
        Some(_) => RemarkKind::WhatIsPaged,
        None => RemarkKind::WhatIsRecorded,
    };
    found.notes.push(note.into());

    let processes = outcome.processes;
    let mut faults: Vec<_> = processes.iter().map(|it| it.stats.requests()).collect();
    faults.sort_unstable_by(|a, b| b.cmp(a));
    let too_quiet_for_a_map = faults.get(MOST_MAPS).copied().unwrap_or(0);
    for process in processes {
        let suffix = if is_replaced(&process) {
            " (before an exec)"
        } else {
            ""
        };
        let (source, trials) = (format!("{}{suffix}", process.command), [trial(&process)]);
        let with_map = plan.scoring.map && process.stats.requests() > too_quiet_for_a_map;
        let scoring = plan.scoring.clone().map(with_map);
        let Some(row) = rows::add(found, &source, &process.settings, &trials, &scoring, watch)?
        else {
            continue;
        };
        row.incomplete |= was_cut_short
            || process.was_released
            || matches!(process.outcome, Some(Ending::Killed(_)));
        row.coverage = crate::row::coverage(|name| figure(&process.coverage, name));
        if let Some(live) = &mut row.live {
            (live.pid, live.peak_rss_bytes) = (Some(process.pid), process.peak_rss);
        }
    }
    Ok(())
}

fn figure(coverage: &Coverage, name: &str) -> Option<u64> {
    let mut figures = coverage.figures().into_iter();
    figures.find_map(|(own, value)| (own == name).then_some(value))
}

fn is_replaced(process: &ProcessReport) -> bool {
    process.outcome == Some(Ending::Replaced)
}

fn trial(process: &ProcessReport) -> Trial {
    Trial {
        stats: process.stats.unpack(),
        stall: None,
        trace: process.trace.clone(),
        wall: process.wall,
    }
}

fn supervised(
    command: &[OsString],
    plan: &Plan<'_>,
    traces: &TraceFiles,
    watch: &Watch<'_>,
) -> Result<Outcome> {
    let [(settings, 1)] = &plan.runs[..] else {
        return Err(usage(
            "a program runs once, under one policy; to set several side by side, `record` it and \
             `compare` the trace",
        ));
    };
    if plan.scoring.warmup > 0 {
        return Err(usage(
            "{warmup} is for a workload or a trace, not a program",
        ));
    }
    let program = Program {
        command: command.to_vec(),
        settings: settings.clone(),
        stores: plan.stores()?,
        watching: plan.watching,
        spool_folder: traces.spool_folder(),
        describe: |words| command_line(words),
        resolve: crate::resolve,
    };
    let _stage = watch.begin(Event::Paging {
        source: &command_line(command),
        policy: settings.limit.as_ref().map(|(_, policy)| policy.name()),
    });
    let mut tick = |Pulse { faults, stragglers }| {
        watch.tell(Event::Paged { faults, stragglers });
        watch.cause()
    };
    supervise(program, &mut tick).map_err(|error| {
        let kind = match error {
            StartError::Pager(error) => return error.into(),
            StartError::NotFound(_) => RunErrorKind::ProgramNotFound,
            StartError::NotExecutable(..) => RunErrorKind::ProgramNotExecutable,
        };
        RunError::new(kind, error.to_string())
    })
}
