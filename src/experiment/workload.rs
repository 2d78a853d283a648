//! Runs a built-in workload, or a trace, in a region.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use pagewarden_pager::workload::{
    Contents, Stopwatch, WorkloadPlan, WorkloadRegion, WorkloadStats,
};
use pagewarden_pager::{Error, Settings, Spool, Stores};
use pagewarden_results::RemarkKind;
use pagewarden_trace::Trace;
use pagewarden_workloads::{Probe, Workload, WorkloadError};

use super::plan::Plan;
use super::traces::TraceFiles;
use super::{Findings, SavedTrace, Trial, rows};
use crate::error::{Result, usage};
use crate::observer::Watch;
use crate::{Event, RunError, RunErrorKind};

const TICK: Duration = Duration::from_millis(100);

/// Something to run in a region, any number of times.
pub struct Job {
    source: String,
    workload: Arc<Workload>,
    /// A trace's own page numbers.
    numbers: Option<Arc<[u64]>>,
}

impl Job {
    pub fn builtin(spec: &str, seed: u64) -> Result<Self> {
        let workload = Workload::parse(spec, seed).map_err(|error| match error {
            WorkloadError::Usage(message) => usage(message),
            other => RunError::new(RunErrorKind::Input, other.to_string()),
        })?;
        Ok(Self {
            source: spec.to_owned(),
            workload: Arc::new(workload),
            numbers: None,
        })
    }

    pub fn of_trace(source: String, trace: &Trace) -> Self {
        let catalog = &trace.catalog;
        Self {
            source,
            workload: Arc::new(Workload::from_trace(trace)),
            numbers: Some(catalog.pages().map(|page| catalog.number(page)).collect()),
        }
    }

    /// Runs each trial of each policy, up to the first that fails.
    pub fn run(
        &self,
        plan: &Plan<'_>,
        found: &mut Findings,
        traces: &mut TraceFiles,
        watch: &Watch<'_>,
    ) -> Result<()> {
        let evicts = plan.runs[0].0.limit.is_some();
        let warmup = if evicts { plan.scoring.warmup } else { 0 };
        if evicts && !self.workload.is_pattern() {
            found.notes.push(RemarkKind::StallEstimated.into());
        }
        let (folder, scoring) = (traces.spool_folder(), plan.scoring);
        for (settings, count) in &plan.runs {
            let mut trials: Vec<Trial> = Vec::new();
            while trials.len() < *count as usize && found.failure.is_none() {
                let settings = Settings {
                    seed: settings.seed.wrapping_add(trials.len() as u64),
                    ..settings.clone()
                };
                let mut trial;
                (trial, found.failure) =
                    self.trial(settings.clone(), plan.stores()?, &folder, watch)?;
                trial.discount(warmup, &settings)?;
                // Only the first trial's trace is used, and each would hold a file open.
                if let Some(first) = trials.first() {
                    trial.trace = first.trace.clone();
                }
                trials.push(trial);
            }
            let policy = settings.limit.as_ref().map(|(_, policy)| policy.name());
            let about = SavedTrace::of(&self.source, &trials[0]);
            traces.save(policy.unwrap_or_default(), &trials[0].trace, about)?;
            rows::add(found, &self.source, settings, &trials, scoring, watch)?;
            if found.failure.is_some() {
                break;
            }
        }
        Ok(())
    }

    fn plan(&self) -> WorkloadPlan {
        let workload = Arc::clone(&self.workload);
        let contents: Contents = Box::new(move |page, bytes| workload.initial(page, bytes));
        WorkloadPlan {
            source: self.source.clone(),
            pages: self.workload.pages(),
            numbers: self.numbers.clone(),
            contents: self.workload.is_pattern().then_some(contents),
        }
    }

    /// An error means that it did not start. A failure later on comes beside the trial.
    fn trial(
        &self,
        settings: Settings,
        stores: Stores,
        spool_folder: &Path,
        watch: &Watch<'_>,
    ) -> Result<(Trial, Option<String>)> {
        let (source, trace) = (&self.source, Spool::new(spool_folder));
        let policy = settings.limit.as_ref().map(|(_, it)| it.name().to_owned());
        let region = WorkloadRegion::new(self.plan(), settings, stores, trace.clone())?;
        let (handle, policy) = (region.control(), policy.as_deref());

        let stage = watch.begin(Event::Paging { source, policy });
        let ((done, result), began) = (mpsc::channel(), Instant::now());
        let workload = Arc::clone(&self.workload);
        std::thread::spawn(move || done.send(work(region, workload, began)).is_ok());
        let ended = loop {
            if let Some(cause) = watch.cause() {
                break Err(Error::System(cause));
            }
            match result.recv_timeout(TICK) {
                Ok(ended) => break ended,
                Err(RecvTimeoutError::Timeout) => watch.tell(Event::Paged {
                    faults: handle.faults(),
                    stragglers: 0,
                }),
                Err(_) => break Err(Error::System("the workload panicked".into())),
            }
        };
        drop(stage);

        let failure = ended.as_ref().err().map(Error::to_string);
        let (WorkloadStats { stats, stall }, wall) = match ended {
            Ok(ended) => ended,
            Err(error) => (handle.abandon(error)?, began.elapsed()),
        };
        let stall = Some(stall);
        Ok((
            Trial {
                stats,
                stall,
                trace,
                wall,
            },
            failure,
        ))
    }
}

struct Timed<'a>(&'a mut Stopwatch);

impl Probe for Timed<'_> {
    fn before(&mut self, page: usize) {
        self.0.before(page);
    }

    fn after(&mut self, _page: usize) {
        self.0.after();
    }
}

/// Runs the workload and closes its trace. The time is that until the workload's end.
fn work(
    region: WorkloadRegion,
    workload: Arc<Workload>,
    began: Instant,
) -> Result<(WorkloadStats, Duration), Error> {
    let (region, answer) =
        region.run(move |memory, watch| workload.run(memory, &mut Timed(watch)))?;
    let wall = began.elapsed();
    if let Err(wrong) = answer {
        let error = Error::System(wrong.to_string());
        return region.control().abandon(error.clone()).and(Err(error));
    }
    Ok((region.finish()?, wall))
}
