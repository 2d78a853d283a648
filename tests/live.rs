//! `run` and `record` on built-in workloads and traces.

mod support;

use std::process::Stdio;

use nix::sys::signal::{SIGINT, kill};
use nix::unistd::Pid;
use pagewarden_policy::Builtin;
use serde_json::Value;
use support::{corpus, fails, has_pager, pagewarden, rows, succeeds, text};

fn number(value: &Value) -> u64 {
    value
        .as_u64()
        .unwrap_or_else(|| panic!("{value} is not a whole number"))
}

#[test]
fn the_default_run_prints_four_policies_beside_the_optimum() {
    if !has_pager() {
        return;
    }
    let table = text(&succeeds(&mut pagewarden("run -k 64 --workload sort")).stdout);
    let header = table
        .lines()
        .find(|line| line.starts_with("policy"))
        .unwrap();
    for column in ["misses", "cost", "optimum", "ratio", "p50", "p99", "max"] {
        assert!(header.contains(column), "{table}");
    }
    for policy in ["lru ", "fifo ", "marking ", "randcache "] {
        assert!(
            table.lines().any(|line| line.starts_with(policy)),
            "{table}"
        );
    }
}

#[test]
fn every_workload_gets_its_own_answer_right_while_it_evicts() {
    if !has_pager() {
        return;
    }
    let workloads = [
        "matmul",
        "matmul:block=32",
        "hash-join",
        "btree",
        "graph",
        "scan:pages=300",
        "loop",
        "zipf",
    ];
    for (workload, flags) in workloads
        .iter()
        .zip(["", "--no-move", "--store compressed"].iter().cycle())
    {
        let row = &rows(&mut pagewarden(&format!(
            "run -k 32 --policy marking --workload {workload} {flags}"
        )))[0];
        let (live, misses) = (&row["live"], number(&row["misses"]));
        assert!(misses > number(&row["cold_misses"]), "{row}");
        assert_eq!(
            number(&row["requests"]),
            misses + number(&live["observed_hits"])
        );
        assert_eq!(
            (
                number(&live["latency_ns"]["miss"]["count"]),
                number(&live["peak_resident"])
            ),
            (misses, 32)
        );
        let times =
            ["p50", "p90", "p99", "p999", "max"].map(|at| number(&live["latency_ns"]["miss"][at]));
        assert!(
            times.is_sorted() && times[0] > 0 && number(&live["latency_ns"]["stall"]["count"]) > 0,
            "{live}"
        );
    }
}

#[test]
fn a_trace_run_live_gives_the_counts_of_its_replay_under_every_policy() {
    if !has_pager() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("trace.txt");
    let access = |at: u64| {
        format!(
            "{:x}000 {}\n",
            0x400 + at * at / 3 % 37 % (5 + at % 19),
            ["R", "W", "R"][at as usize % 3]
        )
    };
    std::fs::write(&trace, (0..300).map(access).collect::<String>()).unwrap();
    let policies: Vec<_> = Builtin::all().iter().map(Builtin::name).collect();
    for (k, more) in [
        (1, ""),
        (2, "--no-move"),
        (5, "--heavy 40%"),
        (11, "--warmup 50"),
    ] {
        let (more, live_only) = if more == "--no-move" {
            ("", more)
        } else {
            (more, "")
        };
        let flags = format!(
            "-k {k} --seed 4 --trials 1 {more} --policy {}",
            policies.join(",")
        );
        let live = rows(pagewarden(&format!("run {flags} {live_only} --from-trace")).arg(&trace));
        let replayed = rows(pagewarden(&format!("compare {flags}")).arg(&trace));
        assert_eq!(live.len(), policies.len());
        for (live, replayed) in live.iter().zip(&replayed) {
            for field in [
                "policy",
                "requests",
                "distinct_pages",
                "misses",
                "cost",
                "optimum",
                "ratio",
            ] {
                assert_eq!(
                    live[field], replayed[field],
                    "{field} of {} at k = {k}",
                    live["policy"]
                );
            }
            assert_eq!(live["live"]["exact"], true);
        }
    }
}

