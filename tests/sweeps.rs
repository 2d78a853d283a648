//! A sweep split by `--shard`, scheduled by GNU parallel, and merged by `report`.

mod support;

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use support::{BINARY, fails, pagewarden, program, succeeds};

const SWEEP: &str = "compare a.txt b.txt c.txt -k 2..100%,50% --policy lru,marking,randcache \
                     --heavy 1-5,40 --warmup 20 --exceeds 900";

fn write_traces(folder: &Path) {
    for (name, pages) in [("a.txt", 7), ("b.txt", 61), ("c.txt", 23)] {
        let lines = (0..400u32).map(|at| format!("{}\n", (at * at + at / 3) % pages));
        fs::write(folder.join(name), lines.collect::<String>()).unwrap();
    }
}

/// The results but for the commands and machines that made them.
fn results(command: &mut Command) -> Value {
    let output = succeeds(command.args(["--json", "-"]));
    let mut results: Value = serde_json::from_slice(&output.stdout).unwrap();
    results["provenance"].take();
    results
}

#[test]
fn shards_run_by_gnu_parallel_merge_to_exactly_the_unsharded_result() {
    let Some(parallel) = program("parallel") else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    write_traces(folder.path());
    let whole = results(pagewarden(SWEEP).current_dir(&folder));
    assert!(whole["warnings"].as_array().unwrap().len() > 1);

    // With 70 there are more shards than rows.
    for count in [2, 7, 70] {
        let shards = (1..=count).rev().map(|index| index.to_string());
        let mut scheduler = Command::new(&parallel);
        scheduler
            .current_dir(&folder)
            .env("PARALLEL_HOME", folder.path());
        scheduler.args(["--quote", "--halt", "now,fail=1", BINARY]);
        scheduler.args(SWEEP.split_whitespace());
        scheduler.args([
            "--shard",
            &format!("{{}}/{count}"),
            "--json",
            "{}.json",
            ":::",
        ]);
        succeeds(scheduler.args(shards.clone()));
        let files = shards.map(|index| index + ".json");
        let merged = results(pagewarden("report").args(files).current_dir(&folder));
        assert_eq!(merged, whole, "{count} shards");
    }
}

#[test]
fn a_shard_needs_only_its_own_traces() {
    let folder = tempfile::tempdir().unwrap();
    write_traces(folder.path());
    fs::remove_file(folder.path().join("a.txt")).unwrap();
    let part = results(pagewarden(&format!("{SWEEP} --shard 2/3")).current_dir(&folder));
    let rows = part["results"].as_array().unwrap();
    assert!(!rows.is_empty() && rows.iter().all(|row| row["source"] == "b.txt"));
}

#[test]
fn shards_of_different_sweeps_are_not_merged() {
    let folder = tempfile::tempdir().unwrap();
    write_traces(folder.path());
    for flags in [
        "--shard 1/2 --json 1.json",
        "--shard 2/2 --json 2.json --seed 5",
    ] {
        succeeds(pagewarden(&format!("{SWEEP} {flags}")).current_dir(&folder));
    }
    let message = fails(pagewarden("report 1.json 2.json").current_dir(&folder), 1);
    assert!(message.contains("sweep"), "{message}");
}
