//! Replays traces under several policies and sizes, beside the optimum.

mod capture;
pub(crate) mod doubt;
mod shard;
mod sweep;

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::sync::Arc;

use pagewarden_results::Results;
use pagewarden_trace::Trace;
use rayon::prelude::*;

pub use self::shard::Shard;
use self::sweep::{Findings, Sweep};
use crate::error::Result;
use crate::observer::Watch;
use crate::source::Source;
use crate::{Event, Observer, Policies, Prefetch, RunError, Scoring, Sizes, TraceFile, Weights};

/// Files are read and replayed together up to this many bytes. That keeps the cores busy on many
/// small traces, and only one large one in memory.
const BYTES_AT_ONCE: u64 = 8 << 20;

/// Traces to replay under several policies and sizes, beside the exact optimum.
///
/// ```
/// use pagewarden::{Comparison, Policies, Trace};
///
/// let results = Comparison::new()
///     .trace("loop", Trace::from_numbers([1, 2, 3, 1, 2, 3]))
///     .k([2.into()])
///     .policies(Policies::named(["lru", "mru"])?)
///     .run(&())?;
/// let [lru, mru] = &results.results[..] else { panic!() };
/// assert_eq!((lru.misses, mru.misses, mru.optimum.misses), (6.0, 4.0, Some(4)));
/// # Ok::<(), pagewarden::RunError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Comparison {
    sources: Vec<Source>,
    k: Vec<Sizes>,
    policies: Policies,
    prefetch: Option<Prefetch>,
    weights: Weights,
    scoring: Scoring,
    shard: Option<Shard>,
    threads: Option<NonZeroUsize>,
    /// The bytes in a page, if every size is to be shown in bytes.
    page_size: Option<u64>,
}

impl Comparison {
    /// A comparison with no trace yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a trace file. One that is added twice counts once.
    pub fn file(mut self, file: impl Into<TraceFile>) -> Self {
        self.sources.push(Source::File(file.into()));
        self
    }

    /// Adds a trace that is in memory. Its rows have `name` as their source.
    pub fn trace(mut self, name: impl Into<String>, trace: impl Into<Arc<Trace>>) -> Self {
        self.sources.push(Source::Memory(name.into(), trace.into()));
        self
    }

    /// The sizes. With none, a capture of a live run is replayed as it ran, with its changes of
    /// policy and k.
    pub fn k(mut self, sizes: impl IntoIterator<Item = Sizes>) -> Self {
        self.k = sizes.into_iter().collect();
        self
    }

    /// The policies, and their seeds.
    pub fn policies(self, policies: Policies) -> Self {
        Self { policies, ..self }
    }

    /// The prefetcher for every policy. By default there is none, unless a capture is replayed as
    /// it ran.
    pub fn prefetch(mut self, prefetch: impl Into<Option<Prefetch>>) -> Self {
        self.prefetch = prefetch.into();
        self
    }

    /// Weights, in place of each trace's own.
    pub fn weights(self, weights: Weights) -> Self {
        Self { weights, ..self }
    }

    /// What is counted, and what it is judged against.
    pub fn scoring(self, scoring: Scoring) -> Self {
        Self { scoring, ..self }
    }

    /// Does only one part of the work.
    pub fn shard(mut self, shard: impl Into<Option<Shard>>) -> Self {
        self.shard = shard.into();
        self
    }

    /// The most cores to use; all by default.
    pub fn threads(mut self, threads: impl Into<Option<NonZeroUsize>>) -> Self {
        self.threads = threads.into();
        self
    }

    pub(crate) fn in_bytes(mut self, page_size: u64) -> Self {
        self.page_size = Some(page_size);
        self
    }

    /// Gives a row for each trace, size and policy, in that order.
    pub fn run(&self, observer: &dyn Observer) -> Result<Results, RunError> {
        self.weights.fixed_cost()?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = self.threads.map_or(cores, |most| cores.min(most.get()));
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads);
        let pool = pool.build().map_err(|cause| {
            let kind = crate::RunErrorKind::Io(std::io::ErrorKind::Other);
            let remedy = "cannot start threads; try {threads} 1: ";
            RunError::new(kind, pagewarden_text::message!(remedy, cause.to_string()))
        })?;

