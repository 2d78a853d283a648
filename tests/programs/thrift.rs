//! What saves faults under the automatic window: runs of pages, the sample, and a child's ballast.

use serde_json::Value;

use crate::harness::{Stage, cases};
use crate::support::{succeeds, text};

fn number(value: &Value) -> f64 {
    value.as_f64().expect("a number")
}

/// The numbers that a case prints, and its rows.
fn run(stage: &Stage, flags: &str, case: &str) -> (Vec<u64>, Vec<Value>) {
    let words: Vec<_> = [cases()].into_iter().chain(case.split(' ')).collect();
    let output = succeeds(&mut stage.paged(flags, &words));
    let printed = text(&output.stdout);
    let numbers = printed.lines().filter_map(|line| line.parse().ok());
    (numbers.collect(), stage.rows())
}

#[test]
fn first_touches_come_in_runs_and_the_distinct_pages_stay_within_two_percent() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for used in [16, 15, 8, 1] {
        let case = format!("fills_some_pages 16000 {used}");
        let exact = run(&stage, "-k 1GiB --window 20000", &case).1.remove(0);
        let thrifty = run(&stage, "-k 1GiB", &case).1.remove(0);
        assert_eq!(exact["live"]["presumed_requests"], 0);
        let excess = number(&thrifty["distinct_pages"]) / number(&exact["distinct_pages"]);
        assert!((0.999..=1.02).contains(&excess), "{used}: {excess}");
        assert!(used < 16 || number(&thrifty["live"]["presumed_requests"]) > 14_000.0);
    }
}

#[test]
fn k_holds_by_the_kernels_count_while_runs_evict_and_the_trace_replays() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for flags in ["--policy fifo", "--policy fifo --no-move", "--policy lru"] {
        let flags = format!("-k 1000 {flags}");
        let (resident, rows) = run(&stage, &flags, "fills_some_pages 12000 16");
        assert!((1..=1000).contains(&resident[0]), "{flags}: {resident:?}");
        assert!(number(&rows[0]["live"]["presumed_requests"]) > 10_000.0);
        assert_eq!(rows[0]["live"]["exact"], false);
        let mut compare = crate::support::pagewarden("compare trace.pwt");
        let replayed = crate::support::rows(compare.current_dir(&stage.folder));
        let own = replayed.iter().find(|it| it["policy"] == rows[0]["policy"]);
        assert_eq!(own.unwrap()["misses"], rows[0]["misses"], "{flags}");
    }
}

#[test]
fn a_thread_that_is_woken_in_the_middle_of_a_run_finds_the_right_bytes() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for flags in ["-k 4096", "-k 4096 --prefetch readahead:pages=32"] {
        let rows = run(&stage, flags, "drops_what_lies_just_ahead").1;
        assert!(number(&rows[0]["live"]["presumed_requests"]) > 5000.0);
    }
}

#[test]
fn runs_cross_mappings_and_survive_refusals() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for flags in ["", "--policy fifo", "--prefetch readahead:pages=32"] {
        let (resident, rows) = run(&stage, &format!("-k 2048 {flags}"), "walks_over_seams");
        assert!(resident[0] <= 2048, "{resident:?}");
        assert!(number(&rows[0]["live"]["presumed_requests"]) > 20_000.0);
    }
}

#[test]
fn the_automatic_window_takes_few_hits_and_still_estimates_the_true_optimum() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let case = "reads_at_random 3000 2600 40000";
    let close = run(&stage, "-k 2048 --window 8", case).1.remove(0);
    let thrifty = run(&stage, "-k 2048", case).1.remove(0);
    let misses = number(&thrifty["misses"]);
    assert!(misses <= 1.05 * number(&close["misses"]), "{misses}");
    assert!(number(&thrifty["live"]["observed_hits"]) < 1.3 * misses);
    let error =
        number(&thrifty["live"]["true_optimum_estimate"]) / number(&close["optimum"]["cost"]);
    assert!((0.85..=1.15).contains(&error), "{error}");
}

#[test]
fn a_fork_writes_nothing_to_the_store_while_all_fits() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for (flags, inherited) in [("", 2000.0..2100.0), ("--window 8", 0.0..1.0)] {
        let rows = run(
            &stage,
            &format!("-k 3000 {flags}"),
            "children_of_a_heap 500",
        )
        .1;
        assert_eq!((rows.len(), stage.total("write_backs")), (5, 0), "{flags}");
        assert!(inherited.contains(&number(&rows[1]["live"]["inherited_pages"])));
    }
}

#[test]
fn a_child_that_uses_only_what_it_inherits_has_a_row_and_the_report_says_what_it_missed() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let words = ["sh", "-c", "(:); (:); :"];
    let said = text(&succeeds(&mut stage.paged("-k 3000", &words)).stderr).replace('\n', " ");
    let rows = stage.rows();
    assert_eq!(rows.len(), 3);
    assert!(rows.iter().all(|row| row["optimum"]["cost"].is_u64()));
    assert!(said.contains("inherited went unseen"), "{said}");
}

#[test]
fn what_a_child_inherits_counts_in_its_k() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for flags in ["-k 2200", "-k 2200 --no-move --policy fifo"] {
        let (resident, rows) = run(&stage, flags, "children_of_a_heap 1500");
        assert_eq!(resident.len(), 4);
        assert!(
            resident.iter().all(|it| (2000..=2200).contains(it)),
            "{resident:?}"
        );
        assert!(number(&rows[1]["write_backs"]) >= 1300.0);
        assert!(number(&rows[1]["live"]["peak_resident"]) <= 2200.0);
    }
}

#[test]
fn pages_that_are_touched_before_their_mapping_is_registered_count_in_k() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for flags in ["-k 256", "-k 256 --no-move"].repeat(2) {
        let (resident, _) = run(&stage, flags, "writes_race_with_a_new_mapping");
        assert!(resident[0] <= 256, "{flags}: {resident:?}");
    }
}
