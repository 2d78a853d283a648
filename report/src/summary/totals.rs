//! Several traces in a few grids: their sums, and how they differ.

use std::collections::HashSet;

use pagewarden_results::{Results, Spread, Total};

use super::{Grid, NAME_WIDTH, Role, Room, scores};
use crate::study::thinned;
use crate::text::{abridged, clipped, count, counted, mean, miss_ratio};

pub(crate) fn name(total: &Total) -> String {
    match &total.prefetch {
        Some(prefetcher) => format!("{} + {prefetcher}", total.policy),
        None => total.policy.clone(),
    }
}

/// What the totals are of, if there are any.
pub(crate) fn heading(results: &Results) -> Option<String> {
    let first = results.totals.first()?;
    let (traces, requests) = (
        counted(first.traces as usize, "trace"),
        counted(first.requests as usize, "request"),
    );
    Some(format!("Totals of {traces}, with {requests}"))
}

/// Whether some row has a part in no total.
pub(crate) fn are_partial(results: &Results) -> bool {
    let summed: HashSet<_> = results
        .totals
        .iter()
        .map(|it| (&*it.size, &*it.policy))
        .collect();
    results.results.iter().any(|row| {
        // People are shown a row's prefetcher as part of its policy.
        let policy = row.policy.split(" + ").next().unwrap_or_default();
        let is_summed = |size: &str| summed.contains(&(size, policy));
        !row.sizes_given.iter().any(|size| is_summed(size)) && !is_summed(&row.k.to_string())
    })
}

pub(crate) fn grids(results: &Results, room: Room) -> Vec<Grid> {
    let sizes: Vec<&[Total]> = results
        .totals
        .chunk_by(|one, other| one.size == other.size)
        .collect();
    let Some(policies) = sizes.iter().map(|totals| totals.len()).max() else {
        return Vec::new();
    };
    let shown = thinned(sizes, (room.lines / 2 / policies).clamp(2, room.sizes));
    let lines: Vec<&Total> = shown.into_iter().flatten().take(room.lines).collect();
    let keyed = |caption: Option<&str>| {
        let mut grid = Grid {
            caption: caption.map(str::to_owned),
            ..Grid::default()
        };
        grid.column("k", Role::Index, &lines, |it| Some(clipped(&it.size, 20)));
        grid.column("policy", Role::Name, &lines, |it| {
            Some(abridged(&name(it), NAME_WIDTH))
        });
        grid
    };

    let mut sums = keyed(None);
    let prefetches = lines.iter().any(|it| it.prefetch.is_some());
    sums.figures(if prefetches { "waits" } else { "misses" }, &lines, |it| {
        Some(mean(it.misses))
    });
    sums.figures("miss ratio", &lines, |it| it.miss_ratio.map(miss_ratio));
    if lines.iter().any(|it| it.cost != it.misses) {
        sums.figures("cost", &lines, |it| Some(mean(it.cost)));
    }
    sums.figures("optimum", &lines, |it| it.optimum_cost.map(count));
    sums.figures("ratio", &lines, |it| Some(format!("{:.3}", it.ratio?)));
    if lines.len() < results.totals.len() {
        let left_out = scores::left_out(lines.len(), results.totals.len(), "totals");
        sums.footnotes
            .push(left_out.replace("--csv and --json give", "--json gives"));
    }
    let notes = [
        (
            lines.iter().any(|it| it.estimate),
            "Some traces' misses are estimates, whose ranges are in their own tables.",
        ),
        (
            lines.iter().any(|it| it.incomplete),
            "The sums include traces that were killed or cut short.",
        ),
        (
            are_partial(results),
            "A size or policy that some trace lacks has no total.",
        ),
    ];
    sums.footnotes.extend(
        notes
            .into_iter()
            .filter(|note| note.0)
            .map(|note| note.1.to_owned()),
    );

    let spread = |caption, pick: fn(&Total) -> Option<Spread>, show: fn(f64) -> String| {
        lines.iter().find_map(|it| pick(it))?;
        let mut grid = keyed(Some(caption));
        for (at, title) in ["mean", "min", "p10", "median", "p90", "max"]
            .into_iter()
            .enumerate()
        {
            // The tenths of a few traces say nothing that their ends do not.
            if lines[0].traces >= 10 || !title.starts_with('p') {
                grid.figures(title, &lines, |total| {
                    pick(total)
                        .map(|it| show([it.mean, it.min, it.p10, it.median, it.p90, it.max][at]))
                });
            }
        }
        Some(grid)
    };
    let spreads = [
        spread(
            "Miss ratio across the traces",
            |it| it.miss_ratio_spread,
            miss_ratio,
        ),
        spread(
            "Ratio to the optimum across the traces",
            |it| it.ratio_spread,
            |ratio| format!("{ratio:.3}"),
        ),
    ];
    std::iter::once(sums)
        .chain(spreads.into_iter().flatten())
        .collect()
}
