//! One k for all of a program's processes, and reports on many processes.

use std::fs;

use serde_json::Value;

use crate::harness::{SOURCES, Stage, cases};
use crate::support::{is_guest, succeeds, text};

const WAYS: [&str; 3] = ["", "--no-move", "--window off --policy fifo"];

fn runs(stage: &Stage, flags: &str, words: &[&str]) -> String {
    let flags = format!("--scope tree {flags}");
    let output = succeeds(&mut stage.paged(&flags, &[&[cases()], words].concat()));
    assert_eq!(stage.rows().len(), 1, "{flags}");
    text(&output.stdout)
}

/// The number of processes that ran a program.
pub fn processes(report: &Value, program: &str) -> u64 {
    let mut programs = report["programs"].as_array().unwrap().iter();
    let share = programs.find(|it| it["name"] == program);
    share.map_or(0, |it| it["processes"].as_u64().unwrap())
}

#[test]
fn the_kernel_counts_k_pages_for_all_processes_together() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for way in WAYS {
        let flags = format!("-k 2048 {way}");
        let said = runs(&stage, &flags, &["counts_its_children_s_pages"]);
        let pages: u64 = said.lines().next().unwrap().parse().unwrap();
        // Each of four has a stack, relocated data and an agent, which are not paged.
        assert!(pages < 2048 + 4 * 48, "{way}: {pages}");
        // Outside a window, the supervisor holds the resident pages.
        assert!(pages > 1900 || !way.contains("off"), "{way}: {pages}");
        assert_eq!(processes(&stage.report(), "cases"), 5);
    }
}

#[test]
fn a_process_that_ends_gives_its_pages_back() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for way in WAYS {
        runs(&stage, &format!("-k 1300 {way}"), &["children_come_and_go"]);
        assert!(stage.total("cold_misses") > 2800);
        assert_eq!(stage.total("write_backs"), 0, "{way}");
    }
}

#[test]
fn a_stopped_process_gives_up_its_pages_to_the_others() {
    for way in WAYS {
        if let Some(stage) = Stage::with(&[]) {
            let flags = format!("-k 1000 {way}");
            runs(&stage, &flags, &["works_beside_a_stopped_child"]);
        }
    }
}

#[test]
#[ignore = "makes a cgroup, so only `tests/guest/run` runs it"]
fn a_frozen_process_does_not_hang_the_others() {
    assert!(is_guest());
    let (stage, group) = (Stage::new(), "/sys/fs/cgroup/frozen");
    fs::create_dir(group).unwrap();
    runs(&stage, "-k 1000", &["works_beside_a_frozen_child", group]);
    let said = stage.warnings();
    assert!(
        said.contains("k did not hold") && said.contains("were frozen"),
        "{said}"
    );
}

#[test]
fn processes_may_die_while_they_evict_each_other() {
    let case = "children_are_killed_while_they_evict_each_other";
    for way in WAYS {
        for k in [16, 256] {
            if let Some(stage) = Stage::with(&[]) {
                assert_eq!(runs(&stage, &format!("-k {k} {way}"), &[case]), "ok\n");
            }
        }
    }
}

#[test]
fn one_trace_replays_to_the_misses_of_the_run() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    runs(&stage, "-k 500", &["children_come_and_go"]);
    let live = stage.rows().remove(0);
    assert_eq!(stage.folder.path().read_dir().unwrap().count(), 2);
    stage.says("compare trace.pwt -k 500 --policy lru --json report.json");
    let replayed = stage.rows().remove(0);
    assert!(live["misses"].as_u64().unwrap() > 3000, "{live}");
    assert_eq!(replayed["misses"], live["misses"]);
    assert_eq!(replayed["optimum"], live["optimum"]);
}

#[test]
fn python_s_multiprocessing() {
    if let Some(stage) = Stage::with(&["python3"]) {
        let script = format!("{SOURCES}/pool.py");
        stage.behaves_natively("--scope tree -k 12MiB", &["python3", &script]);
        assert_eq!(stage.rows().len(), 1);
        assert!(processes(&stage.report(), "python3") >= 5);
    }
}

/// A project of six files for `make`.
fn project() -> Option<Stage> {
    let stage = Stage::with(&["make", "cc"])?;
    for name in 'a'..='f' {
        let source = format!("#include <stdio.h>\nint {name}(void) {{ return puts(\"\"); }}\n");
        fs::write(stage.path(&format!("{name}.c")), source).unwrap();
    }
    fs::write(stage.path("Makefile"), "all: a.o b.o c.o d.o e.o f.o\n").unwrap();
    Some(stage)
}

#[test]
fn a_build_has_one_curve() {
    let Some(stage) = project() else {
        return;
    };
    let said = stage.says("size --json report.json -- make -s -j2");
    let report = stage.report();
    assert!(stage.path("f.o").exists());
    assert_eq!(report["sizing"]["scope"], "tree");
    assert_eq!(
        [processes(&report, "cc1"), processes(&report, "as")],
        [6, 6]
    );
    assert_eq!(said.matches("cc1").count(), 1, "{said}");
}

#[test]
fn many_processes_have_a_total_and_then_a_line_for_each_program() {
    let Some(stage) = project() else {
        return;
    };
    for command in ["run -k 512", "record -o job.pwt"] {
        let mut command = stage.pagewarden(&format!("{command} -- make -s -B -j2"));
        let said = text(&succeeds(&mut command).stderr);
        let (total, compiler) = (
            said.find(" 19 ").or(said.find("19 traces")),
            said.find("cc1"),
        );
        assert!(total.is_some() && total < compiler, "{said}");
        assert!(said.lines().count() < 60, "{said}");
    }
    let output = succeeds(&mut stage.pagewarden("compare job.pwt -k 64"));
    let said = text(&output.stdout);
    assert!(said.contains("beside"), "{said}");
}