#[test]
fn the_lirs_traces_give_their_known_counts_with_real_faults() {
    let Some(corpus) = has_pager().then(corpus).flatten() else {
        return;
    };
    let known = std::fs::read_to_string(corpus.join("expected.tsv")).unwrap();
    let known: Vec<Vec<&str>> = known
        .lines()
        .map(|line| line.split('\t').collect())
        .collect();
    let mut traces: Vec<_> = known
        .iter()
        .filter(|row| row[0].starts_with("lirs/"))
        .collect();
    traces.dedup_by_key(|row| row[0]);
    assert_eq!(traces.len(), 9);
    for first in traces {
        let (name, k) = (first[0], first[2]);
        let misses = |policy: &str| {
            known
                .iter()
                .find(|row| [row[0], row[2], row[3]] == [name, k, policy])
                .unwrap()[5]
        };
        for row in rows(
            pagewarden(&format!(
                "run -k {k} --policy lru,fifo --store memory --from-trace"
            ))
            .arg(corpus.join(name)),
        ) {
            assert_eq!(
                row["misses"].to_string(),
                misses(row["policy"].as_str().unwrap()),
                "{name}"
            );
            assert_eq!(
                row["optimum"]["misses"].to_string(),
                misses("optimum"),
                "{name}"
            );
            assert_eq!(row["requests"].to_string(), first[4], "{name}");
        }
    }
}

#[test]
fn the_range_holds_the_optimum_of_the_full_stream() {
    if !has_pager() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("trace.txt");
    std::fs::write(
        &trace,
        (0..1500u64)
            .map(|at| format!("{}\n", at * at / 7 % 61 % (3 + at % 41)))
            .collect::<String>(),
    )
    .unwrap();
    for weights in ["", "--heavy 30%"] {
        let truth = number(
            &rows(pagewarden(&format!("compare -k 16 {weights}")).arg(&trace))[0]["optimum"]["cost"],
        );
        for window in ["3", "12", "40", "auto", "off"] {
            let flags =
                format!("run -k 16 --policy fifo,marking --window {window} {weights} --from-trace");
            for row in rows(pagewarden(&flags).arg(&trace)) {
                let range = &row["live"]["true_optimum_cost"];
                assert!(
                    (number(&range[0])..=number(&range[1])).contains(&truth),
                    "{flags}: {range} lacks {truth}"
                );
            }
        }
    }
}

#[test]
fn each_kept_trace_replays_to_its_row() {
    if !has_pager() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let flags = "run -k 16 --workload zipf --heavy 25% --policy lru,randcache --seed 3 --trace-out kept.pwt";
    let live = rows(pagewarden(flags).current_dir(&folder));
    for (row, file) in live.iter().zip(["kept.pwt", "kept.randcache.pwt"]) {
        let replayed = &rows(pagewarden("compare").arg(folder.path().join(file)))[0];
        for field in ["policy", "seed", "misses", "cost", "optimum"] {
            assert_eq!(row[field], replayed[field], "{field} of {file}");
        }
    }
}

#[test]
fn a_recording_evicts_nothing_and_serves_for_any_k() {
    if !has_pager() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    succeeds(
        pagewarden("record -o loop.pwt --workload loop:pages=30 --window 1").current_dir(&folder),
    );
    let replayed = rows(pagewarden("compare loop.pwt -k 20,30 --policy lru").current_dir(&folder));
    let live = &rows(&mut pagewarden(
        "run -k 20 --workload loop:pages=30 --policy lru",
    ))[0];
    assert_eq!(
        (&replayed[0]["misses"], &replayed[0]["optimum"]),
        (&live["misses"], &live["optimum"])
    );
    assert_eq!(replayed[1]["misses"], 30);
}

#[test]
fn two_stores_are_measured_and_priced_apart() {
    if !has_pager() {
        return;
    }
    let flags = "run -k 32 --workload zipf --policy greedy-dual --heavy 25% --store memory --heavy-store compressed --json -";
    let json = |more: &str| -> Value {
        serde_json::from_slice(&succeeds(&mut pagewarden(&format!("{flags} {more}"))).stdout)
            .unwrap()
    };
    assert!(
        json("--heavy-cost measured")["notes"][0]
            .as_str()
            .unwrap()
            .starts_with("measured M = ")
    );
    let row = &json("--heavy-cost 5")["results"][0];
    let [light, heavy] =
        [0, 1].map(|at| number(&row["live"]["stores"][at]["latency_ns"]["miss"]["count"]));
    assert_eq!(
        (light + heavy, light + 5 * heavy),
        (number(&row["misses"]), number(&row["cost"]))
    );
    assert!(
        row["live"]["optimum_miss_seconds_estimate"]
            .as_f64()
            .unwrap()
            > 0.0
    );
}

#[test]
fn trials_of_a_randomized_policy_use_rising_seeds() {
    if !has_pager() {
        return;
    }
    let run = |more: &str| {
        rows(&mut pagewarden(&format!(
            "run -k 20 --workload loop:pages=30 --policy random {more}"
        )))[0]
            .clone()
    };
    let apart = number(&run("--seed 7")["misses"]) + number(&run("--seed 8")["misses"]);
    let together = run("--seed 7 --trials 2");
    assert_eq!(
        (
            together["misses"].as_f64().unwrap() * 2.0,
            number(&together["trials"])
        ),
        (apart as f64, 2)
    );
}

