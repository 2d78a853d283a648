//! `pagewarden check`.

use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {}

pub fn main(_args: Args) -> anyhow::Result<ExitCode> {
    Err(super::usage("`check` is not built yet"))
}
