//! Real faults: a workload, a trace or a program, held to k pages or recorded.

#[cfg(feature = "programs")]
mod attached;
mod estimate;
mod heavy_cost;
mod optimum;
mod plan;
#[cfg(feature = "programs")]
mod program;
mod rows;
#[cfg(feature = "programs")]
mod scope;
mod traces;
#[cfg(feature = "programs")]
mod tree;
mod warmup;
mod workload;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

#[cfg(feature = "programs")]
pub use pagewarden_pager::program::Sample;
use pagewarden_pager::{Spool, Stats};
use pagewarden_results::{Coverage, Remark, Results};
use pagewarden_store::StoreSpec;
use pagewarden_trace::{Trace, Window};

#[cfg(feature = "programs")]
pub use self::scope::Scope;
pub use self::traces::SavedTrace;
use crate::observer::Watch;
use crate::source::Source;
use crate::{Observer, Policies, Prefetch, RunError, Scoring, Size, TraceFile, Weights};

/// A workload, a trace or a program, to [`run`](Self::run) with real faults under each policy or
/// to [`record`](Self::record).
///
/// ```
/// use pagewarden::{Experiment, Policies};
///
/// # if let Err(lack @ pagewarden::Error::Unsupported(_)) = pagewarden::Region::new(1, 1) {
/// #     assert!(std::env::var_os("CI").is_none(), "{lack}");
/// #     return Ok(());
/// # }
/// let outcome = Experiment::workload("loop:pages=12,passes=3")
///     .policies(Policies::named(["fifo"])?)
///     .run(10.into(), &())?;
/// let row = &outcome.results.results[0];
/// assert_eq!((row.misses, row.optimum.misses), (36.0, Some(16)));
/// # Ok::<(), pagewarden::RunError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Experiment {
    subject: Subject,
    policies: Policies,
    prefetch: Prefetch,
    weights: Weights,
    scoring: Scoring,
    window: Option<Window>,
    use_move: bool,
    store: StoreSpec,
    heavy_store: Option<StoreSpec>,
    trace_out: Option<PathBuf>,
    #[cfg(feature = "programs")]
    watching: pagewarden_pager::program::Watching,
    #[cfg(feature = "programs")]
    scope: Option<Scope>,
    #[cfg(feature = "programs")]
    blames: bool,
}

#[derive(Clone, Debug)]
enum Subject {
    Workload(String),
    Trace(Source),
    #[cfg(feature = "programs")]
    Program(Vec<std::ffi::OsString>),
    #[cfg(feature = "programs")]
    Process(u32),
}

#[derive(Clone, Copy)]
enum Goal {
    Run(Size),
    Record,
    /// To record all the processes of a program as one.
    #[cfg(feature = "programs")]
    Size,
}

/// What an [`Experiment`] left.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// A row for each policy or process; a recording has none. If the pager failed or was
    /// stopped, [`Results::failure`] says why, and the rows cover what came before.
    pub results: Results,
    /// The traces that were saved.
    pub traces: Vec<SavedTrace>,
    /// A program's exit status, or 128 plus the signal that killed it.
    pub exit_status: Option<u8>,
}

/// What one run of a workload, or one process of a program, left.
struct Trial {
    stats: Stats,
    /// The time from before a faulting access to after it, where a workload measures that.
    stall: Option<hdrhistogram::Histogram<u64>>,
    trace: Spool,
    wall: Duration,
}

/// The one trace of a whole program.
#[cfg_attr(not(feature = "programs"), allow(dead_code))]
pub(crate) struct Joined {
    pub source: String,
    pub trace: Spool,
    /// The name of its scope, if it has several processes.
    pub scope: Option<&'static str>,
}

/// What is gathered on the way to an [`Outcome`].
#[derive(Default)]
struct Findings {
    rows: Vec<pagewarden_results::Row>,
    warnings: Vec<Remark>,
    notes: Vec<Remark>,
    failure: Option<String>,
    exit_status: Option<u8>,
    coverage: Option<Coverage>,
    /// The bytes in a page, if k is to be shown in bytes.
    page_size: Option<u64>,
    joined: Option<Joined>,
    programs: Vec<pagewarden_results::ProgramShare>,
    verdict: Option<(Vec<pagewarden_results::Site>, pagewarden_results::Blame)>,
}

