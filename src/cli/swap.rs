//! `pagewarden swap`: changes the policy or k of a running program.

use std::io::Write;

use crate::cli::words::{parsed, with_flags};
use crate::{RunError, Size, resolve};

/// Change the policy or k of a program that you started with `run`, while it runs
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct Args {
    /// One paged process, or the `pagewarden run` itself for all of its processes
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(i32::MAX)))]
    pid: u32,

    /// The most resident pages from now on
    #[arg(short, value_name = "SIZE", value_parser = parsed::<Size>, group = "change")]
    k: Option<Size>,

    /// The policy from now on; it starts with the pages that are resident
    #[arg(long, value_name = "POLICY", group = "change")]
    policy: Option<String>,
}

const EXAMPLES: &str = "Examples:
  pagewarden run -k 64MiB -- python3 job.py &
  pagewarden swap $! --policy sieve -k 32MiB";

pub fn main(args: Args) -> anyhow::Result<u8> {
    let k = args.k.map(Size::pages).transpose()?;
    // The supervisor has a working directory of its own.
    let here = std::env::current_dir()?;
    let policy = args.policy.map(|spec| match spec.split_once(':') {
        Some((kind @ ("plugin" | "python"), path)) => {
            format!("{kind}:{}", here.join(path).display())
        }
        _ => spec,
    });
    // A mistake, or a plugin that crashes on loading, then costs this command and not the run.
    policy.as_deref().map(resolve).transpose()?;
    let lines = pagewarden_pager::program::swap(args.pid, k, policy.as_deref())
        // It is the run that refuses, so this is a failure and not wrong usage.
        .map_err(|error| anyhow::anyhow!(with_flags(RunError::from(error).message())))?;
    std::io::stdout().write_all(lines.as_bytes())?;
    Ok(0)
}
