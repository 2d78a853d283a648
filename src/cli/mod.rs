//! The `pagewarden` command: flags, progress, signals and printing. It has a file per command,
//! and a file per group of shared flags.
//!
//! It is in the library so that the Python package can carry it too.

mod check;
mod compare;
mod convert;
mod doctor;
mod flags;
mod generate;
mod header;
mod input;
mod inspect;
mod live;
mod manual;
mod monitor;
mod outputs;
mod policies;
mod progress;
mod record;
mod report;
mod run;
mod servers;
mod siblings;
mod size;
mod swap;
mod words;

use std::ffi::OsString;
use std::sync::OnceLock;
use std::{fmt, io};

use clap::{Parser, Subcommand};
use pagewarden_text::redact;

use crate::{PolicyError, RunError, RunErrorKind};

pub use self::check::passes;
pub use self::size::share;
pub use self::words::duration;

/// The words that started this process.
struct Invocation {
    /// What runs the command again.
    launcher: Vec<OsString>,
    arguments: Vec<OsString>,
}

static INVOCATION: OnceLock<Invocation> = OnceLock::new();

fn invocation() -> &'static Invocation {
    INVOCATION.get().expect("`main` sets it first")
}

/// The command line, under the command's usual name. A binary's path says nothing about the run,
/// and often holds a user's name.
fn command_words() -> impl Iterator<Item = OsString> {
    std::iter::once("pagewarden".into()).chain(invocation().arguments.iter().cloned())
}

/// Hold a workload to k resident pages, and score paging policies against the optimum.
#[derive(Parser)]
#[command(name = "pagewarden", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "Examples:
  pagewarden size -- python3 job.py
  pagewarden run -k 64 --workload sort
  pagewarden run -k 64MiB --policy marking -- python3 job.py
  pagewarden compare job.pwt -k 64..4096 --html job.html";

#[derive(Subcommand)]
enum Command {
    Run(Box<run::Args>),
    Size(Box<size::Args>),
    Record(Box<record::Args>),
    Swap(swap::Args),
    Compare(Box<compare::Args>),
    Inspect(Box<inspect::Args>),
    Convert(convert::Args),
    Generate(Box<generate::Args>),
    Report(report::Args),
    Policies(policies::Args),
    Check(check::Args),
    Header(header::Args),
    Servers(servers::Args),
    Doctor(doctor::Args),
    Manual(manual::Args),
}

/// A mistake on the command line, which exits with status 2.
#[derive(Debug)]
struct Usage(String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// An error for wrong usage. The text names the flag and the remedy.
fn usage(text: impl fmt::Display) -> anyhow::Error {
    Usage(text.to_string()).into()
}

fn kind_of(error: &anyhow::Error) -> Option<RunErrorKind> {
    error.downcast_ref().map(RunError::kind)
}

fn is_usage(error: &anyhow::Error) -> bool {
    kind_of(error) == Some(RunErrorKind::Usage)
        || error.chain().any(|cause| {
            cause.is::<Usage>() || matches!(cause.downcast_ref(), Some(PolicyError::Usage(_)))
        })
}

/// Whether the reader of our output has gone, as after `| head`.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref());
    causes.any(|cause: &io::Error| cause.kind() == io::ErrorKind::BrokenPipe)
        || kind_of(error) == Some(RunErrorKind::Io(io::ErrorKind::BrokenPipe))
}

/// Parses the arguments, or exits with a message that repeats no password among them.
fn parse() -> Cli {
    Cli::try_parse_from(command_words()).unwrap_or_else(|error| {
        let text = error.to_string();
        let words = command_words().map(|word| word.to_string_lossy().into_owned());
        // Of `--flag=value`, clap shows the value alone.
        let values = words.map(|word| {
            word.split_once('=')
                .filter(|_| word.starts_with('-'))
                .map_or(&*word, |parts| parts.1)
                .to_owned()
        });
        let safe = values.fold(text.clone(), |text, value| {
            text.replace(&value, &redact(&value))
        });
        if safe == text {
            error.exit();
        }
        input::tell(safe.trim_end());
        std::process::exit(error.exit_code())
    })
}

/// Runs the command that the arguments name, and gives its exit status. It takes over the process's
/// signals, so call it once. `launcher` is the words that start another such process.
pub fn main(launcher: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
    INVOCATION.get_or_init(|| Invocation {
        launcher,
        arguments,
    });
    let outcome = match parse().command {
        Command::Size(args) => size::main(*args),
        Command::Run(args) => run::main(*args),
        Command::Record(args) => record::main(*args),
        Command::Swap(args) => swap::main(args),
        Command::Compare(args) => compare::main(*args),
        Command::Inspect(args) => inspect::main(*args),
        Command::Convert(args) => convert::main(args),
        Command::Generate(args) => generate::main(*args),
        Command::Report(args) => report::main(args),
        Command::Policies(args) => policies::main(args),
        Command::Check(args) => check::main(args),
        Command::Header(args) => header::main(args),
        Command::Servers(args) => servers::main(args),
        Command::Doctor(args) => doctor::main(args),
        Command::Manual(args) => manual::main(args),
    };
    outcome.unwrap_or_else(|error| {
        if is_closed_pipe(&error) {
            return 0;
        }
        eprintln!("error: {}", words::of_error(&error));
        if is_usage(&error) { 2 } else { 1 }
    })
}
