//! The rows of one trace: each size in turn, and under it each policy.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use pagewarden_analysis::{Bracket, Counted, Future, LruCurve, Switch, Tally};
use pagewarden_policy::{Foresight, Prefetch, Recipe, Setup, is_builtin};
use pagewarden_results::{Remark, RemarkKind, Row, RowOptimum, Timeline, timeline};
use pagewarden_text::message;
use pagewarden_trace::{Bits, Trace};
use rayon::prelude::*;

use super::doubt::{Doubt, Hidden, Replay};
use super::{Comparison, Shard, capture, outcomes};
use crate::error::{Result, usage};
use crate::observer::Watch;
use crate::policies::USUAL_POLICIES;
use crate::row::{
    Paid, Requests, Served, allows_expectation, groups_weights, has_expectation, name_over_time,
    row,
};
use crate::scoring::{SizesUsed, between, is_open};
use crate::size::page_size_of;
use crate::source::Source;
use crate::weights::weigh;
use crate::{Event, Policies, Sizes};

const USUAL_TRIALS: u32 = 10;
/// From this many sizes on, one pass for the whole LRU curve is faster than a replay for each.
const SIZES_FOR_CURVE: usize = 4;

/// A policy, and how to run it.
pub struct Entrant {
    recipe: Recipe,
    switches: Vec<Switch>,
    pub seed: u64,
    randomized: bool,
    trials: u32,
    /// Whether it is the policy of the run that made the trace.
    as_ran: bool,
}

impl Entrant {
    pub fn new(recipe: Recipe, switches: Vec<Switch>, policies: &Policies, as_ran: bool) -> Self {
        let mut later = switches.iter().map(|switch| &switch.recipe);
        let random = later.find(|later| later.is_randomized()).unwrap_or(&recipe);
        Self {
            seed: policies.first_seed(),
            randomized: random.is_randomized(),
            trials: policies.trials_of(random, if as_ran { 1 } else { USUAL_TRIALS }),
            recipe,
            switches,
            as_ran,
        }
    }

    fn is_plain_lru(&self) -> bool {
        is_builtin(&self.recipe)
            && self.recipe.name().eq_ignore_ascii_case("lru")
            && self.switches.is_empty()
    }

    fn setup(&self, k: usize, trial: u32) -> Setup {
        Setup::new(k).seed(self.seed.wrapping_add(trial.into()))
    }
}

/// What came of one trace.
#[derive(Default)]
pub struct Findings {
    pub rows: Vec<Row>,
    pub notes: Vec<Remark>,
    pub warnings: Vec<Remark>,
    /// Whether a policy that can be told the future was not.
    pub blind: bool,
}

pub struct Sweep<'a> {
    comparison: &'a Comparison,
    watch: &'a Watch<'a>,
    source: String,
    trace: Arc<Trace>,
    /// The bytes in a page, if sizes are to be shown in bytes.
    page_size: Option<u64>,
    warmup: usize,
    sizes: Vec<usize>,
    sizes_given: HashMap<usize, Vec<String>>,
    entrants: Vec<Entrant>,
    prefetch: Prefetch,
    /// The rows that fall to this shard.
    rows: Range<usize>,
    /// Remarks on the whole trace, the same in every shard.
    notes: Vec<RemarkKind>,
    warnings: Vec<RemarkKind>,
}

impl<'a> Sweep<'a> {
    /// Reads the trace at this position, and settles its weights, sizes and policies.
    pub fn read(
        comparison: &'a Comparison,
        sources: &[&Source],
        at: usize,
        watch: &'a Watch<'a>,
    ) -> Result<Self> {
        let (trace, warnings) = sources[at].load(watch)?;
        let mut sweep = Self {
            comparison,
            watch,
            source: sources[at].name(),
            trace,
            page_size: comparison.page_size,
            warmup: 0,
            sizes: Vec::new(),
            sizes_given: HashMap::new(),
            entrants: Vec::new(),
            prefetch: comparison.prefetch.clone().unwrap_or_default(),
            rows: 0..0,
            notes: Vec::new(),
            warnings: warnings.into_iter().map(RemarkKind::Quoted).collect(),
        };
        let planned = sweep.plan(sources[at].page_size());
        planned.map_err(|error| error.within(&sweep.source))?;
        let rows = sweep.sizes.len() * sweep.entrants.len();
        let shard = comparison.shard.unwrap_or(Shard::WHOLE);
        sweep.rows = shard.rows(at, sources.len(), rows);
        Ok(sweep)
    }

