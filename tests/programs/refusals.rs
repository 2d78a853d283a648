//! What cannot be paged is refused, or owned up to.

use std::sync::OnceLock;

use crate::harness::{Stage, build, cases};
use crate::support::{self, fails, has_program_pager, links_with, pagewarden, succeeds, text};

/// A launcher that forbids userfaultfd.
fn sandbox() -> &'static str {
    static BUILT: OnceLock<String> = OnceLock::new();
    BUILT.get_or_init(|| build("sandbox", "sandbox.c", ""))
}

#[test]
fn a_32_bit_program_is_refused_and_such_a_child_is_named() {
    let Some(stage) = Stage::with(&[]).filter(|_| links_with("-m32 -static")) else {
        return;
    };
    let narrow = build("narrow", "heap.c", "-m32 -static");
    let message = fails(&mut stage.paged("-k 16", &[&narrow]), 125);
    assert!(message.contains("32-bit program; use"), "{message}");
    assert!(!stage.path("report.json").exists());
    succeeds(&mut stage.paged("-k 16", &["env", &narrow]));
    assert!(stage.warnings().contains("narrow: not paged"));
}

#[test]
fn a_limit_on_file_sizes_that_leaves_the_pager_no_room_is_named() {
    let Some(stage) = Stage::with(&["bash"]) else {
        return;
    };
    let run = |kib: u32| {
        let script = format!("ulimit -f {kib}; exec \"$0\" run -k 64 --store memory -- true");
        stage.native(&["bash", "-c", &script, support::BINARY])
    };
    let message = fails(&mut run(1024), 125);
    assert!(message.contains("`ulimit -f`"), "{message}");
    succeeds(&mut run(1536));
}

#[test]
fn a_child_in_a_sandbox_runs_unpaged_and_is_named() {
    if let Some(stage) = Stage::with(&[]) {
        succeeds(&mut stage.paged("-k 16", &[sandbox(), "/bin/true"]));
        assert!(stage.warnings().contains("true: not paged"));
    }
}

#[test]
fn memory_that_escapes_is_warned_of() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    stage.behaves_natively("-k 16", &[cases(), "writes_to_its_copy_of_a_file"]);
    assert!(
        stage.report()["warnings"]
            .to_string()
            .contains("about 32 MiB, was not paged")
    );
    stage.behaves_natively("-k 16", &[cases(), "started"]);
    assert_eq!(stage.report()["warnings"], serde_json::json!([]));
}

#[test]
fn wrong_usage_is_found_before_the_program_starts() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    for (flags, status, remedy) in [
        ("-k 15", 2, "-k 16"),
        ("-k 16 --policy lru,fifo", 2, "`record`"),
        ("-k 16 --window off", 2, "--window"),
        ("-k 10%", 2, "-k"),
        ("-k 16 --csv -", 2, "standard output"),
        ("-k 16 --html nowhere/page.html", 125, "nowhere/page.html"),
        ("-k 16 --store file:nowhere", 125, "nowhere"),
    ] {
        let message = fails(&mut stage.paged(flags, &["touch", "ran"]), status);
        assert!(message.contains(remedy), "{flags}: {message}");
        assert!(!stage.path("ran").exists());
    }
    assert!(
        fails(&mut pagewarden("run -k 16 -- no-such-program"), 127).contains("no-such-program")
    );
    fails(&mut pagewarden("run -k 16 -- ./no-such-program"), 127);
    fails(&mut pagewarden("run -k 16 -- /dev/null"), 126);
}

#[test]
fn an_ordinary_user_runs_workloads_and_is_told_what_programs_need() {
    let Some(user) = support::Nobody::new() else {
        return;
    };
    let output = succeeds(&mut user.pagewarden("run -k 8 --workload loop:pages=12 --policy lru"));
    assert!(text(&output.stdout).contains("lru"));
    let advice = text(&succeeds(&mut user.pagewarden("doctor")).stdout);
    if advice.contains("NO   programs") {
        let message = fails(&mut user.pagewarden("run -k 16 -- true"), 125);
        for text in [message, advice] {
            assert!(
                text.contains("vm.unprivileged_userfaultfd=1") && text.contains("/dev/userfaultfd"),
                "{text}"
            );
            assert!(!text.contains("\\n"), "{text}");
        }
    }
}

#[test]
fn a_sandbox_that_forbids_userfaultfd_is_named() {
    let under = |words: &str| {
        let mut command = std::process::Command::new(sandbox());
        command.arg(support::BINARY).args(words.split(' '));
        command
    };
    assert!(fails(&mut under("run -k 16 --workload scan"), 1).contains("--security-opt"));
    assert!(fails(&mut under("run -k 16 -- true"), 125).contains("--security-opt"));
    let doctor = under("doctor").output().unwrap();
    assert_eq!(doctor.status.code(), Some(1));
    assert!(text(&doctor.stdout).contains("--security-opt"));
}
