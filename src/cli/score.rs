//! What a row is judged against: the optimum, the proven ratio and the expected cost.

use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use pagewarden_analysis::{Bracket, Counted, Facts, Future, Stage};
use pagewarden_policy::{Page, Recipe, theory};
use pagewarden_report::{Expected, Guarantee, MapBuilder, Optimum, PageMap, Row, Tail};
use pagewarden_trace::{Bits, Capture, Trace};

use super::progress::Progress;

/// After this long, a search with no time budget says that there is one.
const LONG_SEARCH: Duration = Duration::from_secs(20);
/// The search for the least cost takes about as long as this many replays.
const REPLAYS_PER_SEARCH: u64 = 100;

/// What to tell the user, after the source's name, when [`Bracket`]s are left open.
pub const OUT_OF_TIME: &str =
    "--time-budget ran out, so the optimum's cost is given as bounds; raise it for the exact cost";

#[derive(clap::Args, Clone, Debug, Default)]
pub struct Scoring {
    /// Skip the optimum
    #[arg(long, help_heading = "Scoring")]
    pub no_optimum: bool,

    /// Stop the search for a trace's weighted optimum after this long, and give bounds on it
    /// [default: no limit]
    #[arg(
        long,
        value_name = "SECONDS",
        value_parser = seconds,
        conflicts_with = "no_optimum",
        help_heading = "Scoring"
    )]
    pub time_budget: Option<Duration>,

    /// Give the chance that one run of marking or randcache costs more than this
    #[arg(long, value_name = "COST", help_heading = "Scoring")]
    pub exceeds: Option<u64>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.strip_suffix('s').unwrap_or(text).parse().ok();
    let duration = number.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("write a number of seconds, such as 30 or 0.5")
}

/// What scoring a live run finds beside its row.
#[derive(Debug, Default)]
pub struct Scored {
    /// A warning, without the source's name, if time ran out.
    pub warning: Option<&'static str>,
    /// The misses of a schedule that pays the row's `optimum.cost`.
    pub cheapest_misses: Option<u64>,
}

impl Scoring {
    /// Completes the row of a live run from its capture.
    ///
    /// The row must hold `k`, `warmup`, `cost` and `live`; with a warm-up, its misses and cost
    /// must be those of [`paid_live`]. It gains the facts of the trace, the optimum, the ratio,
    /// what theory says of `recipe`, and the range of the full stream's optimum, which is counted
    /// from just after the last fault of the warm-up.
    pub fn score_capture(
        &self,
        row: &mut Row,
        trace: &Trace,
        recipe: &Recipe,
    ) -> anyhow::Result<Scored> {
        let counted = Counted::new(trace, row.warmup as usize)?;
        let capture = trace.capture.as_ref();
        let changes = capture.map_or(&[][..], |capture| &capture.changes);
        let sizes = SizesUsed::new(row.k as usize, changes.iter().map(|change| change.k));
        describe(row, counted, &counted.facts());
        row.randomized = recipe.is_randomized();
        if changes.is_empty() {
            self.add_theory(row, counted, recipe);
        }
        if self.no_optimum {
            return Ok(Scored::default());
        }

        // A window of w pages hides hits that a schedule can serve with w - 1 frames set aside.
        let summary = capture.and_then(|capture| capture.summary.as_ref());
        let window = summary.and_then(|summary| summary.widest_window);
        let window = window.filter(|window| (1..=sizes.least).contains(window));
        let set_aside = window.map_or(0, |window| window - 1);
        let future = Future::new(counted);
        let wanted = [sizes.least, sizes.most, sizes.least - set_aside];
        let found = self.optima(&future, &wanted, &Progress::new("finding the optimum"))?;
        set_optimum(row, found[0], found[1]);

        // A capture that was cut short says nothing of the rest of the stream.
        if let (Some(live), Some(capture), Some(_)) = (&mut row.live, capture, summary) {
            // The run itself served the full stream.
            let (_, mut upper) = paid_live(trace, capture, counted.warmup());
            if let Some(window) = window {
                upper = upper.min(found[2].upper);
                if !trace.catalog.is_weighted() {
                    let holding = future.fewest_misses_holding(sizes.least, window);
                    upper = upper.min(holding.unwrap_or(upper));
                }
            }
            live.true_optimum_cost = Some([found[1].lower, upper]);
        }
        Ok(Scored {
            warning: found.iter().any(is_open).then_some(OUT_OF_TIME),
            cheapest_misses: row.optimum.cost.and(found[0].cheapest_misses),
        })
    }

