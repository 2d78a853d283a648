//! The files that results can be saved as.

use std::io::{self, Write};

use crate::{Results, csv, hlog, html, write_json};

/// A kind of output file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Everything, in a form that `report` reads back.
    Json,
    /// A line per row.
    Csv,
    /// One page with charts that needs no network.
    Html,
    /// The latency histograms in HdrHistogram's log format.
    Hlog,
}

impl Results {
    /// Writes the results in a format, with the credentials of any URL hidden.
    pub fn write(&self, format: Format, out: &mut dyn Write) -> io::Result<()> {
        let results = self.without_secrets();
        match format {
            Format::Json => write_json(&results, out),
            Format::Csv => csv::write(&results, out),
            Format::Html => html::write(&results, out),
            Format::Hlog => hlog::write(&results, out),
        }
    }
}
