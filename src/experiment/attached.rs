//! Records a process that is running already.

use std::path::PathBuf;

use pagewarden_pager::Spool;
use pagewarden_pager::program::{Pulse, attach};
use pagewarden_results::{RemarkKind, command_line};

use super::plan::Plan;
use super::traces::TraceFiles;
use super::{Findings, Joined, SavedTrace};
use crate::Event;
use crate::error::Result;
use crate::observer::Watch;

pub fn run(
    pid: u32,
    plan: &Plan<'_>,
    found: &mut Findings,
    traces: &mut TraceFiles,
    watch: &Watch<'_>,
) -> Result<()> {
    let spool = Spool::new(&traces.spool_folder());
    let stage = watch.begin(Event::Paging {
        source: &format!("process {pid}"),
        policy: None,
    });
    let mut goes_on = |Pulse { faults, stragglers }| {
        watch.tell(Event::Paged { faults, stragglers });
        watch.cause().is_none()
    };
    let target = attach::Target {
        pid,
        watching: plan.watching,
        seed: plan.runs[0].0.seed,
        describe: |words| command_line(words),
    };
    let seen = attach::record(&target, spool.clone(), &mut goes_on)?;
    drop(stage);
    let about = SavedTrace {
        path: PathBuf::new(),
        source: seen.command.clone(),
        faults: seen.faults,
        distinct_pages: seen.pages,
        wall: seen.wall,
        sample: Some(seen.one_in).filter(|&it| it > 1),
    };
    traces.save("", &spool, about)?;
    found
        .warnings
        .extend(seen.warnings.into_iter().map(Into::into));
    found
        .notes
        .push(RemarkKind::WhatIsRecorded { sees_shared: false }.into());
    found.joined = Some(Joined {
        source: seen.command,
        trace: spool,
        scope: None,
    });
    Ok(())
}
