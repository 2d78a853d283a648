//! What cannot be paged is refused, or owned up to.

use std::os::unix::fs::PermissionsExt;
use std::sync::OnceLock;

use crate::harness::{SOURCES, Stage, cases, compile};
use crate::support::{self, fails, has_program_pager, pagewarden, succeeds, text};

/// A launcher that forbids userfaultfd.
fn sandbox() -> &'static str {
    static BUILT: OnceLock<String> = OnceLock::new();
    BUILT.get_or_init(|| {
        compile("sandbox", [format!("{SOURCES}/sandbox.c")])
            .display()
            .to_string()
    })
}

fn build(stage: &Stage, name: &str, source: &str, flags: &[&str]) -> String {
    std::fs::write(
        stage.path("main.c"),
        format!("{source}\nint main(void) {{ return 0; }}"),
    )
    .unwrap();
    let file = stage.path("main.c").display().to_string();
    compile(name, [&[&*file], flags].concat())
        .display()
        .to_string()
}

#[test]
fn static_setuid_and_go_programs_are_refused_with_a_remedy() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    let fixed = build(&stage, "static", "", &["-static"]);
    let setuid = build(&stage, "setuid", "", &[]);
    std::fs::set_permissions(&setuid, PermissionsExt::from_mode(0o4700)).unwrap();
    let go = build(
        &stage,
        "go",
        r#"__attribute__((section(".go.buildinfo"))) char info[] = "Go";"#,
        &[],
    );
    std::fs::write(stage.path("script"), format!("#!{fixed}\n")).unwrap();
    std::fs::set_permissions(stage.path("script"), PermissionsExt::from_mode(0o700)).unwrap();
    for (file, cause) in [
        (&*fixed, "statically linked"),
        ("./script", "statically linked"),
        (&setuid, "setuid"),
        (&go, "Go program"),
    ] {
        let message = fails(&mut stage.paged("-k 16", &[file]), 125);
        assert!(
            message.contains(file) && message.contains(cause) && message.contains("; "),
            "{message}"
        );
        assert!(!stage.path("report.json").exists());
    }
    succeeds(&mut stage.paged("-k 16", &["sh", "-c", &format!("{fixed}; true")]));
    assert!(
        stage.report()["warnings"][0]
            .as_str()
            .unwrap()
            .starts_with("static: not paged")
    );
}

#[test]
fn a_brief_child_that_cannot_call_in_is_named() {
    if !has_program_pager() {
        return;
    }
    let (stage, sandbox) = (Stage::new(), sandbox());
    succeeds(&mut stage.paged("-k 16", &[sandbox, "/bin/true"]));
    assert!(
        stage.report()["warnings"][0]
            .as_str()
            .unwrap()
            .starts_with("true: not paged")
    );
}

#[test]
fn memory_that_escapes_is_warned_of() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    stage.behaves_natively("-k 16", &[cases(), "allocates_with_sbrk"]);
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
