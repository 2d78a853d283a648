//! `pagewarden compare`: replay traces under several policies and sizes, beside the optimum.

mod capture;
mod shard;
mod sweep;

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use pagewarden_policy::Recipe;
use pagewarden_report::Results;
use rayon::prelude::*;

use self::shard::Shard;
use self::sweep::{Findings, Sweep};
use super::input::{Input, name_of};
use super::outputs;
use super::progress::Progress;
use super::score::Scoring;
use super::selection::{Selection, USUAL_POLICIES};
use super::size::Sizes;
use super::weights::{Rule, Weights};

/// Files are read and replayed together up to this many bytes. That keeps the cores busy on many
/// small traces, and only one large one in memory.
const BYTES_AT_ONCE: u64 = 8 << 20;

const EXAMPLES: &str = "Examples:
  echo 7 0 1 2 0 3 0 4 2 3 | pagewarden compare - -k 3
  pagewarden compare job.pwt -k 64..4096 --policy lru,arc,sieve --html job.html
  pagewarden compare disk.csv.zst -k 10% --heavy 25% --policy greedy-dual,randcache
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
    #[arg(short, value_name = "SIZE,...", value_delimiter = ',')]
    k: Vec<Sizes>,

    /// Serve the first N requests without counting them
    #[arg(long, value_name = "N", default_value_t = 0)]
    warmup: usize,

    /// Do only part I of N of the sweep; `pagewarden report` merges the parts
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,

    /// How many cores to use [default: all]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,

    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    weights: Weights,
    #[command(flatten)]
    scoring: Scoring,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    outputs: outputs::Args,
}

/// The arguments, checked and resolved before any trace is read.
struct Job<'a> {
    args: &'a Args,
    traces: Vec<&'a Path>,
    recipes: Vec<Recipe>,
    rule: Option<Rule>,
    heavy_cost: Option<u64>,
    shard: Shard,
    wants_map: bool,
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let mut seen = HashSet::new();
    let traces = args.traces.iter().map(PathBuf::as_path);
    let (heavy_cost, rule) = (args.weights.fixed_cost()?, args.weights.rule()?);
    let recipes = args.selection.recipes(USUAL_POLICIES)?;
    let outputs = args
        .outputs
        .open(&args.weights.inputs_beside(&args.traces))?;
    let job = Job {
        args: &args,
        traces: traces.filter(|&path| seen.insert(path)).collect(),
        recipes,
        rule,
        heavy_cost,
        shard: args.shard.unwrap_or(Shard::WHOLE),
        wants_map: outputs.wants_map(),
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = args
        .threads
        .map_or(cores, |threads| cores.min(threads.get()));
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads);
    let pool = pool
        .build()
        .context("cannot start threads; try --threads 1")?;

    let mut rows = Vec::new();
    let (mut notes, mut warnings) = (Vec::new(), Vec::new());
    for group in job.groups()? {
        for findings in pool.install(|| job.compare(&group))? {
            rows.extend(findings.rows);
            notes.extend(findings.notes);
            warnings.extend(findings.warnings);
        }
    }
    let mut results = Results::new(rows);
    (results.notes, results.warnings) = (notes, warnings);
    results.shard = args.shard.map(|shard| shard.label(&job.description()));
    outputs.write(&results)?;
    Ok(ExitCode::SUCCESS)
}

impl Job<'_> {
    /// The positions of this shard's traces, in the groups that are worked on together. A
    /// missing file is found here, before any work.
    fn groups(&self) -> anyhow::Result<Vec<Vec<usize>>> {
        let mut groups: Vec<Vec<usize>> = Vec::new();
        let mut room = 0;
        for at in self.shard.traces(self.traces.len()) {
            let bytes = stored_bytes(self.traces[at])?.unwrap_or(u64::MAX);
            match groups.last_mut() {
                Some(group) if bytes < room => group.push(at),
                _ => {
                    groups.push(vec![at]);
                    room = BYTES_AT_ONCE;
                }
            }
            room = room.saturating_sub(bytes);
        }
        Ok(groups)
    }

    fn compare(&self, group: &[usize]) -> anyhow::Result<Vec<Findings>> {
        // Collecting twice reports the first trace's error, not the fastest thread's.
        let sweeps: Vec<_> = group.par_iter().map(|&at| Sweep::read(self, at)).collect();
        let sweeps: Vec<Sweep> = sweeps.into_iter().collect::<anyhow::Result<_>>()?;
        let progress = Progress::new(&match (group, self.traces.len()) {
            (_, 1) => "replaying".to_owned(),
            ([at], all) => format!("replaying trace {} of {all}", at + 1),
            (_, all) => {
                let (first, last) = (group[0] + 1, group[0] + group.len());
                format!("replaying traces {first} to {last} of {all}")
            }
        });
        let sweeps = sweeps.into_par_iter();
        sweeps.map(|sweep| sweep.run(&progress)).collect()
    }

    /// Everything that decides the rows, and nothing that may differ between shards.
    fn description(&self) -> String {
        let args = self.args;
        format!(
            "{:?}",
            (
                env!("CARGO_PKG_VERSION"),
                (&self.traces, &args.input, &args.k, args.warmup),
                (&args.selection, &self.rule, self.heavy_cost, &args.scoring),
            )
        )
    }
}

/// A file's length, or `None` for a stream.
fn stored_bytes(path: &Path) -> anyhow::Result<Option<u64>> {
    if path == Path::new("-") {
        return Ok(None);
    }
    let metadata = path.metadata();
    let metadata = metadata.with_context(|| name_of(path))?;
    Ok(metadata.is_file().then_some(metadata.len()))
}
