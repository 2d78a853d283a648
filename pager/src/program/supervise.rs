//! Starts the program, stands by until its last process has gone, and gathers the results.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::sys::eventfd::{EfdFlags, EventFd};
use pagewarden_sys::uffd::feature;
use pagewarden_trace::pwt;

use super::blame::Blame;
use super::commons::Commons;
use super::findings::Finding;
use super::listener::Listener;
use super::privilege::Privilege;
use super::records::Records;
use super::run::Run;
use super::signals::Signals;
use super::watch::Watch;
use super::{Outcome, ProcessReport, Program, Pulse, StartError, Watching, check_k, tracer};
use crate::error::Doing;
use crate::kernel::{Kernel, Moving, SWAP_HAZARD};
use crate::stores::OpenStores;
use crate::{Error, now_ns};

/// A thread that is stuck in a policy or a store is waited for no longer.
const PATIENCE: Duration = Duration::from_secs(1);

/// Runs a program to its end. This process must have no other children.
///
/// `tick` is called ten times a second, and stops the run by returning a cause.
pub fn supervise(
    program: Program,
    tick: &mut dyn FnMut(Pulse) -> Option<String>,
) -> Result<Outcome, StartError> {
    let command = program.command.clone();
    let run = prepare(program)?;
    let mut signals = Signals::catch()?;
    // Orphans become our children, so having no child left means that the program is over.
    nix::sys::prctl::set_child_subreaper(true).doing("adopt orphans")?;
    let listener = Listener::open(&run)?;
    let start = tracer::start(&run, command)?;
    let status = Watch::new(&run, &mut signals).until_all_have_ended(tick);
    drop(listener);
    if let Ok(refusal) = start.try_recv() {
        return Err(refusal);
    }
    let (mut processes, news) = (gather(&run), run.news());
    let killed = pwt::Outcome::Killed(i32::from(status) - 128);
    let early_end = news.early_end().or(news.was_killed.then_some(killed));
    let mut whole = run.close_whole(
        &processes,
        early_end.unwrap_or(pwt::Outcome::Exited(status.into())),
    );
    let ratios = run.stores.compression_ratios(PATIENCE);
    for report in processes.iter_mut().chain(&mut whole) {
        report.stats.compression_ratios = ratios;
    }
    run.stores.close(PATIENCE);
    let news = run.news();
    let outcome = Outcome {
        status,
        processes,
        whole,
        stacks: run.blame.as_ref().map_or(Vec::new(), Blame::entries),
        early_end,
        warnings: run.findings.warnings(),
        failure: news.failure,
        signals,
    };
    run.dismiss(PATIENCE);
    Ok(outcome)
}

fn prepare(program: Program) -> Result<Arc<Run>, Error> {
    let settings = program.settings;
    let k = settings.limit.as_ref().map(|(k, _)| *k);
    k.map(check_k).transpose()?;
    let kernel = Kernel::probe()?;
    let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
    let Watching {
        after, duration, ..
    } = program.watching;
    let from_now =
        |time: Duration| now_ns().saturating_add(time.as_nanos().try_into().unwrap_or(u64::MAX));
    let (stores, mut records) = (
        OpenStores::new(program.stores)?,
        Records::new(program.spool_folder),
    );
    let mut commons = None;
    if program.shares_k && k.is_some() {
        let command = (program.describe)(&program.command);
        let ledger = records.open_whole(command, settings.clone(), &stores.names())?;
        commons = Some(Commons::new(settings.clone(), &stores, &ledger)?);
    }
    let run = Run {
        records_only: k.is_none(),
        pace: program
            .watching
            .pace(settings.seed)
            .filter(|pace| pace.one_in > 1),
        warm_ns: from_now(after),
        deadline_ns: duration.map(|it| from_now(after.saturating_add(it))),
        privilege: Privilege::find(&kernel)?,
        features: kernel.basic_features(settings.use_move) | feature::LAYOUT_EVENTS,
        moving: kernel.moving(settings.use_move),
        settings: Mutex::new(settings),
        stores,
        describe: program.describe,
        resolve: program.resolve,
        records,
        commons,
        blame: program.takes_stacks.then(Blame::default),
        findings: Default::default(),
        huddle: Default::default(),
        small: Default::default(),
        idle: crossbeam_channel::bounded(0),
        news: Mutex::default(),
        bell: bell.doing("make an eventfd")?,
    };
    if run.moving == Moving::Shunned {
        let text = format!(
            "pages were copied and O_DIRECT ignored, because there is swap and {SWAP_HAZARD}"
        );
        run.findings.note(Finding::Copied, "UFFDIO_MOVE", text);
    }
    Ok(Arc::new(run))
}

/// Closes the books.
fn gather(run: &Run) -> Vec<ProcessReport> {
    let began = Instant::now();
    let is_open = || run.small.has_unrecorded() || !run.records.live().is_empty();
    while is_open() && began.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_micros(100));
    }
    for record in run.records.live() {
        run.close(&record);
    }
    run.records.take_reports()
}
