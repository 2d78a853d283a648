//! How much memory a program or a trace needs.

use std::fs::File;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use pagewarden_analysis::Counted;
use pagewarden_results::{RemarkKind, Results, Row, Sizing};
use pagewarden_trace::Trace;
use pagewarden_trace::pwt::figure;

use crate::blame::{self, Inquiry};
use crate::comparison::doubt::doubt_of_size;
use crate::error::{Result, usage};
use crate::observer::Watch;
use crate::size::page_size_of;
use crate::source::Source;
use crate::{Comparison, Event, Observer, Policies, RunError, Scoring, Setup, Sizes, TraceFile};

const USUAL_POLICIES: &[&str] = &[
    "linux-lru",
    "mglru",
    "lru",
    "fifo",
    "clock",
    "marking",
    "arc",
];
/// The kernel charges a cgroup about this much for a process, and a page of tables for so many pages.
const KERNEL_BYTES: u64 = 256 << 10;
const PAGES_IN_TABLE: u64 = 512;
const LINUX: [&str; 2] = ["linux-lru", "mglru"];
const USUAL_PERCENTS: [usize; 10] = [10, 20, 30, 40, 50, 60, 70, 80, 90, 100];
/// What a request is taken to need in a trace that has no time: about one trip to memory.
const REQUEST_SECONDS: f64 = 100e-9;
/// About this much of the wait for the pager shows as the program's own processor time, since each
/// fault leaves its caches cold.
const STALL_AS_USER: f64 = 0.2;
/// But no more than this for a request. The rest of a long wait is spent in line for a processor.
const MOST_USER_SECONDS: f64 = 10e-6;
/// An own time below this part of the whole is lost in the doubt about the wait.
const LEAST_OWN_SHARE: f64 = 0.03;
/// The search ends within one part in this many of the answer.
const PRECISION: usize = 400;
/// No program can be held to fewer pages.
const LEAST_FOR_PROGRAM: usize = 16;

/// Finds the least memory that keeps a program's or a trace's predicted slowdown within a limit.
///
/// ```
/// use pagewarden::{Sizer, Trace};
///
/// let scan_then_loop = (200..1000).chain((0..100_000).map(|at| at % 200));
/// let results = Sizer::new().trace("job", Trace::from_numbers(scan_then_loop), &())?;
/// let sizing = results.sizing.unwrap();
/// assert_eq!((sizing.footprint_bytes, sizing.recommended_bytes), (1000 << 12, 200 << 12));
/// # Ok::<(), pagewarden::RunError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Sizer {
    k: Vec<Sizes>,
    policies: Policies,
    scoring: Scoring,
    slowdown: f64,
    miss_time: Duration,
    blames: bool,
}

impl Default for Sizer {
    fn default() -> Self {
        Self {
            k: Vec::new(),
            policies: Policies::new(),
            scoring: Scoring::new(),
            slowdown: 0.1,
            miss_time: Duration::from_micros(10),
            blames: false,
        }
    }
}

/// Passes on only a wish to stop, for work that comes in many short stages.
struct Quiet<'a>(&'a dyn Observer);

impl Observer for Quiet<'_> {
    fn stop(&self) -> Option<String> {
        self.0.stop()
    }
}

impl Sizer {
    /// One that allows a slowdown of 10%, at 10 µs a miss.
    pub fn new() -> Self {
        Self::default()
    }

    /// The sizes of the rows; by default each tenth of the footprint, and the recommended size.
    pub fn k(mut self, sizes: impl IntoIterator<Item = Sizes>) -> Self {
        self.k = sizes.into_iter().collect();
        self
    }

    /// The policies; by default `linux-lru`, `mglru`, `lru`, `fifo`, `clock`, `marking` and `arc`.
    /// The recommendation is for the first.
    pub fn policies(self, policies: Policies) -> Self {
        Self { policies, ..self }
    }

    /// What is counted, and what it is judged against.
    pub fn scoring(self, scoring: Scoring) -> Self {
        Self { scoring, ..self }
    }

    /// The time in misses to allow, as a share of the time with nothing evicted.
    pub fn slowdown(self, slowdown: f64) -> Self {
        Self { slowdown, ..self }
    }

