//! What a trace is like. The JSON form is part of the public interface.
#![allow(missing_docs, reason = "the manual describes the JSON")]

use pagewarden_policy::theory::harmonic;
use pagewarden_results::SCHEMA;
use pagewarden_trace::{Bits, Capture, Reading, Trace};
use rayon::prelude::*;
use serde::Serialize;

use crate::steps::Steps;
use crate::{Counted, Future, LruCurve, Phases, WorkingSet};

type Advance<'a> = &'a (dyn Fn(u64) + Sync);

/// At k = 1 a long trace has as many phases as requests, so only the first are listed.
const LISTED_PHASES: usize = 100_000;

#[derive(Serialize)]
pub struct Profile {
    schema: u32,
    pub source: String,
    format: String,
    pub requests: u64,
    pub distinct_pages: u64,
    pub reads: Option<u64>,
    pub writes: Option<u64>,
    pub heavy_pages: u64,
    pub heavy_cost: Option<u64>,
    /// Only if there are other weights than 1 and M.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distinct_weights: Option<u64>,
    pub capture: Option<Run>,
    /// N, if the trace has one page in N. No figure here is scaled.
    pub sample: Option<u64>,
    pub frees: usize,
    pub start_up_requests: usize,
    pub incomplete: bool,
    pub reuse_distances: ReuseDistances,
    pub working_sets: Vec<Span>,
    pub phases: Option<PhaseProfile>,
    pub steps: Vec<Steps>,
    pub warnings: Vec<String>,
}

/// The live run that made the trace.
#[derive(Serialize)]
pub struct Run {
    pub source: String,
    pub k: Option<usize>,
    pub policy: Option<String>,
    pub seed: u64,
    pub window: String,
    pub widest_window: Option<usize>,
    pub misses: u64,
    pub observed_hits: u64,
    pub changes: usize,
    pub overrides: Option<u64>,
    pub failure: Option<String>,
}

/// Percentiles and buckets cover the requests that have a distance: all but each page's first.
#[derive(Serialize)]
pub struct ReuseDistances {
    pub p50: Option<usize>,
    pub p90: Option<usize>,
    pub p99: Option<usize>,
    pub max: Option<usize>,
    pub buckets: Vec<Bucket>,
}

#[derive(Serialize)]
pub struct Bucket {
    pub from: usize,
    pub to: usize,
    pub requests: u64,
}

#[derive(Serialize)]
pub struct Span {
    pub requests: usize,
    pub mean_pages: f64,
    pub peak_pages: usize,
}

#[derive(Serialize)]
pub struct PhaseProfile {
    pub k: usize,
    pub count: u64,
    pub clean_pages: u64,
    pub misses_lower_bound: u64,
    pub fewest_misses: u64,
    pub marking_misses_upper_bound: f64,
    pub list: Vec<ListedPhase>,
}

#[derive(Serialize)]
pub struct ListedPhase {
    /// Counted from 1.
    pub first_request: usize,
    pub requests: usize,
    pub pages: usize,
    pub clean_pages: usize,
}

impl Profile {
    /// The steps that [`new`](Self::new) will report.
    pub fn work(trace: &Trace) -> u64 {
        ((1 + spans(trace).len()) * trace.requests.len()) as u64
    }

