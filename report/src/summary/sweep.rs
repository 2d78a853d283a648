//! Many sizes and policies: a line per size and a column per policy.

use std::borrow::Cow;

use pagewarden_results::Row;

use super::{Grid, NAME_WIDTH, Role, Room, mean_cell, optimum_cell, ratio_cell, scores};
use crate::figures::Figures;
use crate::prefetch;
use crate::study::{Study, thinned};
use crate::text::{abridged, count, miss_ratio, to_a_tenth};

const MOST_POLICIES: usize = 64;

/// Whether a line per size and policy would be too many to take in.
pub(super) fn suits(study: &Study) -> bool {
    study.first().live.is_none()
        && study.sizes.len() > 2
        && (2..=MOST_POLICIES).contains(&study.policies.len())
        && study.rows().count() > 16
}

pub(super) fn grids(study: &Study, room: Room) -> Vec<Grid> {
    let sizes: Vec<&[Cow<Row>]> = thinned(study.sizes.values().map(Vec::as_slice), room.sizes);
    let by_policy = |caption: &str, optimum: bool, cell: fn(&Row) -> Option<String>| {
        let mut grid = Grid {
            caption: Some(caption.to_owned()),
            ..Grid::default()
        };
        grid.column("k", Role::Index, &sizes, |rows| Some(rows[0].size()));
        if optimum {
            grid.figures("optimum", &sizes, |rows| {
                rows.iter().find_map(|row| optimum_cell(row))
            });
        }
        for &policy in &study.policies {
            let title = abridged(policy, NAME_WIDTH).replace(':', ":\n");
            grid.figures(&title, &sizes, |rows| {
                cell(rows.iter().find(|row| row.policy == policy)?)
            });
        }
        grid
    };

    let first = study.first();
    let caption = match first.heavy_cost {
        Some(_) => "Cost".to_owned(),
        None if prefetch::is_in(study) => {
            format!("Loads, of which {} are cold", count(first.cold_misses))
        }
        None => format!("Misses, of which {} are cold", count(first.cold_misses)),
    };
    let mut costs = by_policy(&caption, true, |row| Some(mean_cell(row, row.cost)));
    if sizes.len() < study.sizes.len() {
        costs
            .footnotes
            .push(scores::left_out(sizes.len(), study.sizes.len(), "sizes"));
    }
    costs.footnotes.extend(scores::provisos(study));
    let margins = study
        .rows()
        .filter_map(|row| Some(scores::margin(row)? / row.cost));
    if let Some(widest) = margins.filter(|share| share.is_finite()).reduce(f64::max) {
        let percent = (widest * 1000.0).ceil() / 10.0;
        costs.footnotes.push(format!(
            "Every 95% interval is within ± {percent:.1}% of its mean."
        ));
    }

    let mut grids = vec![costs];
    if prefetch::is_in(study) {
        grids.push(by_policy("Waits", false, |row| {
            Some(mean_cell(row, row.misses))
        }));
    }
    if study.rows().any(|row| row.miss_ratio.is_some()) {
        grids.push(by_policy("Miss ratio", false, |row| {
            row.miss_ratio.map(miss_ratio)
        }));
    }
    if study.rows().any(|it| prefetch::share_used(&[it]).is_some()) {
        grids.push(by_policy("Prefetches used", false, |row| {
            prefetch::share_used(&[row])
        }));
    }
    if study.rows().any(|row| row.misses_range.is_some()) {
        grids.push(by_policy(
            "Range of the misses, where they are in doubt",
            false,
            Row::range_in_words,
        ));
    }

    if study.rows().any(|row| row.ratio_range().is_some()) {
        let mut ratios = by_policy("Ratio to the optimum", false, ratio_cell);
        ratios.footnotes.extend(scores::guarantees(study, false));
        grids.push(ratios);
    }
    if study.rows().any(|row| row.write_backs.is_some()) {
        let caption = "Write-backs, which are not part of the cost";
        grids.push(by_policy(caption, false, scores::write_backs));
    }
    // The chance of exceeding a cost is there only if the user asked for it.
    let asked = |row: &&Row| {
        row.expected
            .as_ref()
            .is_some_and(|exact| exact.tail.is_some())
    };
    let rows = sizes.iter().copied().flatten().map(AsRef::as_ref);
    if rows.clone().any(|row| asked(&row)) {
        grids.extend(scores::expectations(
            study,
            &rows.filter(asked).collect::<Vec<_>>(),
        ));
    } else if rows.clone().any(|row| row.expected.is_some()) {
        grids.push(by_policy(
            "Exact expected cost ± standard deviation",
            false,
            |row| {
                let exact = row.expected.as_ref()?;
                Some(format!("{} ± {:.1}", to_a_tenth(exact.cost), exact.std_dev))
            },
        ));
    }
    grids
}