impl Experiment {
    fn new(subject: Subject) -> Self {
        Self {
            subject,
            policies: Policies::new(),
            prefetch: Prefetch::default(),
            weights: Weights::new(),
            scoring: Scoring::new(),
            window: None,
            use_move: true,
            store: StoreSpec::default(),
            heavy_store: None,
            trace_out: None,
            #[cfg(feature = "programs")]
            watching: Default::default(),
            #[cfg(feature = "programs")]
            scope: None,
            #[cfg(feature = "programs")]
            blames: false,
        }
    }

    /// A built-in workload, such as `sort` or `matmul:n=128,block=32`.
    pub fn workload(spec: impl Into<String>) -> Self {
        Self::new(Subject::Workload(spec.into()))
    }

    /// A trace file, turned into real faults. Its reader's warnings come with
    /// [`Event::Read`](crate::Event::Read).
    pub fn file(file: impl Into<TraceFile>) -> Self {
        Self::new(Subject::Trace(Source::File(file.into())))
    }

    /// A trace in memory, turned into real faults. Its rows have `name` as their source.
    pub fn trace(name: impl Into<String>, trace: impl Into<Arc<Trace>>) -> Self {
        Self::new(Subject::Trace(Source::Memory(name.into(), trace.into())))
    }

    /// An unmodified program and its arguments. It takes the feature `programs`.
    ///
    /// The program runs once, under one policy, with this process's standard streams. This
    /// process must have no other children meanwhile, and passes its signals on to the program.
    #[cfg(feature = "programs")]
    pub fn program(command: impl IntoIterator<Item = impl Into<std::ffi::OsString>>) -> Self {
        let command = command.into_iter().map(Into::into);
        Self::new(Subject::Program(command.collect()))
    }

    /// A process that is running already, to [`record`](Self::record) for a
    /// [`duration`](Self::duration). It takes the feature `programs`, and `CAP_SYS_PTRACE`.
    ///
    /// The process goes on as before, even if this one is killed. An [`Observer`] that stops the
    /// recording only makes it shorter.
    #[cfg(feature = "programs")]
    pub fn process(pid: u32) -> Self {
        Self::new(Subject::Process(pid))
    }

    /// Records only a sample of a program's pages. By default a program that is started has all
    /// its pages recorded, unless it is being sized.
    #[cfg(feature = "programs")]
    pub fn sample(mut self, sample: impl Into<Option<Sample>>) -> Self {
        self.watching.sample = sample.into();
        self
    }

    /// Marks the first part of a program's recording as start-up, which replay does not count.
    #[cfg(feature = "programs")]
    pub fn after(mut self, start_up: Duration) -> Self {
        self.watching.after = start_up;
        self
    }

    /// Ends a recording this long after start-up. A program that was started gets SIGTERM.
    #[cfg(feature = "programs")]
    pub fn duration(mut self, duration: impl Into<Option<Duration>>) -> Self {
        self.watching.duration = duration.into();
        self
    }

    /// Whether each process of a program has its own k and trace, or all share one. They share by
    /// default only when the program is sized.
    #[cfg(feature = "programs")]
    pub fn scope(mut self, scope: impl Into<Option<Scope>>) -> Self {
        self.scope = scope.into();
        self
    }

    /// Takes the stacks of a sample of a program's faults, for [`Results::sites`]. A recording
    /// keeps them if its scope is the tree.
    #[cfg(feature = "programs")]
    pub fn blame(self, blames: bool) -> Self {
        Self { blames, ..self }
    }

    /// The policies, and their seeds.
    pub fn policies(self, policies: Policies) -> Self {
        Self { policies, ..self }
    }

    /// The prefetcher for every policy; none by default. A recording has no use for one.
    pub fn prefetch(self, prefetch: Prefetch) -> Self {
        Self { prefetch, ..self }
    }

