//! The flags that say how to read a trace.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use pagewarden_text::printable;

use crate::cli::words::with_flags;
use crate::{Format, Message, TraceFile};

#[derive(clap::Args)]
pub struct Input {
    /// The trace's format, in place of detection: pwt, text, csv, address, lackey, arc, msr, spc,
    /// blkparse, vscsi, oracle-general, lcs, npy, u32 or u64
    #[arg(long, value_name = "FORMAT", help_heading = "Reading traces")]
    pub format: Option<Format>,

    /// A table's page column, by name or counted from 1
    #[arg(long, value_name = "NAME|N", help_heading = "Reading traces")]
    pub column: Option<String>,

    /// A table's cost column, by name or counted from 1; `none` ignores it
    #[arg(long, value_name = "NAME|N", help_heading = "Reading traces")]
    pub cost_column: Option<String>,

    /// A table's column of devices or processes, each with pages of its own; join several by commas
    #[arg(long, value_name = "NAME|N|none", help_heading = "Reading traces")]
    pub unit_column: Option<String>,

    /// A table's column of lengths; add `:bytes` if they count bytes beside offsets in sectors
    #[arg(long, value_name = "NAME|N|none", help_heading = "Reading traces")]
    pub length_column: Option<String>,

    /// A table's column of repeat counts
    #[arg(long, value_name = "NAME|N|none", help_heading = "Reading traces")]
    pub count_column: Option<String>,

    /// A table's offsets and lengths count sectors of this size
    #[arg(long, value_name = "BYTES", value_parser = page_size, help_heading = "Reading traces")]
    pub sector_size: Option<u64>,

    /// Take every page of a text or CSV file as a name, even among numbers
    #[arg(long, help_heading = "Reading traces")]
    pub names: bool,

    /// The size of a page, for traces of byte addresses [default: 4096]
    #[arg(long, value_name = "BYTES", value_parser = page_size, help_heading = "Reading traces")]
    pub page_size: Option<u64>,
}

impl Input {
    /// The trace at `path`, which is about to be read.
    pub fn file(&self, path: &Path) -> TraceFile {
        if path == Path::new("-") && io::stdin().is_terminal() {
            tell("type the pages, then press Ctrl-D on a line of its own");
        }
        TraceFile::from(path)
            .format(self.format)
            .column(self.column.as_deref())
            .cost_column(self.cost_column.as_deref())
            .unit_column(self.unit_column.as_deref())
            .length_column(self.length_column.as_deref())
            .count_column(self.count_column.as_deref())
            .sector_size(self.sector_size)
            .names(self.names)
            .page_size(self.page_size)
    }
}

/// Shows a warning about a trace.
pub fn warn(source: &str, warning: &Message) {
    tell(&format!("warning: {source}: {}", with_flags(warning)));
}

/// What messages call the trace at `path`.
pub fn name_of(path: &Path) -> String {
    match path.to_string_lossy().as_ref() {
        "-" => "standard input".to_owned(),
        name => printable(name),
    }
}

/// A line on standard error, with any indented lines below it. The work goes on if nobody reads.
pub fn tell(text: &str) {
    let lines: Vec<_> = text.split("\n  ").map(printable).collect();
    let _ = writeln!(io::stderr(), "{}", lines.join("\n  "));
}

fn page_size(text: &str) -> Result<u64, String> {
    let digits = text.trim_end_matches(|c: char| !c.is_ascii_digit());
    let unit: Option<u64> = match text[digits.len()..].trim().to_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kb" | "kib" => Some(1 << 10),
        "m" | "mb" | "mib" => Some(1 << 20),
        "g" | "gb" | "gib" => Some(1 << 30),
        _ => None,
    };
    unit.and_then(|unit| unit.checked_mul(digits.parse().ok()?))
        .filter(|&bytes| bytes > 0)
        .ok_or_else(|| "give a number of bytes from 1 up, such as 4096, 16K or 2MiB".to_owned())
}