    /// The optimum at each size, within the time budget.
    pub fn optima(
        &self,
        future: &Future<'_>,
        sizes: &[usize],
        progress: &Progress,
    ) -> anyhow::Result<Vec<Bracket>> {
        static HINT: Once = Once::new();
        let trace = future.counted().trace();
        let pass = trace.requests.len() as u64;
        let search = u64::from(trace.catalog.is_weighted()) * REPLAYS_PER_SEARCH * pass;
        progress.expect(pass * sizes.len() as u64 + search);

        let started = Instant::now();
        let deadline = self
            .time_budget
            .and_then(|budget| started.checked_add(budget));
        let searched = AtomicU64::new(0);
        let reach = |steps: u64| progress.advance(steps - searched.swap(steps, Ordering::Relaxed));
        let found = future.optima(sizes, deadline, &|stage| match stage {
            Stage::Misses { sizes } => progress.advance(pass * sizes as u64),
            Stage::Cost { reached, goal } => {
                // The first frames save the most, and take the longest to place.
                reach((search as f64 * (reached as f64 / goal as f64).sqrt()) as u64);
                progress.say(&format!("weighted optimum: k = {reached} of {goal}"));
                if deadline.is_none() && started.elapsed() > LONG_SEARCH {
                    HINT.call_once(|| {
                        progress.tell(&format!(
                            "note: the weighted optimum has reached k = {reached} of {goal}; \
                             --time-budget SECONDS gives bounds sooner"
                        ));
                    });
                }
            }
        })?;
        reach(search);
        Ok(found)
    }

    /// Adds what is proven about a policy that served the whole trace at the row's k.
    pub fn add_theory(&self, row: &mut Row, counted: Counted<'_>, recipe: &Recipe) {
        let k = row.k as usize;
        let proven = theory::proven_ratio(recipe, k, row.heavy_cost.unwrap_or(1));
        row.guarantee = proven.map(|proven| Guarantee {
            formula: proven.formula.to_owned(),
            ratio: proven.ratio,
        });
        let Trace {
            requests, catalog, ..
        } = counted.trace();
        let tosses = theory::Tosses::new(recipe, k, requests, catalog, counted.warmup());
        row.expected = tosses.map(|tosses| {
            let moments = tosses.expectation().cost;
            let tail = self.exceeds.map(|cost| {
                let theory::Chance { value, exact } = tosses.chance_above(cost);
                Tail {
                    cost,
                    chance: value,
                    exact,
                }
            });
            Expected {
                cost: moments.mean,
                std_dev: moments.std_dev(),
                tail,
            }
        });
    }
}

/// Fills in what the trace alone decides.
pub fn describe(row: &mut Row, counted: Counted<'_>, facts: &Facts) {
    let catalog = &counted.trace().catalog;
    row.requests = facts.requests;
    row.distinct_pages = facts.distinct_pages;
    row.cold_misses = facts.cold_misses;
    row.warmup = counted.warmup() as u64;
    row.heavy_cost = catalog.is_weighted().then(|| catalog.heavy_cost());
}

/// Whether time ran out before the cost was known.
pub fn is_open(found: &Bracket) -> bool {
    found.lower < found.upper
}

/// The extremes of k during one run.
#[derive(Clone, Copy, Debug)]
pub struct SizesUsed {
    pub least: usize,
    pub most: usize,
}

impl SizesUsed {
    pub fn new(first: usize, later: impl Iterator<Item = usize> + Clone) -> Self {
        Self {
            least: later.clone().fold(first, usize::min),
            most: later.fold(first, usize::max),
        }
    }
}

