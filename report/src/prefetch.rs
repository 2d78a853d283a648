//! What is said of prefetching: the waits beside the loads, and how many prefetches were used.

use pagewarden_results::{Row, RowPrefetch};

use crate::study::Study;
use crate::text::{clipped, listed, mean, percent};

/// The pages that were loaded ahead of any request.
fn prefetched(row: &Row) -> f64 {
    (loads(row) - row.misses).max(0.0)
}

/// The misses and the prefetched pages.
pub(crate) fn loads(row: &Row) -> f64 {
    row.prefetch.as_ref().map_or(row.misses, |it| it.loads)
}

/// The share of some rows' prefetched pages that were used, if there were any.
pub(crate) fn share_used(rows: &[&Row]) -> Option<String> {
    let all: f64 = rows.iter().map(|row| prefetched(row)).sum();
    let used: f64 = (rows.iter().flat_map(|row| &row.prefetch))
        .map(|it| it.used)
        .sum();
    (all > 0.0).then(|| percent(used / all))
}

/// Whether any row of the study had a prefetcher.
pub(crate) fn is_in(study: &Study) -> bool {
    study.rows().any(|row| row.prefetch.is_some())
}

/// The prefetchers of some rows, if they had any.
pub(crate) fn names<'a>(rows: impl Iterator<Item = &'a Row>) -> Option<String> {
    let all = rows.flat_map(|row| &row.prefetch);
    let mut names: Vec<String> = all.map(|it| clipped(&it.name, 40)).collect();
    names.sort_unstable();
    names.dedup();
    (!names.is_empty()).then(|| listed(&names))
}

/// The sum over the processes of a program.
pub(crate) fn total(rows: &[&Row]) -> Option<RowPrefetch> {
    let each = || rows.iter().flat_map(|row| &row.prefetch);
    let mut total = each().next()?.clone();
    total.loads = rows.iter().map(|row| loads(row)).sum();
    total.used = each().map(|it| it.used).sum();
    Some(total)
}

/// A sentence for the finding, if any of the rows had a prefetcher.
pub(crate) fn finding<'a>(rows: impl Iterator<Item = &'a Row>) -> Option<String> {
    let rows: Vec<&Row> = rows.filter(|row| row.prefetch.is_some()).collect();
    let names = names(rows.iter().copied())?;
    let Some(used) = share_used(&rows) else {
        return Some(format!("Nothing was prefetched by {names}."));
    };
    let waits: f64 = rows.iter().map(|row| row.misses).sum();
    let loads: f64 = rows.iter().map(|row| loads(row)).sum();
    let waits = match rows.len() {
        1 => format!("{} of the {} loads", mean(waits), mean(loads)),
        _ => format!("{} of the loads in all its rows", percent(waits / loads)),
    };
    Some(format!(
        "With {names}, requests waited for {waits}, and {used} of the prefetches were used."
    ))
}

/// What the columns of a study with prefetching mean.
pub(crate) fn proviso(study: &Study) -> Option<String> {
    let note = "Loads are waits and prefetches. The cost counts them all, so the optimum is its \
                floor; there may be fewer waits.";
    is_in(study).then(|| note.to_owned())
}
