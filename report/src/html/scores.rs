//! Charts of cost and of the ratio to the optimum: lines against k, or a lane per policy.

use pagewarden_results::{Row, Sizing};

use super::axis::Axis;
use super::chart::{Chart, Key, Mark, Point};
use super::style::{FLOOR, INK, Look, MOST_SERIES, MUTED};
use crate::figures::Figures;
use crate::prefetch;
use crate::sizing::slowdown;
use crate::study::{Study, thinned};
use crate::summary::ratio_cell;
use crate::text::{abridged, clipped, mean, percent};

/// More points than this cannot be told apart.
pub(super) const MOST_SIZES: usize = 160;
const MOST_WHISKERS: usize = 24;
pub(super) const RATIO: &str = "cost ÷ optimum";

/// A policy's rows, by size.
pub(super) struct Series<'a> {
    pub name: String,
    pub look: Look,
    pub rows: Vec<&'a Row>,
}

/// The policies of a study that a chart can tell apart, over the sizes that it can.
pub(super) fn series<'a>(study: &'a Study) -> Vec<Series<'a>> {
    let series = |(at, &policy): (usize, &&str)| Series {
        name: abridged(policy, 80),
        look: Look(at),
        rows: thinned(study.rows().filter(|row| row.policy == policy), MOST_SIZES),
    };
    study
        .policies
        .iter()
        .take(MOST_SERIES)
        .enumerate()
        .map(series)
        .collect()
}

/// Where a size lies on its axis: in MiB if the study is shown in bytes, and otherwise in pages.
pub(super) fn place(study: &Study, k: u64) -> f64 {
    let first = study.first();
    let page = first
        .k_bytes
        .map(|bytes| bytes as f64 / first.k as f64 / f64::from(1 << 20));
    k as f64 * page.unwrap_or(1.0)
}

pub(super) fn size_axis(study: &Study) -> Axis {
    let sizes: Vec<f64> = study.sizes.keys().map(|&k| place(study, k)).collect();
    let title = study
        .first()
        .k_bytes
        .map_or("k, resident pages", |_| "k, resident MiB");
    Axis::of_sizes(title, &sizes)
}

/// Each policy's predicted slowdown, with the range of the first and the limit.
pub(super) fn slowdown_by_size(study: &Study, sizing: &Sizing) -> Option<Chart> {
    let (series, x) = (
        series(study),
        (study.sizes.len() > 1).then(|| size_axis(study))?,
    );
    let (at, limit) = (
        |row: &Row, misses| (place(study, row.k), 100.0 * slowdown(sizing, row, misses)),
        100.0 * sizing.slowdown,
    );
    let [_, high] = span(
        all_rows(&series)
            .map(|row| at(row, row.misses).1)
            .chain([limit]),
    )?;
    // The sizes that matter lie near the limit, which a linear axis would flatten.
    let y = match limit > 0.0 && high > 10.0 * limit {
        true => Axis::logarithmic(
            "slowdown in %",
            limit / 10.0,
            high * 1.2,
            super::axis::short,
        ),
        false => Axis::linear("slowdown in %", 0.0, high * 1.1, 0.1),
    };
    let mut chart = Chart::new("Predicted slowdown against k", x.clone(), y);
    for Series { name, look, rows } in &series {
        chart.series(
            name,
            *look,
            rows.iter().map(|row| at(row, row.misses)).collect(),
        );
    }
    for row in thinned(&series[0].rows, MOST_WHISKERS) {
        let ends = row
            .misses_range
            .map(|ends| ends.map(|end| at(row, end as f64)));
        chart
            .marks
            .extend(ends.map(|[low, high]| Mark::Whisker(low, high, series[0].look.colour())));
    }
    chart
        .marks
        .push(Mark::Dashed(vec![(x.low, limit), (x.high, limit)], MUTED));
    chart.legend.push((
        Key::Dashed,
        format!("the limit, {}", percent(sizing.slowdown)),
    ));
    Some(chart)
}

