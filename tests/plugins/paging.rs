//! Plugins on real faults, in each form of `run`.

use std::fs;

use serde_json::Value;

use crate::faults::FAULTS;
use crate::live::{assert_trace_is_kept, churn};
use crate::support::{has_pager, has_program_pager, rows, succeeds, text};
use crate::workshop::{Workshop, assert_blames, counts};

const FLAGS: &str = "-k 24 --heavy 25% --heavy-cost 6 --seed 3 --trials 1";
const WORKLOAD: &str = "--workload sort:n=40000";
const TRACE: &str = "--from-trace trace.txt";
const PROGRAM: &str = "-- ./churn 100 5";

fn assert_live_counts_equal_replayed_counts(what: &str) {
    let shop = Workshop::new();
    churn(&shop.path(""));
    shop.compile("clock.c", "clock.so", "")
        .compile("hooks.c", "random.so", "-DRANDOM");
    shop.rust_example().rust_wrapper();
    for library in [
        "clock.so",
        "sampled.so:samples=3",
        "random.so",
        "builtin.so:as=randcache",
    ] {
        let policy = format!("plugin:{library}");
        let outputs = "--json live.json --trace-out live.pwt";
        succeeds(&mut shop.pagewarden(&format!("run {FLAGS} --policy {policy} {outputs} {what}")));
        let live: Value =
            serde_json::from_slice(&fs::read(shop.path("live.json")).unwrap()).unwrap();
        let live = live["results"].as_array().unwrap();
        assert!(
            live[0]["misses"].as_f64() > live[0]["cold_misses"].as_f64(),
            "{policy} evicted nothing"
        );

        // A trace that is given is replayed in full, with the hits that the run did not see.
        let trace = if what == TRACE {
            "trace.txt"
        } else {
            "live.pwt"
        };
        let replayed =
            rows(&mut shop.pagewarden(&format!("compare {trace} {FLAGS} --policy {policy}")));
        assert_eq!(
            counts(live, &policy),
            counts(&replayed, &policy),
            "{}",
            live[0]
        );
    }
}

#[test]
fn live_counts_equal_replayed_counts_on_a_workload_and_a_trace() {
    if has_pager() {
        assert_live_counts_equal_replayed_counts(WORKLOAD);
        assert_live_counts_equal_replayed_counts(TRACE);
    }
}

#[test]
fn live_counts_equal_replayed_counts_on_a_program() {
    if has_program_pager() {
        assert_live_counts_equal_replayed_counts(PROGRAM);
    }
}

fn assert_each_bad_plugin_stops(what: &str, status: i32) {
    let shop = Workshop::new();
    churn(&shop.path(""));
    shop.compile("faulty.c", "bad.so", "")
        .compile("faulty.c", "newer.so", "-DABI=2")
        .rust_wrapper();
    let faults = FAULTS.map(|(options, cause)| (format!("bad.so:after=50:{options}"), cause));
    let others = [
        ("builtin.so:panic-at=50", "out of ideas"),
        ("newer.so", "ABI version 2"),
        ("absent.so", "No such file"),
    ];
    for (library, cause) in faults
        .into_iter()
        .chain(others.map(|(library, cause)| (library.into(), cause)))
    {
        let policy = format!("plugin:{library}");
        let words = format!("run -k 24 --policy {policy} --trace-out kept.pwt {what}");
        // This returns only once the program too has closed its output.
        let output = shop.pagewarden(&words).output().unwrap();
        let message = text(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{policy}: {message}");
        assert_blames(&message, &policy, cause);
        assert!(
            !message.contains("WRONG BYTE") && !text(&output.stdout).contains("all bytes right")
        );
        if !["refuse", "create", "newer", "absent.so"]
            .iter()
            .any(|early| library.contains(early))
        {
            assert_trace_is_kept(&shop.path("kept.pwt"), 24 + 49);
            fs::remove_file(shop.path("kept.pwt")).unwrap();
        }
    }
}

#[test]
fn each_bad_plugin_stops_a_workload_and_a_trace() {
    if has_pager() {
        assert_each_bad_plugin_stops(WORKLOAD, 1);
        assert_each_bad_plugin_stops(TRACE, 1);
    }
}

#[test]
fn each_bad_plugin_stops_a_program() {
    if has_program_pager() {
        assert_each_bad_plugin_stops("-- ./churn 100 1000000", 125);
    }
}
