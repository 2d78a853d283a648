//! Turns what the pager counted, and the trace that it captured, into a row of results.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use pagewarden_analysis::{Counted, Facts, Tally};
use pagewarden_pager::{FaultKind, Settings, Stats};
use pagewarden_results::{Latency, Live, Remark, RemarkKind, Row, StoreUse};
use pagewarden_trace::{Capture, Trace, pwt};

use super::optimum::{LiveOptimum, Untraced};
use super::{Findings, Trial};
use crate::comparison::doubt::Doubt;
use crate::error::Result;
use crate::observer::Watch;
use crate::row::{Paid, Requests, Served, has_expectation, name_over_time, row};
use crate::{Event, Scoring};

const KINDS: [(&str, &[FaultKind]); 5] = [
    (
        "miss",
        &[
            FaultKind::FirstTouch,
            FaultKind::StoreMiss,
            FaultKind::ZeroMiss,
        ],
    ),
    ("hit", &[FaultKind::Hit]),
    ("first_touch", &[FaultKind::FirstTouch]),
    ("store_miss", &[FaultKind::StoreMiss]),
    ("zero_miss", &[FaultKind::ZeroMiss]),
];

fn merged<'a>(parts: impl IntoIterator<Item = &'a Histogram<u64>>) -> Histogram<u64> {
    let mut sum = Histogram::new(2).expect("two significant digits are in range");
    parts.into_iter().for_each(|part| sum += part);
    sum
}

/// The histograms that hold anything, and always the one for misses.
fn named<'a>(
    all: impl IntoIterator<Item = (&'a str, Histogram<u64>)>,
) -> BTreeMap<String, Latency> {
    let used = all
        .into_iter()
        .filter(|(name, times)| !times.is_empty() || *name == "miss");
    used.map(|(name, times)| (name.to_owned(), Latency::from(&times)))
        .collect()
}

fn live(settings: &Settings, trials: &[Trial]) -> Live {
    let all = || trials.iter().map(|trial| &trial.stats);
    let mean =
        |of: &dyn Fn(&Trial) -> f64| trials.iter().map(of).sum::<f64>() / trials.len() as f64;
    let of_kinds = |kinds: &[FaultKind]| {
        merged(all().flat_map(|stats| kinds.iter().map(|&kind| stats.latency(kind))))
    };
    let stall = merged(trials.iter().filter_map(|trial| trial.stall.as_ref()));
    let first = &trials[0].stats;
    let store = |at: usize| {
        let uses = || all().map(move |stats| &stats.stores[at]);
        let mut store = StoreUse::default();
        store.name = first.stores[at].name.clone();
        store.pages = match first.stores.len() {
            1 => "all".into(),
            _ => ["light", "heavy"][at].into(),
        };
        store.compression_ratio = first.stores[at].compression_ratio;
        store.latency_ns = named([
            ("read", merged(uses().map(|store| &store.reads))),
            ("write", merged(uses().map(|store| &store.writes))),
            ("miss", merged(uses().map(|store| &store.misses))),
        ]);
        store
    };
    let kinds = KINDS.map(|(name, kinds)| (name, of_kinds(kinds)));
    let mut live = Live::default();
    live.peak_resident = all().map(|stats| stats.peak_resident).max().unwrap_or(0);
    live.observed_hits = first.observed_hits;
    live.presumed_requests = first.presumed_requests;
    live.inherited_pages = first.inherited_pages;
    live.peak_in_flight = all().map(|stats| stats.peak_in_flight).max().unwrap_or(0);
    live.overrides = all().map(|stats| stats.overrides).sum();
    live.wall_seconds = mean(&|trial| trial.wall.as_secs_f64());
    live.latency_ns = named(kinds.into_iter().chain([("stall", stall)]));
    live.window = settings.window.to_string();
    live.widest_window = first.widest_window.map(|pages| pages as u64);
    live.exact = all().all(|stats| stats.exact);
    live.stores = (0..first.stores.len()).map(store).collect();
    live.miss_seconds = mean(&|trial| trial.stats.miss_time.as_secs_f64());
    live
}

/// The optimum's misses, priced at the mean latency of each kind of miss in this run.
fn price_optimum(optimum: &LiveOptimum, requests: Requests<'_>, stats: &Stats) -> Option<f64> {
    let reloads = [FaultKind::StoreMiss, FaultKind::ZeroMiss].map(|kind| stats.latency(kind));
    let (reloads, cold_misses) = (merged(reloads), requests.facts.cold_misses);
    // A page that was presumed or prefetched had no fault, and its time is part of another's.
    let later_loads = stats.misses.saturating_sub(stats.cold_misses) + stats.prefetched;
    let timed = reloads.len() as f64 / later_loads.max(reloads.len()).max(1) as f64;
    let reloads = timed * reloads.mean();
    let first_touches = stats.latency(FaultKind::FirstTouch);
    let cold = cold_misses.min(first_touches.len()) as f64 * first_touches.mean();
    let ([light, heavy], Some(weight)) = (&stats.stores[..], requests.heavy_cost) else {
        return Some((cold + (optimum.captured.misses? - cold_misses) as f64 * reloads) / 1e9);
    };
    let misses = optimum.cheapest_misses?;
    let cold_heavy = (requests.facts.cold_cost - cold_misses) / (weight - 1);
    let far = (optimum.captured.cost? - misses) / (weight - 1) - cold_heavy;
    let near = misses - cold_misses - far;
    let price = |misses: &Histogram<u64>| match misses.is_empty() {
        true => reloads,
        false => timed * misses.mean(),
    };
    Some((cold + near as f64 * price(&light.misses) + far as f64 * price(&heavy.misses)) / 1e9)
}