pub(super) fn charts(study: &Study) -> Vec<Chart> {
    let series = series(study);
    let measure = if study.first().heavy_cost.is_some() {
        "Cost"
    } else if prefetch::is_in(study) {
        "Loads"
    } else {
        "Misses"
    };
    let mut charts = if study.sizes.len() > 1 {
        let x = size_axis(study);
        vec![
            cost_by_size(study, &series, measure, &x),
            ratio_by_size(study, &series, &x),
            waits_by_size(study, &series, &x),
        ]
    } else {
        vec![cost_by_policy(&series, measure), ratio_by_policy(&series)]
    };
    for chart in charts.iter_mut().flatten() {
        if series.len() < study.policies.len() {
            let all = study.policies.len();
            chart.notes.push(format!(
                "The first {MOST_SERIES} of {all} policies are drawn."
            ));
        }
        if study.rows().any(|row| row.incomplete) {
            chart
                .notes
                .push("A run that was killed or cut short is drawn as far as it came.".to_owned());
        }
        if study.first().live.is_some() && study.rows().any(|row| row.optimum_range().is_some()) {
            chart
                .notes
                .push("The optimum is that of the faults that each run saw.".to_owned());
        }
    }
    charts.into_iter().flatten().collect()
}

pub(super) fn all_rows<'a>(series: &'a [Series]) -> impl Iterator<Item = &'a Row> {
    series.iter().flat_map(|series| &series.rows).copied()
}

/// The least and the greatest of some values.
pub(super) fn span(values: impl Iterator<Item = f64>) -> Option<[f64; 2]> {
    values
        .map(|value| [value; 2])
        .reduce(|[low, high], [value, _]| [low.min(value), high.max(value)])
}

fn is_bounded(row: &Row) -> bool {
    row.optimum_range().is_some_and(|[low, high]| low < high)
}

/// A range that is far wider than its row would flatten the others, so the table has the rest.
fn cost_interval(row: &Row) -> [f64; 2] {
    let [low, high] = row.doubt();
    [
        low.max(0.0),
        if row.misses_range.is_some() {
            high.min(2.0 * row.cost)
        } else {
            high
        },
    ]
}

/// The ratio with all its doubt: that of the trials, and that of the optimum.
fn ratio_interval(row: &Row) -> Option<[f64; 2]> {
    row.ratio_range()?;
    let ([least, most], [low, high]) = (row.optimum_range()?, cost_interval(row));
    Some([low / most as f64, high / least as f64])
}

fn whisker_note(series: &[Series]) -> Option<String> {
    let sampled = all_rows(series).any(|row| row.interval().is_some());
    let note = match (sampled, all_rows(series).any(is_bounded)) {
        _ if all_rows(series).any(|row| row.misses_range.is_some()) => {
            "These are estimates. Whiskers span the range of the misses, up to twice the estimate; the tables have all of it."
        }
        (_, true) => {
            "Where the optimum is only bounded, the marker is the upper bound on the ratio and the whisker spans both bounds, with any 95% interval."
        }
        (true, false) => {
            "Whiskers are 95% intervals of the mean; some may be smaller than their marker."
        }
        (false, false) => return None,
    };
    Some(note.to_owned())
}

