//! What libCacheSim's plugins are told of each request, and what their crashes say.

use serde_json::Value;

use crate::support::{fails, has_pager, succeeds};
use crate::workshop::{Workshop, counts};

const PLUGIN: &str = "plugin:ranked.so";

/// The rows and the warnings of a command, with the plugin built by `flags`.
fn run(flags: &str, command: &str) -> (Vec<Value>, String) {
    let shop = Workshop::new();
    shop.compile("ranked.c", "ranked.so", flags);
    let output =
        succeeds(&mut shop.pagewarden(&format!("{command} --policy {PLUGIN},lru --json -")));
    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    (
        results["results"].as_array().unwrap().clone(),
        results["warnings"].to_string(),
    )
}

#[test]
fn beladys_rule_reaches_the_optimum_in_either_layout() {
    for flags in ["-DRANK=req->next", "-DRANK=req->next -DOLDER"] {
        let (rows, warnings) = run(flags, "compare trace.txt -k 1,5,40");
        for row in rows.iter().filter(|row| row["policy"] == PLUGIN) {
            assert_eq!(row["misses"], row["optimum"]["misses"], "{flags}");
        }
        assert!(warnings.contains("knows the future"), "{warnings}");
    }
}

#[test]
fn the_time_orders_the_requests() {
    for prefetch in ["none", "readahead"] {
        let (rows, warnings) = run(
            "-DRANK=-req->time",
            &format!("compare trace.txt -k 5,40 --prefetch {prefetch}"),
        );
        assert_eq!(counts(&rows, PLUGIN), counts(&rows, "lru"));
        assert_eq!(warnings, "[]");
    }
}

#[test]
fn a_plugin_that_reads_what_it_is_not_given_is_named() {
    for field in ["cost", "ttl", "op", "tenant"] {
        let (_, warnings) = run(&format!("-DRANK=req->{field}"), "compare trace.txt -k 5");
        assert!(warnings.contains("always 0 here"), "{field}: {warnings}");
    }
    if has_pager() {
        let (_, warnings) = run("-DRANK=req->next", "run --from-trace trace.txt -k 40");
        assert!(warnings.contains("0 in a live run"), "{warnings}");
    }
}

#[test]
fn a_crash_names_its_k_and_check_finds_the_shortest_trace() {
    // The suite reaches the second only in a trace of hundreds of requests.
    for (k, shortest) in [(1, "1 2"), (6, "1 2 3 4 5 6 7")] {
        let shop = Workshop::new();
        shop.compile(
            "ranked.c",
            "ranked.so",
            &format!("-DRANK=-req->time -DCRASH_FROM={k}"),
        );
        let message = fails(
            &mut shop.pagewarden(&format!("compare trace.txt -k 9 --policy {PLUGIN}")),
            1,
        );
        assert!(
            message.contains("SIGABRT when asked for a victim, with k = 9"),
            "{message}"
        );
        let message = fails(&mut shop.pagewarden(&format!("check {PLUGIN}")), 1);
        let repeat =
            format!("with k = {k}\n  shortest failing trace: {shortest}\n  with -k {k} --seed");
        assert!(message.contains(&repeat), "{message}");
    }
}
