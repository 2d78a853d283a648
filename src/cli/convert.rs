//! `pagewarden convert`.

use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {}

pub fn main(_args: Args) -> anyhow::Result<ExitCode> {
    Err(super::usage("`convert` is not built yet"))
}