    fn plan(&mut self, page_size: Option<u64>) -> Result<()> {
        let Comparison {
            k,
            policies,
            weights,
            scoring,
            ..
        } = self.comparison;
        let scale = self.trace.scale() as usize;
        let (warmup, requests) = (scoring.warmup, self.trace.requests.len() * scale);
        if requests == 0 {
            return Err(usage("it holds no requests"));
        }
        if warmup >= requests {
            return Err(usage(message!(
                "{warmup} ",
                format!("{warmup} leaves none of its {requests} requests to count")
            )));
        }
        self.warmup = (warmup / scale).max(self.trace.circumstances.start_up);
        if self.trace.is_of_program() || k.iter().any(Sizes::is_in_bytes) {
            self.page_size = Some(page_size_of(&self.trace, page_size));
        }
        if weights.are_given() {
            let trace = Arc::make_mut(&mut self.trace);
            let missed_mark = weigh(trace, weights.rule(), weights.fixed_cost()?)?;
            self.warnings.extend(missed_mark);
        }

        let captured = self.trace.capture.as_ref();
        self.notes.extend(capture::circumstances(&self.trace));
        self.notes
            .extend(captured.map(|it| capture::hidden_hits(it, scale)));
        let run = captured.and_then(|it| Some((it, it.header.k?, it.header.policy.as_ref()?)));
        if !k.is_empty() {
            self.sizes = Sizes::expand(k, &self.trace, page_size)?;
            self.sizes_given = Sizes::given(k, &self.trace, page_size);
            let entrant = |recipe| Entrant::new(recipe, Vec::new(), policies, false);
            let recipes = policies.recipes_or(USUAL_POLICIES)?;
            self.entrants = recipes.into_iter().map(entrant).collect();
        } else if let Some((captured, k, policy)) = run {
            self.sizes = vec![k];
            self.entrants = capture::entrants(policies, captured, policy)?;
            self.notes.extend(capture::changes(captured));
            if self.comparison.prefetch.is_none() {
                self.prefetch = capture::prefetcher(&self.trace)?;
            }
        } else {
            return Err(usage(
                "{k} is needed, as only a capture of `run` has a size of its own\n  \
                 try {k} 10% or a range such as {k} 1%..100%, or ask `pagewarden size`",
            ));
        }
        let future = LazyCell::new(|| {
            Arc::new(Foresight::of(
                &self.trace.requests,
                self.trace.catalog.len(),
            ))
        });
        for entrant in self.entrants.iter_mut().filter(|it| it.switches.is_empty()) {
            entrant.recipe = Foresight::grant(&entrant.recipe, || Arc::clone(&future));
        }
        if !self.prefetch.is_none() {
            self.trace.require_neighbours().map_err(usage)?;
        }
        if let Some(captured) = captured
            && !(0..self.sizes.len() * self.entrants.len()).all(|row| self.is_the_run(row))
        {
            self.warnings
                .extend(capture::doubt(captured, scale, &self.sizes));
        }
        let has_chance = |it: &Entrant| has_expectation(&it.recipe) && it.switches.is_empty();
        let is_known = self.prefetch.is_none() && self.entrants.iter().any(has_chance);
        if scoring.exceeds.is_some() && !is_known {
            self.warnings.push(RemarkKind::NoKnownChance);
        } else if scoring.exceeds.is_some() && !allows_expectation(&self.trace) {
            self.warnings.push(RemarkKind::NoChanceOnTrace);
        }
        if self.resized().is_some() && !scoring.no_optimum {
            self.notes.push(RemarkKind::OptimumBounded);
        }
        Ok(())
    }

    /// The extremes of k, if it changes during the replay.
    fn resized(&self) -> Option<SizesUsed> {
        let later = self.entrants[0].switches.iter().map(|switch| switch.k);
        Some(SizesUsed::new(self.sizes[0], later)).filter(|used| used.least < used.most)
    }

    /// The size and policy of a row.
    fn cell(&self, row: usize) -> (usize, &Entrant) {
        let policies = self.entrants.len();
        (self.sizes[row / policies], &self.entrants[row % policies])
    }

    pub fn run(&self) -> Result<Findings> {
        if self.rows.is_empty() {
            return Ok(Findings::default());
        }
        self.findings().map_err(|error| error.within(&self.source))
    }

    /// Serves each row once more, so that only one row's outcomes are held at a time.
    pub fn write_outcomes(&self, rows: &[Row], out: &mut dyn Write) -> Result<()> {
        let counted = Counted::new(&self.trace, self.warmup)?.until(&self.watch.stopped);
        let counted = counted.prefetching(&self.prefetch);
        for (at, row) in self.rows.clone().zip(rows) {
            let ((k, entrant), mut missed) = (self.cell(at), Bits::default());
            let setup = entrant.setup(self.trace.share_of(k), 0);
            counted.replay(
                &entrant.recipe,
                &setup,
                &entrant.switches,
                Some(&mut missed),
                &|_| {},
            )?;
            self.watch.check()?;
            outcomes::write(row, &self.trace, self.warmup, &missed, out)?;
        }
        Ok(())
    }

