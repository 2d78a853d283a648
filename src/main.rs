//! The `pagewarden` binary.

use std::env;
use std::process::ExitCode;

fn main() -> ExitCode {
    let launcher = Vec::from_iter(env::current_exe().map(Into::into));
    pagewarden::cli::main(launcher, env::args_os().skip(1).collect()).into()
}
