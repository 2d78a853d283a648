//! The baseline: `baseline.c`, built on first use.

use std::process::Command;
use std::sync::OnceLock;

/// Every scan here covers this many pages, of which `K` are resident.
pub const PAGES: usize = 16384;
pub const K: usize = 4096;

pub fn program() -> &'static str {
    static BUILT: OnceLock<&str> = OnceLock::new();
    BUILT.get_or_init(|| {
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/faults/baseline.c");
        let built = concat!(env!("CARGO_TARGET_TMPDIR"), "/fault-baseline");
        output(Command::new("cc").args(["-O2", "-pthread", source, "-o", built]));
        built
    })
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> Vec<u8> {
    let output = command.output().expect("the command starts");
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

/// The one number that a command prints.
pub fn number(command: &mut Command) -> f64 {
    String::from_utf8_lossy(&output(command))
        .trim()
        .parse()
        .expect("it prints a number")
}

/// Nanoseconds per miss of the bare loop, with its handler on the faulting core.
pub fn miss_ns() -> f64 {
    number(
        Command::new(program())
            .arg("bare")
            .args([PAGES, K, 1].map(|count| count.to_string())),
    )
}
