//! Makes a row of results, from a replay or from a live run.

use pagewarden_analysis::{Counted, Facts, Mean, Tally};
use pagewarden_policy::theory::{Tosses, proven_ratio};
use pagewarden_policy::{Catalog, Grades, Page, Prefetch, Recipe, theory};
use pagewarden_results::{
    Coverage, Expected, Guarantee, Live, MapBuilder, PageMap, Row, RowOptimum, RowPrefetch, Tail,
    timeline,
};
use pagewarden_trace::pwt::figure;
use pagewarden_trace::{Bits, Trace};

use crate::Scoring;
use crate::comparison::doubt::Doubt;

/// The requests that were served, under whichever policy.
#[derive(Clone, Copy)]
pub struct Requests<'a> {
    pub facts: Facts,
    pub warmup: usize,
    /// M, if any page is heavy.
    pub heavy_cost: Option<u64>,
    /// Only if there are other weights than 1 and M.
    pub grades: Option<Grades>,
    /// A live run may leave it out if there is no map to draw and no [`has_expectation`].
    pub trace: Option<Counted<'a>>,
}

impl<'a> Requests<'a> {
    pub fn of(counted: Counted<'a>) -> Self {
        let catalog = &counted.trace().catalog;
        Self {
            facts: counted.facts(),
            warmup: counted.warmup(),
            heavy_cost: catalog.is_weighted().then(|| catalog.heavy_cost()),
            grades: catalog.has_other_weights().then(|| catalog.grades()),
            trace: Some(counted),
        }
    }
}

/// What a policy paid, over its trials.
pub struct Paid {
    trials: u32,
    misses: f64,
    cost: Mean,
    prefetched: f64,
    prefetches_used: f64,
    write_backs: Option<f64>,
    pub kept_freed_pages: bool,
}

impl Paid {
    pub fn of(tallies: &[Tally]) -> Self {
        let mean = |figure: fn(&Tally) -> u64| Mean::of(tallies.iter().map(figure));
        let write_backs = mean(|tally| tally.write_backs.unwrap_or(0));
        Self {
            trials: tallies.len() as u32,
            kept_freed_pages: tallies[0].kept_freed_pages,
            misses: mean(|tally| tally.misses).value,
            cost: mean(|tally| tally.cost),
            prefetched: mean(|tally| tally.prefetched).value,
            prefetches_used: mean(|tally| tally.prefetches_used).value,
            write_backs: tallies[0].write_backs.map(|_| write_backs.value),
        }
    }
}

/// How one policy served the requests at one size.
pub struct Served<'a> {
    pub source: &'a str,
    pub k: usize,
    /// The bytes in a page, if k is to be shown in bytes.
    pub page_size: Option<u64>,
    pub policy: &'a Recipe,
    /// The policy's name, with those of any that took over.
    pub name: String,
    pub prefetch: &'a Prefetch,
    pub doubt: Doubt,
    pub seed: u64,
    pub randomized: bool,
    /// Theory says nothing of a run whose policy or k changed.
    pub was_changed: bool,
    pub paid: Paid,
    /// The misses of the first trial, if the row is to have a map.
    pub missed: Option<Bits>,
    pub live: Option<Live>,
}

/// Whether theory gives the distribution of a policy's cost, from the trace.
pub fn has_expectation(policy: &Recipe) -> bool {
    Tosses::new(policy, 1, &[], &Catalog::new(1), 0).is_some()
}

/// Whether the theory covers a trace. It knows no frees, no samples, and only two weights.
pub fn allows_expectation(trace: &Trace) -> bool {
    trace.scale() == 1 && trace.circumstances.frees.is_empty() && !trace.catalog.has_other_weights()
}

/// Whether a policy knows only two weights.
pub fn groups_weights(policy: &Recipe) -> bool {
    theory::guarantee(policy) == Some(theory::Guarantee::TwoWeights)
}

/// Names a policy and those that followed it. A long history keeps its ends.
pub fn name_over_time<'a>(first: &'a str, later: impl Iterator<Item = &'a str>) -> String {
    let mut names: Vec<&str> = std::iter::once(first).chain(later).collect();
    names.dedup();
    if names.len() > 4 {
        names.splice(2..names.len() - 1, ["others"]);
    }
    names.join(" then ")
}

/// Coverage, from a trace's figures.
pub fn coverage(figure: impl Fn(&str) -> Option<u64>) -> Option<Coverage> {
    let mut coverage = Coverage::default();
    coverage.paged_bytes = figure(figure::PAGED_BYTES)?;
    coverage.peak_rss_bytes = figure(figure::PEAK_RSS_BYTES)?.max(coverage.paged_bytes);
    coverage.shared_bytes = figure(figure::SHARED_BYTES).unwrap_or(0);
    coverage.file_bytes = figure(figure::FILE_BYTES).unwrap_or(0);
    Some(coverage)
}

