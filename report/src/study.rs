//! Sorts rows into studies: sets of rows that can fairly be compared.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use pagewarden_results::{
    Coverage, Latency, Live, Results, Row, StoreUse, pooled_times, without_secrets,
};

use crate::figures::Figures;

/// The results for one source under one set of weights, with at most one row per size and policy.
pub(crate) struct Study<'a> {
    /// By size, each in the order given. A program of several processes has their total.
    pub sizes: BTreeMap<u64, Vec<Cow<'a, Row>>>,
    /// The policies, in the order given.
    pub policies: Vec<&'a str>,
    /// The rows behind each total.
    pub programs: Vec<Vec<&'a Row>>,
    /// How much of its memory the rows cover, for a program.
    pub coverage: Option<Coverage>,
    /// Whether it is a live run of several processes with one k.
    pub is_of_tree: bool,
}

impl<'a> Study<'a> {
    /// The studies in some results, in the order given.
    pub fn all(results: &'a Results) -> Vec<Self> {
        let mut studies: Vec<Self> = Vec::new();
        let mut alike: HashMap<_, Vec<usize>> = HashMap::new();
        for processes in runs(&results.results) {
            let first = processes[0];
            // Each live run sees its own share of the hits, so its requests say nothing.
            let trace = first
                .live
                .is_none()
                .then_some((first.requests, first.distinct_pages));
            let key = (&first.source, first.heavy_cost, first.warmup, trace);
            let candidates = alike.entry(key).or_default();
            let found = candidates
                .iter()
                .copied()
                .find(|&at| studies[at].takes(first));
            let at = found.unwrap_or_else(|| {
                candidates.push(studies.len());
                studies.push(Self {
                    sizes: BTreeMap::new(),
                    policies: Vec::new(),
                    programs: Vec::new(),
                    coverage: None,
                    is_of_tree: false,
                });
                studies.len() - 1
            });
            studies[at].add(processes);
        }
        let is_alone = studies.len() == 1;
        for study in &mut studies {
            // Of several runs, the one that saw least must not hide behind the others.
            let least = study
                .rows()
                .filter_map(|row| row.coverage)
                .min_by_key(|it| it.paged_bytes);
            study.coverage = results.coverage.filter(|_| is_alone).or(least);
            let mut programs = results.programs.iter().filter(|it| it.misses.is_some());
            study.is_of_tree = is_alone && programs.next().is_some();
        }
        studies
    }

    fn takes(&self, row: &Row) -> bool {
        // Two optima for one trace and size mean that other pages were heavy.
        let same_weights = |other: &Row| match (other.optimum.cost, row.optimum.cost) {
            (Some(theirs), Some(ours)) => row.live.is_some() || theirs == ours,
            _ => true,
        };
        let mut rivals = self.sizes.get(&row.k).into_iter().flatten();
        rivals.all(|other| other.policy != row.policy && same_weights(other))
    }

    fn add(&mut self, processes: Vec<&'a Row>) {
        let first = processes[0];
        let names = processes.iter().map(|row| row.policy.as_str());
        let name = names.max_by_key(|name| name.len()).unwrap_or_default();
        if !self.policies.contains(&name) {
            self.policies.push(name);
        }
        let rivals = self.sizes.entry(first.k).or_default();
        if processes.len() == 1 {
            rivals.push(Cow::Borrowed(first));
        } else {
            rivals.push(Cow::Owned(total(&processes)));
            self.programs.push(processes);
        }
    }

    /// Every row, by size.
    pub fn rows(&self) -> impl Iterator<Item = &Row> + Clone {
        self.sizes.values().flatten().map(AsRef::as_ref)
    }

    /// Every row that has live measurements, with them.
    pub fn live_rows(&self) -> impl Iterator<Item = (&Row, &Live)> + Clone {
        self.rows()
            .filter_map(|row| Some((row, row.live.as_ref()?)))
    }

    /// A row for what all the rows share.
    pub fn first(&self) -> &Row {
        self.rows().next().expect("a study begins with a row")
    }
}