fn capture_of(trace: &Trace) -> &Capture {
    trace.capture.as_ref().expect("the pager wrote it")
}

impl Trial {
    pub(super) fn load(&self) -> Result<Trace> {
        Ok(self.trace.read(|bytes| pwt::read(bytes))??)
    }

    fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        let stats = &self.stats;
        (tally.misses, tally.cost) = (stats.misses, stats.cost + stats.prefetch_cost);
        (tally.prefetched, tally.prefetches_used) = (stats.prefetched, stats.prefetches_used);
        tally.write_backs = Some(stats.write_backs);
        tally
    }

    /// The requests as the pager counted them, for a run with no warm-up.
    fn requests(&self, heavy_cost: u64) -> Requests<'static> {
        let stats = &self.stats;
        Requests {
            facts: Facts {
                requests: stats.requests(),
                distinct_pages: stats.distinct_pages,
                cold_misses: stats.cold_misses,
                footprint: stats.footprint,
                ..Facts::default()
            },
            warmup: 0,
            heavy_cost: (stats.cost > stats.misses).then_some(heavy_cost),
            grades: None,
            trace: None,
        }
    }
}

/// Adds the row of one policy, unless this is a recording. The trace of the first trial gives
/// the optimum.
pub fn add<'a>(
    found: &'a mut Findings,
    source: &str,
    settings: &Settings,
    trials: &[Trial],
    scoring: &Scoring,
    watch: &Watch<'_>,
) -> Result<Option<&'a mut Row>> {
    let Some((k, ref policy)) = settings.limit else {
        return Ok(None);
    };
    let unstoppable = found.failure.as_ref().map(|_| watch.unstoppable());
    let watch = unstoppable.as_ref().unwrap_or(watch);
    let (first, mut live) = (&trials[0], live(settings, trials));
    let stats = &first.stats;

    // Without the trace, memory stays in proportion to the pages.
    let needs_trace = !scoring.no_optimum
        || scoring.map
        || scoring.warmup > 0
        || stats.was_changed
        || has_expectation(policy);
    let _stage = needs_trace.then(|| watch.begin(Event::Scoring));
    let trace = needs_trace.then(|| first.load()).transpose()?;
    let changes = trace
        .as_ref()
        .map_or(&[][..], |trace| &capture_of(trace).changes);
    let (mut requests, mut optimum) = (first.requests(settings.heavy_cost), LiveOptimum::default());
    let mut missed = None;
    if let Some(trace) = trace.as_ref().filter(|trace| !trace.requests.is_empty()) {
        let counted = Counted::new(trace, scoring.warmup)?.until(&watch.stopped);
        requests = Requests::of(counted);
        missed = scoring.map.then(|| capture_of(trace).misses.clone());
        if !scoring.no_optimum {
            let untraced = Untraced {
                prefetch_cost: stats.prefetch_cost,
                doubtful_requests: stats.doubtful_requests,
            };
            optimum = LiveOptimum::new(counted, capture_of(trace), k, untraced, scoring, watch)?;
        }
    } else if !scoring.no_optimum {
        optimum = LiveOptimum::of_no_requests();
    }
    live.true_optimum_cost = optimum.full_stream;
    live.true_optimum_estimate = optimum.estimate;
    // The measured time includes the warm-up, so there would be nothing to set it beside.
    if scoring.warmup == 0 {
        live.optimum_miss_seconds_estimate = price_optimum(&optimum, requests, stats);
    }
    live.changes = (changes.iter())
        .map(|to| format!("after {} faults: {} with k = {}", to.at, to.policy, to.k))
        .collect();

    let most_k = changes.iter().map(|change| change.k).fold(k, usize::max);
    let (resident, stuck) = (stats.peak_resident, stats.peak_stuck);
    let warnings = [
        optimum.ran_out_of_time.then_some(RemarkKind::OutOfTime),
        (resident > most_k as u64).then_some(RemarkKind::ExceededK { pages: resident }),
        (stuck > 0).then_some(RemarkKind::PagesStuck { pages: stuck }),
        (stats.overdraft > 0).then_some(RemarkKind::Overdraft {
            pages: stats.overdraft,
        }),
    ];
    let warnings = warnings.into_iter().flatten();
    found.warnings.extend(warnings.map(|it| it.about(source)));

    let kept = Remark::from(RemarkKind::KeptFreedPages(policy.name().to_owned()));
    if stats.kept_freed_pages && stats.misses > stats.cold_misses && !found.notes.contains(&kept) {
        found.notes.push(kept);
    }
    let served = Served {
        source,
        k,
        page_size: found.page_size,
        policy,
        name: name_over_time(policy.name(), changes.iter().map(|to| to.policy.as_str())),
        prefetch: &settings.prefetch,
        doubt: Doubt::default(),
        seed: settings.seed,
        randomized: policy.is_randomized(),
        was_changed: !changes.is_empty(),
        paid: Paid::of(&trials.iter().map(Trial::tally).collect::<Vec<_>>()),
        missed,
        live: Some(live),
    };
    let mut row = row(served, requests, optimum.captured, scoring);
    row.incomplete |= found.failure.is_some();
    found.rows.push(row);
    Ok(found.rows.last_mut())
}
