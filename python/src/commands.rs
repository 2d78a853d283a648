//! `compare`, `size`, `run`, `record` and `check`.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use pagewarden::{
    Comparison, Experiment, Outcome, Policies, ReportFormat, Results, RunError, Size, Sizer,
    TraceFile,
};
use pagewarden_policy::surrounded;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::error::Error;
use crate::job::Job;
use crate::options::Options;
use crate::report::written;
use crate::trace::Trace;

/// `_traces.Source`: a trace in memory with its name, or a path with the keywords to read it by.
#[derive(FromPyObject)]
pub enum Given<'py> {
    Memory(String, Bound<'py, Trace>),
    File(PathBuf, Bound<'py, PyDict>),
}

enum Source {
    Memory(String, Arc<pagewarden::Trace>),
    File(Box<TraceFile>),
}

impl Given<'_> {
    fn source(self) -> PyResult<Source> {
        match self {
            Self::Memory(name, trace) => Ok(Source::Memory(name, Arc::clone(&trace.get().0))),
            Self::File(path, keywords) => {
                let file = Options::new(&keywords)?.file(path)?;
                Ok(Source::File(Box::new(file)))
            }
        }
    }
}

/// `_results.Reply`: the results as JSON, a program's exit status, and the traces that were saved.
type Reply = (String, Option<u8>, Vec<PathBuf>);

struct Found {
    results: Results,
    exit_status: Option<u8>,
    traces: Vec<PathBuf>,
}

impl From<Results> for Found {
    fn from(results: Results) -> Self {
        Self {
            results,
            exit_status: None,
            traces: Vec::new(),
        }
    }
}

impl From<Outcome> for Found {
    fn from(outcome: Outcome) -> Self {
        Self {
            results: outcome.results,
            exit_status: outcome.exit_status,
            traces: outcome.traces.into_iter().map(|it| it.path).collect(),
        }
    }
}

fn reply<T: Into<Found>>(
    py: Python<'_>,
    job: &Arc<Job>,
    work: impl FnOnce(&Job) -> Result<T, RunError> + Send + 'static,
) -> PyResult<Reply> {
    let (json, found) = job.carry_out(py, |job| {
        let found: Found = work(job)?.into();
        Ok((written(&found.results, ReportFormat::Json)?, found))
    })?;
    match (found.results.failure).and_then(|cause| job.raised(py, &cause)) {
        Some(raised) => Err(raised),
        None => Ok((json, found.exit_status, found.traces)),
    }
}

#[pyfunction]
pub fn compare(traces: Vec<Given<'_>>, keywords: &Bound<'_, PyDict>) -> PyResult<Reply> {
    let (options, job) = (Options::new(keywords)?, Job::new(false));
    let threads = options.whole("threads", 1, u32::MAX.into())?;
    let mut comparison = Comparison::new()
        .k(options.sizes()?)
        .policies(options.policies(&job)?)
        .prefetch(options.parsed("prefetch")?)
        .weights(options.weights()?)
        .scoring(options.scoring()?)
        .threads(threads.and_then(|it| NonZeroUsize::new(it as usize)));
    options.finish("compare()")?;
    for trace in traces {
        comparison = match trace.source()? {
            Source::Memory(name, trace) => comparison.trace(name, trace),
            Source::File(file) => comparison.file(*file),
        };
    }
    reply(keywords.py(), &job, move |job| comparison.run(job))
}

/// The experiment on the one subject among the keywords, with the settings of its paging.
fn experiment(options: &Options<'_>, function: &str) -> PyResult<Experiment> {
    let mut subjects = Vec::new();
    if let Some(command) = options.take("program")? {
        subjects.push(Experiment::program(command.extract::<Vec<OsString>>()?));
    }
    if let Some(trace) = options.take("trace")? {
        subjects.push(match trace.extract::<Given<'_>>()?.source()? {
            Source::Memory(name, trace) => Experiment::trace(name, trace),
            Source::File(file) => Experiment::file(*file),
        });
    }
    subjects.extend(options.text("workload")?.map(Experiment::workload));
    let pid = options.whole("pid", 1, i32::MAX as u64)?;
    subjects.extend(pid.map(|pid| Experiment::process(pid as u32)));
    let Ok([experiment]) = <[_; 1]>::try_from(subjects) else {
        let text = format!("{function} takes exactly one thing to page");
        return Err(PyTypeError::new_err(text));
    };
    Ok(experiment
        .window(options.parsed("window")?)
        .scope(options.parsed("scope")?)
        .use_move(options.flag("use_move", true)?))
}

