//! The optimum of a live run, from its capture.

use pagewarden_analysis::{Counted, Future};
use pagewarden_results::RowOptimum;
use pagewarden_trace::{Capture, Trace};

use super::estimate;
use crate::Scoring;
use crate::error::Result;
use crate::observer::Watch;
use crate::scoring::{SizesUsed, between, is_open};

/// A window of up to this fraction of k hides so little that the trace's optimum is the estimate.
const NARROW: usize = 8;

/// What a run knows of its cost that its requests do not tell.
#[derive(Clone, Copy, Debug, Default)]
pub struct Untraced {
    /// The weight of the pages that were prefetched.
    pub prefetch_cost: u64,
    /// How many of the requests may never have happened.
    pub doubtful_requests: u64,
}

#[derive(Debug, Default)]
pub struct LiveOptimum {
    /// That of the faults that were captured.
    pub captured: RowOptimum,
    /// The misses of a schedule that pays that cost.
    pub cheapest_misses: Option<u64>,
    /// The range of the full stream's, counted from just after the last fault of the warm-up.
    pub full_stream: Option<[u64; 2]>,
    /// An estimate within that range.
    pub estimate: Option<u64>,
    pub ran_out_of_time: bool,
}

impl LiveOptimum {
    /// An unknown optimum would leave that of the whole program unknown.
    pub fn of_no_requests() -> Self {
        let mut none = Self::default();
        (none.captured.misses, none.captured.cost) = (Some(0), Some(0));
        (none.full_stream, none.estimate) = (Some([0, 0]), Some(0));
        none
    }

    /// For a run that began with `k` pages.
    pub fn new(
        counted: Counted<'_>,
        capture: &Capture,
        k: usize,
        untraced: Untraced,
        scoring: &Scoring,
        watch: &Watch<'_>,
    ) -> Result<Self> {
        let trace = counted.trace();
        let sizes = SizesUsed::new(k, capture.changes.iter().map(|change| change.k));
        // A window of w pages hides hits that a schedule can serve with w - 1 frames set aside.
        let summary = capture.summary.as_ref();
        let window = summary.and_then(|summary| summary.widest_window);
        let window = window.filter(|window| (1..=sizes.least).contains(window));
        let set_aside = window.map_or(0, |window| window - 1);
        let future = Future::new(counted);
        let wanted = [sizes.least, sizes.most, sizes.least - set_aside];
        let found = scoring.optima(&future, &wanted, watch)?;
        let captured = between(found[0], found[1]);

        // A capture that was cut short says nothing of the rest of the stream.
        let full_stream = summary.map(|_| {
            // The run itself served the full stream.
            let mut upper = paid_live(trace, capture, counted.warmup()).1 + untraced.prefetch_cost;
            if let Some(window) = window {
                upper = upper.min(found[2].upper);
                if !trace.catalog.is_weighted() {
                    let holding = future.fewest_misses_holding(sizes.least, window);
                    upper = upper.min(holding.unwrap_or(upper));
                }
            }
            [found[1].lower, upper]
        });
        let estimate = match full_stream {
            None => None,
            Some([lower, upper]) if lower == upper => Some(lower),
            Some(_) if sizes.least < sizes.most => None,
            Some([lower, upper]) => {
                let is_narrow = window.is_some_and(|window| window <= k / NARROW);
                let sampled = estimate::from_sample(counted, k, scoring, watch)?;
                let estimate = sampled.or(captured.cost.filter(|_| is_narrow));
                estimate.map(|cost| cost.max(lower).min(upper))
            }
        };
        let certain = |lower| without_doubtful(lower, untraced.doubtful_requests, counted);
        let full_stream = full_stream.map(|[lower, upper]| [certain(lower), upper]);
        Ok(Self {
            estimate,
            cheapest_misses: captured.cost.and(found[0].cheapest_misses),
            captured,
            full_stream,
            ran_out_of_time: found.iter().any(is_open),
        })
    }
}

/// A lower bound on the optimum if any `doubtful` requests are left out, given one with them all.
///
/// A request can add two loads to the best schedule: that of its page, and that of the page whose
/// frame it took. It adds at most one to the cold misses.
fn without_doubtful(lower: u64, doubtful: u64, counted: Counted<'_>) -> u64 {
    if doubtful == 0 {
        return lower;
    }
    let catalog = &counted.trace().catalog;
    let heaviest = catalog.pages().map(|page| catalog.weight(page)).max();
    let weight = doubtful.saturating_mul(heaviest.unwrap_or(1));
    let cold = counted.facts().cold_cost.saturating_sub(weight);
    lower.saturating_sub(weight.saturating_mul(2)).max(cold)
}

/// The misses and the cost of a live run after its first `warmup` faults.
pub fn paid_live(trace: &Trace, capture: &Capture, warmup: usize) -> (u64, u64) {
    let counted = trace.requests.iter().enumerate().skip(warmup);
    let missed = counted.filter(|&(at, _)| capture.misses.get(at));
    missed.fold((0, 0), |(misses, cost), (_, &page)| {
        (misses + 1, cost + trace.catalog.weight(page))
    })
}

#[cfg(test)]
mod tests {
    use pagewarden_trace::{Bits, Change, CloseSample, Header, Summary, Window};

    use super::*;

