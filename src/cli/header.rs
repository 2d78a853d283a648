//! `pagewarden header`.

use std::io::Write;

/// Print pagewarden.h, the header for a policy plugin in C or C++.
#[derive(clap::Args)]
#[command(after_help = "Example:
  pagewarden header > pagewarden.h
  cc -O2 -shared -fPIC -o mine.so mine.c
  pagewarden check plugin:mine.so")]
pub struct Args {}

pub fn main(Args {}: Args) -> anyhow::Result<u8> {
    std::io::stdout().write_all(include_bytes!("../../include/pagewarden.h"))?;
    Ok(0)
}