    /// What a miss costs where the program will run. A cold miss costs nothing extra.
    pub fn miss_time(self, miss_time: Duration) -> Self {
        Self { miss_time, ..self }
    }

    /// Also gives [`Results::sites`], for a program or for a file that has its stacks. They are the
    /// first policy's, at about half of the recommended size.
    pub fn blame(self, blames: bool) -> Self {
        Self { blames, ..self }
    }

    /// Sizes a trace file.
    pub fn file(
        &self,
        file: impl Into<TraceFile>,
        observer: &dyn Observer,
    ) -> Result<Results, RunError> {
        let file = file.into();
        let (path, is_stdin) = (file.path.clone(), file.is_stdin());
        let source = Source::File(file);
        let (mut results, trace) = self.source(&source, observer)?;
        if self.blames {
            let can_be_read_again = !is_stdin && path.is_file() && trace.capture.is_some();
            let mut file = can_be_read_again.then(|| File::open(&path)).transpose()?;
            let blamed = file
                .as_mut()
                .map(|file| self.lay_blame(&mut results, &trace, file));
            if !matches!(blamed, Some(Ok(true))) {
                let advice = "{blame} needs a plain file that has stacks; size the program with \
                              {blame}, and keep its trace";
                return Err(
                    RunError::new(crate::RunErrorKind::Input, advice).within(&source.name())
                );
            }
        }
        Ok(results)
    }

    /// Sizes a trace in memory. Its rows have `name` as their source.
    pub fn trace(
        &self,
        name: impl Into<String>,
        trace: impl Into<Arc<Trace>>,
        observer: &dyn Observer,
    ) -> Result<Results, RunError> {
        Ok(self
            .source(&Source::Memory(name.into(), trace.into()), observer)?
            .0)
    }

