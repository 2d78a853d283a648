//! However a run ends, the trace and the report come, and nothing is left behind.

use nix::sys::signal::{SIGCONT, SIGINT, SIGKILL, SIGSTOP, SIGTERM, SIGTSTP, kill, killpg};
use pagewarden::read_trace;

use crate::harness::{Stage, cases, eventually, finish, pid, state, status};
use crate::support::{fails, has_program_pager, text};

fn assert_whole(stage: &Stage) {
    let reading = read_trace(stage.path("trace.pwt"), &Default::default()).unwrap();
    assert_eq!(reading.warnings, [] as [&str; 0]);
    assert!(reading.trace.requests.len() > 48);
    assert_eq!(stage.rows()[0]["requests"], reading.trace.requests.len());
    let mut left: Vec<_> = stage
        .folder
        .path()
        .read_dir()
        .unwrap()
        .map(|file| file.unwrap().file_name())
        .collect();
    left.sort();
    assert_eq!(left, ["report.json", "trace.pwt"]);
}

#[test]
fn an_exit_a_crash_or_a_kill_in_mid_fault_keeps_its_status() {
    if !has_program_pager() {
        return;
    }
    for (how, expected) in [
        ("exit", 7),
        ("crash", 139),
        ("kill", 137),
        ("real-time", 168),
    ] {
        for flags in ["-k 16", "-k 16 --no-move"] {
            let stage = Stage::new();
            let words = [
                "sh",
                "-c",
                "ulimit -c 0; exec \"$@\"",
                "sh",
                cases(),
                "ends_abruptly",
                how,
            ];
            fails(
                stage
                    .paged(flags, &words)
                    .env("TMPDIR", stage.folder.path()),
                expected,
            );
            std::fs::remove_file(stage.path(&format!(
                "trace.{}-before-exec.pwt",
                stage.rows()[0]["live"]["pid"]
            )))
            .unwrap();
            assert_whole(&stage);
        }
    }
}

#[test]
fn ctrl_c_and_a_kill_of_either_process_end_the_program() {
    if !has_program_pager() {
        return;
    }
    for (target, signal) in [
        ("group", SIGINT),
        ("supervisor", SIGTERM),
        ("program", SIGKILL),
    ] {
        let stage = Stage::new();
        let (mut run, program) = stage.start("-k 16");
        let _input = run.stdin.take();
        match target {
            "group" => killpg(pid(&run), signal).unwrap(),
            "supervisor" => kill(pid(&run), signal).unwrap(),
            _ => kill(program, signal).unwrap(),
        }
        let output = finish(run);
        assert_eq!(
            output.status.code(),
            Some(128 + signal as i32),
            "{}",
            text(&output.stderr)
        );
        assert!(
            stage.report()["warnings"]
                .to_string()
                .contains("cover what it did until then")
        );
        assert_eq!(state(program), None);
        assert_whole(&stage);
    }
}

#[test]
fn the_program_dies_with_the_supervisor_and_never_reads_zeros() {
    if !has_program_pager() {
        return;
    }
    for flags in ["-k 16", "-k 16 --no-move", "-k 1000"] {
        let stage = Stage::new();
        let (mut run, program) = stage.start(flags);
        let _input = run.stdin.take();
        kill(pid(&run), SIGKILL).unwrap();
        let output = finish(run);
        eventually("the program's death", || state(program).is_none());
        assert_eq!(
            (status(&output), text(&output.stderr)),
            (137, String::new())
        );
        assert_eq!(stage.folder.path().read_dir().unwrap().count(), 0);
    }
}

#[test]
fn a_program_that_is_stopped_in_mid_fault_again_and_again_loses_nothing() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    let (run, program) = stage.start("-k 16");
    for _ in 0..20 {
        for (signal, milliseconds) in [(SIGSTOP, 120), (SIGCONT, 2)] {
            kill(program, signal).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(milliseconds));
        }
    }
    let output = finish(run);
    assert!(output.status.success(), "{}", text(&output.stderr));
}

#[test]
fn ctrl_z_stops_the_whole_job_and_it_goes_on_afterwards() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    let (run, program) = stage.start("-k 16");
    killpg(pid(&run), SIGTSTP).unwrap();
    eventually("both stopping", || {
        [program, pid(&run)].map(state) == [Some('T'); 2]
    });
    killpg(pid(&run), SIGCONT).unwrap();
    assert_eq!(status(&finish(run)), 0);
    assert_whole(&stage);
}
