//! Runs a built-in workload, or a trace, in a region.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use pagewarden_pager::{Error, Region, Settings, Spool, Stats, Stopwatch, Stores};
use pagewarden_trace::Trace;
use pagewarden_workloads::{Probe, Workload, WorkloadError};

use super::{classify, fatal, interrupt};
use crate::cli::progress::Progress;
use crate::cli::usage;

/// Something to run in a region, any number of times.
pub struct Job {
    pub source: String,
    workload: Arc<Workload>,
    /// A trace's own page numbers.
    numbers: Option<Arc<[u64]>>,
}

/// What one run of a workload, or one process of a program, left.
pub struct Trial {
    pub stats: Stats,
    pub trace: Spool,
    pub wall: Duration,
    pub failure: Option<String>,
}

struct Timed(Stopwatch);

impl Probe for Timed {
    fn before(&mut self, page: usize) {
        self.0.before(page);
    }

    fn after(&mut self, _page: usize) {
        self.0.after();
    }
}

impl Job {
    pub fn builtin(spec: &str, seed: u64) -> anyhow::Result<Self> {
        let workload = Workload::parse(spec, seed).map_err(|error| match error {
            WorkloadError::Usage(_) => usage(format!("--workload: {error}")),
            other => other.into(),
        })?;
        Ok(Self {
            source: spec.to_owned(),
            workload: Arc::new(workload),
            numbers: None,
        })
    }

    pub fn of_trace(path: &Path, trace: &Trace) -> Self {
        let numbers = trace
            .catalog
            .pages()
            .map(|page| trace.catalog.number(page))
            .collect();
        let workload = Arc::new(Workload::from_trace(trace));
        Self {
            source: path.display().to_string(),
            workload,
            numbers: Some(numbers),
        }
    }

    /// What the reader must know of its figures.
    pub fn note(&self) -> Option<String> {
        (!self.workload.is_pattern())
            .then(|| "the workload's stall is an estimate, from one fault in 31".into())
    }

    /// An error means that it did not start. A failure later on is part of the trial.
    pub fn run(
        &self,
        settings: Settings,
        stores: Stores,
        spool_folder: &Path,
    ) -> anyhow::Result<Trial> {
        let what = match &settings.limit {
            Some((_, policy)) => format!("{} under {}", self.source, policy.name()),
            None => format!("recording {}", self.source),
        };
        let (progress, trace) = (Progress::new(&what), Spool::new(spool_folder));
        let region = self
            .region(settings, stores, trace.clone())
            .map_err(classify)?;
        let (control, workload) = (region.control(), Arc::clone(&self.workload));
        let mut probe = Timed(region.stopwatch());
        let (done, result) = mpsc::channel();
        let began = Instant::now();
        let work = move || {
            let worked = region.run(move |memory| workload.run(memory, &mut probe));
            let wall = began.elapsed();
            let _ = done.send(worked.and_then(|(region, answer)| match answer {
                Ok(()) => Ok((region.finish()?, wall)),
                Err(wrong) => {
                    let error = Error::System(wrong.to_string());
                    region.control().abandon(error.clone()).and(Err(error))
                }
            }));
        };
        let wait = || loop {
            let interrupted = interrupt::caught().map(|signal| format!("interrupted by {signal}"));
            if let Some(cause) = fatal::cause().or(interrupted) {
                return Err(Error::System(cause));
            }
            match result.recv_timeout(Duration::from_millis(100)) {
                Ok(ended) => return ended,
                Err(RecvTimeoutError::Timeout) => {
                    progress.say(&format!("{what}: {} faults", control.stats().requests()))
                }
                Err(_) => return Err(Error::System("the workload panicked".into())),
            }
        };
        let ended = interrupt::catching(|| {
            fatal::watching(|| {
                std::thread::spawn(work);
                wait()
            })
        });
        let (stats, wall, failure) = match ended {
            Ok((stats, wall)) => (stats, wall, None),
            Err(error) => (
                control.abandon(error.clone())?,
                began.elapsed(),
                Some(error.to_string()),
            ),
        };
        Ok(Trial {
            stats,
            trace,
            wall,
            failure,
        })
    }

    fn region(&self, settings: Settings, stores: Stores, trace: Spool) -> Result<Region, Error> {
        let (workload, stepped) = (Arc::clone(&self.workload), self.workload.is_pattern());
        let mut builder = Region::builder(workload.pages(), 1)
            .for_workload(&self.source, settings, self.numbers.clone(), stepped)
            .store(stores.light)
            .trace(trace);
        if let Some(heavy) = stores.heavy {
            builder = builder.heavy_store(heavy);
        }
        if stepped {
            builder = builder.contents(move |page, bytes| workload.initial(page, bytes));
        }
        builder.build()
    }
}
