//! `pagewarden convert`.

use std::path::PathBuf;

use anyhow::Context;
use pagewarden_trace::{Format, Output, Trace, save};

use crate::cli::flags::Weights;
use crate::cli::input::{Input, name_of, tell, warn};
use crate::cli::monitor::Monitor;
use crate::cli::usage;

const WRITABLE: &str = "pwt, text, csv or oracle-general";

/// Write a trace in another format
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pagewarden convert job.pwt job.oracleGeneral.zst
  pagewarden convert gcc.trace.gz - --to csv")]
pub struct Args {
    /// The trace to read; `-` is standard input
    #[arg(value_name = "IN")]
    from: PathBuf,

    /// The file to write; `-` is standard output. An ending of .gz, .zst or .xz compresses it
    #[arg(value_name = "OUT")]
    out: PathBuf,

    /// The format to write: pwt, text, csv or oracle-general [default: by the ending of OUT, or
    /// text for `-`]
    #[arg(long, value_name = "FORMAT")]
    to: Option<Format>,

    #[command(flatten)]
    input: Input,

    #[command(flatten)]
    weights: Weights,
}

pub fn main(args: Args) -> anyhow::Result<u8> {
    let to_stdout = (args.out.as_os_str() == "-").then_some(Format::Text);
    let format = match args.to.or(Format::of_path(&args.out)).or(to_stdout) {
        Some(format) if format.is_writable() => format,
        Some(format) => {
            return Err(usage(format!(
                "`{format}` can be read but not written\n  pass --to {WRITABLE}"
            )));
        }
        None => {
            return Err(usage(format!(
                "the name of the output does not tell its format\n  \
                 pass --to {WRITABLE}, or end the name in .pwt, .txt, .csv or .oracleGeneral"
            )));
        }
    };
    let weights = args.weights.value()?;
    let output = Output::create(&args.out)?;
    let is_binary = matches!(format, Format::Pwt | Format::OracleGeneral);
    if is_binary && output.is_terminal() {
        return Err(usage(format!(
            "`{format}` is binary, and the output is a terminal\n  name a file, or use a pipe"
        )));
    }
    let times = matches!(format, Format::Pwt | Format::Csv);
    let (file, source) = (
        args.input.file(&args.from).times(times),
        name_of(&args.from),
    );
    let mut trace = file.read(&Monitor::default().showing_warnings())?.trace;
    if let Some(warning) = weights.apply(&mut trace).with_context(|| source.clone())? {
        warn(&source, &warning.message());
    }
    save(&trace, format, output)?;
    let lost = losses(&trace, format);
    if !lost.is_empty() {
        tell(&format!(
            "note: `{format}` has no place for {}",
            lost.join(", ")
        ));
    }
    if let Some(one_in) = trace.circumstances.one_in.filter(|_| format != Format::Pwt) {
        tell(&format!(
            "warning: {source}: it is a sample of one page in {one_in}, which `{format}` cannot say; divide each size by {one_in}, and multiply each count by it"
        ));
    }
    let (requests, pages) = (trace.requests.len(), trace.catalog.len());
    tell(&format!(
        "wrote `{format}`: requests {requests}, distinct pages {pages}"
    ));
    Ok(0)
}

/// What the trace has and the format cannot hold.
fn losses(trace: &Trace, format: Format) -> Vec<&'static str> {
    let run = &trace.circumstances;
    let bare = matches!(format, Format::Text | Format::OracleGeneral);
    let parts = [
        (bare && trace.catalog.is_weighted(), "the weights"),
        (
            bare && trace.writes.is_some(),
            "the marks of reads and writes",
        ),
        (
            format == Format::OracleGeneral && trace.has_names(),
            "the page names",
        ),
        (
            format != Format::Pwt && trace.capture.is_some(),
            "the run's settings",
        ),
        (
            format != Format::Pwt && trace.is_of_program(),
            "the addresses, which a prefetcher needs",
        ),
        (format != Format::Pwt && !run.frees.is_empty(), "the frees"),
        (
            format != Format::Pwt && run.start_up > 0,
            "the end of start-up",
        ),
    ];
    let lost = parts.into_iter().filter(|&(lost, _)| lost);
    lost.map(|(_, what)| what).collect()
}
