//! A running process is watched from outside, and is none the worse for it.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{AS_NOBODY, Stage, cases, eventually, finish, pid, state};
use crate::sizing::mib;
use crate::support::{BINARY, Nobody, fails, has_move, hear_signals, output, succeeds, text};

fn stage(tools: &[&str]) -> Option<Stage> {
    Stage::for_root(tools).filter(|_| has_move())
}

/// Starts a program that prints its id once it is ready.
fn start(stage: &Stage, words: &[&str]) -> Child {
    let mut command = stage.native(words);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    BufReader::new(child.stdout.as_mut().unwrap())
        .read_line(&mut String::new())
        .unwrap();
    child
}

fn size(stage: &Stage, process: Pid, flags: &str) -> Command {
    let mut command = stage.native(&[BINARY, "size", "--json", "report.json", "--pid"]);
    command.arg(process.to_string()).args(flags.split(' '));
    command
}

fn has_agent(process: Pid) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{process}/task"))
        .into_iter()
        .flatten()
        .flatten();
    threads
        .flat_map(|it| std::fs::read(it.path().join("comm")))
        .any(|name| name == b"pagewarden\n")
}

fn proc_file(process: Pid, name: &str) -> String {
    std::fs::read_to_string(format!("/proc/{process}/{name}")).unwrap_or_default()
}

/// Starts to watch, and waits until some of the process's memory is registered.
fn watch(stage: &Stage, process: Pid, flags: &str) -> Child {
    hear_signals();
    let mut command = size(stage, process, format!("--for 1h {flags}").trim());
    let watcher = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    eventually("it is watched", || {
        state(process).is_none() || proc_file(process, "smaps").contains(" um ")
    });
    watcher
}

fn ends_well(mut program: Child) {
    drop(program.stdin.take());
    let ended = finish(program);
    assert!(
        ended.status.success(),
        "{}: {}",
        ended.status,
        text(&ended.stderr)
    );
    assert_eq!(
        (text(&ended.stdout), text(&ended.stderr)),
        ("ok\n".into(), String::new())
    );
}

#[test]
fn a_busy_process_keeps_every_byte_however_pagewarden_ends() {
    let Some(stage) = stage(&[]) else { return };
    let program = start(&stage, &[cases(), "serves"]);
    for signal in [Signal::SIGKILL, Signal::SIGINT, Signal::SIGSTOP] {
        let watcher = watch(&stage, pid(&program), "--sample 2 --window 4");
        std::thread::sleep(Duration::from_millis(700));
        kill(pid(&watcher), signal).unwrap();
        eventually("the agent has left", || !has_agent(pid(&program)));
        kill(pid(&watcher), Signal::SIGCONT).unwrap();
        let ended = finish(watcher);
        if signal != Signal::SIGKILL {
            assert!(ended.status.success(), "{}", text(&ended.stderr));
            assert!(stage.rows()[0]["requests"].as_u64() > Some(0));
            assert_eq!(stage.rows()[0]["incomplete"], signal == Signal::SIGSTOP);
        }
    }
    ends_well(program);
}

#[test]
fn a_process_survives_the_death_of_pagewarden_at_any_step_of_the_entry() {
    let Some(stage) = stage(&["strace"]) else {
        return;
    };
    let program = start(&stage, &[cases(), "serves"]);
    let mut deaths = 0;
    for call in (2..44).step_by(3) {
        let inject = format!(
            "-f -o /dev/null -e trace=ptrace -e inject=ptrace:signal=KILL:when={call} {BINARY} size --for 10ms --pid {}",
            pid(&program)
        );
        let words: Vec<_> = ["strace"].into_iter().chain(inject.split(' ')).collect();
        deaths += u32::from(!output(&mut stage.native(&words)).status.success());
        eventually("the agent has left", || !has_agent(pid(&program)));
    }
    assert!(deaths >= 8, "{deaths}");
    ends_well(program);
}

#[test]
fn an_idle_process_is_left_with_the_mappings_and_threads_that_it_had() {
    let Some(stage) = stage(&[]) else { return };
    let program = start(&stage, &[cases(), "idles_and_then_daemonizes"]);
    let before = proc_file(pid(&program), "maps");
    let said = text(&succeeds(&mut size(&stage, pid(&program), "--for 500ms")).stdout);
    assert!(said.contains("No fault was seen"), "{said}");
    let sizing = &stage.report()["sizing"];
    assert!(
        (16.0..17.5).contains(&mib(&sizing["footprint_bytes"])),
        "{sizing}"
    );
    assert!(mib(&sizing["recommended_bytes"]) < 1.0, "{sizing}");
    assert_eq!(proc_file(pid(&program), "maps"), before);
    assert!(!proc_file(pid(&program), "smaps").contains(" um "));
    assert!(proc_file(pid(&program), "status").contains("Threads:\t1\n"));
    ends_well(program);
}

#[test]
fn memory_above_a_guard_is_watched_or_said_to_be_unseen() {
    let Some(stage) = stage(&[]) else { return };
    for (pages, opening) in [
        ("2048", "Most of the memory was not seen"),
        ("8192", "The footprint is about 3"),
    ] {
        let program = start(&stage, &[cases(), "idles_above_a_guard", pages]);
        let said = text(&succeeds(&mut size(&stage, pid(&program), "--for 500ms")).stdout);
        assert!(said.starts_with(opening), "{said}");
        ends_well(program);
    }
}