fn cost_by_size(study: &Study, series: &[Series], measure: &str, x: &Axis) -> Option<Chart> {
    let optima = study.sizes.iter().filter_map(|(&k, rows)| {
        let [low, high] = rows.iter().filter_map(|row| row.optimum_range()).min()?;
        Some((
            (place(study, k), low as f64),
            (place(study, k), high as f64),
        ))
    });
    let (floor, ceiling): (Vec<Point>, Vec<Point>) =
        thinned(optima, MOST_SIZES).into_iter().unzip();
    let optima = floor.iter().chain(&ceiling).map(|&(_, cost)| cost);
    let amounts = span(all_rows(series).map(|row| row.cost).chain(optima))?;
    let y = Axis::of_amounts(&measure.to_lowercase(), 0.0, amounts, 1.0);
    let bottom = y.low;
    let mut chart = Chart::new(format!("{measure} against k"), x.clone(), y);
    let bounded = floor != ceiling;
    if let (Some(&(first, _)), Some(&(last, _))) = (floor.first(), floor.last()) {
        let outline = [&floor[..], &[(last, bottom), (first, bottom)]].concat();
        chart
            .marks
            .extend([Mark::Area(outline, FLOOR), Mark::Line(floor, INK)]);
        let name = if bounded {
            "optimum, lower bound"
        } else {
            "optimum"
        };
        chart.legend.push((Key::Floor, name.to_owned()));
    }
    if bounded {
        chart.marks.push(Mark::Dashed(ceiling, MUTED));
        chart
            .legend
            .push((Key::Dashed, "optimum, upper bound".to_owned()));
    }
    for Series { name, look, rows } in series {
        chart.series(
            name,
            *look,
            rows.iter()
                .map(|row| (place(study, row.k), row.cost))
                .collect(),
        );
    }
    Some(chart)
}

/// Without prefetching the waits are the misses, which are drawn already.
fn waits_by_size(study: &Study, series: &[Series], x: &Axis) -> Option<Chart> {
    let amounts =
        span(all_rows(series).map(|row| row.misses)).filter(|_| prefetch::is_in(study))?;
    let y = Axis::of_amounts("waits", 0.0, amounts, 1.0);
    let mut chart = Chart::new("Waits against k", x.clone(), y);
    for Series { name, look, rows } in series {
        let points = rows.iter().map(|row| (place(study, row.k), row.misses));
        chart.series(name, *look, points.collect());
    }
    Some(chart)
}

fn ratio_by_size(study: &Study, series: &[Series], x: &Axis) -> Option<Chart> {
    let [low, high] = span(all_rows(series).filter_map(ratio_interval).flatten())?;
    // A proven ratio far above the measured ones would flatten them, so it stays in the table.
    let mut proven = proven_lines(study, series);
    proven.retain(|(_, line)| line.iter().all(|&(_, ratio)| ratio <= 2.5 * high));
    let heights = proven
        .iter()
        .flat_map(|(_, line)| line)
        .map(|&(_, ratio)| ratio);
    let y = Axis::of_amounts(
        RATIO,
        1.0,
        [low.min(1.0), heights.fold(high, f64::max)],
        0.01,
    );
    let mut chart = Chart::new("Ratio to the optimum against k", x.clone(), y);
    chart
        .marks
        .push(Mark::Line(vec![(x.low, 1.0), (x.high, 1.0)], INK));
    for Series { name, look, rows } in series {
        let point = |row: &&Row| Some((place(study, row.k), row.ratio_range()?[1]));
        chart.series(name, *look, rows.iter().filter_map(point).collect());
        for row in thinned(rows, MOST_WHISKERS) {
            if let Some([low, high]) = ratio_interval(row).filter(|[low, high]| low < high) {
                let k = place(study, row.k);
                chart
                    .marks
                    .push(Mark::Whisker((k, low), (k, high), look.colour()));
            }
        }
    }
    if !proven.is_empty() {
        chart
            .legend
            .push((Key::Dashed, "proven ratio, up to a constant".to_owned()));
    }
    for (formula, line) in proven {
        chart.marks.extend(
            line.last()
                .map(|&end| Mark::Above(end, clipped(formula, 20))),
        );
        chart.marks.push(Mark::Dashed(line, MUTED));
    }
    chart.notes.extend(whisker_note(series));
    Some(chart)
}