/// The results as people are to see them: without secrets, and with every policy of a row named.
pub(crate) fn for_people(results: &Results) -> Results {
    let mut shown = without_secrets(results);
    for row in &mut shown.results {
        if let Some(name) = row.policy_over_time.take() {
            row.policy = name;
        }
    }
    // Where the prefetchers differ, they tell rows apart as the policies do.
    let prefetcher = |row: &Row| row.prefetch.as_ref().map(|it| it.name.clone());
    let first = shown.results.first().and_then(prefetcher);
    if shown.results.iter().any(|row| prefetcher(row) != first) {
        for row in &mut shown.results {
            if let Some(name) = prefetcher(row) {
                row.policy = format!("{} + {name}", row.policy);
            }
        }
    }
    shown
}

/// The rows of each run: one, or one per process of a program.
fn runs(rows: &[Row]) -> Vec<Vec<&Row>> {
    let mut runs: Vec<Vec<&Row>> = Vec::new();
    let mut programs = HashMap::new();
    for row in rows {
        let next = runs.len();
        let at = match row.pid() {
            Some(_) => *programs
                .entry((row.run, row.k, row.policy.split(" then ").next(), row.seed))
                .or_insert(next),
            None => next,
        };
        if at == next {
            runs.push(Vec::new());
        }
        runs[at].push(row);
    }
    runs
}

fn sum(numbers: impl Iterator<Item = u64>) -> u64 {
    numbers.fold(0, u64::saturating_add)
}

fn sum_of_ranges(mut ranges: impl Iterator<Item = Option<[u64; 2]>>) -> Option<[u64; 2]> {
    ranges.try_fold([0u64; 2], |[low, high], range| {
        Some([
            low.saturating_add(range?[0]),
            high.saturating_add(range?[1]),
        ])
    })
}

/// The sum of some processes' rows, under the name of the first.
pub(crate) fn total(rows: &[&Row]) -> Row {
    let each = || rows.iter().copied();
    let range = sum_of_ranges(each().map(Row::optimum_range));
    let exact = each().all(|row| row.optimum.cost.is_some());
    let lives: Vec<&Live> = each().filter_map(|row| row.live.as_ref()).collect();
    let mut total = rows[0].clone();
    total.requests = sum(each().map(|row| row.requests));
    total.distinct_pages = sum(each().map(|row| row.distinct_pages));
    total.misses = each().map(|row| row.misses).sum();
    total.cold_misses = sum(each().map(|row| row.cold_misses));
    total.cost = each().map(|row| row.cost).sum();
    total.prefetch = crate::prefetch::total(rows);
    total.optimum.misses = None;
    total.optimum.cost = range.filter(|_| exact).map(|[cost, _]| cost);
    total.optimum.cost_bounds = range.filter(|_| !exact);
    total.heavy_cost = each().find_map(|row| row.heavy_cost);
    total.write_backs = each().map(|row| row.write_backs).sum();
    total.live = Some(live_total(&lives));
    total.policy = each()
        .map(|row| &row.policy)
        .max_by_key(|name| name.len())
        .cloned()
        .unwrap_or_default();
    total.footprint = each().map(|row| row.footprint).max().flatten();
    // Many a program ends its helpers by a signal.
    let cut_short = sum(each().filter(|row| row.incomplete).map(|row| row.requests));
    total.incomplete = rows[0].incomplete || cut_short > total.requests / 2;
    total.coverage = each()
        .filter_map(|row| row.coverage)
        .reduce(|mut all, own| {
            let unseen = |it: Coverage| it.peak_rss_bytes.saturating_sub(it.paged_bytes);
            let most_unseen = unseen(all).max(unseen(own));
            all.paged_bytes = all.paged_bytes.saturating_add(own.paged_bytes);
            all.peak_rss_bytes = all.paged_bytes.saturating_add(most_unseen);
            (all.shared_bytes, all.file_bytes) = (
                all.shared_bytes.max(own.shared_bytes),
                all.file_bytes.max(own.file_bytes),
            );
            all
        });
    (total.cost_ci95, total.ratio, total.expected, total.map) = (None, None, None, None);
    total
}

