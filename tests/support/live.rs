//! What the tests of plugins and of stores both need of a live run.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{pagewarden, succeeds, text};

/// Builds `churn.c` in `folder`.
pub fn churn(folder: &Path) -> PathBuf {
    let program = folder.join("churn");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/churn.c");
    succeeds(Command::new("cc").args(["-O1", source, "-o"]).arg(&program));
    program
}

/// Asserts that a run which failed left a whole trace that says so, of at least `faults` faults.
#[track_caller]
pub fn assert_trace_is_kept(trace: &Path, faults: u64) {
    let output = succeeds(pagewarden("compare -k 16 --policy fifo --json -").arg(trace));
    let remarks = text(&output.stderr)
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    assert!(
        remarks.contains("stopped early") && !remarks.contains("cut short"),
        "{remarks}"
    );
    let json: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let requests = json["results"][0]["requests"].as_u64().unwrap();
    assert!(requests >= faults, "the trace has only {requests} faults");
}
