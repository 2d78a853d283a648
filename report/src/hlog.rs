//! Latencies in HdrHistogram's interval log format: one tagged interval per histogram.

use std::io::{self, Write};

use pagewarden_results::{Latency, Results, Row, printable};

const HEADER: &str = "#[Histogram log format version 1.3]
#[Values are nanoseconds; Interval_Max is in milliseconds]
#[StartTime: 0.000 (seconds since epoch)]
#[BaseTime: 0.000 (seconds since epoch)]";
const LEGEND: &str =
    r#""StartTimestamp","Interval_Length","Interval_Max","Interval_Compressed_Histogram""#;

/// Every histogram of a row, by the last part of its tag.
fn histograms(row: &Row) -> impl Iterator<Item = (String, &Latency, &str)> {
    let faults = row.live.iter().flat_map(|live| &live.latency_ns);
    let stores = row.live.iter().flat_map(|live| &live.stores);
    let calls = stores.flat_map(|store| {
        let name = |call| format!("store_{}_{call}", store.pages);
        store
            .latency_ns
            .iter()
            .map(move |(call, latency)| (name(call), latency))
    });
    let all = faults
        .map(|(kind, latency)| (kind.clone(), latency))
        .chain(calls);
    all.filter(|(_, latency)| latency.times().is_some())
        .filter_map(|(kind, latency)| Some((kind, latency, latency.histogram.as_deref()?)))
}

/// A tag may hold no comma or white space, and some readers take only ASCII.
fn tag_part(name: &str) -> String {
    let safe = |c: char| {
        if c.is_ascii_alphanumeric() || c == '-' {
            c
        } else {
            '_'
        }
    };
    name.chars().take(64).map(safe).collect()
}

/// Whether a histogram log would hold anything.
pub fn has_histograms(results: &Results) -> bool {
    let mut rows = results.results.iter();
    rows.any(|row| histograms(row).next().is_some())
}

pub(crate) fn write(results: &Results, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "{HEADER}")?;
    if let Some(failure) = &results.failure {
        writeln!(out, "#[INCOMPLETE: {}]", printable(failure))?;
    }
    let live_rows = || {
        let numbered = (1..).zip(&results.results);
        numbered.filter_map(|(number, row)| Some((number, row, row.live.as_ref()?)))
    };
    // HdrHistogram_c takes a comment among the intervals for a damaged one.
    for (number, row, live) in live_rows() {
        let pid = live.pid.map_or(String::new(), |pid| format!(", pid {pid}"));
        let (policy, source) = (printable(&row.policy), printable(&row.source));
        writeln!(
            out,
            "#[Row {number}: {policy} at k = {} on {source}{pid}]",
            row.k
        )?;
    }
    writeln!(out, "{LEGEND}")?;
    // The runs are laid end to end, since readers expect the intervals in order of time.
    let mut start = 0.0;
    for (number, row, live) in live_rows() {
        for (kind, latency, encoded) in histograms(row) {
            let tag = format!("{number}.{}.{}", tag_part(&row.policy), tag_part(&kind));
            let (length, max) = (live.wall_seconds, latency.max as f64 / 1e6);
            writeln!(out, "Tag={tag},{start:.3},{length:.3},{max:.3},{encoded}")?;
        }
        start += live.wall_seconds;
    }
    Ok(())
}
