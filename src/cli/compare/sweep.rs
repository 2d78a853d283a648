//! The rows of one trace: each size in turn, and under it each policy.

use std::ops::Range;

use anyhow::Context;
use pagewarden_analysis::{Bracket, Counted, Future, LruCurve, Mean, Switch, Tally};
use pagewarden_policy::theory::Tosses;
use pagewarden_policy::{Recipe, Setup};
use pagewarden_report::Row;
use pagewarden_trace::{Bits, Trace, printable};
use rayon::prelude::*;

use super::{Job, capture};
use crate::cli::progress::Progress;
use crate::cli::score::{self, SizesUsed};
use crate::cli::selection::Selection;
use crate::cli::size::{Scale, Sizes};
use crate::cli::{usage, weights};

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
    pub fn new(recipe: Recipe, switches: Vec<Switch>, selection: &Selection, as_ran: bool) -> Self {
        let mut later = switches.iter().map(|switch| &switch.recipe);
        let random = later.find(|later| later.is_randomized()).unwrap_or(&recipe);
        Self {
            seed: selection.seed(),
            randomized: random.is_randomized(),
            trials: selection.trials(random, if as_ran { 1 } else { USUAL_TRIALS }),
            recipe,
            switches,
            as_ran,
        }
    }

    fn is_plain_lru(&self) -> bool {
        self.recipe.name().eq_ignore_ascii_case("lru") && self.switches.is_empty()
    }

    fn setup(&self, k: usize, trial: u32) -> Setup {
        Setup::new(k).seed(self.seed.wrapping_add(trial.into()))
    }
}

/// What came of one trace.
#[derive(Default)]
pub struct Findings {
    pub rows: Vec<Row>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

pub struct Sweep<'a> {
    job: &'a Job<'a>,
    source: String,
    trace: Trace,
    sizes: Vec<usize>,
    entrants: Vec<Entrant>,
    /// The rows that fall to this shard.
    rows: Range<usize>,
    /// Remarks on the whole trace, the same in every shard, without the trace's name.
    notes: Vec<String>,
    warnings: Vec<String>,
}

impl<'a> Sweep<'a> {
    /// Reads the job's trace at this position, and settles its weights, sizes and policies.
    pub fn read(job: &'a Job<'a>, at: usize) -> anyhow::Result<Self> {
        let reading = job.args.input.read(job.traces[at])?;
        let mut sweep = Self {
            job,
            source: match job.traces[at].to_string_lossy().as_ref() {
                "-" => "standard input".to_owned(),
                path => path.to_owned(),
            },
            trace: reading.trace,
            sizes: Vec::new(),
            entrants: Vec::new(),
            rows: 0..0,
            notes: Vec::new(),
            warnings: reading.warnings,
        };
        sweep.plan().with_context(|| printable(&sweep.source))?;
        let rows = sweep.sizes.len() * sweep.entrants.len();
        sweep.rows = job.shard.rows(at, job.traces.len(), rows);
        Ok(sweep)
    }