#[test]
fn ctrl_c_keeps_the_trace_and_marks_the_report() {
    if !has_pager() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    support::hear_signals();
    let flags =
        "run -k 8 --workload loop:pages=100,passes=1000000 --trace-out cut.pwt --json cut.json";
    let run = pagewarden(flags)
        .current_dir(&folder)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let is_working = || {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", run.id()))
            .unwrap()
            .flatten();
        threads.any(|thread| {
            std::fs::read(thread.path().join("comm")).is_ok_and(|name| name == b"pagewarden-work\n")
        })
    };
    for _ in (0..60_000).take_while(|_| !is_working()) {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    kill(Pid::from_raw(run.id() as i32), SIGINT).unwrap();
    assert_eq!(run.wait_with_output().unwrap().status.code(), Some(130));
    let report: Value =
        serde_json::from_slice(&std::fs::read(folder.path().join("cut.json")).unwrap()).unwrap();
    assert_eq!(report["failure"], "interrupted by SIGINT");
    let trace =
        pagewarden_trace::pwt::read(std::fs::File::open(folder.path().join("cut.pwt")).unwrap())
            .unwrap();
    assert_eq!(report["results"][0]["misses"], trace.requests.len());
}

#[test]
fn a_misplaced_password_is_not_repeated() {
    for flags in [
        "valkey://ann:hunter2@127.0.0.1:1",
        "--window=valkey://ann:hunter2@127.0.0.1:1",
    ] {
        let message = fails(&mut pagewarden(&format!("run -k 3 {flags}")), 2);
        assert!(
            message.contains("127.0.0.1") && !message.contains("hunter2"),
            "{message}"
        );
    }
}

#[test]
fn bad_input_is_refused_before_the_run_and_spoils_no_file() {
    if !has_pager() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("old.json"), "kept").unwrap();
    for (flags, status, remedy) in [
        ("-k 0 --workload sort", 2, "-k"),
        ("-k 8", 2, "--workload"),
        ("-k 8 --workload srot", 2, "sort"),
        ("-k 8 --workload sort --policy fifo,lur", 2, "lru"),
        ("-k 8 --workload sort --window off", 2, "--window"),
        ("-k 8 --workload sort --window 0", 2, "--window"),
        ("-k 8 --workload sort --store memroy", 2, "memory"),
        ("-k 8 --workload sort --heavy-store memory", 2, "--heavy"),
        (
            "-k 8 --workload sort --heavy 5% --heavy-cost measured",
            2,
            "--heavy-store",
        ),
        ("-k 8 --workload sort:file=missing.txt", 1, "missing.txt"),
        (
            "-k 8 --workload sort --trace-out nowhere/t.pwt",
            1,
            "nowhere/t.pwt",
        ),
        ("-k 8 --workload sort --trace-out old.json", 2, "old.json"),
        ("-k 8 --from-trace missing.txt", 1, "missing.txt"),
    ] {
        let message = fails(
            pagewarden(&format!("run --json old.json {flags}")).current_dir(&folder),
            status,
        );
        assert!(message.contains(remedy), "{flags}: {message}");
    }
    assert_eq!(
        std::fs::read_to_string(folder.path().join("old.json")).unwrap(),
        "kept"
    );
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_row_has_the_same_cells_whichever_outputs_are_asked_for() {
    if !has_pager() {
        return;
    }
    let cells = |more: &str| -> Vec<(String, String)> {
        let run = "run -k 16 --workload zipf --no-optimum --policy marking,lru --exceeds 3000";
        let csv = text(&succeeds(&mut pagewarden(&format!("{run} --csv - {more}"))).stdout);
        let mut lines = csv.lines().map(|line| line.split(',').map(str::to_owned));
        let names = lines.next().unwrap();
        let cells = lines.flat_map(|line| names.clone().zip(line));
        let is_time = |name: &str| name.ends_with("_ns") || name.contains("seconds");
        // A store that stalls for a moment has its writes put off, which changes their number.
        let steady = |(name, value): (String, String)| match name == "write_backs" {
            true => (name, (value.parse::<f64>().unwrap() > 0.0).to_string()),
            false => (name, value),
        };
        cells
            .filter(|(name, _)| !is_time(name))
            .map(steady)
            .collect()
    };
    let alone = cells("");
    assert_eq!(alone, cells("--json /dev/null"));
    assert!(alone.contains(&("tail_cost".into(), "3000".into())));
}
