//! Runs an unmodified program under the supervisor.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;

use pagewarden_analysis::Counted;
use pagewarden_pager::Spool;
use pagewarden_pager::program::{
    Coverage, Outcome, ProcessReport, Program, Pulse, StartError, supervise,
};
use pagewarden_results::{ProgramShare, Remark, RemarkKind, Row, command_line, program_of};
use pagewarden_trace::pwt::Outcome as Ending;

use super::plan::{Extent, Plan};
use super::traces::TraceFiles;
use super::{Findings, Joined, SavedTrace, Scope, Trial, rows, tree};
use crate::blame::{Inquiry, optimum_misses};
use crate::error::{Result, usage};
use crate::observer::Watch;
use crate::{Event, RunError, RunErrorKind};

/// Of a program's processes, only this many of the busiest get a map of page against time.
const MOST_MAPS: usize = 4;
/// The statuses that a shell gives for a signal.
const SIGNALLED: std::ops::RangeInclusive<u8> = 129..=192;

pub fn run(
    command: &[OsString],
    plan: &Plan<'_>,
    found: &mut Findings,
    traces: &mut TraceFiles,
    watch: &Watch<'_>,
) -> Result<()> {
    let (
        outcome,
        Extent {
            scope, is_sized, ..
        },
    ) = (supervised(command, plan, traces, watch)?, plan.extent);
    let (is_run, source) = (plan.runs[0].0.limit.is_some(), command_line(command));
    let mut whole =
        (outcome.whole.as_ref()).map_or(Coverage::of_all(&outcome.processes), |it| it.coverage);
    let pids: HashSet<_> = outcome.processes.iter().map(|it| it.pid).collect();
    if pids.len() > 1 && (is_sized || scope == Scope::Tree) {
        found.programs = programs(&outcome.processes, is_run);
        found.notes.push(Remark::from(match scope {
            Scope::Tree => RemarkKind::ProcessesJoined,
            Scope::Process => RemarkKind::ProcessesApart,
        }));
    }
    if is_sized || scope == Scope::Tree && !is_run {
        let trace = Spool::new(&traces.spool_folder());
        let (about, coverage, note) =
            tree::join(&outcome, scope, &source, plan.watching.after, trace.clone())?;
        whole = coverage;
        found.notes.extend(note);
        if scope == Scope::Tree {
            traces.save("", &trace, about)?;
        }
        let scope = (pids.len() > 1).then_some(scope.name());
        found.joined = Some(Joined {
            source,
            trace,
            scope,
        });
    }
    found.coverage = crate::row::coverage(|name| figure(&whole, name));
    // Each of these has a trace, and in a run a row.
    let subjects = match scope {
        Scope::Tree => Vec::from_iter(outcome.whole),
        Scope::Process => outcome.processes,
    };
    for process in &subjects {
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
        _ if SIGNALLED.contains(&status) => Some(RemarkKind::Signalled { status }.into()),
        Some(Ending::Interrupted(signal)) => Some(RemarkKind::Interrupted { signal }.into()),
        _ => None,
    });
    let was_cut_short = outcome.early_end.is_some_and(|it| it != Ending::Detached);
    let note = match plan.runs[0].0.limit {
        Some(_) => RemarkKind::WhatIsPaged {
            is_tree: scope == Scope::Tree,
        },
        None => RemarkKind::WhatIsRecorded { sees_shared: true },
    };
    found.notes.push(note.into());

    let mut inquiry = (plan.extent.blames && is_run).then(Inquiry::default);
    let mut warnings = Warnings::default();
    let mut faults: Vec<_> = subjects.iter().map(|it| it.stats.requests()).collect();
    faults.sort_unstable_by(|a, b| b.cmp(a));
    let too_quiet_for_a_map = faults.get(MOST_MAPS).copied().unwrap_or(0);
    for process in subjects {
        let suffix = if is_replaced(&process) {
            " (before an exec)"
        } else {
            ""
        };
        let (source, trials) = (format!("{}{suffix}", process.command), [trial(&process)]);
        let with_map = plan.scoring.map && process.stats.requests() > too_quiet_for_a_map;
        let scoring = plan.scoring.clone().map(with_map);
        let earlier = found.warnings.len();
        rows::add(found, &source, &process.settings, &trials, &scoring, watch)?;
        warnings.add(&source, found.warnings.drain(earlier..));
        let Some(row) = found.rows.last_mut().filter(|_| is_run) else {
            continue;
        };
        if let Some(inquiry) = &mut inquiry {
            inquire(inquiry, &process, row)?;
        }
        row.incomplete |= was_cut_short
            || process.was_released && scope == Scope::Process
            || matches!(process.outcome, Some(Ending::Killed(_)));
        row.coverage = crate::row::coverage(|name| figure(&process.coverage, name));
        if let Some(live) = &mut row.live {
            (live.pid, live.peak_rss_bytes) = (Some(process.pid), process.peak_rss);
        }
    }
    found.warnings.extend(warnings.into_remarks());
    if let (Some(mut inquiry), Some(row)) = (inquiry, found.rows.first()) {
        outcome.stacks.into_iter().for_each(|it| inquiry.learn(it));
        let (_, blame) = found.verdict.insert(inquiry.verdict());
        (blame.policy, blame.k_bytes) = (row.policy.clone(), row.k_bytes.unwrap_or(0));
    }
    Ok(())
}