    fn plan(&mut self) -> anyhow::Result<()> {
        let (job, args) = (self.job, self.job.args);
        let requests = self.trace.requests.len();
        if args.warmup >= requests {
            return Err(usage(format!(
                "--warmup {} leaves none of its {requests} requests to count",
                args.warmup
            )));
        }
        let missed_mark = weights::weigh(&mut self.trace, job.rule.as_ref(), job.heavy_cost)?;
        self.warnings.extend(missed_mark);

        let captured = self.trace.capture.as_ref();
        self.notes.extend(captured.map(capture::hidden_hits));
        let run = captured.and_then(|it| Some((it, it.header.k?, it.header.policy.as_ref()?)));
        if !args.k.is_empty() {
            self.sizes = Sizes::expand(&args.k, Scale::of(&self.trace, args.input.page_size))?;
            let entrant = |recipe| Entrant::new(recipe, Vec::new(), &args.selection, false);
            self.entrants = job.recipes.iter().cloned().map(entrant).collect();
        } else if let Some((captured, k, policy)) = run {
            self.sizes = vec![k];
            self.entrants = capture::entrants(job, captured, policy)?;
            self.notes.extend(capture::changes(captured));
        } else {
            return Err(usage(
                "-k is needed, as only a capture of `run` has a size of its own\n  \
                 try -k 10%, or a range such as -k 1%..100%",
            ));
        }
        if let Some(captured) = captured
            && !self.entrants.iter().all(|entrant| entrant.as_ran)
        {
            self.warnings.extend(capture::doubt(captured, &self.sizes));
        }
        let tosses = |entrant: &Entrant| {
            let known = Tosses::new(&entrant.recipe, 1, &[], &self.trace.catalog, 0);
            known.is_some() && entrant.switches.is_empty()
        };
        if args.scoring.exceeds.is_some() && !self.entrants.iter().any(tosses) {
            let warning = "--exceeds does nothing: only marking and randcache have a known chance";
            self.warnings.push(warning.into());
        }
        if self.resized().is_some() && !args.scoring.no_optimum {
            let note =
                "k changed, so the optimum is bounded by those at the largest and smallest k";
            self.notes.push(note.into());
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

    pub fn run(self, progress: &Progress) -> anyhow::Result<Findings> {
        if self.rows.is_empty() {
            return Ok(Findings::default());
        }
        let findings = self.findings(progress);
        findings.with_context(|| printable(&self.source))
    }

    fn findings(&self, progress: &Progress) -> anyhow::Result<Findings> {
        let counted = Counted::new(&self.trace, self.job.args.warmup)?;
        let (optima, rows) = rayon::join(
            || self.optima(counted, progress),
            || self.replays(counted, progress),
        );
        let (optima, mut rows) = (optima?, rows?);
        let (mut notes, mut warnings) = (self.notes.clone(), self.warnings.clone());
        for (at, row) in self.rows.clone().zip(&mut rows) {
            if let Some(captured) = self.trace.capture.as_ref().filter(|_| self.repeats_run(at)) {
                match capture::agreement(captured, row.misses as u64) {
                    Ok(note) => notes.push(note),
                    Err(warning) => warnings.push(warning),
                }
            }
            let policies = self.entrants.len();
            match (&optima[..], self.resized()) {
                ([], _) => {}
                (&[least, most], Some(_)) => score::set_optimum(row, least, most),
                _ => {
                    let found = optima[at / policies - self.rows.start / policies];
                    score::set_optimum(row, found, found);
                }
            }
        }
        if optima.iter().any(score::is_open) {
            warnings.push(score::OUT_OF_TIME.into());
        }
        let named = |remarks: Vec<String>| {
            let remarks = remarks.iter();
            remarks
                .map(|remark| format!("{}: {remark}", self.source))
                .collect()
        };
        Ok(Findings {
            rows,
            notes: named(notes),
            warnings: named(warnings),
        })
    }

    /// Whether no flag stands between this row and the counts of the live run.
    fn repeats_run(&self, row: usize) -> bool {
        let (job, entrant) = (self.job, self.cell(row).1);
        let reweighed = job.rule.is_some() || job.heavy_cost.is_some();
        let reseeded = job.args.selection.seed.is_some() || entrant.trials > 1;
        entrant.as_ran && !reweighed && !reseeded && job.args.warmup == 0
    }

    /// The optimum at each of this shard's sizes, or at the two extremes if k changes.
    fn optima(&self, counted: Counted<'_>, progress: &Progress) -> anyhow::Result<Vec<Bracket>> {
        let scoring = &self.job.args.scoring;
        if scoring.no_optimum {
            return Ok(Vec::new());
        }
        let policies = self.entrants.len();
        let sizes = match self.resized() {
            Some(used) => &[used.least, used.most],
            None => &self.sizes[self.rows.start / policies..self.rows.end.div_ceil(policies)],
        };
        scoring.optima(&Future::new(counted), sizes, progress)
    }

    /// This shard's rows, but for the optimum.
    fn replays(&self, counted: Counted<'_>, progress: &Progress) -> anyhow::Result<Vec<Row>> {
        let entrants = || self.rows.clone().map(|row| self.cell(row).1);
        let lru_rows = entrants().filter(|entrant| entrant.is_plain_lru()).count();
        let uses_curve = lru_rows >= SIZES_FOR_CURVE;
        let runs: u64 = entrants().map(|entrant| u64::from(entrant.trials)).sum();
        let passes = if uses_curve {
            runs + 1 - lru_rows as u64
        } else {
            runs
        };
        progress.expect(passes.saturating_mul(self.trace.requests.len() as u64));
        let advance = |requests| progress.advance(requests);
        let curve = uses_curve.then(|| LruCurve::new(counted, &advance));

        let mut blank = Row {
            source: self.source.clone(),
            // The pager cannot see a write to a page that is mapped.
            write_backs_lower_bound: self.trace.capture.is_some(),
            ..Row::default()
        };
        score::describe(&mut blank, counted, &counted.facts());
        let middle_row = self.sizes.len() / 2 * self.entrants.len();
        let rows = self.rows.clone().into_par_iter().with_max_len(1);
        rows.map(|at| {
            let (k, entrant) = self.cell(at);
            let trial = |trial, missed: Option<&mut Bits>| {
                let setup = entrant.setup(k, trial);
                counted.replay(&entrant.recipe, &setup, &entrant.switches, missed, &advance)
            };
            let mut missed = (self.job.wants_map && at == middle_row).then(Bits::default);
            let tallies: Vec<Tally> = match &curve {
                Some(curve) if entrant.is_plain_lru() && missed.is_none() => vec![curve.at(k)],
                _ => {
                    let first = rayon::iter::once(missed.as_mut()).map(|missed| trial(0, missed));
                    let rest = (1..entrant.trials)
                        .into_par_iter()
                        .map(|at| trial(at, None));
                    first.chain(rest).collect::<Result<_, _>>()?
                }
            };
            let mut row = summed_up(&blank, k, entrant, &tallies);
            row.map = missed.map(|missed| score::page_map(&self.trace, &missed));
            if entrant.switches.is_empty() {
                let scoring = &self.job.args.scoring;
                scoring.add_theory(&mut row, counted, &entrant.recipe);
            }
            Ok(row)
        })
        .collect()
    }
}

fn summed_up(blank: &Row, k: usize, entrant: &Entrant, tallies: &[Tally]) -> Row {
    let mean = |figure: fn(&Tally) -> u64| Mean::of(tallies.iter().map(figure));
    let cost = mean(|tally| tally.cost);
    let write_backs = mean(|tally| tally.write_backs.unwrap_or(0));
    Row {
        k: k as u64,
        policy: entrant.recipe.name().to_owned(),
        seed: entrant.seed,
        trials: entrant.trials,
        randomized: entrant.randomized,
        misses: mean(|tally| tally.misses).value,
        cost: cost.value,
        cost_ci95: cost
            .ci95
            .or((!entrant.randomized).then_some([cost.value; 2])),
        write_backs: tallies[0].write_backs.map(|_| write_backs.value),
        ..blank.clone()
    }
}
