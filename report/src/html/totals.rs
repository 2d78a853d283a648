//! Charts of several traces' totals.

use pagewarden_results::{Results, Spread, Total};

use super::axis::Axis;
use super::chart::{Chart, Mark};
use super::misses::PERCENT;
use super::scores::{MOST_SIZES, RATIO, span};
use super::style::{Look, MOST_SERIES};
use crate::study::thinned;
use crate::summary::totals::name;
use crate::text::{abridged, clipped};

/// A figure of the sums, and its spread across the traces.
type Figure = fn(&Total) -> Option<(f64, Spread)>;

pub(super) fn charts(results: &Results) -> Vec<Chart> {
    let sizes: Vec<&[Total]> = results
        .totals
        .chunk_by(|one, other| one.size == other.size)
        .collect();
    let sizes = thinned(sizes, MOST_SIZES);
    let figures: [(&str, &str, f64, f64, Figure); 2] = [
        ("Total miss ratio", PERCENT, 0.0, 100.0, |it| {
            it.miss_ratio.zip(it.miss_ratio_spread)
        }),
        ("Total ratio to the optimum", RATIO, 1.0, 1.0, |it| {
            it.ratio.zip(it.ratio_spread)
        }),
    ];
    let chart = |(title, axis, origin, scale, figure): (&str, &str, f64, f64, Figure)| {
        let [low, high] = span(
            sizes
                .iter()
                .copied()
                .flatten()
                .filter_map(figure)
                .flat_map(|(all, each)| [all, each.p10, each.p90].map(|value| scale * value)),
        )?;
        let y = Axis::of_amounts(axis, origin, [low, high], 0.001);
        let mut chart = Chart::new(title, size_axis(&sizes), y);
        let mut policies: Vec<String> = Vec::new();
        for policy in sizes.iter().copied().flatten().map(name) {
            if policies.len() < MOST_SERIES && !policies.contains(&policy) {
                policies.push(policy);
            }
        }
        for (at, policy) in policies.iter().enumerate() {
            // Side by side, so that no whisker hides another.
            let shift = 0.2 + 0.6 * (at as f64 + 0.5) / policies.len() as f64;
            let found = sizes.iter().enumerate().filter_map(|(place, totals)| {
                Some((
                    place as f64 + shift,
                    figure(totals.iter().find(|it| name(it) == *policy)?)?,
                ))
            });
            let found: Vec<_> = found.collect();
            for &(x, (_, each)) in thinned(&found, 12) {
                chart.marks.push(Mark::Whisker(
                    (x, scale * each.p10),
                    (x, scale * each.p90),
                    Look(at).colour(),
                ));
            }
            let points = found.iter().map(|&(x, (all, _))| (x, scale * all));
            chart.series(&abridged(policy, 80), Look(at), points.collect());
        }
        chart.notes.push("A marker is of the sums. Its whisker spans the single traces, from the 10th to the 90th percentile.".to_owned());
        Some(chart)
    };
    figures.into_iter().filter_map(chart).collect()
}

/// Sizes as they were given have no common unit, so each gets the same room.
fn size_axis(sizes: &[&[Total]]) -> Axis {
    let ticks = sizes
        .iter()
        .enumerate()
        .map(|(at, totals)| (at as f64 + 0.5, clipped(&totals[0].size, 8)));
    Axis::marked("k, as given", 0.0, sizes.len() as f64, thinned(ticks, 5))
}
