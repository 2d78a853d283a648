//! `pagewarden run`: real faults under each policy, scored against the optimum.

use std::path::PathBuf;

use crate::cli::flags::{Scoring, Selection, Weights};
use crate::cli::input::{Input, tell};
use crate::cli::live::blame::Blaming;
use crate::cli::live::{Subject, carry_out, program_file, status};
use crate::cli::words::parsed;
use crate::cli::{outputs, usage};
use crate::{Prefetch, Size, StoreSpec};

/// Hold a workload, a trace or a program to k resident pages, with real faults
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = clap::ArgGroup::new("subject").required(true))]
pub struct Args {
    /// The most resident pages: 256 is pages, 64MiB is bytes, and 10% is a share of a trace's pages
    #[arg(short, value_name = "SIZE", value_parser = parsed::<Size>, allow_hyphen_values = true)]
    k: Size,

    /// A trace to turn into real faults; `-` is standard input
    #[arg(
        long,
        value_name = "TRACE",
        group = "subject",
        help_heading = "What to page"
    )]
    from_trace: Option<PathBuf>,

    #[command(flatten)]
    subject: Subject,

    /// Where victims go: file, file:DIR, file:DIR:direct=1, memory, compressed, valkey://HOST:PORT or, with TLS, valkeys://HOST:PORT
    #[arg(
        long,
        value_name = "STORE",
        default_value = "file",
        help_heading = "Paging"
    )]
    store: String,

    /// Where heavy victims go [default: with the others]
    #[arg(long, value_name = "STORE", help_heading = "Paging")]
    heavy_store: Option<String>,

    #[command(flatten)]
    selection: Selection,

    /// Load likely pages along with each that misses: none, readahead or leap. The last two take
    /// the most pages for a miss, as in readahead:pages=32
    #[arg(
        long,
        value_name = "NAME",
        default_value = "none",
        value_parser = parsed::<Prefetch>,
        help_heading = "Policies"
    )]
    prefetch: Prefetch,

    #[command(flatten)]
    weights: Weights,

    #[command(flatten)]
    scoring: Scoring,

    #[command(flatten)]
    input: Input,

    /// Leave the first N faults out of the misses and the cost; times and write-backs include them
    #[arg(
        long,
        value_name = "N",
        default_value_t = 0,
        conflicts_with = "program",
        help_heading = "Scoring"
    )]
    warmup: usize,

    /// Keep the captured trace; those of further policies or processes go beside it
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    trace_out: Option<PathBuf>,

    #[command(flatten)]
    blaming: Blaming,

    #[command(flatten)]
    outputs: outputs::Args,
}

const EXAMPLES: &str = "Examples:
  pagewarden run -k 64 --workload sort
  pagewarden run -k 64 --workload scan --prefetch readahead:pages=32
  pagewarden run -k 10% --from-trace cpp.trace.gz --policy lru,arc
  pagewarden run -k 64MiB --policy marking --html job.html -- python3 job.py
  pagewarden run -k 256MiB --scope tree --blame make.folded -- make -j2";

pub fn main(args: Args) -> anyhow::Result<u8> {
    carry_out(args.subject.is_program(), || {
        if args.trace_out.as_deref().is_some_and(outputs::is_stdout) {
            return Err(usage(
                "--trace-out needs a file; `record -o -` writes a trace to standard output",
            ));
        }
        let mut others =
            Vec::from_iter(args.trace_out.as_deref().map(|path| ("--trace-out", path)));
        others.extend(args.blaming.output());
        let input = (args.from_trace.clone()).or(program_file(&args.subject.program));
        let mut outputs = args
            .outputs
            .open_beside(&args.weights.inputs_beside(input.as_slice()), &others)?;
        if args.subject.is_program() {
            outputs = outputs.for_program()?;
        }
        let folded = args.blaming.open(&args.subject.program)?;
        let policies = args.selection.value()?;
        let light = store("--store", &args.store)?;
        let heavy = args
            .heavy_store
            .as_ref()
            .map(|it| store("--heavy-store", it));
        let (heavy, weights) = (heavy.transpose()?, args.weights.value()?);
        let scoring = args.scoring.value().warmup(args.warmup);
        let trace = args.from_trace.as_ref().map(|path| args.input.file(path));
        let mut experiment = (args.subject.paging(args.subject.experiment(trace)))
            .policies(policies)
            .prefetch(args.prefetch)
            .weights(weights)
            .scoring(scoring.map(outputs.wants_map()))
            .blame(args.blaming.is_wanted())
            .store(light)
            .heavy_store(heavy);
        if let Some(path) = &args.trace_out {
            experiment = experiment.trace_out(path);
        }
        let has_time_budget = args.scoring.time_budget.is_some();
        let outcome = experiment.run(
            args.k,
            &args.subject.monitor().with_time_budget(has_time_budget),
        )?;
        let (status, failure) = (status(&outcome), outcome.results.failure.clone());
        let saved = folded.write(&outcome.results);
        let written = outputs
            .write_own(outcome.results)
            .and(saved.map_err(Into::into));
        failure.inspect(|cause| tell(&format!("error: {cause}")));
        written.map(|()| status)
    })
}

/// Not done by clap, whose error would repeat a password.
fn store(flag: &str, text: &str) -> anyhow::Result<StoreSpec> {
    text.parse()
        .map_err(|cause| usage(format!("{flag}: {cause}")))
}