/// A line for each proven ratio, under its formula.
fn proven_lines<'a>(study: &Study, series: &[Series<'a>]) -> Vec<(&'a str, Vec<Point>)> {
    let mut lines: Vec<(&str, Vec<Point>)> = Vec::new();
    for Series { rows, .. } in series {
        let known = rows
            .iter()
            .filter_map(|&row| Some((place(study, row.k), row.guarantee.as_ref()?)));
        let Some((_, first)) = known.clone().next() else {
            continue;
        };
        if lines.iter().all(|&(formula, _)| formula != first.formula) {
            lines.push((
                &first.formula,
                known.map(|(k, proven)| (k, proven.ratio)).collect(),
            ));
        }
    }
    lines
}

/// A chart with a lane for each policy, the first at the top, and the height of each lane.
pub(super) fn lanes<'a>(
    title: &str,
    x: Axis,
    series: &'a [Series],
) -> (Chart, Vec<(f64, Look, &'a Row)>) {
    let height = |at: usize| (series.len() - at) as f64 - 0.5;
    let name = |(at, series): (usize, &Series)| (height(at), abridged(&series.name, 20));
    let y = Axis::marked(
        "",
        0.0,
        series.len() as f64,
        series.iter().enumerate().map(name).collect(),
    );
    let mut chart = Chart::new(title, x, y);
    chart.lanes = Some(series.len());
    let lanes = series
        .iter()
        .enumerate()
        .map(|(at, series)| (height(at), series.look, series.rows[0]));
    (chart, lanes.collect())
}

fn cost_by_policy(series: &[Series], measure: &str) -> Option<Chart> {
    let [_, high] = span(all_rows(series).map(|row| cost_interval(row)[1]))?;
    // The room on the right is for the figures.
    let room = 1.12 + 0.04 * mean(high).len() as f64;
    let x = Axis::linear(&measure.to_lowercase(), 0.0, high * room, 1.0);
    let (mut chart, lanes) = lanes(&format!("{measure} beside the optimum"), x, series);
    for (y, look, row) in lanes {
        let start = row.optimum_range().map_or(0.0, |[floor, _]| floor as f64);
        chart
            .marks
            .push(Mark::Bar((start, y), (row.cost, y), look.colour()));
        if let Some([floor, _]) = row.optimum_range() {
            chart
                .marks
                .push(Mark::Bar((0.0, y), (floor as f64, y), FLOOR));
            let edge = vec![(floor as f64, y - 0.38), (floor as f64, y + 0.38)];
            chart.marks.push(Mark::Line(edge, INK));
        }
        chart.marks.push(Mark::After((row.cost, y), mean(row.cost)));
    }
    if all_rows(series).any(|row| row.optimum_range().is_some()) {
        let bound = if all_rows(series).any(is_bounded) {
            " (a lower bound)"
        } else {
            ""
        };
        let name = format!("the optimum{bound}; the rest of a bar is the policy's excess");
        chart.legend.push((Key::Patch(FLOOR), name));
    }
    Some(chart)
}

fn ratio_by_policy(series: &[Series]) -> Option<Chart> {
    let [low, high] = span(all_rows(series).filter_map(ratio_interval).flatten())?;
    let room = if all_rows(series).any(is_bounded) {
        1.5
    } else {
        1.3
    };
    let low = low.min(1.0);
    let x = Axis::linear(RATIO, low, low + (high - low).max(0.04) * room, 0.01);
    let (mut chart, lanes) = lanes("Ratio to the optimum", x, series);
    for (y, look, row) in lanes {
        let (Some([low, high]), Some([_, ratio])) = (ratio_interval(row), row.ratio_range()) else {
            continue;
        };
        chart
            .marks
            .push(Mark::Line(vec![(1.0, y), (ratio, y)], FLOOR));
        if low < high {
            chart
                .marks
                .push(Mark::Whisker((low, y), (high, y), look.colour()));
        }
        chart.marks.push(Mark::Marker((ratio, y), look));
        chart
            .marks
            .extend(ratio_cell(row).map(|ratio| Mark::After((high, y), ratio)));
    }
    chart.notes.extend(whisker_note(series));
    Some(chart)
}
