//! The main grid: each policy's cost beside the optimum.

use pagewarden_results::{Latency, Row, Tail};

use super::{Grid, Room, mean_cell, optimum_cell, ratio_cell};
use crate::figures::Figures;
use crate::finding::is_level;
use crate::prefetch;
use crate::study::{Study, thinned};
use crate::text::{count, listed, miss_ratio, time, to_a_tenth};

/// The rows that there is room for, by whole sizes where that can be done.
pub(super) fn shown_rows<'a>(study: &'a Study, room: Room) -> Vec<&'a Row> {
    let sizes = (room.lines / study.policies.len()).max(2);
    let rows = thinned(study.sizes.values(), sizes).into_iter().flatten();
    rows.map(AsRef::as_ref).take(room.lines).collect()
}

/// The greater distance from the mean cost to an end of its interval.
pub(super) fn margin(row: &Row) -> Option<f64> {
    row.interval()
        .map(|[low, high]| (row.cost - low).max(high - row.cost))
}

pub(super) fn grid(study: &Study, rows: &[&Row]) -> Grid {
    let live = study.first().live.is_some();
    let mut grid = Grid::of_rows(study, rows);
    let prefetches = prefetch::is_in(study);
    let title = if prefetches { "waits" } else { "misses" };
    grid.figures(title, rows, |row| Some(mean_cell(row, row.misses)));
    grid.figures("miss\nratio", rows, |row| row.miss_ratio.map(miss_ratio));
    grid.figures("range", rows, Row::range_in_words);
    grid.figures("cold", rows, |row| Some(count(row.cold_misses)));
    grid.figures("loads", rows, |row| {
        prefetches.then(|| mean_cell(row, prefetch::loads(row)))
    });
    grid.figures("prefetches\nused", rows, |row| prefetch::share_used(&[row]));
    if !prefetches || study.first().heavy_cost.is_some() {
        grid.figures("cost", rows, |row| Some(mean_cell(row, row.cost)));
    }
    grid.figures("± 95%", rows, |row| margin(row).map(to_a_tenth));
    grid.figures("optimum", rows, optimum_cell);
    grid.figures("ratio", rows, ratio_cell);
    if has_other_estimate(study) {
        grid.figures("est.\nratio", rows, |row| {
            Some(format!("{:.2}", row.estimated_ratio()?))
        });
    }
    let mut latency = |title, pick: fn(&Latency) -> u64| {
        grid.figures(title, rows, |row| {
            Some(time(pick(row.miss_latency()?) as f64))
        });
    };
    latency("p50", |times| times.p50);
    latency("p99", |times| times.p99);
    latency("max", |times| times.max);
    if !live {
        grid.figures("proven", rows, |row| {
            Some(proven(row.guarantee.as_ref()?.ratio))
        });
        grid.figures("write-\nbacks", rows, write_backs);
    }

    if study.policies.len() > 1 {
        let is_best = |row: &Row| {
            let in_doubt = |rival: &Row| {
                rival.misses_range.or(row.misses_range).is_some() && is_level(rival, row)
            };
            let mut rivals = study.sizes[&row.k]
                .iter()
                .filter(|rival| !rival.incomplete && rival.policy != row.policy);
            !row.incomplete && rivals.all(|rival| rival.cost >= row.cost && !in_doubt(rival))
        };
        grid.best = (0..rows.len()).filter(|&at| is_best(rows[at])).collect();
    }
    let all = study.rows().count();
    if rows.len() < all {
        grid.footnotes.push(left_out(rows.len(), all, "rows"));
    }
    if rows.iter().any(|row| row.miss_latency().is_some()) {
        grid.footnotes
            .push("p50, p99 and max are the pager's time per miss.".to_owned());
    }
    grid.footnotes.extend(provisos(study));
    grid.footnotes.extend(guarantees(study, live));
    if !live && rows.iter().any(|row| row.write_backs.is_some()) {
        grid.footnotes
            .push("Write-backs are not part of the cost.".to_owned());
    }
    grid
}

/// Whether an estimate of the true optimum is anything but the optimum of the faults seen.
fn has_other_estimate(study: &Study) -> bool {
    study.live_rows().any(|(row, live)| {
        row.estimated_ratio().is_some() && live.true_optimum_estimate != row.optimum.cost
    })
}

pub(super) fn left_out(shown: usize, all: usize, things: &str) -> String {
    let [shown, all] = [shown, all].map(|number| count(number as u64));
    format!("These are {shown} of {all} {things}; --csv and --json give them all.")
}

pub(super) fn write_backs(row: &Row) -> Option<String> {
    let at_least = if row.write_backs_lower_bound {
        "≥ "
    } else {
        ""
    };
    Some(format!("{at_least}{}", mean_cell(row, row.write_backs?)))
}

/// A proven ratio, rounded up so that it stays a bound.
fn proven(ratio: f64) -> String {
    match ratio.fract() {
        0.0 => format!("≤ {}", count(ratio as u64)),
        _ => format!("≤ {:.2}", (ratio * 100.0).ceil() / 100.0),
    }
}