    /// The heavy pages, and their cost.
    pub fn weights(self, weights: Weights) -> Self {
        Self { weights, ..self }
    }

    /// What is counted, and what it is judged against.
    pub fn scoring(self, scoring: Scoring) -> Self {
        Self { scoring, ..self }
    }

    /// Which hits are seen. The default is 8 pages for a workload and 1 for a trace. For a
    /// program it is automatic in a run, and 64 pages in a recording.
    pub fn window(mut self, window: impl Into<Option<Window>>) -> Self {
        self.window = window.into();
        self
    }

    /// `false` pages as on kernels before 6.8, without `UFFDIO_MOVE`.
    pub fn use_move(self, use_move: bool) -> Self {
        Self { use_move, ..self }
    }

    /// Where victims go; by default an unlinked temporary file. Each trial opens it afresh.
    pub fn store(self, store: StoreSpec) -> Self {
        Self { store, ..self }
    }

    /// Where heavy victims go; by default with the others.
    pub fn heavy_store(mut self, store: impl Into<Option<StoreSpec>>) -> Self {
        self.heavy_store = store.into();
        self
    }

    /// Keeps a run's trace. Those of further policies or processes go beside it.
    pub fn trace_out(mut self, path: impl Into<PathBuf>) -> Self {
        self.trace_out = Some(path.into());
        self
    }

    /// Holds the subject to `k` resident pages under each policy in turn, and scores each run.
    pub fn run(&self, k: Size, observer: &dyn Observer) -> Result<Outcome, RunError> {
        Ok(self
            .carry_out(
                Goal::Run(k),
                self.trace_out.as_deref(),
                &Watch::new(observer),
            )?
            .0)
    }

    /// Saves the subject's trace to `path`, and evicts nothing. Those of a program's further
    /// processes go beside it.
    pub fn record(
        &self,
        path: impl AsRef<Path>,
        observer: &dyn Observer,
    ) -> Result<Outcome, RunError> {
        Ok(self
            .carry_out(Goal::Record, Some(path.as_ref()), &Watch::new(observer))?
            .0)
    }

    /// Records a whole program as one trace.
    #[cfg(feature = "programs")]
    pub(crate) fn survey(&self, observer: &dyn Observer) -> Result<(Outcome, Joined), RunError> {
        let (outcome, joined) =
            self.carry_out(Goal::Size, self.trace_out.as_deref(), &Watch::new(observer))?;
        Ok((outcome, joined.expect("only a program is sized")))
    }

    fn carry_out(
        &self,
        goal: Goal,
        path: Option<&Path>,
        watch: &Watch<'_>,
    ) -> Result<(Outcome, Option<Joined>), RunError> {
        let mut traces = traces::TraceFiles::open(path)?;
        let mut found = Findings::default();
        let plan = plan::Plan::new(self, goal, &mut found, watch)?;
        watch.check()?;
        match &plan.work {
            plan::Work::Region(job) => job.run(&plan, &mut found, &mut traces, watch)?,
            #[cfg(feature = "programs")]
            plan::Work::Program(command) => {
                program::run(command, &plan, &mut found, &mut traces, watch)?
            }
            #[cfg(feature = "programs")]
            &plan::Work::Process(pid) => attached::run(pid, &plan, &mut found, &mut traces, watch)?,
        }
        if let Some(row) = found.rows.first().filter(|_| found.failure.is_none()) {
            let blind = |recipe| crate::foresight::warnings(recipe, row.k, false);
            found
                .warnings
                .extend(self.policies.recipes().iter().flat_map(blind));
        }
        let mut results = Results::new(found.rows);
        found
            .notes
            .extend(traces.note().filter(|_| matches!(goal, Goal::Run(_))));
        (results.warnings, results.notes) = (found.warnings, found.notes);
        (results.failure, results.coverage) = (found.failure, found.coverage);
        results.programs = found.programs;
        if let Some((sites, blame)) = found.verdict {
            (results.sites, results.blame) = (sites, Some(blame));
        }
        let outcome = Outcome {
            results,
            traces: traces.saved,
            exit_status: found.exit_status,
        };
        Ok((outcome, found.joined))
    }
}