    /// Records a sample of a program with all its processes, or of a running process, and sizes
    /// that. The trace is kept if the experiment has a [`trace_out`](crate::Experiment::trace_out).
    #[cfg(feature = "programs")]
    pub fn program(
        &self,
        experiment: &crate::Experiment,
        observer: &dyn Observer,
    ) -> Result<crate::Outcome, RunError> {
        /// The wish that ended the recording is not one to lose its results.
        struct Finishing<'a>(&'a dyn Observer);
        impl Observer for Finishing<'_> {
            fn notice(&self, event: Event<'_>) {
                self.0.notice(event);
            }
        }

        self.check()?;
        let (mut outcome, joined) = experiment.clone().blame(self.blames).survey(observer)?;
        let trace = Arc::new(
            joined
                .trace
                .read(|bytes| pagewarden_trace::pwt::read(bytes))??,
        );
        let mut results = self.trace(joined.source, Arc::clone(&trace), &Finishing(observer))?;
        if self.blames {
            joined
                .trace
                .read(|file| self.lay_blame(&mut results, &trace, file))??;
        }
        if let Some(sizing) = &mut results.sizing {
            sizing.scope = joined.scope.map(Into::into);
        }
        let own = outcome.results;
        results.programs = own.programs;
        results.warnings.splice(..0, own.warnings);
        results.notes.splice(..0, own.notes);
        (results.failure, results.coverage) = (own.failure, results.coverage.or(own.coverage));
        outcome.results = results;
        Ok(outcome)
    }

    /// Adds the sites to the results of a trace, and says whether its `file` has any stacks.
    fn lay_blame(&self, results: &mut Results, trace: &Trace, file: &mut dyn Read) -> Result<bool> {
        let half = (results.sizing.as_ref()).map(|it| it.recommended_bytes / 20 * 11);
        let short = results.results.iter().filter(|row| row.k_bytes <= half);
        let row = (short.min_by_key(|row| std::cmp::Reverse(row.k)))
            .or(results.results.iter().min_by_key(|row| row.k));
        let (mut inquiry, scale) = (Inquiry::default(), trace.scale() as usize);
        if let Some(row) = row {
            let warmup = (self.scoring.warmup / scale).max(trace.circumstances.start_up);
            let (counted, k) = (
                Counted::new(trace, warmup)?,
                (row.k as usize / scale).max(1),
            );
            let recipe = &self.policies.recipes_or(USUAL_POLICIES)?[0];
            let missed = blame::misses(counted, recipe, &Setup::new(k).seed(row.seed))?;
            let optimum = row
                .optimum
                .cost
                .map(|_| blame::optimum_misses(counted, k))
                .transpose()?;
            inquiry.add(file, counted, &missed, optimum.as_ref())?;
        }
        let has_stacks = inquiry.has_stacks();
        let (sites, mut blame) = inquiry.verdict();
        blame.policy = row.map(|it| it.policy.clone()).unwrap_or_default();
        blame.k_bytes = row.and_then(|it| it.k_bytes).unwrap_or(0);
        (results.sites, results.blame) = (sites, Some(blame));
        Ok(has_stacks)
    }

    fn check(&self) -> Result<()> {
        match self.slowdown.is_finite() && self.slowdown >= 0.0 && !self.miss_time.is_zero() {
            true => Ok(()),
            false => Err(usage(
                "{slowdown} must be 0 or more, and {miss_time} above 0",
            )),
        }
    }

    fn source(&self, source: &Source, observer: &dyn Observer) -> Result<(Results, Arc<Trace>)> {
        self.check()?;
        let (watch, name) = (Watch::new(observer), source.name());
        let (trace, warnings) = source.load(&watch)?;
        let (page_size, scale) = (
            page_size_of(&trace, source.page_size()),
            trace.scale() as usize,
        );
        let warmup = (self.scoring.warmup / scale).max(trace.circumstances.start_up);
        let facts = Counted::new(&trace, warmup)?.facts();
        let mut sizing = self
            .terms(&trace, facts.requests)
            .map_err(|it| it.within(&name))?;
        let (seen, least) = (
            facts.footprint as usize,
            if trace.is_of_program() {
                LEAST_FOR_PROGRAM
            } else {
                1
            },
        );
        let rounded_up = |seen: usize| {
            let margin = if scale > 1 { doubt_of_size(seen) } else { 0 };
            ((seen + margin) * scale).max(least)
        };
        let footprint = rounded_up(seen);
        // What a larger start-up evicts is missed afterwards.
        let peak = rounded_up(Counted::new(&trace, 0)?.facts().footprint as usize);

        let coverage = crate::row::coverage(|name| trace.circumstances.figures.get(name).copied());
        let (mut results, mut recommended) = (Results::new(Vec::new()), footprint);
        if !trace.requests.is_empty() {
            let recipes = self.policies.recipes_or(USUAL_POLICIES)?;
            let comparison = Comparison::new()
                .trace(name.clone(), Arc::clone(&trace))
                .in_bytes(page_size);
            let with = |count| {
                comparison
                    .clone()
                    .policies(self.policies.only(&recipes[..count]))
            };
            let stage = watch.begin(Event::Replaying {
                first: 1,
                last: 1,
                traces: 1,
            });
            let probe = with(1).scoring(Scoring::new().warmup(self.scoring.warmup).optimum(false));
            let row_at = |k: usize| -> Result<Row> {
                watch.tell(Event::Advanced { steps: 0 });
                let mut probed = probe.clone().k([k.into()]).run(&Quiet(observer))?;
                Ok(probed.results.swap_remove(0))
            };
            recommended = search(least.max(scale), peak, scale, |k| {
                let row = row_at(k)?;
                let fits = k >= footprint && row.misses <= row.cold_misses as f64;
                Ok(fits || suffices(&row, &sizing))
            })?;
            if let Some(coverage) = &coverage
                && LINUX.contains(&recipes[0].name())
            {
                let unpaged = coverage.peak_rss_bytes.saturating_sub(coverage.paged_bytes);
                let kernel = KERNEL_BYTES + coverage.peak_rss_bytes / PAGES_IN_TABLE;
                let limit = recommended as u64 * page_size + unpaged + kernel;
                sizing.memory_max_bytes = Some(limit.next_multiple_of(64 << 10));
                let spare = (coverage.file_bytes + KERNEL_BYTES) / page_size;
                let [with_spare, _] = refaults(&row_at(recommended + spare as usize)?);
                let [least, most] = refaults(&row_at(recommended)?);
                sizing.memory_max_refaults = Some([least.min(with_spare), most]);
            }
            drop(stage);

            let mut sizes = Sizes::expand(&self.k, &trace, source.page_size())?;
            if sizes.is_empty() {
                let share = |percent: usize| {
                    (footprint * percent / 100)
                        .next_multiple_of(scale)
                        .max(least)
                };
                sizes.extend(USUAL_PERCENTS.map(share).into_iter().chain([recommended]));
                sizes.sort_unstable();
            }
            let all = sizes.iter().chain([&recommended]).map(|&k| k.into());
            results = with(recipes.len())
                .scoring(self.scoring.clone())
                .k(all)
                .run(observer)?;
            let is_recommended = |row: &&Row| row.k == recommended as u64;
            sizing.rows = results
                .results
                .iter()
                .filter(is_recommended)
                .cloned()
                .collect();
            sizing
                .rows
                .iter_mut()
                .for_each(|row| (row.map, row.timeline) = (None, None));
            results
                .results
                .retain(|row| sizes.contains(&(row.k as usize)));
        }
        let bytes = |pages: usize| page_size.saturating_mul(pages as u64);
        (sizing.footprint_bytes, sizing.recommended_bytes) = (bytes(footprint), bytes(recommended));
        let warnings = warnings
            .into_iter()
            .map(|it| RemarkKind::Quoted(it).about(&name));
        results.warnings.splice(..0, warnings);
        let all_ns = trace.circumstances.figures.get(figure::COUNTED_NS);
        if all_ns.is_some_and(|&all| sizing.own_seconds * 1e9 < LEAST_OWN_SHARE * all as f64) {
            results.warnings.push(RemarkKind::OwnTimeInDoubt.into());
        }
        (results.coverage, results.sizing) = (coverage, Some(sizing));
        Ok((results, trace))
    }

    /// A sizing that has only what it rests on.
    fn terms(&self, trace: &Trace, requests: u64) -> Result<Sizing> {
        let mut sizing = Sizing::default();
        (sizing.slowdown, sizing.miss_seconds) = (self.slowdown, self.miss_time.as_secs_f64());
        let seconds = |name| Some(*trace.circumstances.figures.get(name)? as f64 / 1e9);
        sizing.own_seconds = match seconds(figure::COUNTED_NS) {
            Some(0.0) => {
                return Err(RunError::new(
                    crate::RunErrorKind::Input,
                    "it ended during its start-up, so nothing was counted; give a shorter {after}",
                ));
            }
            // The wait is itself an estimate, and those of several threads overlap.
            Some(all) => {
                let [stalled, user] =
                    [figure::STALLED_NS, figure::USER_NS].map(|it| seconds(it).unwrap_or(0.0));
                let ours = (STALL_AS_USER * stalled).min(MOST_USER_SECONDS * requests as f64);
                (all - stalled).max(user - ours).max(all / 1000.0)
            }
            None => {
                sizing.assumed_request_seconds = Some(REQUEST_SECONDS);
                REQUEST_SECONDS * (requests * trace.scale()) as f64
            }
        };
        Ok(sizing)
    }
}

/// The range of the misses that are not cold.
fn refaults(row: &Row) -> [u64; 2] {
    let misses = row.misses_range.unwrap_or([row.misses.ceil() as u64; 2]);
    misses.map(|it| it.saturating_sub(row.cold_misses))
}

/// Whether a row keeps within the slowdown, even at the upper end of its range.
fn suffices(row: &Row, sizing: &Sizing) -> bool {
    refaults(row)[1] as f64 * sizing.miss_seconds <= sizing.slowdown * sizing.own_seconds
}

/// The least multiple of `step` from `least` on that suffices, or else `most`.
fn search(
    least: usize,
    most: usize,
    step: usize,
    mut suffices: impl FnMut(usize) -> Result<bool>,
) -> Result<usize> {
    let (mut low, mut high) = (least.div_ceil(step), most.div_ceil(step));
    while low + low / PRECISION < high {
        let middle = low.midpoint(high);
        match suffices(middle * step)? {
            true => high = middle,
            false => low = middle + 1,
        }
    }
    Ok(most.min(high * step))
}
