//! A small child takes no faults, and is paged once it needs to be.

use std::path::Path;
use std::sync::OnceLock;

use nix::sys::signal::{Signal, kill};
use serde_json::Value;

use crate::harness::{SOURCES, Stage, eventually, finish, pid, state};
use crate::support::{self, compile, pagewarden, succeeds, text};

/// A script that runs a case as the child of a shell.
fn script(case: &str) -> String {
    static BUILT: OnceLock<String> = OnceLock::new();
    let built = BUILT.get_or_init(|| {
        let files = ["small.c", "../cases/main.c"].map(|it| Path::new(SOURCES).join(it));
        compile("small", files).display().to_string()
    });
    format!("'{built}' {case}; exit $?")
}

fn stage() -> Option<Stage> {
    let stage = Stage::with(&[])?;
    let has_small_children = || {
        let output = succeeds(&mut stage.paged("-k 512", &["sh", "-c", &script("stays")]));
        text(&output.stderr).contains("Small children")
    };
    if !nix::unistd::geteuid().is_root() && !has_small_children() {
        support::skip("another privilege than CAP_SYS_PTRACE");
        return None;
    }
    stage.clear();
    Some(stage)
}

fn own_rows(stage: &Stage) -> Vec<Value> {
    let mut rows = stage.rows().split_off(1);
    rows.retain(|row| !row["source"].as_str().unwrap().starts_with("sh "));
    rows
}

#[test]
fn a_small_child_takes_no_fault_and_has_the_counts_of_one_that_does() {
    let Some(stage) = stage() else { return };
    for (case, count) in [("stays", 1), ("stays exec", 2), ("stays killed", 1)] {
        let run = |flags| {
            let said = support::output(&mut stage.paged(flags, &["sh", "-c", &script(case)]));
            (own_rows(&stage), text(&said.stderr).replace('\n', " "))
        };
        let ((faulted, plain), (found, said)) = (run("-k 512 --window 512"), run("-k 512"));
        assert_eq!((faulted.len(), found.len()), (count, count), "{case}");
        assert!(said.contains("Small children took no faults"), "{said}");
        assert!(!plain.contains("Small children"), "{plain}");
        for (faulted, found) in faulted.iter().zip(&found) {
            for field in ["source", "misses", "distinct_pages", "incomplete"] {
                assert_eq!(found[field], faulted[field], "{case}: {field}");
            }
            assert_eq!(found["optimum"]["cost"], found["misses"]);
            assert_eq!(found["live"]["presumed_requests"], found["misses"]);
            let paged = |row: &Value| row["coverage"]["paged_bytes"].as_u64().unwrap();
            assert_eq!(paged(found), paged(faulted));
        }
    }
}

#[test]
fn a_small_forked_child_counts_only_the_pages_that_it_did_not_inherit() {
    let Some(stage) = stage() else { return };
    succeeds(&mut stage.paged("-k 512", &["sh", "-c", &script("stays fork")]));
    let child = own_rows(&stage).remove(1);
    assert_eq!(child["misses"], 5);
    assert_eq!(child["live"]["presumed_requests"], 5);
    assert!(child["live"]["inherited_pages"].as_u64().unwrap() >= 30);
}

fn grows(stage: &Stage, after: &str) {
    let script = script(&format!("grows {after}"));
    for way in ["--no-move", ""] {
        let flags = format!("-k 256 --policy fifo {way}");
        succeeds(&mut stage.paged(&flags, &["sh", "-c", &script]));
        assert_eq!(stage.warnings(), "[]", "{after} {way}");
    }
    let row = own_rows(stage).pop().unwrap();
    assert_eq!(row["live"]["peak_resident"], 256, "{after}");
    assert_eq!(row["live"]["exact"], false);
    let mut compare = pagewarden(&format!("compare trace.{}.pwt", row["live"]["pid"]));
    let replayed = support::rows(compare.current_dir(&stage.folder));
    let own = replayed.iter().find(|it| it["policy"] == "fifo").unwrap();
    assert_eq!(own["misses"], row["misses"], "{after}");
}

#[test]
fn the_pages_of_a_small_child_are_evicted_once_it_has_grown() {
    let Some(stage) = stage() else { return };
    for after in ["nothing", "brk", "fork", "unmap", "drop", "files", "exec"] {
        grows(&stage, after);
    }
}

#[test]
fn the_pages_of_a_child_with_no_descriptor_to_spare_are_evicted() {
    let Some(stage) = stage() else { return };
    let full = format!("ulimit -n 40; {}", script("grows full"));
    for script in [full, script("limits_another")] {
        succeeds(&mut stage.paged("-k 256", &["sh", "-c", &script]));
        assert_eq!(stage.warnings(), "[]", "{script}");
    }
}

#[test]
fn the_pages_that_a_small_child_has_only_read_reach_its_own_child() {
    let Some(stage) = stage() else { return };
    stage.behaves_natively("-k 256", &["sh", "-c", &script("reads_and_forks")]);
}

#[test]
fn a_small_child_is_paged_before_it_gives_up_what_that_takes() {
    let Some(stage) = stage().and(Stage::for_root(&[])) else {
        return;
    };
    for after in ["user", "root", "pids", "deadline"] {
        grows(&stage, after);
    }
}

#[test]
fn a_swap_reaches_a_small_child_whatever_it_waits_in() {
    let Some(stage) = stage() else { return };
    for way in [
        "suspend",
        "sleep",
        "epoll",
        "write",
        "spin",
        "sleep stopped",
        "suspend twice stopped",
    ] {
        let script = script(&format!("waits {way}"));
        let (run, child) = stage.start_with("-k 512", &["sh", "-c", &script]);
        let has_agent = || {
            std::fs::read_dir(format!("/proc/{child}/task"))
                .unwrap()
                .count()
                > 1
        };
        let waits = || way == "spin" || state(child) == Some('S');
        eventually("it waits", waits);
        assert!(!has_agent());
        if way.ends_with("stopped") {
            kill(child, Signal::SIGSTOP).unwrap();
            eventually("it stops", || state(child) == Some('t'));
        }
        if way.ends_with("twice stopped") {
            kill(child, Signal::SIGSTOP).unwrap();
        }
        succeeds(&mut pagewarden(&format!("swap {} -k 400", pid(&run))));
        assert!(!has_agent(), "it still fits");
        let whom = if way == "epoll" { child } else { pid(&run) };
        succeeds(&mut pagewarden(&format!("swap {whom} -k 16")));
        assert!(has_agent(), "{way}");
        if way.ends_with("stopped") {
            std::thread::sleep(std::time::Duration::from_millis(50));
            assert_eq!(state(child), Some('t'));
            kill(child, Signal::SIGCONT).unwrap();
        }
        kill(child, Signal::SIGUSR1).unwrap();
        let output = finish(run);
        let said = text(&output.stderr);
        assert!(output.status.success(), "{way}: {}", said.trim());
        let resident = text(&output.stdout).lines().next().unwrap().parse();
        assert!(matches!(resident, Ok(0..=16)), "{way}: {resident:?}");
    }
}
