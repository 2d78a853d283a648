//! `pagewarden record`: captures a trace without evicting.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::PathBuf;

use pagewarden_results::{printable, program_of};

use crate::cli::flags::Weights;
use crate::cli::input::tell;
use crate::cli::live::watching::Watching;
use crate::cli::live::{HIGH_FAULT_RATE, Subject, carry_out, program_file, status};
use crate::cli::words::with_flags;
use crate::cli::{outputs, usage};
use crate::{Outcome, Policies, SavedTrace};

/// So many traces are listed one by one, and beyond that, so many programs.
const FEW: usize = 4;
const MOST_LISTED: usize = 12;

/// Capture the trace of a workload or program, evicting nothing, for `compare`
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = clap::ArgGroup::new("subject").required(true))]
pub struct Args {
    /// The trace to write; those of a program's further processes go beside it
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    /// The workload's seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    #[command(flatten)]
    subject: Subject,

    #[command(flatten)]
    watching: Watching,

    #[command(flatten)]
    weights: Weights,
}

const EXAMPLES: &str = "Examples:
  pagewarden record -o job.pwt -- sort big.txt
  pagewarden record -o job.pwt --sample auto -- python3 job.py
  pagewarden record -o redis.pwt --pid 4242 --for 30s
  pagewarden record -o btree.pwt --workload btree --window 1";

pub fn main(args: Args) -> anyhow::Result<u8> {
    let subject = &args.subject;
    carry_out(subject.is_program(), || {
        if subject.is_program() && outputs::is_stdout(&args.output) {
            return Err(usage("-o: standard output is the program's; give a file"));
        }
        let experiment = (subject.paging(args.watching.experiment(|| subject.experiment(None))))
            .policies(Policies::new().seed(args.seed))
            .weights(args.weights.value()?);
        let inputs = (args.weights).inputs_beside(program_file(&subject.program).as_slice());
        outputs::refuse_clashes(&inputs, &[("-o", &args.output)])?;
        let outcome = experiment.record(
            &args.output,
            &subject.monitor().sampling(args.watching.samples()),
        )?;
        describe(&outcome, subject.is_program());
        Ok(status(&outcome))
    })
}

fn describe(
    Outcome {
        results, traces, ..
    }: &Outcome,
    is_program: bool,
) {
    let counts = |traces: &[&SavedTrace]| {
        let faults: u64 = traces.iter().map(|it| it.faults).sum();
        let pages: u64 = traces.iter().map(|it| it.distinct_pages).sum();
        format!("{faults} faults on {pages} pages")
    };
    if let [first, _, ..] = &traces[..] {
        tell(&format!(
            "{} traces, {} and those beside it: {} in all; `--scope tree` makes them one",
            traces.len(),
            first.path.display(),
            counts(&Vec::from_iter(traces)),
        ));
    }
    let mut programs = BTreeMap::<&str, Vec<&SavedTrace>>::new();
    for trace in traces {
        programs
            .entry(program_of(&trace.source))
            .or_default()
            .push(trace);
    }
    let mut programs = Vec::from_iter(programs);
    programs.sort_by_key(|(_, traces)| Reverse(traces.iter().map(|it| it.faults).sum::<u64>()));
    for (program, own) in programs.iter().take(MOST_LISTED) {
        if own.len() > 1 && traces.len() > FEW {
            let (program, example) = (printable(program), own[0].path.display());
            tell(&format!(
                "{program}: {} in {} traces, such as {example}",
                counts(own),
                own.len()
            ));
            continue;
        }
        for &trace in own {
            let sample = (trace.sample).map(|n| format!(" of a sample that ended at one in {n}"));
            let (path, source) = (trace.path.display(), &trace.source);
            tell(&format!(
                "{path}: {}{}, from {source}",
                counts(&[trace]),
                sample.unwrap_or_default()
            ));
        }
    }
    if let Some(more @ 1..) = programs.len().checked_sub(MOST_LISTED) {
        tell(&format!("and the traces of {more} more programs"));
    }
    for note in &results.notes {
        tell(&format!("note: {}", with_flags(&note.message())));
    }
    if is_program && traces.iter().any(was_slow) {
        tell(
            "note: faults took much of the time; `--sample auto` is far faster, and gives estimates",
        );
    }
    for warning in &results.warnings {
        tell(&format!("warning: {}", with_flags(&warning.message())));
    }
    if let Some(cause) = &results.failure {
        tell(&format!("error: the trace is incomplete: {cause}"));
    }
}

fn was_slow(trace: &SavedTrace) -> bool {
    let seconds = trace.wall.as_secs_f64();
    trace.sample.is_none() && seconds >= 1.0 && trace.faults as f64 / seconds > HIGH_FAULT_RATE
}
