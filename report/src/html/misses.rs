//! Charts of the miss ratio: against k, by policy, and over time.

use pagewarden_results::{Row, Timeline};

use super::axis::Axis;
use super::chart::{Chart, Key, Mark, Point};
use super::scores::{MOST_SIZES, Series, all_rows, lanes, place, series, size_axis, span};
use super::style::{INK, Look, MOST_SERIES};
use crate::figures::Figures;
use crate::study::{Study, thinned};
use crate::text::{abridged, miss_ratio};

pub(super) const PERCENT: &str = "miss ratio in %";

pub(super) fn charts(study: &Study) -> Vec<Chart> {
    let series = series(study);
    let ratios = match study.sizes.len() {
        1 => by_policy(&series),
        _ => by_size(study, &series),
    };
    ratios.into_iter().chain(over_time(study)).collect()
}

fn percent(row: &Row) -> Option<f64> {
    Some(100.0 * row.miss_ratio?)
}

fn by_size(study: &Study, series: &[Series]) -> Option<Chart> {
    // With prefetching, the optimum bounds the loads and not the misses.
    let fewest = |row: &Row| {
        row.miss_ratio
            .filter(|_| row.prefetch.is_none() && row.requests > 0)?;
        Some(100.0 * row.optimum.misses? as f64 / row.requests as f64)
    };
    let floor = study
        .sizes
        .iter()
        .filter_map(|(&k, rows)| Some((place(study, k), fewest(&rows[0])?)));
    let floor: Vec<Point> = thinned(floor, MOST_SIZES);
    let amounts = span(
        all_rows(series)
            .filter_map(percent)
            .chain(floor.iter().map(|point| point.1)),
    )?;
    let y = Axis::of_amounts(PERCENT, 0.0, amounts, 0.001);
    let mut chart = Chart::new("Miss ratio against k", size_axis(study), y);
    if !floor.is_empty() {
        chart.marks.push(Mark::Line(floor, INK));
        chart.legend.push((Key::Line, "fewest misses".to_owned()));
    }
    for Series { name, look, rows } in series {
        let points = rows
            .iter()
            .filter_map(|row| Some((place(study, row.k), percent(row)?)));
        chart.series(name, *look, points.collect());
    }
    Some(chart)
}

fn by_policy(series: &[Series]) -> Option<Chart> {
    let [_, high] = span(all_rows(series).filter_map(percent))?;
    let x = Axis::linear(PERCENT, 0.0, high * 1.35, 0.001);
    let (mut chart, lanes) = lanes("Miss ratio", x, series);
    for (y, look, row) in lanes {
        if let Some(ratio) = row.miss_ratio {
            let end = (100.0 * ratio, y);
            chart.marks.extend([
                Mark::Bar((0.0, y), end, look.colour()),
                Mark::After(end, miss_ratio(ratio)),
            ]);
        }
    }
    Some(chart)
}

/// The middle of each span, and the share of it that missed.
fn points(timeline: &Timeline) -> Vec<Point> {
    let (requests, spans) = (u128::from(timeline.requests), timeline.misses.len() as u128);
    let start = |span: u128| (span * requests / spans) as f64;
    let point = |(span, &misses): (u128, &u64)| {
        let (from, to) = (start(span), start(span + 1));
        (
            (from + to) / 2.0,
            (100.0 * misses as f64 / (to - from).max(1.0)).min(100.0),
        )
    };
    thinned((0..).zip(&timeline.misses).map(point), MOST_SIZES)
}

fn over_time(study: &Study) -> Option<Chart> {
    let first = study.rows().find(|row| row.timeline.is_some())?;
    let lines = study
        .policies
        .iter()
        .take(MOST_SERIES)
        .enumerate()
        .filter_map(|(at, &policy)| {
            let row = study.sizes[&first.k]
                .iter()
                .find(|row| row.policy == policy)?;
            Some((abridged(policy, 80), Look(at), row.timeline.as_ref()?))
        });
    let lines: Vec<_> = lines.collect();
    let longest = lines.iter().map(|line| line.2.requests).max()?;
    let [_, high] = span(
        lines
            .iter()
            .flat_map(|line| points(line.2))
            .map(|point| point.1),
    )?;
    // A capture's requests are only its faults.
    let noun = if first.miss_ratio.is_some() {
        "requests"
    } else {
        "faults"
    };
    let mut chart = Chart::new(
        format!("Misses over time, at k = {}", first.size()),
        Axis::linear(noun, 0.0, longest as f64, 1.0),
        Axis::linear(&format!("% of {noun} that missed"), 0.0, high * 1.04, 0.001),
    );
    for (name, look, timeline) in lines {
        chart.series(&name, look, points(timeline));
    }
    if study.rows().any(|row| row.trials > 1) {
        chart
            .notes
            .push("A randomized policy shows its first trial.".to_owned());
    }
    if first.warmup > 0 {
        chart.notes.push("The warm-up is included.".to_owned());
    }
    Some(chart)
}