fn watched(experiment: Experiment, options: &Options<'_>) -> PyResult<Experiment> {
    Ok(experiment
        .sample(options.parsed("sample")?)
        .after(options.time("after")?.unwrap_or_default())
        .duration(options.time("duration")?))
}

fn kept(experiment: Experiment, options: &Options<'_>) -> PyResult<Experiment> {
    let path = options.path("trace_out")?;
    Ok(path.into_iter().fold(experiment, Experiment::trace_out))
}

#[pyfunction]
pub fn run(keywords: &Bound<'_, PyDict>) -> PyResult<Reply> {
    let (options, job) = (Options::new(keywords)?, Job::new(false));
    let k: Option<Size> = options.parsed("k")?;
    let k = k.ok_or_else(|| PyTypeError::new_err("run() needs `k`"))?;
    let experiment = kept(experiment(&options, "run()")?, &options)?
        .policies(options.policies(&job)?)
        .prefetch(options.parsed("prefetch")?.unwrap_or_default())
        .weights(options.weights()?)
        .scoring(options.scoring()?)
        .blame(options.flag("blame", false)?)
        .store(options.secret("store")?.unwrap_or_default())
        .heavy_store(options.secret("heavy_store")?);
    options.finish("run()")?;
    reply(keywords.py(), &job, move |job| experiment.run(k, job))
}

#[pyfunction]
pub fn record(keywords: &Bound<'_, PyDict>) -> PyResult<Reply> {
    let (options, job) = (Options::new(keywords)?, Job::new(false));
    let path = options.path("output")?;
    let path = path.ok_or_else(|| PyTypeError::new_err("record() needs `output`"))?;
    let experiment = watched(experiment(&options, "record()")?, &options)?
        .policies(Policies::new().seed(options.seed()?))
        .weights(options.weights()?);
    options.finish("record()")?;
    reply(keywords.py(), &job, move |job| experiment.record(path, job))
}

#[pyfunction]
pub fn size(keywords: &Bound<'_, PyDict>) -> PyResult<Reply> {
    let (py, options, job) = (keywords.py(), Options::new(keywords)?, Job::new(false));
    let sizer = Sizer::new()
        .k(options.sizes()?)
        .policies(options.policies(&job)?)
        .scoring(options.scoring()?)
        .blame(options.flag("blame", false)?);
    let sizer = (options.share("slowdown")?.into_iter()).fold(sizer, Sizer::slowdown);
    let sizer = (options.time("miss_time")?.into_iter()).fold(sizer, Sizer::miss_time);
    if let Some(trace) = options.take("trace")? {
        let source = trace.extract::<Given<'_>>()?.source()?;
        options.finish("size() of a trace")?;
        return reply(py, &job, move |job| match source {
            Source::Memory(name, trace) => sizer.trace(name, trace, job),
            Source::File(file) => sizer.file(*file, job),
        });
    }
    let experiment = kept(
        watched(experiment(&options, "size()")?, &options)?,
        &options,
    )?
    .policies(Policies::new().seed(Options::new(keywords)?.seed()?));
    options.finish("size()")?;
    reply(py, &job, move |job| sizer.program(&experiment, job))
}

/// Gives a sentence for each policy, or raises the first failure.
#[pyfunction]
pub fn check(keywords: &Bound<'_, PyDict>) -> PyResult<Vec<String>> {
    let job = Job::new(true);
    let policies = Options::new(keywords)?.policies(&job)?;
    let verdicts: Result<_, String> = job.carry_out(keywords.py(), move |_| {
        let verdict = |recipe: &pagewarden::Recipe| {
            let passed = surrounded(recipe, || {
                pagewarden::check(recipe).map_err(|it| it.to_string())
            })?;
            Ok(pagewarden::cli::passes(recipe, passed))
        };
        Ok(policies.recipes().iter().map(verdict).collect())
    })?;
    verdicts.map_err(Error::new_err)
}
