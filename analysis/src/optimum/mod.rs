//! The offline optimum: the best that any schedule of evictions can do, knowing the whole trace.
//!
//! A *reuse* runs from one request for a page to the next. A schedule either keeps the page
//! all that while, and hits, or drops it and misses. Each request needs a frame for its own page,
//! so a set of reuses can be kept exactly when at most k - 1 of them pass over any request. The
//! optimum keeps the most reuses, for misses, or the heaviest set, for cost.
//!
//! No reuse passes a free of its page. A reuse that ends within the warm-up saves nothing and is
//! left out. What remains is the least
//! that the counted requests can cost under any schedule for the whole trace.

mod belady;
mod crowding;
mod flow;
mod frames;
mod ladder;
mod minima;
mod network;
mod schedule;
mod staircase;
mod time_set;

use std::time::Instant;

use pagewarden_trace::Trace;
use rayon::prelude::*;

use self::frames::Paid;
pub use self::schedule::{names_the_optimum, optimum_recipe};
use crate::{AnalysisError, Counted};

/// The next request for a page that has none.
const NEVER: u32 = u32::MAX;

/// Each pass of Belady's rule holds a bit per request, so this many at once hold two bytes.
const PASSES_AT_ONCE: usize = 16;

/// Bounds round the weights down to at most this many.
const MOST_LEVELS: usize = 16;

/// The best that any schedule of evictions can do. With weights, one schedule may have the
/// fewest misses and another the least cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Optimum {
    /// The fewest misses.
    pub misses: u64,
    /// The least cost.
    pub cost: u64,
}

/// An optimum whose cost may be known only within bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bracket {
    /// The fewest misses, exactly.
    pub misses: u64,
    /// The least cost is at least this.
    pub lower: u64,
    /// The least cost is at most this.
    pub upper: u64,
    /// The misses of one schedule of least cost, if one was found.
    pub cheapest_misses: Option<u64>,
}

/// How far [`Future::optima`] has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Stage {
    /// The fewest misses are known for this many more sizes.
    Misses { sizes: usize },
    /// The least cost is known up to size `reached`, on the way to `goal`.
    Cost { reached: usize, goal: usize },
}

/// The exact optimum of a trace for a cache of `k` pages that starts empty.
///
/// ```
/// # use pagewarden_analysis::optimum;
/// # use pagewarden_trace::Trace;
/// let trace = Trace::from_numbers([1, 2, 3, 1, 2, 3]);
/// assert_eq!(optimum(&trace, 2)?.misses, 4);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn optimum(trace: &Trace, k: usize) -> Result<Optimum, AnalysisError> {
    let found = Future::new(Counted::new(trace, 0)?).optima(&[k], None, &|_| {})?[0];
    Ok(Optimum {
        misses: found.misses,
        cost: found.lower,
    })
}

/// A trace in which each request knows the next one for its page.
#[derive(Clone, Debug)]
pub struct Future<'a> {
    counted: Counted<'a>,
    next: Vec<u32>,
}

impl<'a> Future<'a> {
    /// Takes one pass, and four bytes a request.
    pub fn new(counted: Counted<'a>) -> Self {
        let requests = &counted.trace.requests;
        let mut upcoming = vec![NEVER; counted.trace.catalog.len()];
        let mut next = vec![0; requests.len()];
        for (freed, stretch) in counted.trace.stretches().rev() {
            let both = requests[stretch.clone()]
                .iter()
                .zip(&mut next[stretch.clone()]);
            for (at, (page, next)) in stretch.zip(both).rev() {
                let now = if at < counted.warmup {
                    NEVER
                } else {
                    at as u32
                };
                *next = std::mem::replace(&mut upcoming[page.index()], now);
            }
            if let Some(page) = freed {
                upcoming[page.index()] = NEVER;
            }
        }
        Self { counted, next }
    }