/// Sets the optimum and the ratio, given the optima at the least and the most pages that the
/// run had. If k changed, the best schedule lies between the two.
pub fn set_optimum(row: &mut Row, at_least: Bracket, at_most: Bracket) {
    let [lower, upper] = [at_most.lower, at_least.upper];
    let cost = (lower == upper).then_some(lower);
    row.optimum = Optimum {
        misses: (at_least.misses == at_most.misses).then_some(at_most.misses),
        cost,
        cost_bounds: cost.is_none().then_some([lower, upper]),
    };
    row.ratio = cost
        .filter(|&cost| cost > 0)
        .map(|cost| row.cost / cost as f64);
}

/// The misses and the cost of a live run after its first `warmup` faults.
pub fn paid_live(trace: &Trace, capture: &Capture, warmup: usize) -> (u64, u64) {
    let counted = trace.requests.iter().enumerate().skip(warmup);
    let missed = counted.filter(|&(at, _)| capture.misses.get(at));
    missed.fold((0, 0), |(misses, cost), (_, &page)| {
        (misses + 1, cost + trace.catalog.weight(page))
    })
}

/// A picture of where the misses fell, warm-up included.
pub fn page_map(trace: &Trace, missed: &Bits) -> PageMap {
    let number = |id: usize| trace.catalog.number(Page(id as u32));
    let mut map = MapBuilder::new(trace.requests.len(), trace.catalog.len(), number);
    for (at, page) in trace.requests.iter().enumerate() {
        map.add(page.index(), missed.get(at));
    }
    map.finish()
}

#[cfg(test)]
mod tests {
    use pagewarden_report::Live;
    use pagewarden_trace::{Change, Header, Summary, Window};

    use super::*;

    /// The row of a run that missed on each of 12 faults, in a loop over 4 pages, with k = 3.
    fn scored(window: Option<usize>, edit: impl Fn(&mut Trace, &mut Capture)) -> Row {
        let mut trace = Trace::from_numbers((0..12).map(|at| at % 4));
        let mut misses = Bits::default();
        (0..12).for_each(|at| misses.set(at));
        let mut capture = Capture {
            header: Header {
                source: "loop".into(),
                k: Some(3),
                policy: Some("fifo".into()),
                seed: 1,
                window: window.map_or(Window::Off, Window::Pages),
                heavy_cost: 1,
                page_size: 4096,
            },
            changes: Vec::new(),
            misses,
            summary: Some(Summary {
                widest_window: window,
                ..Summary::default()
            }),
        };
        edit(&mut trace, &mut capture);
        trace.capture = Some(capture);
        let mut row = Row {
            k: 3,
            cost: 12.0,
            live: Some(Live::default()),
            ..Row::default()
        };
        let fifo = Recipe::builtin("fifo").unwrap();
        let scored = Scoring::default().score_capture(&mut row, &trace, &fifo);
        assert_eq!(scored.unwrap().warning, None);
        row
    }

    fn full_stream(row: Row) -> Option<[u64; 2]> {
        row.live.unwrap().true_optimum_cost
    }

    #[test]
    fn the_range_for_the_full_stream_widens_with_the_window_up_to_the_live_cost() {
        for (window, upper) in [
            (Some(1), 6),
            (Some(2), 8),
            (Some(3), 12),
            (Some(4), 12),
            (None, 12),
        ] {
            let row = scored(window, |_, _| {});
            assert_eq!((row.optimum.cost, row.ratio), (Some(6), Some(2.0)));
            assert_eq!(full_stream(row), Some([6, upper]), "{window:?}");
        }
    }

    #[test]
    fn with_weights_the_upper_end_is_the_optimum_with_fewer_frames() {
        let row = scored(Some(2), |trace, _| trace.catalog.reweigh(10, |_| true));
        assert_eq!(full_stream(row), Some([60, 90]));
    }

    #[test]
    fn a_capture_cut_short_gives_no_range() {
        assert_eq!(
            full_stream(scored(Some(1), |_, it| it.summary = None)),
            None
        );
    }

    #[test]
    fn a_change_of_k_gives_bounds_and_no_guarantee() {
        let row = scored(Some(1), |_, capture| {
            let policy = "fifo".into();
            capture.changes.push(Change {
                at: 11,
                k: 4,
                policy,
            });
        });
        assert_eq!(row.optimum.cost_bounds, Some([4, 6]));
        assert_eq!((row.ratio, &row.guarantee), (None, &None));
        assert_eq!(full_stream(row), Some([4, 6]));
    }
}
