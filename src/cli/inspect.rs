//! `pagewarden inspect`: what a trace is like, and how a policy serves it step by step.

mod text;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;
use pagewarden_analysis::profile::Profile;
use pagewarden_analysis::steps::{Steps, refuse_if_long};
use pagewarden_analysis::{Counted, names_the_optimum, optimum_recipe};
use pagewarden_results::write_json;
use pagewarden_trace::Output;

use crate::cli::flags::Weights;
use crate::cli::input::{Input, name_of, warn};
use crate::cli::monitor::Monitor;
use crate::cli::outputs::{is_stdout, refuse_clashes};
use crate::cli::progress::Progress;
use crate::cli::usage;
use crate::cli::words::{parsed, with_flags};
use crate::{Setup, Size, resolve};

const EXAMPLES: &str = "Examples:
  pagewarden inspect job.pwt
  pagewarden inspect disk.csv.zst -k 10% --json -
  echo 7 0 1 2 0 3 0 4 | pagewarden inspect - -k 3 --steps --policy fifo,optimum
  echo A B C D 1 | pagewarden inspect - -k 4 --steps --policy randcache --heavy A,B,C,D";

/// Describe a trace: reuse distances, working sets, phases, or a policy's every step
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A trace file, plain or compressed; `-` is standard input
    trace: PathBuf,

    /// Show the phases for this size: pages (256), bytes (64MiB) or a share (10%)
    #[arg(short, value_name = "SIZE", value_parser = parsed::<Size>)]
    k: Option<Size>,

    /// Show the frames after each request of a short trace
    #[arg(long, requires = "k", help_heading = "Steps")]
    steps: bool,

    /// The policies to step through; `optimum` is a schedule of least cost
    #[arg(
        long,
        value_name = "A,B",
        value_delimiter = ',',
        default_value = "lru",
        requires = "steps",
        help_heading = "Steps"
    )]
    policy: Vec<String>,

    /// The seed of a randomized policy
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = "Steps")]
    seed: u64,

    #[command(flatten)]
    weights: Weights,
    #[command(flatten)]
    input: Input,

    /// Save everything as JSON; `-` is standard output, in place of the text
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    json: Option<PathBuf>,
}

pub fn main(args: Args) -> anyhow::Result<u8> {
    let weights = args.weights.value()?;
    // The optimum's schedule has to wait for the trace.
    let recipe = |name: &String| match name.trim() {
        name if names_the_optimum(name) => Ok(None),
        name => resolve(name).map(Some),
    };
    let recipes: Vec<_> = args.policy.iter().map(recipe).collect::<Result<_, _>>()?;
    let json_path = args.json.as_deref();
    let flagged = json_path.map(|path| ("--json", path));
    let inputs = args
        .weights
        .inputs_beside(std::slice::from_ref(&args.trace));
    refuse_clashes(&inputs, flagged.as_slice())?;
    let json = json_path.map(Output::create).transpose()?;

    let mut reading = args.input.file(&args.trace).read(&Monitor::default())?;
    let source = name_of(&args.trace);
    let missed_mark = weights.apply(&mut reading.trace);
    let missed_mark = missed_mark.with_context(|| source.clone())?;
    let mut warnings = reading.messages().to_vec();
    warnings.extend(missed_mark.map(|warning| warning.message()));
    let counted = Counted::new(&reading.trace, 0)?;
    let pages = |k: Size| k.pages_of(&reading.trace, args.input.page_size);
    let k = args
        .k
        .map(pages)
        .transpose()?
        .map(|k| reading.trace.share_of(k));

    let mut steps = Vec::new();
    if let (true, Some(k)) = (args.steps, k) {
        refuse_if_long(&reading.trace, k)
            .map_err(|why| usage(format!("{source}: {}", with_flags(&why))))?;
        for recipe in recipes {
            let recipe = recipe.unwrap_or_else(|| optimum_recipe(counted, k));
            let setup = Setup::new(k).seed(args.seed);
            steps.push(Steps::new(&reading.trace, &recipe, setup)?);
        }
    }
    let progress = Progress::new("inspecting");
    progress.expect(Profile::work(&reading.trace));
    let advance = |steps| progress.advance(steps);
    let mut profile = Profile::new(source, &reading, counted, k, steps, &advance);
    profile.warnings = warnings.iter().map(with_flags).collect();
    drop(progress);

    if let Some(mut json) = json {
        write_json(&profile, &mut json)?;
        json.commit()?;
    }
    if !json_path.is_some_and(is_stdout) {
        io::stdout().write_all(text::render(&profile).as_bytes())?;
    }
    for warning in &warnings {
        warn(&profile.source, warning);
    }
    Ok(0)
}
