//! Results as CSV, a line per row, safe to open in a spreadsheet.

use std::io::{self, Write};

use pagewarden_results::{Latency, Live, Results, Row, printable};

/// The kinds of fault that get columns.
const KINDS: [&str; 6] = [
    "miss",
    "hit",
    "first_touch",
    "zero_miss",
    "store_miss",
    "stall",
];

/// A line's cells, each under the name of its column.
#[derive(Default)]
struct Line(Vec<(String, String)>);

impl Line {
    fn figure(&mut self, name: &str, value: Option<impl ToString>) {
        let cell = value.map(|value| value.to_string());
        self.0.push((name.to_owned(), cell.unwrap_or_default()));
    }

    fn range(&mut self, name: &str, range: Option<[impl ToString + Copy; 2]>) {
        self.figure(&format!("{name}_low"), range.map(|range| range[0]));
        self.figure(&format!("{name}_high"), range.map(|range| range[1]));
    }

    fn text(&mut self, name: &str, text: Option<&str>) {
        self.figure(name, text.filter(|text| !text.is_empty()).map(cell));
    }

    fn latency(&mut self, kind: &str, times: Option<&Latency>) {
        self.figure(&format!("{kind}_count"), times.map(|times| times.count));
        let times = times.filter(|times| times.count > 0);
        let values = times.map(|times| [times.p50, times.p90, times.p99, times.p999, times.max]);
        for (at, name) in ["p50", "p90", "p99", "p999", "max"].into_iter().enumerate() {
            self.figure(
                &format!("{kind}_{name}_ns"),
                values.map(|values| values[at]),
            );
        }
    }

    /// The order of the columns is part of the public interface: add new ones at the end.
    fn of(row: &Row, failure: Option<&str>) -> Self {
        let mut line = Self::default();
        line.text("source", Some(&row.source));
        line.figure("k", Some(row.k));
        line.text("policy", Some(&row.policy));
        line.figure("seed", Some(row.seed));
        line.figure("trials", Some(row.trials));
        line.figure("requests", Some(row.requests));
        line.figure("distinct_pages", Some(row.distinct_pages));
        line.figure("misses", Some(row.misses));
        line.figure("cold_misses", Some(row.cold_misses));
        line.figure("cost", Some(row.cost));
        line.range("cost_ci95", row.cost_ci95);
        line.figure("optimum_misses", row.optimum.misses);
        line.figure("optimum_cost", row.optimum.cost);
        line.figure("ratio", row.ratio);
        line.range("optimum_cost_bound", row.optimum.cost_bounds);
        line.figure("heavy_cost", row.heavy_cost);
        line.figure("warmup", Some(row.warmup));
        line.figure("write_backs", row.write_backs);
        line.figure(
            "write_backs_lower_bound",
            row.write_backs.map(|_| row.write_backs_lower_bound),
        );
        line.figure(
            "proven_ratio",
            row.guarantee.as_ref().map(|proven| proven.ratio),
        );
        let expected = row.expected.as_ref();
        line.figure("expected_cost", expected.map(|expected| expected.cost));
        line.figure(
            "expected_std_dev",
            expected.map(|expected| expected.std_dev),
        );
        let tail = expected.and_then(|expected| expected.tail.as_ref());
        line.figure("tail_cost", tail.map(|tail| tail.cost));
        line.figure("tail_chance", tail.map(|tail| tail.chance));
        line.figure("tail_exact", tail.map(|tail| tail.exact));
        line.text("failure", failure);
        line.live(row.live.as_ref());
        line.figure("estimate", Some(row.estimate));
        line.range("misses_range", row.misses_range);
        line.figure("incomplete", Some(row.incomplete));
        line.figure("sample", row.sample);
        line.figure("k_bytes", row.k_bytes);
        line.figure("footprint", row.footprint);
        line.figure("paged_bytes", row.coverage.map(|it| it.paged_bytes));
        line.figure("whole_bytes", row.coverage.map(|it| it.peak_rss_bytes));
        let prefetch = row.prefetch.as_ref();
        line.text("prefetch", prefetch.map(|it| it.name.as_str()));
        line.figure("loads", prefetch.map(|it| it.loads));
        line.figure("prefetches_used", prefetch.map(|it| it.used));
        let live = row.live.as_ref();
        let estimate = live.and_then(|live| live.true_optimum_estimate);
        line.figure("true_optimum_estimate", estimate);
        let ratio = estimate.filter(|&it| it > 0).map(|it| row.cost / it as f64);
        line.figure("true_ratio_estimate", ratio);
        line.figure("presumed_requests", live.map(|it| it.presumed_requests));
        line.figure("inherited_pages", live.map(|it| it.inherited_pages));
        line.figure("peak_in_flight", live.map(|it| it.peak_in_flight));
        line.figure("miss_ratio", row.miss_ratio);
        line.text("size", Some(&row.sizes_given.join(" ")));
        line
    }

    fn live(&mut self, live: Option<&Live>) {
        self.figure("pid", live.and_then(|live| live.pid));
        self.figure("peak_resident", live.map(|live| live.peak_resident));
        self.figure("peak_rss_bytes", live.and_then(|live| live.peak_rss_bytes));
        self.figure("observed_hits", live.map(|live| live.observed_hits));
        self.figure("overrides", live.map(|live| live.overrides));
        self.figure("wall_seconds", live.map(|live| live.wall_seconds));
        self.range(
            "true_optimum_cost",
            live.and_then(|live| live.true_optimum_cost),
        );
        let windowed = live.filter(|live| !live.window.is_empty());
        self.text("window", windowed.map(|live| live.window.as_str()));
        self.figure("exact", windowed.map(|live| live.exact));
        self.figure("miss_seconds", windowed.map(|live| live.miss_seconds));
        let estimate = live.and_then(|live| live.optimum_miss_seconds_estimate);
        self.figure("optimum_miss_seconds_estimate", estimate);
        for (at, name) in ["store", "heavy_store"].into_iter().enumerate() {
            let store = live.and_then(|live| live.stores.get(at));
            self.text(name, store.map(|store| store.name.as_str()));
        }
        for kind in KINDS {
            self.latency(kind, live.and_then(|live| live.latency_ns.get(kind)));
        }
    }
}

/// A quoted cell that no spreadsheet takes for a formula. The quotes are always there, since a
/// spreadsheet may split at semicolons as well.
pub fn cell(text: &str) -> String {
    let text = printable(text);
    let signs = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    // A lone dash, the name of standard input, is text to every spreadsheet.
    let guard = if text != "-" && text.trim_start().starts_with(signs) {
        "'"
    } else {
        ""
    };
    format!("\"{guard}{}\"", text.replace('"', "\"\""))
}

pub(crate) fn write(results: &Results, out: &mut dyn Write) -> io::Result<()> {
    let (names, _): (Vec<String>, Vec<String>) =
        Line::of(&Row::default(), None).0.into_iter().unzip();
    writeln!(out, "{}", names.join(","))?;
    for row in &results.results {
        let line = Line::of(row, results.failure.as_deref());
        let cells: Vec<String> = line.0.into_iter().map(|(_, cell)| cell).collect();
        writeln!(out, "{}", cells.join(","))?;
    }
    Ok(())
}