        let (sources, watch) = (self.distinct_sources(), Watch::new(observer));
        let mut all = Findings::default();
        for group in groups(&sources, self.shard.unwrap_or(Shard::WHOLE))? {
            for findings in pool.install(|| self.compare(&sources, &group, &watch))? {
                all.rows.extend(findings.rows);
                all.notes.extend(findings.notes);
                all.warnings.extend(findings.warnings);
            }
        }
        let mut results = Results::new(all.rows);
        (results.notes, results.warnings) = (all.notes, all.warnings);
        results.coverage = results
            .results
            .first()
            .filter(|_| sources.len() == 1)
            .and_then(|row| row.coverage);
        results.shard = self.shard.map(|it| it.label(&self.description(&sources)));
        Ok(results)
    }

    fn distinct_sources(&self) -> Vec<&Source> {
        let mut seen = HashSet::new();
        let is_new = |source: &&Source| match source {
            Source::File(file) => seen.insert((file.path.clone(), format!("{:?}", file.input))),
            Source::Memory(..) => true,
        };
        self.sources.iter().filter(is_new).collect()
    }

    fn compare(
        &self,
        sources: &[&Source],
        group: &[usize],
        watch: &Watch<'_>,
    ) -> Result<Vec<Findings>> {
        // Collecting twice reports the first trace's error, not the fastest thread's.
        let read = |&at: &usize| Sweep::read(self, sources, at, watch);
        let sweeps: Vec<_> = group.par_iter().map(read).collect();
        let sweeps: Vec<Sweep> = sweeps.into_iter().collect::<Result<_>>()?;
        let _stage = watch.begin(Event::Replaying {
            first: group[0] + 1,
            last: group[0] + group.len(),
            traces: sources.len(),
        });
        sweeps.into_par_iter().map(Sweep::run).collect()
    }

    /// Everything that decides the rows, and nothing that may differ between shards. Shards merge
    /// only if their descriptions are equal, so its form is fixed.
    fn description(&self, sources: &[&Source]) -> String {
        let (mut traces, mut inputs) = (Vec::new(), Vec::new());
        for source in sources {
            let (name, input) = match source {
                Source::File(file) => (file.path.clone(), format!("{:?}", file.input)),
                Source::Memory(name, trace) => (name.into(), trace.requests.len().to_string()),
            };
            traces.push(name);
            inputs.push(input);
        }
        if inputs.windows(2).all(|pair| pair[0] == pair[1]) {
            inputs.truncate(1);
        }
        let Self {
            k,
            policies,
            scoring,
            weights,
            ..
        } = self;
        let names: Vec<&str> = policies.recipes().iter().map(|it| it.name()).collect();
        let prefetch = self.prefetch.as_ref();
        let prefetch = prefetch.filter(|it| k.is_empty() || !it.is_none());
        let prefetch = prefetch.map_or(String::new(), |it| format!(", {it:?}"));
        format!(
            "({:?}, ({traces:?}, {}, {k:?}, {}), \
             (Selection {{ policy: {names:?}, seed: {:?}, trials: {:?} }}, {:?}, {:?}, \
             Scoring {{ no_optimum: {}, time_budget: {:?}, exceeds: {:?} }}){prefetch})",
            env!("CARGO_PKG_VERSION"),
            inputs.join(", "),
            scoring.warmup,
            policies.seed,
            policies.trials,
            weights.rule(),
            weights.fixed_cost().unwrap_or_default(),
            scoring.no_optimum,
            scoring.time_budget,
            scoring.exceeds,
        )
    }
}

/// The positions of a shard's traces, in the groups that are worked on together. A missing file
/// is found here, before any work.
fn groups(sources: &[&Source], shard: Shard) -> Result<Vec<Vec<usize>>> {
    let mut groups: Vec<Vec<usize>> = Vec::new();
    let mut room = 0;
    for at in shard.traces(sources.len()) {
        let bytes = stored_bytes(sources[at])?.unwrap_or(u64::MAX);
        match groups.last_mut() {
            Some(group) if bytes < room => group.push(at),
            _ => {
                groups.push(vec![at]);
                room = BYTES_AT_ONCE;
            }
        }
        room = room.saturating_sub(bytes);
    }
    Ok(groups)
}

/// `None` for a stream.
fn stored_bytes(source: &Source) -> Result<Option<u64>> {
    match source {
        Source::File(file) if file.is_stdin() => Ok(None),
        Source::File(file) => match file.path.metadata() {
            Ok(metadata) => Ok(metadata.is_file().then_some(metadata.len())),
            Err(cause) => Err(RunError::from(cause).within(&source.name())),
        },
        Source::Memory(_, trace) => Ok(Some(size_of_val(&trace.requests[..]) as u64)),
    }
}
