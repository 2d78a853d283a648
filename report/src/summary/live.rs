//! What only a live run can tell: what the pager saw, and where the time went.

use pagewarden_results::{Latency, Live, Row};

use super::{Grid, scores};
use crate::figures::Figures;
use crate::study::{Study, pooled, pooled_stores};
use crate::text::{clipped, count, count_range, time};

pub(super) fn grid(study: &Study, rows: &[&Row]) -> Option<Grid> {
    study.first().live.as_ref()?;
    let lives: Vec<&Live> = rows.iter().filter_map(|row| row.live.as_ref()).collect();
    let seconds = |seconds: f64| (seconds > 0.0).then(|| time(seconds * 1e9));
    let mut grid = Grid::of_rows(study, rows);
    grid.figures("hits\nseen", &lives, |live| Some(count(live.observed_hits)));
    grid.figures("write-\nbacks", rows, scores::write_backs);
    let overrides = lives.iter().any(|live| live.overrides > 0);
    grid.figures("over-\nrides", &lives, |live| {
        overrides.then(|| count(live.overrides))
    });
    grid.figures("true optimum\n(range)", &lives, |live| {
        live.true_optimum_cost.map(count_range)
    });
    grid.figures("true optimum\n(estimate)", rows, |row| {
        row.estimated_ratio()?;
        row.live.as_ref()?.true_optimum_estimate.map(count)
    });
    let mut unless_zero = |title, pick: fn(&Live) -> u64| {
        let is_used = lives.iter().any(|live| pick(live) > 0);
        grid.figures(title, &lives, |live| is_used.then(|| count(pick(live))));
    };
    unless_zero("presumed\nrequests", |live| live.presumed_requests);
    unless_zero("inherited\npages", |live| live.inherited_pages);
    unless_zero("peak in\nflight", |live| live.peak_in_flight);
    grid.figures("wall\ntime", &lives, |live| seconds(live.wall_seconds));
    grid.figures("time in\nmisses", &lives, |live| seconds(live.miss_seconds));
    grid.figures("optimum's\n(estimate)", &lives, |live| {
        seconds(live.optimum_miss_seconds_estimate?)
    });

    let unseen = |live: &&Live| live.true_optimum_cost.is_some_and(|[low, high]| low < high);
    if lives.iter().any(unseen) {
        let note =
            "The optimum above is that of the faults seen; the range allows for unseen hits.";
        grid.footnotes.push(note.to_owned());
    }
    grid.footnotes.extend(exactness(study));
    if lives.iter().any(|live| live.presumed_requests > 0) {
        let note = "A presumed request had no fault: its page was beside one, or in a small child.";
        grid.footnotes.push(note.to_owned());
    }
    if overrides {
        let note = "An override evicts another page than the victim, so that a thread can go on.";
        grid.footnotes.push(note.to_owned());
    }
    if rows
        .iter()
        .any(|row| row.heavy_cost.is_some() && row.write_backs.is_some())
    {
        grid.footnotes
            .push("Write-backs are not part of the cost.".to_owned());
    }
    grid.footnotes.extend(changes(lives.iter().copied()));
    Some(grid)
}

/// What the main grid of a live run cannot stand without.
pub(super) fn provisos(study: &Study) -> Vec<String> {
    let lives = study.live_rows().map(|(_, live)| live);
    let has_unseen = lives
        .clone()
        .any(|it| it.true_optimum_cost.is_some_and(|[low, high]| low < high));
    let unseen = has_unseen.then(|| {
        "The optimum is that of the faults seen: a lower bound on the true one.".to_owned()
    });
    let inherited = lives.clone().any(|it| it.inherited_pages > 0).then(|| {
        "Forked children's use of the pages that they inherited went unseen; a fixed window sees it."
            .to_owned()
    });
    let mut processes = study
        .programs
        .iter()
        .flatten()
        .filter_map(|it| it.live.as_ref());
    let is_untimed = |it: &Live| it.latency_ns.values().all(|times| times.count == 0);
    let small = (processes.any(|it| it.presumed_requests > 0 && is_untimed(it))).then(|| {
        "Small children took no faults: their pages are counted, but have no latency.".to_owned()
    });
    let may_lag = |(row, live): (&Row, &Live)| live.window == "auto" && !live.exact && !row.fits();
    let lag = study.live_rows().any(may_lag).then(|| {
        "Hits that went unseen can cost a policy misses; --window 32 shows how many.".to_owned()
    });
    let unseen = unseen.into_iter().chain(lag).chain(inherited).chain(small);
    unseen.chain(changes(lives)).collect()
}

