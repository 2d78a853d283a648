//! However a run ends, the trace and the report come, and nothing is left behind.

use std::time::Duration;

use nix::sys::signal::{SIGCONT, SIGINT, SIGKILL, SIGSTOP, SIGTERM, SIGTSTP, kill, killpg};
use pagewarden::read_trace;

use crate::harness::{Stage, cases, eventually, finish, pid, state, status};
use crate::support::{fails, has_program_pager, is_guest, text};

fn assert_whole(stage: &Stage, was_killed: bool) {
    let reading = read_trace(stage.path("trace.pwt"), &Default::default()).unwrap();
    let endings = reading
        .warnings
        .iter()
        .map(|it| it.contains("stopped early"));
    assert!(
        endings.eq(was_killed.then_some(true)),
        "{:?}",
        reading.warnings
    );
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
            assert_whole(&stage, how != "exit");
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
        assert_whole(&stage, true);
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
            std::thread::sleep(Duration::from_millis(milliseconds));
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
        [program, pid(&run)].map(state) == [Some('t'), Some('T')]
    });
    killpg(pid(&run), SIGCONT).unwrap();
    assert_eq!(status(&finish(run)), 0);
    assert_whole(&stage, false);
}

#[test]
fn no_child_outlives_the_supervisor_in_mid_fork() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for round in 0..if is_guest() { 6 } else { 40 } {
        let flags = ["-k 16", "-k 16 --no-move"][round % 2];
        let (run, _) = stage.start_with(flags, &[cases(), "forks_until_killed"]);
        std::thread::sleep(Duration::from_micros(5000 + 170 * round as u64));
        kill(pid(&run), SIGKILL).unwrap();
        // The pipes close only when every process is dead.
        assert_eq!(text(&finish(run).stderr), "");
    }
}

/// The kernel spares such a process most signals, even SIGKILL from its own descriptors.
#[test]
fn the_first_process_of_a_namespace_dies_with_the_supervisor() {
    let Some(stage) = Stage::for_root(&["unshare"]) else {
        return;
    };
    for flags in ["-k 16", "-k 16 --no-move"] {
        let words = ["unshare", "-pf", cases(), "runs_until_told"];
        let (mut run, program) = stage.start_with(flags, &words);
        let _input = run.stdin.take();
        assert_eq!(program.as_raw(), 1);
        kill(pid(&run), SIGKILL).unwrap();
        assert_eq!(text(&finish(run).stderr), "");
    }
}

#[test]
fn sigterm_reaches_a_daemon_which_gets_time_to_end() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let (run, _) = stage.start_with("-k 16", &[cases(), "leaves_a_daemon"]);
    kill(pid(&run), SIGTERM).unwrap();
    assert_eq!(text(&finish(run).stdout), "ok\n");
    assert!(!stage.warnings().contains("killed"), "{}", stage.warnings());
}

#[test]
fn a_daemon_that_has_to_be_killed_is_no_success() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let (run, daemon) = stage.start_with("-k 16", &[cases(), "leaves_a_daemon", "deaf"]);
    eventually("the daemon's death", || {
        kill(pid(&run), SIGTERM).unwrap();
        std::thread::sleep(Duration::from_secs(2));
        state(daemon).is_none()
    });
    assert_eq!(status(&finish(run)), 143);
    assert!(stage.warnings().contains("were killed"));
}