pub fn row(
    served: Served<'_>,
    requests: Requests<'_>,
    optimum: RowOptimum,
    scoring: &Scoring,
) -> Row {
    let Served {
        k, policy, paid, ..
    } = served;
    let trace = requests.trace.map(|counted| counted.trace());
    let mut row = Row::default();
    row.source = served.source.to_owned();
    row.k = k as u64;
    row.k_bytes = served.page_size.map(|bytes| bytes.saturating_mul(row.k));
    (row.policy, row.policy_over_time) = match served.live {
        None if served.name != policy.name() => (policy.name().to_owned(), Some(served.name)),
        _ => (served.name, None),
    };
    row.seed = served.seed;
    row.randomized = served.randomized;

    row.requests = requests.facts.requests;
    row.distinct_pages = requests.facts.distinct_pages;
    row.cold_misses = requests.facts.cold_misses;
    row.footprint = Some(requests.facts.footprint);
    row.warmup = requests.warmup as u64;
    row.heavy_cost = requests.heavy_cost;
    row.distinct_weights = requests.grades.map(|it| it.distinct);

    row.trials = paid.trials;
    let [more_misses, more_cost, more_prefetched, more_used] = served.doubt.shift;
    row.misses = (paid.misses + more_misses).max(0.0);
    row.cost = (paid.cost.value + more_cost).max(0.0);
    row.prefetch = (!served.prefetch.is_none()).then(|| {
        let prefetched = (paid.prefetched + more_prefetched).max(0.0);
        let mut prefetch = RowPrefetch::default();
        prefetch.name = served.prefetch.to_string();
        prefetch.loads = row.misses + prefetched;
        prefetch.used = (paid.prefetches_used + more_used).clamp(0.0, prefetched);
        prefetch
    });
    let interval = paid
        .cost
        .ci95
        .map(|ends| ends.map(|end| (end + more_cost).max(0.0)));
    row.cost_ci95 = interval.or((!served.randomized).then_some([row.cost; 2]));
    row.write_backs = paid.write_backs;
    // A capture lacks the writes to pages that were mapped.
    row.write_backs_lower_bound =
        served.live.is_none() && trace.is_some_and(|trace| trace.capture.is_some());

    let least = optimum.cost.filter(|&cost| cost > 0);
    row.ratio = least.map(|cost| row.cost / cost as f64);
    row.optimum = optimum;
    if let Some(run) = trace.map(|trace| &trace.circumstances) {
        row.incomplete = run.is_incomplete;
        row.coverage = coverage(|name| run.figures.get(name).copied());
        run.one_in
            .into_iter()
            .for_each(|one_in| scale(&mut row, one_in));
    }
    let sees_all = served.live.is_none() && trace.is_some_and(|trace| trace.capture.is_none());
    row.miss_ratio = (sees_all && row.requests > 0).then(|| row.misses / row.requests as f64);
    row.misses_range = served.doubt.range(&row, row.sample.unwrap_or(1));
    let served_any = row.requests > 0 || trace.is_some_and(|trace| !trace.requests.is_empty());
    // The theory is of policies that load only on demand.
    if served_any && !served.was_changed && row.prefetch.is_none() {
        row.guarantee = guarantee(policy, k, &requests);
        row.expected =
            (requests.trace).and_then(|counted| expected(policy, k, counted, scoring.exceeds));
    }
    if let Some((trace, missed)) = trace.zip(served.missed) {
        row.map = Some(page_map(trace, &missed));
        row.timeline = Some(timeline(trace.requests.len(), |at| missed.get(at)));
    }
    row.live = served.live;
    row
}

/// Turns the figures of a sample into estimates for all pages.
fn scale(row: &mut Row, one_in: u64) {
    (row.estimate, row.sample) = (true, Some(one_in));
    let optimum = &mut row.optimum;
    let counts = [
        &mut row.requests,
        &mut row.distinct_pages,
        &mut row.cold_misses,
        &mut row.warmup,
    ]
    .into_iter()
    .chain(&mut row.footprint)
    .chain(&mut optimum.misses)
    .chain(&mut optimum.cost)
    .chain(optimum.cost_bounds.iter_mut().flatten());
    counts.for_each(|count| *count = count.saturating_mul(one_in));
    let means = [&mut row.misses, &mut row.cost]
        .into_iter()
        .chain(&mut row.write_backs)
        .chain(row.cost_ci95.iter_mut().flatten());
    means.for_each(|mean| *mean *= one_in as f64);
}

fn guarantee(policy: &Recipe, k: usize, requests: &Requests<'_>) -> Option<Guarantee> {
    let heavy_cost = requests.heavy_cost.unwrap_or(1);
    let grades = requests.grades.unwrap_or(Grades::of_two(heavy_cost));
    let proven = match grades.is_exact {
        true => proven_ratio(policy, k, grades.ratio)?,
        false => proven_ratio(policy, k, heavy_cost).filter(|_| !groups_weights(policy))?,
    };
    let mut guarantee = Guarantee::default();
    (guarantee.formula, guarantee.ratio) = (proven.formula.to_owned(), proven.ratio);
    Some(guarantee)
}

fn expected(
    policy: &Recipe,
    k: usize,
    counted: Counted<'_>,
    exceeds: Option<u64>,
) -> Option<Expected> {
    let trace = counted.trace();
    if !allows_expectation(trace) {
        return None;
    }
    let tosses = Tosses::new(policy, k, &trace.requests, &trace.catalog, counted.warmup())?;
    let (moments, mut expected) = (tosses.expectation().cost, Expected::default());
    (expected.cost, expected.std_dev) = (moments.mean, moments.std_dev());
    expected.tail = exceeds.map(|cost| {
        let (chance, mut tail) = (tosses.chance_above(cost), Tail::default());
        (tail.cost, tail.chance, tail.exact) = (cost, chance.value, chance.exact);
        tail
    });
    Some(expected)
}

/// A picture of where the misses fell, warm-up included.
fn page_map(trace: &Trace, missed: &Bits) -> PageMap {
    let number = |id: usize| trace.catalog.number(Page(id as u32));
    let mut map = MapBuilder::new(trace.requests.len(), trace.catalog.len(), number);
    for (at, page) in trace.requests.iter().enumerate() {
        map.add(page.index(), missed.get(at));
    }
    map.finish()
}