#[test]
fn watched_memory_that_moves_before_it_is_filled_is_counted_whole() {
    let Some(stage) = stage(&[]) else { return };
    let mut program = start(&stage, &[cases(), "moves_before_it_fills", "when-told"]);
    let watcher = watch(&stage, pid(&program), "--sample 8");
    eventually("its large mapping is watched", || {
        let smaps = proc_file(pid(&program), "smaps");
        let kib = |line: &str| line.split_whitespace().nth(1)?.parse::<u64>().ok();
        let is_large = |line: &&str| line.starts_with("Size:") && kib(line) > Some(200 << 10);
        let mut rest = smaps.lines().skip_while(|line| !is_large(line));
        (rest.find(|line| line.starts_with("VmFlags:"))).is_some_and(|it| it.contains(" um "))
    });
    writeln!(program.stdin.as_mut().unwrap()).unwrap();
    BufReader::new(program.stdout.as_mut().unwrap())
        .read_line(&mut String::new())
        .unwrap();
    kill(pid(&watcher), Signal::SIGINT).unwrap();
    finish(watcher);
    let footprint = mib(&stage.report()["sizing"]["footprint_bytes"]);
    assert!((15.5..17.0).contains(&footprint), "{footprint}");
    ends_well(program);
}

#[test]
fn a_process_may_lower_its_limit_of_files_and_leave_a_whole_child_behind() {
    let Some(stage) = stage(&[]) else { return };
    for case in ["idles_and_then_daemonizes", "idles_and_then_forgoes_files"] {
        let program = start(&stage, &[cases(), case]);
        let (process, watcher) = (pid(&program), watch(&stage, pid(&program), "--sample 1"));
        std::thread::sleep(Duration::from_millis(300));
        assert!(has_agent(process));
        ends_well(program);
        assert!(text(&finish(watcher).stdout).contains("ended early"));
    }
}

#[test]
fn redis_under_load_keeps_its_data_and_saves_it_whole() {
    let Some(stage) = stage(&["redis-server", "redis-cli", "redis-benchmark"]) else {
        return;
    };
    let socket = "redis.sock";
    let server = format!(
        "redis-server --port 0 --unixsocket {socket} --enable-debug-command yes --loglevel warning"
    );
    let mut server = start(&stage, &server.split(' ').collect::<Vec<_>>());
    let ask = |words: &str| {
        text(
            &output(
                stage
                    .native(&["redis-cli", "-s", socket])
                    .args(words.split(' ')),
            )
            .stdout,
        )
    };
    eventually("Redis answers", || ask("ping") == "PONG\n");
    ask("debug populate 100000 key 200");
    let digest = ask("debug digest");
    let load = format!(
        "redis-benchmark -s {socket} -l -q -c 4 -r 100000 mget key:__rand_int__ key:1 key:22"
    );
    let mut load = stage
        .native(&load.split(' ').collect::<Vec<_>>())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();

    succeeds(&mut size(&stage, pid(&server), "--for 1s"));
    let report = stage.report();
    assert!(
        (25.0..50.0).contains(&mib(&report["sizing"]["footprint_bytes"])),
        "{}",
        report["sizing"]
    );
    let watcher = watch(&stage, pid(&server), "");
    ask("bgsave");
    eventually("the child has saved", || stage.path("dump.rdb").exists());
    kill(pid(&watcher), Signal::SIGKILL).unwrap();
    finish(watcher);
    eventually("the agent has left", || !has_agent(pid(&server)));
    let is_loaded = load.try_wait().unwrap().is_none();
    let (kept, reloaded) = (
        ask("debug digest"),
        ask("debug reload nosave") + &ask("debug digest"),
    );

    for child in [&mut load, &mut server] {
        child.kill().and_then(|()| child.wait()).unwrap();
    }
    assert!(is_loaded);
    assert_eq!((kept, reloaded), (digest.clone(), format!("OK\n{digest}")));
}

#[test]
fn the_process_of_an_ordinary_user_is_watched_by_root_alone() {
    let (Some(stage), Some(nobody)) = (stage(&[]), Nobody::new()) else {
        return;
    };
    let script = format!("exec {AS_NOBODY} /bin/sh -c 'echo $$; read -r _; echo ok'");
    let program = start(&stage, &["sh", "-c", &script]);
    let refusal = fails(
        &mut nobody.pagewarden(&format!("size --for 1s --pid {}", pid(&program))),
        1,
    );
    assert!(refusal.contains("run as root"), "{refusal}");
    succeeds(&mut size(&stage, pid(&program), "--for 200ms"));
    ends_well(program);
}

#[test]
fn what_cannot_be_watched_is_refused_with_the_cause() {
    let Some(stage) = stage(&[]) else { return };
    let refusal = |process| fails(&mut size(&stage, process, "--for 1s"), 1);
    assert!(refusal(Pid::from_raw(i32::MAX)).contains("no such process"));

    let program = start(&stage, &[cases(), "idles_and_then_daemonizes"]);
    kill(pid(&program), Signal::SIGSTOP).unwrap();
    eventually("it has stopped", || state(pid(&program)) == Some('T'));
    assert!(refusal(pid(&program)).contains("SIGCONT"));
    kill(pid(&program), Signal::SIGCONT).unwrap();
    let watcher = watch(&stage, pid(&program), "");
    assert!(refusal(pid(&program)).contains("already"));
    ends_well(program);
    finish(watcher);

    let program = start(&stage, &[cases(), "idles_in_a_sandbox"]);
    assert!(refusal(pid(&program)).contains("seccomp"));
    ends_well(program);
}
