//! Several files in one report: separate runs, and the shards of a sweep.

use serde_json::json;

use crate::saved::{Folder, flat, live_row, results, row, with};
use crate::support::fails;

const SWEEP: &str = "compare a.txt b.txt -k 2,3,5 --policy lru,marking --trials 3";

/// A folder with two traces and the shards s1.json, s2.json and so on of a sweep over them.
fn sharded(count: u32) -> Folder {
    let folder = Folder::new();
    for (name, pages) in [("a.txt", 7), ("b.txt", 11)] {
        let trace: String = (0..300)
            .map(|at| format!("{}\n", at * at / 3 % pages))
            .collect();
        folder.write(name, trace);
    }
    for index in 1..=count {
        folder.run(&format!(
            "{SWEEP} --shard {index}/{count} --json s{index}.json"
        ));
    }
    folder
}

#[test]
fn shards_in_any_order_merge_into_the_unsharded_result() {
    for count in [1, 5, 14] {
        let folder = sharded(count);
        let files: String = (1..=count)
            .rev()
            .map(|index| format!(" s{index}.json"))
            .collect();
        let (mut merged, mut whole) = (folder.json(&format!("report{files}")), folder.json(SWEEP));
        assert_eq!(
            merged["provenance"].take().as_array().unwrap().len(),
            count as usize
        );
        whole["provenance"].take();
        assert_eq!(merged, whole);
        assert_eq!(folder.run(&format!("report{files}")), folder.run(SWEEP));
    }
}

#[test]
fn missing_doubled_and_foreign_shards_are_all_named() {
    let folder = sharded(6);
    folder.write("again.json", folder.read("s2.json"));
    folder.run(&format!("{SWEEP} --seed 2 --shard 1/6 --json other.json"));
    let refusal = fails(
        &mut folder.command("report other.json s2.json again.json s6.json --csv a.csv"),
        1,
    );
    for part in [
        "other.json (shard 1/6) is from another sweep than s2.json",
        "shard 2/6 is doubled, in s2.json and again.json",
        "shards 1,3-5 of 6 are missing",
    ] {
        assert!(refusal.contains(part), "{refusal}");
    }
    assert!(!folder.path("a.csv").exists());
}

#[test]
fn a_partial_merge_stays_marked_as_incomplete() {
    let folder = sharded(3);
    folder.run("report s1.json s3.json --partial --json part.json");
    assert!(
        folder
            .run("report part.json")
            .ends_with("INCOMPLETE: shard 2 of 3 is missing\n")
    );
}

#[test]
fn separate_runs_of_a_program_are_ranked_by_their_totals() {
    let folder = Folder::new();
    for (policy, costs) in [("lru", [1100, 1900]), ("fifo", [1200, 1300])] {
        let process = |at: usize| {
            live_row(
                policy,
                costs[at],
                json!({"pid": at, "true_optimum_cost": [1000, 1000]}),
            )
        };
        folder.write(policy, results([process(0), process(1)]).to_string());
    }
    assert!(
        flat(&folder.run("report lru fifo"))
            .contains("fifo is best, at 1.25 × the optimum's cost.")
    );
}

#[test]
fn a_merge_keeps_each_run_s_command_and_failure_and_counts_a_repeat_once() {
    let folder = Folder::new();
    let run = |policy, failure| {
        let extra =
            json!({"provenance": [{"command": policy}], "notes": ["same"], "failure": failure});
        folder.write(
            policy,
            with(results([row(policy, 1500)]), extra).to_string(),
        );
    };
    run("lru", None);
    run("fifo", Some("stopped"));
    let merged = folder.json("report lru fifo lru");
    assert_eq!(merged["results"].as_array().unwrap().len(), 2);
    let run = merged["results"][1]["run"].as_u64().unwrap();
    assert_eq!(merged["provenance"][run as usize]["command"], "fifo");
    assert_eq!(merged["failure"], "fifo: stopped");
    assert_eq!(merged["notes"], json!(["same"]));
    assert_eq!(
        merged["warnings"],
        json!(["lru repeats lru, and is counted once"])
    );
}
