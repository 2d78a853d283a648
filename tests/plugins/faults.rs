//! Plugins that go wrong in a replay.

use std::io::{Read, Write};
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{fails, program, succeeds, text};
use crate::workshop::{Workshop, assert_blames};

/// The options that make `faulty.c` go wrong, and the words that must report it.
pub const FAULTS: [(&str, &str); 11] = [
    ("fault=absent", "is not resident"),
    ("fault=unknown", "no page has the id 4000000000"),
    ("fault=weigh-unknown", "passed 4000000000 to `weight`"),
    ("fault=fail", "it has lost count"),
    ("fault=refuse", "this setup will not do"),
    (
        "fault=crash",
        "crashed with SIGSEGV when asked for a victim",
    ),
    (
        "fault=recurse",
        "crashed with SIGSEGV when asked for a victim",
    ),
    (
        "fault=abort",
        "crashed with SIGABRT when asked for a victim",
    ),
    ("fault=exit", "called exit() when asked for a victim"),
    (
        "fault=hang:timeout=0.2",
        "did not answer within 0.2 s when asked for a victim",
    ),
    (
        "fault=hang-at-create:timeout=0.2",
        "did not answer within 0.2 s while being created",
    ),
];

#[track_caller]
fn assert_stops(shop: &Workshop, policy: &str, cause: &str) -> String {
    shop.write("old.json", "kept");
    let words = format!("compare trace.txt -k 4,8 --json old.json --policy lru,{policy}");
    let message = fails(&mut shop.pagewarden(&words), 1);
    assert_blames(&message, policy, cause);
    assert_eq!(std::fs::read(shop.path("old.json")).unwrap(), b"kept");
    message
}

#[test]
fn each_fault_stops_the_replay_and_names_the_plugin() {
    let shop = Workshop::new();
    shop.compile("faulty.c", "bad.so", "");
    for (options, cause) in FAULTS {
        assert_stops(&shop, &format!("plugin:bad.so:{options}"), cause);
    }
}

#[test]
fn a_plugin_that_hangs_while_it_loads_is_reported() {
    let shop = Workshop::new();
    shop.compile("faulty.c", "bad.so", "-DHANG_AT_LOAD");
    assert_stops(&shop, "plugin:bad.so:timeout=0.2", "while being loaded");
}

#[test]
fn a_rust_panic_is_reported_once_with_its_place() {
    let shop = Workshop::new();
    let message = assert_stops(
        shop.rust_wrapper(),
        "plugin:builtin.so:panic-at=3",
        "builtin.rs:",
    );
    assert_eq!(message.matches("out of ideas").count(), 1, "{message}");
}

#[test]
fn a_cpp_exception_names_the_plugin() {
    let Some(_) = program("c++") else { return };
    let shop = Workshop::new();
    shop.compile("inline.cpp", "throws.so", "-DTHROW");
    assert_stops(&shop, "plugin:throws.so", "when asked for a victim");
}

#[test]
fn hooks_see_the_traces_own_page_numbers() {
    let shop = Workshop::new();
    shop.compile("hooks.c", "bad.so", "-DABSENT");
    shop.write("short.txt", "70\n50\n123456789012\n");
    let message = fails(
        &mut shop.pagewarden("compare short.txt -k 2 --policy plugin:bad.so"),
        1,
    );
    assert_blames(
        &message,
        "plugin:bad.so",
        "page 123456789012, is not resident",
    );
}

#[test]
fn the_time_out_is_for_one_call_and_not_for_the_run() {
    let shop = Workshop::new();
    shop.compile("faulty.c", "slow.so", "");
    shop.write("short.txt", "1\n2\n".repeat(15));
    succeeds(
        &mut shop.pagewarden("compare short.txt -k 1 --policy plugin:slow.so:fault=slow:timeout=1"),
    );
}

#[test]
fn time_in_which_the_process_is_stopped_does_not_count() {
    let shop = Workshop::new();
    shop.compile("faulty.c", "fifo.so", "");
    let mut compare =
        shop.pagewarden("compare trace.txt -k 4 --policy plugin:fifo.so:fault=stop:timeout=1");
    let piped = compare
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    let mut byte = [0];
    while byte != *b"?" {
        child
            .stderr
            .as_mut()
            .unwrap()
            .read_exact(&mut byte)
            .unwrap();
    }
    let pid = Pid::from_raw(child.id().cast_signed());
    kill(pid, Signal::SIGSTOP).unwrap();
    std::thread::sleep(Duration::from_millis(1500));
    kill(pid, Signal::SIGCONT).unwrap();
    // The watchdog gets to look at the call once more before it ends.
    std::thread::sleep(Duration::from_millis(200));
    child.stdin.as_mut().unwrap().write_all(b"!").unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
}
