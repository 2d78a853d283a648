//! `pagewarden size`: how much memory a program or a trace needs.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use crate::cli::flags::Scoring;
use crate::cli::input::{Input, tell};
use crate::cli::live::blame::Blaming;
use crate::cli::live::watching::{Watching, above_zero};
use crate::cli::live::{carry_out, program_file, status};
use crate::cli::monitor::Monitor;
use crate::cli::words::parsed;
use crate::cli::{outputs, usage};
use crate::{Experiment, Policies, Scope, Sizer, Sizes, Window};

/// Say how much memory a program needs, and which policy, from one cheap recording
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = clap::ArgGroup::new("subject").required(true))]
pub struct Args {
    /// A trace file, plain or compressed; `-` is standard input
    #[arg(group = "subject")]
    trace: Option<PathBuf>,

    /// An unmodified program and its arguments
    #[arg(last = true, value_name = "PROGRAM", group = "subject")]
    program: Vec<OsString>,

    /// The slowdown to allow
    #[arg(long, value_name = "PERCENT", default_value = "10%", value_parser = share)]
    slowdown: f64,

    /// What a miss costs where the program will run: about 10us for compressed memory, and 100us
    /// for a solid-state disk
    #[arg(long, value_name = "TIME", default_value = "10us", value_parser = above_zero)]
    miss_time: Duration,

    /// The sizes of the curve, as for `compare` [default: each tenth of the footprint]
    #[arg(short, value_name = "SIZE,...", value_delimiter = ',', value_parser = parsed::<Sizes>)]
    k: Vec<Sizes>,

    /// Keep the trace, for `compare` or another `size`
    #[arg(short, long, value_name = "FILE", conflicts_with = "trace")]
    output: Option<PathBuf>,

    /// Policies; the recommendation is for the first [default:
    /// linux-lru,mglru,lru,fifo,clock,marking,arc]
    #[arg(
        long,
        value_name = "A,B",
        value_delimiter = ',',
        help_heading = "Policies"
    )]
    policy: Vec<String>,

    /// The seed of the sample, and of a randomized policy's first trial [default: 1]
    #[arg(long, value_name = "N", help_heading = "Policies")]
    seed: Option<u64>,

    /// Runs of each randomized policy, with seeds from --seed upward [default: 10]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000), help_heading = "Policies")]
    trials: Option<u32>,

    #[command(flatten)]
    watching: Watching,

    /// Keep only the pages of the latest N faults mapped. Without --sample, every page is then
    /// watched [default: about a twentieth of the sample]
    #[arg(
        long,
        value_name = "N",
        conflicts_with = "trace",
        help_heading = "What to watch"
    )]
    window: Option<Window>,

    /// Find one size for all of a program's processes together, or one that each has to itself
    /// [default: tree]
    #[arg(long, value_name = "process|tree", help_heading = "What to watch")]
    scope: Option<Scope>,

    /// Page as on kernels before 6.8, without UFFDIO_MOVE
    #[arg(long, conflicts_with_all = ["trace", "pid"], help_heading = "What to watch")]
    no_move: bool,

    #[command(flatten)]
    scoring: Scoring,

    #[command(flatten)]
    input: Input,

    #[command(flatten)]
    blaming: Blaming,

    #[command(flatten)]
    outputs: outputs::Args,
}

const EXAMPLES: &str = "Examples:
  pagewarden size -- python3 job.py
  pagewarden size --slowdown 5% --miss-time 100us --html job.html -- sort big.txt
  pagewarden size --after 10s --for 1m -- redis-server
  pagewarden size --pid 4242 --for 30s
  pagewarden size job.pwt";

pub fn main(args: Args) -> anyhow::Result<u8> {
    let is_program = !args.program.is_empty();
    carry_out(is_program, || {
        if args.trace.is_some() && args.watching.is_given() {
            return Err(usage(
                "--sample, --after and --for are for a program; a trace is sized whole",
            ));
        }
        if args.output.as_deref().is_some_and(outputs::is_stdout) {
            return Err(usage("-o needs a file"));
        }
        let mut others = Vec::from_iter(args.output.as_deref().map(|path| ("-o", path)));
        others.extend(args.blaming.output());
        let input = args.trace.clone().or(program_file(&args.program));
        let mut outputs = args.outputs.open_beside(input.as_slice(), &others)?;
        if is_program {
            outputs = outputs.for_program()?;
        }
        let folded = args.blaming.open(&args.program)?;
        let sizer = Sizer::new()
            .blame(args.blaming.is_wanted())
            .k(args.k.iter().copied())
            .policies(
                Policies::named(&args.policy)?
                    .seed(args.seed)
                    .trials(args.trials),
            )
            .scoring(args.scoring.value().map(outputs.wants_map()))
            .slowdown(args.slowdown)
            .miss_time(args.miss_time);
        let monitor = Monitor::default().of_program(is_program).sampling(true);
        let monitor = monitor.with_time_budget(args.scoring.time_budget.is_some());
        if let Some(path) = &args.trace {
            let mut results = sizer.file(args.input.file(path), &monitor)?;
            results
                .warnings
                .extend(crate::cli::siblings::notes(args.trace.as_slice()));
            let saved = folded.write(&results);
            outputs.write_own(results)?;
            saved?;
            return Ok(0);
        }
        let mut experiment = (args
            .watching
            .experiment(|| Experiment::program(&args.program)))
        .policies(Policies::new().seed(args.seed))
        .window(args.window)
        .scope(args.scope)
        .use_move(!args.no_move);
        if let Some(path) = &args.output {
            experiment = experiment.trace_out(path);
        }
        let outcome = sizer.program(&experiment, &monitor)?;
        let (status, failure) = (status(&outcome), outcome.results.failure.clone());
        let saved = folded.write(&outcome.results);
        let written = outputs
            .write_own(outcome.results)
            .and(saved.map_err(Into::into));
        failure.inspect(|cause| tell(&format!("error: {cause}")));
        written.map(|()| status)
    })
}

/// A percentage as a share of 1, for clap.
pub fn share(text: &str) -> Result<f64, &'static str> {
    match text.trim().strip_suffix('%').map(|it| it.trim().parse()) {
        Some(Ok(percent @ 0.0..=1e6)) => Ok(percent / 100.0),
        _ => Err("write a number from 0 to 1000000 and a % sign, such as 10%"),
    }
}
