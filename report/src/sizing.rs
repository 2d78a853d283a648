//! The answer to "how much memory does it need?", and its curve.

use std::borrow::Cow;
use std::cmp::Ordering;

use pagewarden_results::{Results, Row, Sizing};

use crate::figures::Figures;
use crate::finding;
use crate::study::{Study, thinned};
use crate::summary::{Grid, Role, Room};
use crate::text::{abridged, bytes, clipped, count, count_range, counted, percent, time};

const BAR_WIDTH: f64 = 14.0;
/// The ranges of a sample with fewer pages than this often fail to hold the truth.
const FEW_PAGES: u64 = 64;

/// The slowdown that so many misses of a row would cause.
pub(crate) fn slowdown(sizing: &Sizing, row: &Row, misses: f64) -> f64 {
    let lost = (misses - row.cold_misses as f64).max(0.0) * sizing.miss_seconds;
    if lost > 0.0 {
        lost / sizing.own_seconds.max(1e-9)
    } else {
        0.0
    }
}

/// The footprint, the memory that is needed, and the best policy there.
pub(crate) fn finding(sizing: &Sizing) -> String {
    let (footprint, needed) = (
        bytes(sizing.footprint_bytes),
        bytes(sizing.recommended_bytes),
    );
    let Some(first) = sizing.rows.first() else {
        return format!(
            "The footprint is about {footprint} or less, too little for the sample to see."
        );
    };
    let (policy, limit) = (clipped(&first.policy, 40), percent(sizing.slowdown));
    let whole = match sizing.recommended_bytes.cmp(&sizing.footprint_bytes) {
        Ordering::Less => needed.clone(),
        Ordering::Equal => format!("all {needed}"),
        Ordering::Greater => format!("{needed}, as its start-up used more,"),
    };
    if first.requests == 0 {
        return format!(
            "The footprint is about {footprint}. No fault was seen in the {} that were counted: it was idle, or used only a few pages. For that {needed} is enough, which says nothing of its work under load.",
            time(sizing.own_seconds * 1e9)
        );
    }
    let there = match sizing.rows.iter().map(Cow::Borrowed).collect::<Vec<_>>() {
        _ if first.incomplete => {
            "That is only for the part that ran, so no policy is ranked.".into()
        }
        _ if sizing.rows.iter().all(Row::fits) => {
            "Nothing is evicted there, so the policy does not matter.".into()
        }
        contest => format!("There {}", finding::of_one(&contest)),
    };
    format!(
        "The footprint is about {footprint}. Under {policy} it needs {whole} to keep the predicted slowdown within {limit}. {}{there}{}",
        limit_in_words(sizing).unwrap_or_default(),
        thinness(first).unwrap_or_default()
    )
}

/// The limit for a cgroup, as it is written there.
fn limit_in_words(sizing: &Sizing) -> Option<String> {
    let is_whole = sizing.scope.as_deref() != Some("process");
    let limit = sizing.memory_max_bytes.filter(|_| is_whole)?;
    let written = match limit {
        ..0x100_0000 => format!("{}K", limit >> 10),
        _ => format!("{}M", limit.div_ceil(1 << 20)),
    };
    let refaults = match sizing.memory_max_refaults {
        None | Some([_, 0]) => String::new(),
        Some(range) => format!("; expect {} refaults", count_range(range)),
    };
    Some(format!(
        "With what is not paged, that is memory.max={written}, given swap{refaults}. "
    ))
}

/// A warning if the sample is too small for its own ranges.
fn thinness(row: &Row) -> Option<String> {
    let pages = row.footprint? / row.sample?.max(1);
    (pages < FEW_PAGES).then(|| {
        format!(
            " All this is rough, and may be off by more than the ranges say: the sample has only {}. A lower N for --sample gives more.",
            counted(pages as usize, "page")
        )
    })
}

/// What the figures rest on, and how good they are.
pub(crate) fn terms(sizing: &Sizing) -> String {
    let whose = match sizing.scope.as_deref() {
        Some("tree") => {
            " Each size is for all processes together. Shared memory counts once, and a private page that several use after a fork counts for each."
        }
        Some("process") => {
            " Each size is for each process by itself, and the misses are those of all."
        }
        _ => "",
    };
    let own = time(sizing.own_seconds * 1e9);
    let own = match sizing.assumed_request_seconds {
        Some(each) => format!(
            "{own}: the trace has no time, so each request was taken to need {}",
            time(each * 1e9)
        ),
        None => format!("the {own} that the program is estimated to run for by itself"),
    };
    let sample = sizing.rows.first().and_then(|row| row.sample).map(|one_in| {
        format!(" They come from one page in {}. The range says how far the misses may be off, and the recommendation allows for its upper end.", count(one_in))
    });
    format!(
        "These are estimates.{} Each miss but a page's first was taken to cost {}, and the slowdown is a share of {own}.{whose}",
        sample.unwrap_or_default(),
        time(sizing.miss_seconds * 1e9)
    )
}

/// The sizing, if these results are nothing else.
pub(crate) fn of<'a>(results: &'a Results, studies: &[Study]) -> Option<&'a Sizing> {
    results.sizing.as_ref().filter(|_| studies.len() <= 1)
}

/// A line for each size: the first policy, and the least that any policy and the optimum miss.
pub(crate) fn grid(sizing: &Sizing, study: &Study, room: Room) -> Grid {
    let sizes: Vec<&[Cow<Row>]> = thinned(study.sizes.values().map(Vec::as_slice), room.sizes);
    let slowed = |rows: &[Cow<Row>]| slowdown(sizing, &rows[0], rows[0].misses);
    let slowest = sizes.iter().map(|rows| slowed(rows)).fold(0.0, f64::max);
    let mut grid = Grid::default();
    grid.column("memory", Role::Index, &sizes, |rows| Some(rows[0].size()));
    let title = format!("{}\nmisses", abridged(study.policies[0], 20));
    grid.figures(&title, &sizes, |rows| Some(count(rows[0].misses as u64)));
    grid.figures("range", &sizes, |rows| rows[0].range_in_words());
    grid.figures("optimum", &sizes, |rows| rows[0].optimum.misses.map(count));
    grid.figures("slow-\ndown", &sizes, |rows| Some(percent(slowed(rows))));
    grid.column("", Role::Remark, &sizes, |rows| {
        (slowest > 0.0).then(|| "█".repeat((BAR_WIDTH * slowed(rows) / slowest).round() as usize))
    });
    let is_recommended = |at: &usize| sizes[*at][0].k_bytes == Some(sizing.recommended_bytes);
    grid.best = (0..sizes.len()).filter(is_recommended).collect();
    grid
}
