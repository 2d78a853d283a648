//! `pagewarden report`.

use std::path::PathBuf;

use pagewarden_results::{Missing, Saved, merge};
use pagewarden_text::file;

use crate::cli::outputs;

/// About a million rows.
const MOST_MIB: u64 = 1024;

/// Show saved results again, in any format, or merge several files or shards into one
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Files that --json wrote; `-` is standard input
    #[arg(value_name = "RESULTS.json", required = true)]
    files: Vec<PathBuf>,
    /// Go on when shards are missing, and mark the results as incomplete
    #[arg(long)]
    partial: bool,
    #[command(flatten)]
    outputs: outputs::Args,
}

const EXAMPLES: &str = "Examples:
  pagewarden report results.json --html results.html
  pagewarden report lru.json marking.json
  pagewarden report shard-*.json --json sweep.json --csv sweep.csv";

pub fn main(args: Args) -> anyhow::Result<u8> {
    let outputs = args.outputs.open(&args.files)?;
    let mut saved = Vec::new();
    for path in &args.files {
        let file = file::read(path, MOST_MIB, "give a file that --json wrote")?;
        saved.extend(Saved::parse(&file.name, &file.text)?);
    }
    let missing = if args.partial {
        Missing::Mark
    } else {
        Missing::Refuse
    };
    outputs.write(&merge(saved, missing)?)?;
    Ok(0)
}