    fn findings(&self) -> Result<Findings> {
        let scoring = &self.comparison.scoring;
        let counted = Counted::new(&self.trace, self.warmup)?.until(&self.watch.stopped);
        let counted = counted.prefetching(&self.prefetch);
        let (optima, served) = rayon::join(|| self.optima(counted), || self.replays(counted));
        let (optima, served, requests) = (optima?, served?, Requests::of(counted));
        self.watch.check()?;
        let mut keepers: Vec<String> = served
            .iter()
            .filter(|(it, _)| it.paid.kept_freed_pages)
            .map(|(it, _)| it.name.clone())
            .collect();
        keepers.sort_unstable();
        keepers.dedup();
        let served = served.into_par_iter().zip(self.rows.clone());
        let rows: Vec<Row> = (served.with_max_len(1))
            .map(|((served, timeline), at)| {
                let given = self.sizes_given.get(&served.k).cloned();
                let mut row = row(served, requests, self.optimum(at, &optima), scoring);
                row.sizes_given = given.unwrap_or_default();
                row.timeline = row.timeline.or(timeline);
                row
            })
            .collect();

        let (mut notes, mut warnings) = (self.notes.clone(), self.warnings.clone());
        notes.extend(keepers.into_iter().map(RemarkKind::KeptFreedPages));
        let groups = self.entrants.iter().any(|it| groups_weights(&it.recipe));
        let grades = requests.grades.filter(|it| groups && !it.is_exact);
        notes.extend(grades.map(|it| RemarkKind::WeightsGrouped {
            most_light: it.most_light,
            ratio: it.ratio,
        }));
        for (at, row) in self.rows.clone().zip(&rows) {
            if let Some(captured) = self.trace.capture.as_ref().filter(|_| self.repeats_run(at)) {
                match capture::agreement(captured, row.misses as u64) {
                    Ok(note) => notes.push(note),
                    Err(warning) => warnings.push(warning),
                }
            }
        }
        if optima.iter().any(is_open) {
            warnings.push(RemarkKind::OutOfTime);
        }
        let named = |all: Vec<RemarkKind>| all.into_iter().map(|it| it.about(&self.source));
        Ok(Findings {
            rows,
            notes: named(notes).collect(),
            warnings: named(warnings).collect(),
            blind: self.entrants.iter().any(|it| !it.switches.is_empty()),
        })
    }

    /// Whether this row's policy, prefetcher, size and seed are those of the run, which saw all
    /// that they need.
    fn is_the_run(&self, row: usize) -> bool {
        let ((k, entrant), Some(run)) = (self.cell(row), &self.trace.capture) else {
            return false;
        };
        let prefetcher = (!self.prefetch.is_none()).then(|| self.prefetch.to_string());
        if prefetcher != self.trace.circumstances.prefetcher {
            return false;
        }
        let is_seeded_alike =
            !entrant.randomized || entrant.trials == 1 && entrant.seed == run.header.seed;
        entrant.as_ran
            || run.changes.is_empty()
                && is_seeded_alike
                && run.header.k == Some(k)
                && run.header.policy.as_deref() == Some(entrant.recipe.name())
    }

    /// Whether no setting stands between this row and the counts of the live run.
    fn repeats_run(&self, row: usize) -> bool {
        let (all, entrant) = (self.comparison, self.cell(row).1);
        let reseeded = entrant.as_ran && all.policies.seed.is_some() || entrant.trials > 1;
        self.is_the_run(row) && !all.weights.are_given() && !reseeded && self.warmup == 0
    }

    /// The hidden hits that bear on a row.
    fn hidden(&self, row: usize) -> Hidden {
        let (k, entrant) = self.cell(row);
        match &self.trace.capture {
            Some(_) if self.is_the_run(row) => Hidden::Nothing,
            Some(_) if !entrant.switches.is_empty() => Hidden::Any,
            Some(run) => capture::hidden(run, entrant.is_plain_lru(), self.trace.share_of(k)),
            None => Hidden::Nothing,
        }
    }

    fn doubt(&self, row: usize, replay: &Replay<'_>, missed: Option<&Bits>) -> Result<Doubt> {
        let mut doubt = replay.doubt(self.hidden(row), missed)?;
        let run = self
            .trace
            .capture
            .as_ref()
            .filter(|_| self.repeats_run(row));
        if let Some(live) = run
            .map(|it| it.misses.count())
            .filter(|&it| it != replay.tally.misses)
        {
            doubt.include(live, replay.tally.misses);
        }
        Ok(doubt)
    }