    /// The optimum of a run that missed on each of 12 faults, in a loop over 4 pages, with k = 3.
    fn scored(window: Option<usize>, edit: impl Fn(&mut Trace, &mut Capture)) -> LiveOptimum {
        let trace = Trace::from_numbers((0..12).map(|at| at % 4));
        of_run(trace, 3, window, Untraced::default(), edit)
    }

    /// The optimum of a run that missed on every fault.
    fn of_run(
        mut trace: Trace,
        k: usize,
        window: Option<usize>,
        untraced: Untraced,
        edit: impl Fn(&mut Trace, &mut Capture),
    ) -> LiveOptimum {
        let mut misses = Bits::default();
        (0..trace.requests.len()).for_each(|at| misses.set(at));
        let mut capture = Capture {
            header: Header {
                source: "loop".into(),
                k: Some(k),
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
        let counted = Counted::new(&trace, 0).unwrap();
        let found = LiveOptimum::new(
            counted,
            &capture,
            k,
            untraced,
            &Scoring::new(),
            &Watch::new(&()),
        );
        found.unwrap()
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
            let found = scored(window, |_, _| {});
            assert_eq!(
                (found.captured.cost, found.ran_out_of_time),
                (Some(6), false)
            );
            assert_eq!(found.full_stream, Some([6, upper]), "{window:?}");
        }
    }

    #[test]
    fn with_weights_the_upper_end_is_the_optimum_with_fewer_frames() {
        let found = scored(Some(2), |trace, _| trace.catalog.reweigh(10, |_| true));
        assert_eq!(found.full_stream, Some([60, 90]));
    }

    #[test]
    fn the_range_allows_for_prefetches_and_for_requests_that_may_not_have_happened() {
        let range = |numbers: &[u64], prefetch_cost, doubtful_requests| {
            let trace = Trace::from_numbers(numbers.iter().copied());
            let untraced = Untraced {
                prefetch_cost,
                doubtful_requests,
            };
            of_run(trace, 2, None, untraced, |_, _| {}).full_stream
        };
        assert_eq!(range(&[1, 2, 3, 1, 2], 0, 0), Some([4, 5]));
        assert_eq!(range(&[1, 2, 3, 1, 2], 7, 0), Some([4, 12]));
        // Without the request for 3, the optimum is 2.
        assert_eq!(range(&[1, 2, 3, 1, 2], 0, 1), Some([2, 5]));
        assert_eq!(range(&[1, 2, 3, 4, 5], 0, 1), Some([4, 5]));
        assert_eq!(range(&[1, 2], 0, 9), Some([0, 2]));
    }

    #[test]
    fn without_a_sample_only_equal_bounds_or_a_narrow_window_give_an_estimate() {
        for (window, is_narrow) in [(Some(2), true), (Some(3), false), (None, false)] {
            let trace = Trace::from_numbers((0..900).map(|at| at * at % 1009 % 40));
            let found = of_run(trace, 16, window, Untraced::default(), |_, _| {});
            let [lower, upper] = found.full_stream.unwrap();
            assert!(lower < upper);
            assert_eq!(found.estimate, is_narrow.then_some(lower), "{window:?}");
        }
        assert_eq!(scored(Some(1), |_, _| {}).estimate, Some(6));
    }

    /// Three passes over 40 pages, of which the window hid the last two but for every fourth page.
    /// Then come `seen` requests for two other pages, which only raise the live cost.
    fn sampled(k: usize, one_in: u64, seen: u64) -> LiveOptimum {
        let is_sampled = |number: &u64| number.is_multiple_of(4);
        let later = (0..80).map(|at| at % 40).filter(is_sampled);
        let rest = (0..seen).map(|at| 1 + at % 2);
        let trace = Trace::from_numbers((0..40).chain(later).chain(rest));
        of_run(trace, k, None, Untraced::default(), |trace, _| {
            let pages = (0..40).filter(is_sampled).collect();
            trace.circumstances.close_sample = Some(CloseSample { one_in, pages });
        })
    }

    #[test]
    fn a_sample_gives_the_reloads_of_all_pages_by_its_true_share_and_between_sizes() {
        // At 5 of its 10 pages the sample's optimum reloads 10, and at 6 it reloads 8.
        for (k, reloads) in [(20, 40), (21, 38), (24, 32)] {
            for one_in in [4, 8] {
                assert_eq!(sampled(k, one_in, 100).estimate, Some(40 + reloads));
            }
        }
        let within_bounds = sampled(20, 4, 0);
        assert_eq!(within_bounds.full_stream, Some([40, 60]));
        assert_eq!(within_bounds.estimate, Some(60));
        assert_eq!(sampled(3, 4, 100).estimate, None);
    }

    #[test]
    fn a_capture_cut_short_gives_no_range() {
        assert_eq!(scored(Some(1), |_, it| it.summary = None).full_stream, None);
    }

    #[test]
    fn a_change_of_k_gives_bounds() {
        let found = scored(Some(1), |_, capture| {
            let policy = "fifo".into();
            capture.changes.push(Change {
                at: 11,
                k: 4,
                policy,
            });
        });
        assert_eq!(found.captured.cost_bounds, Some([4, 6]));
        assert_eq!(found.captured.cost, None);
        assert_eq!(found.full_stream, Some([4, 6]));
    }
}
