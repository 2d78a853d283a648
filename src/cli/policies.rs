//! `pagewarden policies`.

use std::io::{self, Write};
use std::path::PathBuf;

use pagewarden_policy::theory::{self, Guarantee};
use pagewarden_policy::{Builtin, Cache, Hits, Recipe, Setup};
use pagewarden_report::{Align, columns};
use pagewarden_trace::Output;
use serde::Serialize;

const EXAMPLES: &str = "Examples:
  pagewarden policies
  pagewarden policies --json - | jq -r '.policies[].name'";

const NOTES: &str = "
Proven: on any trace, cost is at most this many times the optimum, plus a
constant. H_k = 1 + 1/2 + ... + 1/k.
  r  randomized: its choices depend on --seed, and any bound is on the mean
  w  the bound also holds with heavy pages
  h  wants every hit, so a live run needs a --window

Each option follows a colon: --policy lru,2q:in=10:out=100
A policy of your own: --policy plugin:PATH, or python:FILE.py";

/// List the built-in policies, with their options and proven ratios
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Save the list as JSON; `-`, or no name, is standard output and replaces the table
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    json: Option<PathBuf>,
}

#[derive(Serialize)]
struct Listing {
    schema: u32,
    policies: Vec<Entry>,
}

#[derive(Serialize)]
struct Entry {
    name: &'static str,
    summary: &'static str,
    randomized: bool,
    proven_ratio: Option<&'static str>,
    proven_with_weights: bool,
    needs_every_hit: bool,
    options: Vec<OptionEntry>,
}

#[derive(Serialize)]
struct OptionEntry {
    name: &'static str,
    summary: &'static str,
    values: String,
    default: String,
}

pub fn main(args: Args) -> anyhow::Result<u8> {
    let policies = Builtin::all()
        .iter()
        .map(entry)
        .collect::<anyhow::Result<_>>()?;
    let listing = Listing {
        schema: 1,
        policies,
    };
    if let Some(path) = &args.json {
        let mut output = Output::create(path)?;
        writeln!(output, "{}", serde_json::to_string_pretty(&listing)?)?;
        output.commit()?;
    }
    if !args
        .json
        .is_some_and(|path| crate::cli::outputs::is_stdout(&path))
    {
        table(&listing.policies, &mut io::stdout().lock())?;
    }
    Ok(0)
}

fn entry(builtin: &'static Builtin) -> anyhow::Result<Entry> {
    let recipe = Recipe::builtin(builtin.name())?;
    let options = builtin.options().iter().map(|option| OptionEntry {
        name: option.name(),
        summary: option.summary(),
        values: option.values(),
        default: option.default_value(),
    });
    Ok(Entry {
        name: builtin.name(),
        summary: builtin.summary(),
        randomized: builtin.is_randomized(),
        proven_ratio: builtin.proven_ratio(),
        proven_with_weights: theory::guarantee(&recipe).is_some_and(Guarantee::holds_with_weights),
        needs_every_hit: Cache::new(&recipe, &Setup::new(1))?.hits() == Hits::Every,
        options: options.collect(),
    })
}

fn table(entries: &[Entry], out: &mut impl Write) -> io::Result<()> {
    let line = |cells: &[&str]| cells.iter().map(|&cell| cell.to_owned()).collect();
    let mut policies: Vec<Vec<String>> = vec![line(&["policy", "proven", "notes", "rule"])];
    let mut options = vec![line(&["option", "default", "meaning"])];
    for entry in entries {
        let note = |holds, letter| if holds { letter } else { "" };
        let notes = [
            note(entry.randomized, "r"),
            note(entry.proven_with_weights, "w"),
            note(entry.needs_every_hit, "h"),
        ];
        let proven = entry.proven_ratio.unwrap_or("-");
        policies.push(line(&[entry.name, proven, &notes.concat(), entry.summary]));
        for option in &entry.options {
            let form = format!("{}:{}={}", entry.name, option.name, option.values);
            options.push(line(&[&form, &option.default, option.summary]));
        }
    }
    let [policies, options] = [policies, options].map(|it| columns("", &[Align::Left; 4], &it));
    writeln!(out, "{policies}\n{options}{NOTES}")
}
