//! The forms that results can be written in.

use std::io::{self, Write};

use pagewarden_results::{Results, without_secrets, write_json};

use crate::{Detail, csv, hlog, table};

/// A form of report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReportFormat {
    /// The finding and its tables, for people. A live run and a sizing get only the main table.
    Text,
    /// Everything, in a form that can be read back.
    Json,
    /// A line per row.
    Csv,
    /// One page with charts that needs no network. It takes the feature `html`.
    #[cfg(feature = "html")]
    Html,
    /// The latency histograms in HdrHistogram's log format.
    Hlog,
    /// As `Text`, with every table and proviso.
    DetailedText,
}

/// Writes results in a format, with the credentials of any URL hidden.
pub fn write_report(
    results: &Results,
    format: ReportFormat,
    mut out: impl Write,
) -> io::Result<()> {
    let safe = || without_secrets(results);
    match format {
        ReportFormat::Text => out.write_all(table(results, Detail::Main, false).as_bytes()),
        ReportFormat::DetailedText => out.write_all(table(results, Detail::All, false).as_bytes()),
        ReportFormat::Json => write_json(&safe(), &mut out),
        ReportFormat::Csv => csv::write(&safe(), &mut out),
        #[cfg(feature = "html")]
        ReportFormat::Html => crate::html::write(&crate::study::for_people(results), &mut out),
        ReportFormat::Hlog => hlog::write(&safe(), &mut out),
    }
}
