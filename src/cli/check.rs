//! `pagewarden check`.

mod crash;

use std::io::Write;

use pagewarden_policy::check_observed;

use crate::cli::words::with_flags;
use crate::{Passed, Policies, Recipe};

/// Run policies through the conformance suite that the built-in ones pass.
///
/// A policy must name resident victims from k = 1, repeat its choices for the same seed, and
/// keep them when the hits that it did not ask for are hidden, as they are in a live run. If it
/// does not, or crashes, the shortest failing trace is printed and the exit status is 1.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pagewarden check plugin:./mine.so
  pagewarden check plugin:./mine.so:samples=8 clock:initial=1
  pagewarden check python:mine.py")]
pub struct Args {
    /// Policies, named as for --policy
    #[arg(value_name = "POLICY", required = true, value_delimiter = ',')]
    policies: Vec<String>,
}

/// The sentence for a policy that has passed.
pub fn passes(recipe: &Recipe, passed: Passed) -> String {
    let (name, traces, requests) = (recipe.name(), passed.traces, passed.requests);
    format!("policy `{name}` passes: {traces} traces, {requests} requests")
}

pub fn main(args: Args) -> anyhow::Result<u8> {
    let mut status = 0;
    let policies = Policies::named(args.policies)?;
    pagewarden_plugin::on_fatal(crash::end);
    for recipe in policies.recipes() {
        let verdict = match check_observed(recipe, &crash::trying) {
            Ok(passed) => passes(recipe, passed),
            Err(failure) => {
                status = 1;
                with_flags(&failure.message())
            }
        };
        // The status is the answer, so a reader that has gone must not turn it into success.
        match writeln!(std::io::stdout(), "{verdict}") {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                return Err(error.into());
            }
            _ => {}
        }
    }
    Ok(status)
}