fn changes<'a>(lives: impl Iterator<Item = &'a Live>) -> impl Iterator<Item = String> {
    let changes = lives.flat_map(|live| &live.changes).take(12);
    changes.map(|change| format!("Changed: {}", clipped(change, 300)))
}

/// Which policies chose as they would have with every hit in view, by window.
fn exactness(study: &Study) -> Vec<String> {
    let window = |row: &Row| {
        let live = row.live.as_ref().filter(|live| !live.window.is_empty())?;
        Some(clipped(&live.window, 20))
    };
    let note = |(name, _): (String, String)| {
        let mine = |row: &Row| window(row).as_ref() == Some(&name);
        let verdicts = scores::policies_by(study, |row| {
            let exact = row.live.as_ref().filter(|_| mine(row))?.exact;
            Some(if exact { "exact" } else { "approximate" }.to_owned())
        });
        let lives = study.live_rows().filter(|(row, _)| mine(row));
        let widest = match lives.filter_map(|(_, live)| live.widest_window).max() {
            Some(widest) if name == "auto" => format!(" (up to {})", count(widest)),
            _ => String::new(),
        };
        scores::sentence(&format!("Window {name}{widest}"), verdicts)
    };
    scores::policies_by(study, window)
        .into_iter()
        .filter_map(note)
        .collect()
}

/// The times of one kind of fault or store call, over all the policies of a study.
pub(crate) struct Timing {
    pub label: String,
    pub latency: Latency,
    #[cfg_attr(
        not(feature = "html"),
        expect(dead_code, reason = "only the charts ask")
    )]
    pub of_store: bool,
}

/// The kinds of fault and of store call that a study timed.
pub(crate) fn timings(study: &Study) -> Vec<Timing> {
    const KINDS: [(&str, &str); 6] = [
        ("hit", "observed hit"),
        ("first_touch", "first touch"),
        ("zero_miss", "zero page"),
        ("store_miss", "store miss"),
        ("miss", "miss"),
        ("stall", "workload stall"),
    ];
    let lives = study.live_rows().map(|(_, live)| live);
    let mut faults = pooled(lives.clone().map(|live| &live.latency_ns));
    if faults.contains_key("first_touch") || faults.contains_key("store_miss") {
        faults.remove("miss");
    }
    let mut named: Vec<(String, Latency)> = KINDS
        .iter()
        .filter_map(|&(kind, label)| Some((label.to_owned(), faults.remove(kind)?)))
        .collect();
    named.extend(faults.into_iter().take(4));
    let timing = |(label, latency): (String, Latency), of_store| Timing {
        label: clipped(&label, 24),
        latency,
        of_store,
    };
    let mut timings: Vec<Timing> = named.into_iter().map(|kind| timing(kind, false)).collect();

    let stores = pooled_stores(lives);
    let several = stores.len() > 1;
    for store in stores.iter().take(4) {
        let alone = stores
            .iter()
            .filter(|other| other.pages == store.pages)
            .count()
            == 1;
        let name = match (several, alone) {
            (false, _) => "store".to_owned(),
            (true, true) => store.pages.clone(),
            (true, false) => clipped(&store.name, 16),
        };
        // With one store, its misses are the store misses above.
        for call in ["miss", "read", "write"]
            .into_iter()
            .skip(usize::from(!several))
        {
            let latency = store.latency_ns.get(call).cloned();
            timings
                .extend(latency.map(|latency| timing((format!("{name} {call}"), latency), true)));
        }
    }
    timings
}
