//! `pagewarden record`: captures a trace without evicting.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use pagewarden_pager::Stats;
use pagewarden_trace::{Window, printable};

use super::input::tell;
use super::live::traces::TraceFiles;
use super::live::workload::Job;
use super::live::{StoreSpecs, Subject, interrupt, program};
use super::weights::{USUAL_HEAVY_COST, Weights};
use super::{outputs, usage};

/// Of a program's traces, only this many are listed one by one.
const MOST_LISTED: usize = 20;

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
    weights: Weights,
}

const EXAMPLES: &str = "Examples:
  pagewarden record -o job.pwt -- sort big.txt
  pagewarden record -o btree.pwt --workload btree --window 1";

fn line(source: &str, stats: &Stats, path: &Path) -> String {
    let (faults, pages) = (stats.requests(), stats.distinct_pages);
    format!(
        "{}: {faults} faults on {pages} pages, from {}",
        path.display(),
        printable(source)
    )
}

fn tell_incomplete(cause: &dyn std::fmt::Display) {
    tell(&format!("error: the trace is incomplete: {cause}"));
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let subject = &args.subject;
    subject.carry_out(|| {
        if matches!(subject.window, Some(Window::Auto | Window::Off)) {
            return Err(usage("--window: with nothing evicted, only a number of pages shows any hit; try 64"));
        }
        if subject.is_program() && outputs::is_stdout(&args.output) {
            return Err(usage("-o: standard output is the program's; give a file"));
        }
        let cost = args.weights.fixed_cost()?.unwrap_or(USUAL_HEAVY_COST);
        let heavy = args.weights.rule()?.map(|rule| rule.by_number()).transpose()?;
        let window = Window::Pages(if subject.is_program() { 64 } else { 8 });
        let settings = subject.settings(args.seed, window, heavy.map(|rule| (rule.into(), cost)));
        let job = subject.workload.as_deref().map(|spec| Job::builtin(spec, args.seed)).transpose()?;
        outputs::refuse_clashes(&args.weights.inputs_beside(&[]), &[("-o", &args.output)])?;
let mut traces = TraceFiles::open(&args.output)?;
        let (stores, folder) = (StoreSpecs::parse("memory", None)?.open()?, TraceFiles::spool_folder(Some(&traces)));

        if let Some(job) = job {
            let trial = job.run(settings, stores, &folder)?;
            traces.save("", &trial.trace)?;
            tell(&line(&job.source, &trial.stats, &args.output));
            return Ok(trial.failure.map_or(0, |cause| { tell_incomplete(&cause); interrupt::status() }));
        }
        let outcome = program::run(&subject.program, settings, stores, &folder)?;
        let processes = &outcome.processes;
        for (at, (process, tag)) in processes.iter().zip(program::trace_tags(processes)).enumerate() {
            if let Some(path) = traces.save(&tag, &process.trace)?.filter(|_| at < MOST_LISTED) {
                tell(&line(&process.command, &process.stats, &path));
            }
        }
        if processes.len() > MOST_LISTED {
            tell(&format!("and {} more traces beside these", processes.len() - MOST_LISTED));
        }
        tell("note: recorded: the malloc family and anonymous private mmap; not recorded: stacks, static data, and file and shared mappings");
        let rate = |faults: u64, seconds: f64| if seconds < 2.0 { 0.0 } else { faults as f64 / seconds };
        if processes.iter().any(|one| rate(one.stats.requests(), one.wall.as_secs_f64()) > program::HIGH_FAULT_RATE) {
            tell("note: faults took most of the time; a wider --window is faster, and serves for any k well above it");
        }
        outcome.warnings.iter().for_each(|text| tell(&format!("warning: {}", printable(text))));
        outcome.failure.iter().for_each(|cause| tell_incomplete(cause));
        Ok(program::status(&outcome))
    })
}
