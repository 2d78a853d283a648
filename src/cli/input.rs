//! The flags that say how to read a trace.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use pagewarden_trace::{Format, Options, Progress, Reading, Trace, printable};

/// A read that ends sooner shows no progress bar.
const PATIENCE: Duration = Duration::from_millis(400);

#[derive(clap::Args, Clone, Debug, Default)]
pub struct Input {
    /// The trace's format, in place of detection: pwt, text, csv, address, lackey, arc, msr, spc,
    /// vscsi or oracle-general
    #[arg(long, value_name = "FORMAT", help_heading = "Reading traces")]
    pub format: Option<Format>,

    /// A table's page column, by name or counted from 1
    #[arg(long, value_name = "NAME|N", help_heading = "Reading traces")]
    pub column: Option<String>,

    /// A table's cost column, by name or counted from 1; `none` ignores it
    #[arg(long, value_name = "NAME|N", help_heading = "Reading traces")]
    pub cost_column: Option<String>,

    /// Take every page of a text or CSV file as a name, even among numbers
    #[arg(long, help_heading = "Reading traces")]
    pub names: bool,

    /// Keep a capture's threads and times, which only `convert` needs
    #[arg(skip)]
    pub times: bool,

    /// The size of a page, for traces of byte addresses [default: 4096]
    #[arg(long, value_name = "BYTES", value_parser = page_size, help_heading = "Reading traces")]
    pub page_size: Option<u64>,
}

impl Input {
    /// Reads the trace at `path` (`-` is standard input), and says on standard error how.
    pub fn load(&self, path: &Path) -> anyhow::Result<Trace> {
        let reading = self.read(path)?;
        for warning in &reading.warnings {
            warn(path, warning);
        }
        Ok(reading.trace)
    }

    /// As [`load`](Self::load), but leaves the warnings for the caller to show.
    pub fn read(&self, path: &Path) -> anyhow::Result<Reading> {
        let name = name_of(path);
        if path == Path::new("-") && io::stdin().is_terminal() {
            tell("type the pages, then press Ctrl-D on a line of its own");
        }
        let (started, bar) = (Instant::now(), std::cell::OnceCell::new());
        let progress = |Progress { done, total }| {
            if started.elapsed() > PATIENCE {
                bar.get_or_init(|| progress_bar(&name, total))
                    .set_position(done);
            }
        };
        let options = Options {
            format: self.format,
            column: self.column.as_deref(),
            cost_column: self.cost_column.as_deref(),
            page_size: self.page_size,
            names: self.names,
            times: self.times,
            progress: Some(&progress),
        };
        let reading = pagewarden_trace::read(path, &options);
        bar.get().inspect(|bar| bar.finish_and_clear());
        let reading = reading?;
        tell(&format!("{name}: read as {}", reading.choice()));

        Ok(reading)
    }
}

/// Shows a warning about the trace at `path`.
pub fn warn(path: &Path, warning: &str) {
    tell(&format!("warning: {}: {warning}", name_of(path)));
}

/// What messages call the trace at `path`.
pub fn name_of(path: &Path) -> String {
    match path.to_string_lossy().as_ref() {
        "-" => "standard input".to_owned(),
        name => printable(name),
    }
}

/// A line on standard error. The work goes on if nobody is reading it.
pub fn tell(line: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(line));
}

fn progress_bar(name: &str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "reading {wide_msg} {percent}%"),
        None => (ProgressBar::no_length(), "reading {wide_msg} {bytes}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are fixed");
    bar.with_style(style).with_message(name.to_owned())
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
