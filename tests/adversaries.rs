//! Adversaries from the command line: against plugins, and on real faults.

mod support;

use std::path::Path;
use std::process::Command;

use support::{has_pager, pagewarden, program, rows, succeeds};

#[test]
fn adversaries_attack_a_plugin_as_they_do_the_same_policy_built_in() {
    let Some(compiler) = program("cc") else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    let header = succeeds(&mut pagewarden("header")).stdout;
    std::fs::write(folder.path().join("pagewarden.h"), header).unwrap();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/clock.c");
    let flags = ["-shared", "-fPIC", "-I.", "-o", "clock.so"];
    succeeds(
        Command::new(compiler)
            .args(flags)
            .arg(source)
            .current_dir(&folder),
    );

    for kind in ["adaptive", "oblivious-constructive"] {
        let [plugin, builtin] = ["plugin:./clock.so", "clock"].map(|policy| {
            let words = format!("generate {kind} -k 6 -n 500 --policy {policy} -o -");
            succeeds(pagewarden(&words).current_dir(&folder)).stdout
        });
        assert!(plugin.len() == 1000 && plugin == builtin, "{kind}");
    }
}

#[test]
fn adversaries_force_on_real_faults_what_they_force_in_replay() {
    if !has_pager() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    for (kind, policy, least_ratio) in [
        ("adaptive --policy lru", "lru", 7.5),
        ("adaptive --policy fwf", "fwf", 7.5),
        ("adaptive --policy sieve", "sieve", 7.5),
        ("adaptive --policy random", "random", 7.5),
        ("against-lfu", "lfu", 70.0),
        ("against-marking", "marking", 4.0),
        ("oblivious-uniform", "marking:unmark=eager", 2.2),
        (
            "oblivious-constructive --policy online-min",
            "online-min",
            2.5,
        ),
    ] {
        let command = |words: &str| {
            let mut command = pagewarden(&format!("{words} -k 8"));
            command.current_dir(&folder);
            command
        };
        succeeds(&mut command(&format!("generate {kind} -n 4000 -o t.txt")));
        let live = rows(&mut command(&format!(
            "run --from-trace t.txt --policy {policy}"
        )));
        let replayed = rows(&mut command(&format!(
            "compare t.txt --trials 1 --policy {policy}"
        )));
        assert_eq!(live[0]["misses"], replayed[0]["misses"], "{kind}");
        assert_eq!(live[0]["live"]["peak_resident"], 8, "{kind}");
        assert!(
            live[0]["ratio"].as_f64().unwrap() >= least_ratio,
            "{kind}: {}",
            live[0]["ratio"]
        );
    }
}
