//! `pagewarden compare`: replay traces under several policies and sizes, beside the optimum.

use std::io;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use pagewarden_trace::{Output, printable};

use crate::cli::flags::{Scoring, Selection, Weights};
use crate::cli::input::Input;
use crate::cli::monitor::Monitor;
use crate::cli::outputs;
use crate::cli::words::parsed;
use crate::{Comparison, Prefetch, Results, Shard, Sizes};

const EXAMPLES: &str = "Examples:
  echo 7 0 1 2 0 3 0 4 2 3 | pagewarden compare - -k 3
  pagewarden compare job.pwt -k 64..4096 --policy lru,arc,sieve --html job.html
  pagewarden compare disk.csv.zst -k 10% --heavy 25% --policy greedy-dual,randcache
  pagewarden compare job.pwt -k 50% --policy lru --prefetch readahead:pages=32
  pagewarden compare big.bin -k 1%..100%+1% --policy lru --no-optimum --csv curve.csv";

/// Replay traces under several policies and sizes, beside the exact optimum
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Trace files, plain or compressed; `-` is standard input
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,

    /// Sizes: pages (256), bytes (64MiB), a share of the distinct pages (10%), a range that
    /// doubles (64..4096) or steps (100..1000+100). Without it, a capture of `run` is replayed
    /// as it ran
    #[arg(short, value_name = "SIZE,...", value_delimiter = ',', value_parser = parsed::<Sizes>)]
    k: Vec<Sizes>,

    /// Serve the first N requests without counting them
    #[arg(long, value_name = "N", default_value_t = 0)]
    warmup: usize,

    /// Do only part I of N of the sweep; `pagewarden report` merges the parts
    #[arg(long, value_name = "I/N", value_parser = parsed::<Shard>)]
    shard: Option<Shard>,

    /// How many cores to use [default: all]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,

    #[command(flatten)]
    selection: Selection,

    /// Load likely pages along with each that misses: none, readahead or leap. The last two take
    /// the most pages for a miss, as in readahead:pages=32 [default: none; without -k, the run's]
    #[arg(long, value_name = "NAME", value_parser = parsed::<Prefetch>, help_heading = "Policies")]
    prefetch: Option<Prefetch>,

    #[command(flatten)]
    weights: Weights,
    #[command(flatten)]
    scoring: Scoring,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    outputs: outputs::Args,

    /// Save each request's hit or miss as CSV, compressed if the name ends in .gz, .zst or .xz
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    outcomes: Option<PathBuf>,
}

pub fn main(args: Args) -> anyhow::Result<u8> {
    let (weights, policies) = (args.weights.value()?, args.selection.value()?);
    let others: Vec<_> = args
        .outcomes
        .iter()
        .map(|path| ("--outcomes", &**path))
        .collect();
    let outputs = args
        .outputs
        .open_beside(&args.weights.inputs_beside(&args.traces), &others)?;
    let outcomes = args.outcomes.as_ref().map(Output::create).transpose()?;
    let scoring = args.scoring.value().warmup(args.warmup);
    let files = args.traces.iter().map(|path| args.input.file(path));
    let comparison = files
        .fold(Comparison::new(), Comparison::file)
        .k(args.k)
        .policies(policies)
        .prefetch(args.prefetch)
        .weights(weights)
        .scoring(scoring.map(outputs.wants_map()))
        .shard(args.shard)
        .threads(args.threads);
    let monitor = Monitor::default().with_time_budget(args.scoring.time_budget.is_some());
    let mut results = match outcomes {
        Some(file) => run_with_outcomes(&comparison, &monitor, file)?,
        None => comparison.run(&monitor)?,
    };
    results
        .notes
        .extend(crate::cli::siblings::notes(&args.traces));
    let failure = results.failure.clone();
    outputs.write_own(results)?;
    match failure {
        Some(failure) => anyhow::bail!("{}; the warnings say why", printable(&failure)),
        None => Ok(0),
    }
}

/// The file appears only if the comparison ends well.
fn run_with_outcomes(
    comparison: &Comparison,
    monitor: &Monitor,
    file: Output,
) -> anyhow::Result<Results> {
    let mut results = None;
    let saved = file.fill(
        |out| match results.insert(comparison.run_with_outcomes(monitor, out)) {
            Ok(_) => Ok(()),
            Err(_) => Err(io::ErrorKind::Other.into()),
        },
    );
    let results = results.transpose()?;
    saved?;
    Ok(results.expect("a file that was saved was filled"))
}