/// Adds the misses of a live run.
fn inquire(inquiry: &mut Inquiry, process: &ProcessReport, row: &Row) -> Result<()> {
    let trace = trial(process).load()?;
    let Some(capture) = trace
        .capture
        .as_ref()
        .filter(|_| !trace.requests.is_empty())
    else {
        return Ok(());
    };
    let counted = Counted::new(&trace, 0)?;
    let has_optimum = row.optimum.cost.is_some() && capture.changes.is_empty();
    let optimum = has_optimum
        .then(|| optimum_misses(counted, row.k as usize))
        .transpose()?;
    (process.trace).read(|file| inquiry.add(file, counted, &capture.misses, optimum.as_ref()))?
}

/// The processes of each program, added up.
fn programs(processes: &[ProcessReport], is_run: bool) -> Vec<ProgramShare> {
    let mut all = BTreeMap::<&str, (ProgramShare, HashSet<u32>)>::new();
    for process in processes {
        let name = program_of(&process.command);
        let (share, pids) = all.entry(name).or_default();
        pids.insert(process.pid);
        (share.name, share.processes) = (name.to_owned(), pids.len() as u64);
        share.largest_bytes = share.largest_bytes.max(process.coverage.paged);
        share.misses = is_run.then(|| share.misses.unwrap_or(0) + process.stats.misses());
    }
    let mut all: Vec<_> = all.into_values().map(|it| it.0).collect();
    all.sort_by_key(|it| std::cmp::Reverse((it.misses, it.largest_bytes)));
    all
}

/// The first of the warnings that differ only in their process and their numbers, and how many
/// there were.
#[derive(Default)]
struct Warnings(BTreeMap<(String, String), (Remark, usize)>);

impl Warnings {
    fn add(&mut self, source: &str, warnings: impl Iterator<Item = Remark>) {
        for warning in warnings {
            let words = warning
                .to_string()
                .replacen(source, "", 1)
                .replace(char::is_numeric, "");
            let key = (program_of(source).to_owned(), words);
            self.0.entry(key).or_insert((warning, 0)).1 += 1;
        }
    }

    fn into_remarks(self) -> impl Iterator<Item = Remark> {
        self.0
            .into_iter()
            .map(|((program, _), (first, count))| match count - 1 {
                0 => first,
                more => {
                    let rest =
                        format!("; and the like in {more} more of the processes of {program}");
                    RemarkKind::Quoted(first.message() + rest).into()
                }
            })
    }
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
        shares_k: plan.extent.scope == Scope::Tree,
        takes_stacks: plan.extent.blames,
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