    /// The optimum at each of this shard's sizes, or at the two extremes if k changes.
    fn optima(&self, counted: Counted<'_>) -> Result<Vec<Bracket>> {
        let scoring = &self.comparison.scoring;
        if scoring.no_optimum {
            return Ok(Vec::new());
        }
        let policies = self.entrants.len();
        let sizes = match self.resized() {
            Some(used) => &[used.least, used.most],
            None => &self.sizes[self.rows.start / policies..self.rows.end.div_ceil(policies)],
        };
        let sizes: Vec<_> = sizes.iter().map(|&k| self.trace.share_of(k)).collect();
        scoring.optima(&Future::new(counted), &sizes, self.watch)
    }

    /// A row's part of the [`optima`](Self::optima).
    fn optimum(&self, row: usize, optima: &[Bracket]) -> RowOptimum {
        let policies = self.entrants.len();
        match (optima, self.resized()) {
            ([], _) => RowOptimum::default(),
            (&[least, most], Some(_)) => between(least, most),
            _ => {
                let found = optima[row / policies - self.rows.start / policies];
                between(found, found)
            }
        }
    }

    /// Serves the trace for each of this shard's rows. Those of the middle size get a timeline.
    fn replays(&self, counted: Counted<'_>) -> Result<Vec<(Served<'_>, Option<Timeline>)>> {
        let entrants = || self.rows.clone().map(|row| self.cell(row).1);
        let lru_rows = entrants().filter(|entrant| entrant.is_plain_lru()).count();
        let is_sample = self.trace.scale() > 1;
        let uses_curve = lru_rows >= SIZES_FOR_CURVE
            && !is_sample
            && self.trace.circumstances.frees.is_empty()
            && self.prefetch.is_none();
        let runs: u64 = entrants().map(|entrant| u64::from(entrant.trials)).sum();
        let passes = if uses_curve {
            runs + 1 - lru_rows as u64
        } else {
            runs
        };
        let steps = passes.saturating_mul(self.trace.requests.len() as u64);
        self.watch.tell(Event::Planned { steps });
        let advance = |steps| self.watch.tell(Event::Advanced { steps });
        let curve = uses_curve.then(|| LruCurve::new(counted, &advance));

        let middle_row = self.sizes.len() / 2 * self.entrants.len();
        let rows = self.rows.clone().into_par_iter().with_max_len(1);
        rows.map(|at| {
            let (k, entrant) = self.cell(at);
            let share = self.trace.share_of(k);
            let trial = |trial, missed: Option<&mut Bits>| -> Result<Tally> {
                self.watch.check()?;
                let (recipe, setup) = (&entrant.recipe, entrant.setup(share, trial));
                Ok(counted.replay(recipe, &setup, &entrant.switches, missed, &advance)?)
            };
            let is_drawn = self.comparison.scoring.map && k == self.cell(middle_row).0;
            let has_map = is_drawn && at == middle_row;
            let mut missed = (is_drawn || is_sample).then(Bits::default);
            let tallies: Vec<Tally> = match &curve {
                Some(curve) if entrant.is_plain_lru() && missed.is_none() => vec![curve.at(k)],
                _ => {
                    let first = rayon::iter::once(missed.as_mut()).map(|missed| trial(0, missed));
                    let rest = (1..entrant.trials)
                        .into_par_iter()
                        .map(|at| trial(at, None));
                    first.chain(rest).collect::<Result<_>>()?
                }
            };
            let replay = Replay {
                counted,
                recipe: &entrant.recipe,
                setup: entrant.setup(share, 0),
                tally: tallies[0],
            };
            let later = entrant.switches.iter().map(|switch| switch.recipe.name());
            let drawn = missed.as_ref().filter(|_| is_drawn && !has_map);
            let timeline =
                drawn.map(|missed| timeline(self.trace.requests.len(), |at| missed.get(at)));
            let served = Served {
                source: &self.source,
                k,
                page_size: self.page_size,
                policy: &entrant.recipe,
                name: name_over_time(entrant.recipe.name(), later),
                prefetch: &self.prefetch,
                doubt: self.doubt(at, &replay, missed.as_ref())?,
                seed: entrant.seed,
                randomized: entrant.randomized,
                was_changed: !entrant.switches.is_empty(),
                paid: Paid::of(&tallies),
                missed: missed.filter(|_| has_map),
                live: None,
            };
            Ok((served, timeline))
        })
        .collect()
    }
}