fn live_total(lives: &[&Live]) -> Live {
    let each = || lives.iter().copied();
    let mut total = Live::default();
    total.observed_hits = sum(each().map(|live| live.observed_hits));
    total.overrides = sum(each().map(|live| live.overrides));
    total.wall_seconds = each().map(|live| live.wall_seconds).fold(0.0, f64::max);
    total.true_optimum_cost = sum_of_ranges(each().map(|live| live.true_optimum_cost));
    total.true_optimum_estimate = each().try_fold(0u64, |all, live| {
        Some(all.saturating_add(live.true_optimum_estimate?))
    });
    total.presumed_requests = sum(each().map(|live| live.presumed_requests));
    total.inherited_pages = sum(each().map(|live| live.inherited_pages));
    total.peak_in_flight = each().map(|live| live.peak_in_flight).max().unwrap_or(0);
    total.latency_ns = pooled(each().map(|live| &live.latency_ns));
    total.window = lives[0].window.clone();
    total.widest_window = each().filter_map(|live| live.widest_window).max();
    total.exact = each().all(|live| live.exact);
    total.stores = pooled_stores(each());
    total.miss_seconds = each().map(|live| live.miss_seconds).sum();
    total.optimum_miss_seconds_estimate = each()
        .filter(|live| live.miss_seconds > 0.0)
        .map(|live| live.optimum_miss_seconds_estimate)
        .sum();
    total.changes = lives[0].changes.clone();
    total
}

/// The times of each kind, over several runs. A kind that cannot be pooled is left out.
pub(crate) fn pooled<'a>(
    runs: impl Iterator<Item = &'a BTreeMap<String, Latency>>,
) -> BTreeMap<String, Latency> {
    let mut kinds: BTreeMap<&String, Vec<&Latency>> = BTreeMap::new();
    for (kind, latency) in runs.flatten().filter(|(_, latency)| latency.count > 0) {
        kinds.entry(kind).or_default().push(latency);
    }
    let pool =
        |(kind, parts): (&String, Vec<&Latency>)| Some((kind.clone(), pooled_times(&parts)?));
    kinds.into_iter().filter_map(pool).collect()
}

/// Each store's use over several runs. Its compression is that of the run that wrote most.
pub(crate) fn pooled_stores<'a>(lives: impl Iterator<Item = &'a Live>) -> Vec<StoreUse> {
    let mut stores: Vec<Vec<&StoreUse>> = Vec::new();
    for used in lives.flat_map(|live| &live.stores) {
        let same =
            |uses: &&mut Vec<&StoreUse>| uses[0].name == used.name && uses[0].pages == used.pages;
        match stores.iter_mut().find(same) {
            Some(uses) => uses.push(used),
            None => stores.push(vec![used]),
        }
    }
    let writes = |used: &&&StoreUse| used.latency_ns.get("write").map(|times| times.count);
    let pool = |uses: Vec<&StoreUse>| {
        let busiest = uses.iter().max_by_key(writes).unwrap_or(&uses[0]);
        let mut all = (*busiest).clone();
        all.latency_ns = pooled(uses.iter().map(|used| &used.latency_ns));
        all
    };
    stores.into_iter().map(pool).collect()
}

/// At most `most` of the items, evenly spread, with the first and the last.
pub(crate) fn thinned<T>(items: impl IntoIterator<Item = T>, most: usize) -> Vec<T> {
    let items: Vec<T> = items.into_iter().collect();
    if items.len() <= most {
        return items;
    }
    let last = items.len() - 1;
    let mut wanted = (0..most)
        .map(|step| step * last / (most - 1).max(1))
        .peekable();
    let keep = |(at, item)| wanted.next_if_eq(&at).map(|_| item);
    items.into_iter().enumerate().filter_map(keep).collect()
}
