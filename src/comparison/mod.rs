//! Replays traces under several policies and sizes, beside the optimum.

mod capture;
pub(crate) mod doubt;
mod outcomes;
mod shard;
mod sweep;

use std::collections::HashSet;
use std::io::Write;
use std::num::NonZeroUsize;
use std::sync::Arc;

use pagewarden_results::{RemarkKind, Results, sum_up};
use pagewarden_trace::Trace;
use rayon::prelude::*;

pub use self::shard::Shard;
use self::sweep::{Findings, Sweep};
use crate::error::Result;
use crate::observer::Watch;
use crate::source::Source;
use crate::{
    Event, Observer, Policies, Prefetch, RunError, RunErrorKind, Scoring, Sizes, TraceFile, Weights,
};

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
    ///
    /// A file that cannot be used is [left out](Results::left_out), which is a
    /// [`failure`](Results::failure). It is an error if no other trace remains, or if nothing has
    /// that name.
    pub fn run(&self, observer: &dyn Observer) -> Result<Results, RunError> {
        self.carry_out(observer, None)
    }

    /// As [`run`](Self::run), and writes a line of CSV for each counted request of each row, with
    /// its hit or miss in the first trial.
    pub fn run_with_outcomes(
        &self,
        observer: &dyn Observer,
        out: &mut dyn Write,
    ) -> Result<Results, RunError> {
        self.carry_out(observer, Some(out))
    }

    fn carry_out(
        &self,
        observer: &dyn Observer,
        mut outcomes: Option<&mut dyn Write>,
    ) -> Result<Results> {
        self.weights.fixed_cost()?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = self.threads.map_or(cores, |most| cores.min(most.get()));
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads);
        let pool = pool.build().map_err(|cause| {
            let kind = RunErrorKind::Io(std::io::ErrorKind::Other);
            let remedy = "cannot start threads; try {threads} 1: ";
            RunError::new(kind, pagewarden_text::message!(remedy, cause.to_string()))
        })?;

        let (sources, watch) = (self.distinct_sources(), Watch::new(observer));
        let (mut all, mut unused) = (Findings::default(), Vec::new());
        let mut header = Some(outcomes::HEADER);
        for group in groups(&sources, self.shard.unwrap_or(Shard::WHOLE))? {
            let compared = pool.install(|| self.compare(&sources, &group, &watch, &mut unused))?;
            for (sweep, findings) in compared {
                if let Some(out) = &mut outcomes {
                    out.write_all(header.take().unwrap_or_default())?;
                    sweep.write_outcomes(&findings.rows, out)?;
                    out.flush()?;
                }
                all.rows.extend(findings.rows);
                all.notes.extend(findings.notes);
                all.warnings.extend(findings.warnings);
                all.blind |= findings.blind;
            }
        }
        // A shard may hold only the one bad trace of a sweep, and the merge must hear of it.
        if let Some((_, error)) = unused.first().filter(|_| unused.len() == sources.len()) {
            return Err(error.clone());
        }
        for recipe in self.policies.recipes() {
            let own = all.rows.iter().filter(|row| row.policy == recipe.name());
            if let Some(k) = own.map(|row| row.k).max() {
                all.warnings
                    .extend(crate::foresight::warnings(recipe, k, !all.blind));
            }
        }
        let mut results = Results::new(all.rows);
        for (source, error) in unused {
            results.left_out.push(source);
            results
                .warnings
                .push(RemarkKind::Quoted(error.message().clone()).into());
        }
        results.warnings.extend(all.warnings);
        results.notes = all.notes;
        results.coverage = results
            .results
            .first()
            .filter(|_| sources.len() == 1)
            .and_then(|row| row.coverage);
        results.shard = self.shard.map(|it| it.label(&self.description(&sources)));
        sum_up(&mut results);
        Ok(results)
    }

    fn distinct_sources(&self) -> Vec<&Source> {
        let mut seen = HashSet::new();
        let is_new = |source: &&Source| match source {
            Source::File(file) => seen.insert((file.path.clone(), file.settings())),
            Source::Memory(..) => true,
        };
        self.sources.iter().filter(is_new).collect()
    }

    /// Adds the traces that cannot be used to `unused`, each with its error.
    fn compare<'a>(
        &'a self,
        sources: &[&Source],
        group: &[usize],
        watch: &'a Watch<'a>,
        unused: &mut Vec<(String, RunError)>,
    ) -> Result<Vec<(Sweep<'a>, Findings)>> {
        let read = |&at: &usize| Sweep::read(self, sources, at, watch);
        let (read, mut sweeps): (Vec<_>, Vec<_>) =
            (group.par_iter().map(read).collect(), Vec::new());
        for (sweep, &at) in read.into_iter().zip(group) {
            match sweep {
                Ok(sweep) => sweeps.push(sweep),
                Err(error) => match error.kind() {
                    RunErrorKind::Stopped | RunErrorKind::Policy => return Err(error),
                    _ if matches!(sources[at], Source::Memory(..)) => return Err(error),
                    // A missing size would fail for every trace in turn.
                    RunErrorKind::Usage if self.k.is_empty() => return Err(error),
                    _ => unused.push((sources[at].name(), error)),
                },
            }
        }
        let _stage = watch.begin(Event::Replaying {
            first: group[0] + 1,
            last: group[0] + group.len(),
            traces: sources.len(),
        });
        let run = |sweep: Sweep<'a>| sweep.run().map(|findings| (sweep, findings));
        sweeps.into_par_iter().map(run).collect()
    }

    /// Everything that decides the rows, and nothing that may differ between shards. Shards merge
    /// only if their descriptions are equal, so its form is fixed.
    fn description(&self, sources: &[&Source]) -> String {
        let (mut traces, mut inputs) = (Vec::new(), Vec::new());
        for source in sources {
            let (name, input) = match source {
                Source::File(file) => (file.path.clone(), file.settings()),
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

/// The positions of a shard's traces, in the groups that are worked on together. A mistyped name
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
            // A broken link is one bad file, which its reading will name.
            Err(_) if file.path.is_symlink() => Ok(Some(0)),
            Err(cause) => Err(RunError::from(cause).within(&source.name())),
        },
        Source::Memory(_, trace) => Ok(Some(size_of_val(&trace.requests[..]) as u64)),
    }
}