    /// The trace and its warm-up.
    pub fn counted(&self) -> Counted<'a> {
        self.counted
    }

    /// The optimum at each size. A cost that is not known by `deadline` is given as bounds.
    pub fn optima(
        &self,
        sizes: &[usize],
        deadline: Option<Instant>,
        report: &(dyn Fn(Stage) + Sync),
    ) -> Result<Vec<Bracket>, AnalysisError> {
        if sizes.contains(&0) {
            return Err(AnalysisError::NoRoom);
        }
        let mut distinct = sizes.to_vec();
        distinct.sort_unstable();
        distinct.dedup();
        let found = self.at_rising(&distinct, deadline, report);
        let position = |k| distinct.partition_point(|&smaller| smaller < k);
        Ok(sizes.iter().map(|&k| found[position(k)]).collect())
    }

    fn at_rising(
        &self,
        sizes: &[usize],
        deadline: Option<Instant>,
        report: &(dyn Fn(Stage) + Sync),
    ) -> Vec<Bracket> {
        // With few sizes a core, a pass for each is as quick as sharing work between them.
        let misses = if sizes.len() <= 4 * rayon::current_num_threads() {
            each_size(sizes, self.next.len(), |_, k| {
                let misses = self.fewest_misses(k);
                report(Stage::Misses { sizes: 1 });
                misses
            })
        } else {
            let kept = ladder::Reuses::of_trace(&self.next).kept_at(sizes, report);
            kept.iter()
                .map(|kept| self.counted_requests() - kept)
                .collect()
        };
        let exactly = |misses, paid: Paid| Bracket {
            misses,
            lower: paid.cost,
            upper: paid.cost,
            cheapest_misses: Some(paid.misses),
        };
        let by_belady = |misses, cost| exactly(misses, Paid { misses, cost });
        let catalog = &self.counted.trace.catalog;
        let mut weights = catalog.pages().map(|page| catalog.weight(page));
        let weight = weights.next().unwrap_or(1);
        if weights.all(|other| other == weight) {
            return misses.iter().map(|&m| by_belady(m, m * weight)).collect();
        }

        // A cache that can keep every reuse needs no search.
        let facts = self.counted.facts();
        let keeps_all = |at: usize| misses[at] == facts.cold_misses;
        let open = (0..sizes.len()).filter(|&at| !keeps_all(at));
        let goal = open.map(|at| sizes[at]).max();
        let costs = goal.map_or(Vec::new(), |goal| self.least_costs(goal, deadline, report));
        each_size(sizes, self.next.len(), |at, k| match costs.get(k - 1) {
            _ if keeps_all(at) => by_belady(misses[at], facts.cold_cost),
            _ if self.counted.is_stopped() => by_belady(misses[at], 0),
            Some(&paid) => exactly(misses[at], paid),
            None => self.bounds(k, misses[at], &costs),
        })
    }

    /// The least cost at sizes 1, 2 and so on, up to `goal` or as far as time allows.
    fn least_costs(
        &self,
        goal: usize,
        deadline: Option<Instant>,
        report: &dyn Fn(Stage),
    ) -> Vec<Paid> {
        let is_due = || deadline.is_some_and(|deadline| Instant::now() >= deadline);
        let in_time = || !is_due() && !self.counted.is_stopped();
        if !in_time() {
            return Vec::new();
        }
        let mut flow = self.frames();
        let mut costs = vec![flow.paid()];
        while costs.len() < goal && flow.add_frame(&in_time) {
            costs.push(flow.paid());
            let reached = costs.len();
            report(Stage::Cost { reached, goal });
        }
        costs
    }

    /// Bounds for size `k`, given the least costs of the first few sizes.
    fn bounds(&self, k: usize, misses: u64, costs: &[Paid]) -> Bracket {
        let weights = self.sorted_weights();
        let mut levels = weights.clone();
        levels.dedup();
        if levels.len() > MOST_LEVELS {
            levels = Vec::from_iter(
                (0..MOST_LEVELS).map(|at| weights[at * weights.len() / MOST_LEVELS]),
            );
            levels.dedup();
        }
        // A miss pays each step up to its weight, and no schedule beats Belady on any step.
        let step = |pair: &[u64]| (pair[1] - pair[0]) * self.fewest_misses_from(pair[1], k);
        let mut lower = levels[0] * misses + levels.windows(2).map(step).sum::<u64>();
        let scales: [fn(f64) -> f64; 4] = [f64::sqrt, |it| it / 2.0, |it| it, |it| it * 2.0];
        let schedules = scales.map(|scale| self.cost_of_scaled_belady(k, &levels, scale));
        let mut upper = schedules.into_iter().min().unwrap_or(u64::MAX);
        if let [.., before, last] = *costs {
            // Each further frame saves no more than the one before it did.
            let saving = (before.cost - last.cost).saturating_mul((k - costs.len()) as u64);
            lower = lower.max(last.cost.saturating_sub(saving));
            upper = upper.min(last.cost);
        }
        Bracket {
            misses,
            lower,
            upper,
            cheapest_misses: None,
        }
    }

    fn counted_requests(&self) -> u64 {
        (self.next.len() - self.counted.warmup) as u64
    }

    fn weight(&self, at: usize) -> u64 {
        let trace = self.counted.trace;
        trace.catalog.weight(trace.requests[at])
    }

    /// What a miss at this request adds to the cost.
    fn charge(&self, at: usize) -> u64 {
        u64::from(at >= self.counted.warmup) * self.weight(at)
    }
}

/// Calls `solve` with each size's position and value, on several cores.
fn each_size<T: Send>(
    sizes: &[usize],
    requests: usize,
    solve: impl Fn(usize, usize) -> T + Sync,
) -> Vec<T> {
    // To wake another core takes as long as to pass over this many requests.
    const WORTH_A_CORE: usize = 10_000;
    let share = sizes
        .len()
        .div_ceil(PASSES_AT_ONCE)
        .max(WORTH_A_CORE.div_ceil(requests.max(1)));
    let sizes = sizes.par_iter().enumerate().with_min_len(share);
    sizes.map(|(at, &k)| solve(at, k)).collect()
}