    /// `advance` hears how many more steps are done. The warnings are left to the caller.
    pub fn new(
        source: String,
        reading: &Reading,
        counted: Counted<'_>,
        k: Option<usize>,
        steps: Vec<Steps>,
        advance: Advance<'_>,
    ) -> Self {
        let (trace, catalog) = (&reading.trace, &reading.trace.catalog);
        let requests = trace.requests.len() as u64;
        let (reuse_distances, (working_sets, phases)) = rayon::join(
            || ReuseDistances::new(counted, advance),
            || {
                rayon::join(
                    || working_sets(trace, advance),
                    || k.map(|k| PhaseProfile::new(counted, k)),
                )
            },
        );
        let writes = trace.writes.as_ref().map(Bits::count);
        Self {
            schema: SCHEMA,
            source,
            format: reading.format.to_string(),
            requests,
            distinct_pages: catalog.len() as u64,
            reads: writes.map(|writes| requests - writes),
            writes,
            heavy_pages: catalog.pages().filter(|&it| catalog.is_heavy(it)).count() as u64,
            heavy_cost: catalog.is_weighted().then(|| catalog.heavy_cost()),
            distinct_weights: (catalog.has_other_weights()).then(|| catalog.grades().distinct),
            capture: trace.capture.as_ref().map(|it| Run::new(it, requests)),
            sample: trace.circumstances.one_in,
            frees: trace.circumstances.frees.len(),
            start_up_requests: trace.circumstances.start_up,
            incomplete: trace.circumstances.is_incomplete,
            reuse_distances,
            working_sets,
            phases,
            steps,
            warnings: Vec::new(),
        }
    }
}

impl Run {
    fn new(capture: &Capture, faults: u64) -> Self {
        let (header, summary) = (&capture.header, capture.summary.as_ref());
        let misses = capture.misses.count();
        Self {
            source: header.source.clone(),
            k: header.k,
            policy: header.policy.clone(),
            seed: header.seed,
            window: header.window.to_string(),
            widest_window: summary.and_then(|summary| summary.widest_window),
            misses,
            observed_hits: faults - misses,
            changes: capture.changes.len(),
            overrides: summary.map(|summary| summary.overrides),
            failure: summary.and_then(|summary| summary.failure.clone()),
        }
    }
}

impl ReuseDistances {
    fn new(counted: Counted<'_>, advance: Advance<'_>) -> Self {
        let trace = counted.trace();
        let (requests, pages) = (trace.requests.len() as u64, trace.catalog.len());
        let curve = LruCurve::new(counted, advance);
        // LRU with k pages hits exactly the requests whose distance is at most k.
        let within = |distance| requests - curve.at(distance).misses;
        let percentile = |percent: u64| {
            let wanted = (within(pages) * percent).div_ceil(100).max(1);
            (1..=pages).find(|&distance| within(distance) >= wanted)
        };
        let max = percentile(100);
        let buckets = (0..).map(|power| 1usize << power).map(|to| Bucket {
            from: to / 2 + 1,
            to,
            requests: within(to) - within(to / 2),
        });
        Self {
            p50: percentile(50),
            p90: percentile(90),
            p99: percentile(99),
            max,
            buckets: buckets.take_while(|it| Some(it.from) <= max).collect(),
        }
    }
}

/// 10, 100 and so on, and then the whole trace.
fn spans(trace: &Trace) -> Vec<usize> {
    let requests = trace.requests.len();
    let spans = (1..).map(|power| 10usize.pow(power));
    let shorter = spans.take_while(|&it| it < requests);
    shorter.chain([requests]).collect()
}

fn working_sets(trace: &Trace, advance: Advance<'_>) -> Vec<Span> {
    let requests = trace.requests.len();
    let measure = |span| {
        let set = WorkingSet::new(trace, span);
        advance(requests as u64);
        Span {
            requests: span,
            mean_pages: set.mean,
            peak_pages: set.peak,
        }
    };
    spans(trace).into_par_iter().map(measure).collect()
}

impl PhaseProfile {
    fn new(counted: Counted<'_>, k: usize) -> Self {
        let (mut count, mut clean_pages, mut list) = (0, 0, Vec::new());
        for phase in Phases::new(counted.trace(), k) {
            count += 1;
            clean_pages += phase.clean as u64;
            if list.len() < LISTED_PHASES {
                list.push(ListedPhase {
                    first_request: phase.start + 1,
                    requests: phase.requests,
                    pages: phase.pages,
                    clean_pages: phase.clean,
                });
            }
        }
        Self {
            k,
            count,
            clean_pages,
            misses_lower_bound: clean_pages.div_ceil(2),
            fewest_misses: Future::new(counted).fewest_misses(k),
            marking_misses_upper_bound: harmonic(k) * clean_pages as f64,
            list,
        }
    }
}