/// The policies that have each label, in order of the label's first use.
pub(super) fn policies_by<'a>(
    study: &'a Study,
    label: impl Fn(&Row) -> Option<String>,
) -> Vec<(String, String)> {
    let mut groups: Vec<(String, Vec<&'a str>)> = Vec::new();
    for (row, label) in study.rows().filter_map(|row| Some((row, label(row)?))) {
        let room = groups.len() < 12;
        match groups.iter_mut().find(|(known, _)| *known == label) {
            Some((_, policies)) if policies.contains(&row.policy.as_str()) => {}
            Some((_, policies)) => policies.push(&row.policy),
            None if room => groups.push((label, vec![&row.policy])),
            None => {}
        }
    }
    groups
        .into_iter()
        .map(|(label, policies)| (label, listed(&policies)))
        .collect()
}

/// What the misses and the optimum cannot stand without.
pub(super) fn provisos(study: &Study) -> Vec<String> {
    let cut_short = policies_by(study, |row| row.incomplete.then(String::new));
    let cut_short = cut_short.into_iter().map(|(_, policies)| {
        format!("Incomplete, since the run was killed or cut short: {policies}.")
    });
    let ranges = study.rows().any(|row| row.misses_range.is_some()).then(|| {
        let cause = if study.first().estimate {
            "the pages and hits that the sample lacks"
        } else {
            "the hits that the capture hid"
        };
        format!("Misses that have a range are estimates, and the range allows for {cause}.")
    });
    let estimate = "The est. ratio is to an estimate of the optimum with every hit in view.";
    cut_short
        .chain(prefetch::proviso(study))
        .chain(has_other_estimate(study).then(|| estimate.to_owned()))
        .chain(trials(study))
        .chain(ranges)
        .chain(bounds(study))
        .collect()
}

fn trials(study: &Study) -> Vec<String> {
    let groups = policies_by(study, |row| {
        (row.trials > 1).then(|| count(row.trials.into()))
    });
    let note = |(trials, policies)| format!("Means of {trials} trials: {policies}.");
    groups.into_iter().map(note).collect()
}

fn bounds(study: &Study) -> Option<String> {
    let bounded = |row: &Row| row.optimum_range().is_some_and(|[low, high]| low < high);
    let note = "A range gives lower and upper bounds: the exact optimum is not known there.";
    study.rows().any(bounded).then(|| note.to_owned())
}

/// The proven ratios by formula, with their values if no column has them.
pub(super) fn guarantees(study: &Study, with_values: bool) -> Option<String> {
    let groups = policies_by(study, |row| {
        let guarantee = row.guarantee.as_ref()?;
        let formula = crate::text::clipped(&guarantee.formula, 40);
        Some(if with_values && study.sizes.len() == 1 {
            format!("{formula} ({})", proven(guarantee.ratio))
        } else {
            formula
        })
    });
    sentence("Proven ratio, up to a constant", groups)
}

/// The exact distribution of the cost beside the sample, for the policies that have one.
pub(super) fn expectations(study: &Study, rows: &[&Row]) -> Option<Grid> {
    let rows: Vec<&Row> = rows
        .iter()
        .copied()
        .filter(|row| row.expected.is_some())
        .collect();
    let tail = |row: &Row| row.expected.as_ref()?.tail.clone();
    rows.first()?;
    let mut grid = Grid::of_rows(study, &rows);
    grid.figures("sampled cost", &rows, |row| Some(mean_cell(row, row.cost)));
    grid.figures("exact expected", &rows, |row| {
        Some(to_a_tenth(row.expected.as_ref()?.cost))
    });
    grid.figures("std dev", &rows, |row| {
        Some(format!("{:.2}", row.expected.as_ref()?.std_dev))
    });
    if let Some(Tail { cost, .. }) = rows.iter().find_map(|row| tail(row)) {
        grid.figures(&format!("P(cost > {})", count(cost)), &rows, |row| {
            tail(row)
                .filter(|tail| tail.cost == cost)
                .map(|tail| chance(&tail))
        });
    }
    Some(grid)
}

/// As [`expectations`], in a sentence.
pub(super) fn expectations_in_brief(study: &Study) -> Option<String> {
    let groups = policies_by(study, |row| {
        let exact = row.expected.as_ref()?;
        let tail = exact.tail.as_ref().map_or(String::new(), |tail| {
            format!(", P(cost > {}) {}", count(tail.cost), chance(tail))
        });
        Some(format!(
            "{} (std dev {:.1}{tail})",
            to_a_tenth(exact.cost),
            exact.std_dev
        ))
    });
    sentence("Exact expected cost", groups)
}

/// Labels with the policies that have them, after a topic.
pub(super) fn sentence(topic: &str, groups: Vec<(String, String)>) -> Option<String> {
    let part = |(label, policies)| format!("{label} for {policies}");
    let parts: Vec<String> = groups.into_iter().map(part).collect();
    (!parts.is_empty()).then(|| format!("{topic}: {}.", parts.join("; ")))
}

fn chance(tail: &Tail) -> String {
    let chance = match tail.chance {
        0.0 | 1.0 => tail.chance.to_string(),
        ..0.001 => format!("{:.1e}", tail.chance),
        0.9999.. => "> 0.9999".to_owned(),
        _ => format!("{:.4}", tail.chance),
    };
    if tail.exact {
        chance
    } else {
        format!("{chance} (estimate)")
    }
}
