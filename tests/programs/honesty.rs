//! Findings on programs that could be confident and wrong.

use nix::sys::signal::{Signal, kill};
use pagewarden_policy::Builtin;
use serde_json::Value;

use crate::harness::{Stage, cases, finish, pid};
use crate::sizing::mib;
use crate::support::{output, rows, succeeds, text};

fn prints(stage: &Stage, words: &str) -> String {
    let said = text(&succeeds(&mut stage.pagewarden(words)).stdout);
    said.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_replay_of_a_capture_is_near_each_live_run_or_has_a_range_that_holds_it() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    stage.says("record --window 32 -o job.pwt -- cases pairs");
    for policy in Builtin::all().iter().map(Builtin::name) {
        stage.says(&format!("run -k 256 --window 32 --policy {policy} --store memory --no-optimum --json report.json -- cases pairs"));
        let live = stage.rows()[0]["misses"].as_f64().unwrap();
        let row =
            &rows(&mut stage.pagewarden(&format!("compare job.pwt -k 256 --policy {policy}")))[0];
        let end = |at: usize| row["misses_range"][at].as_f64().unwrap_or(f64::NAN);
        let is_near = (row["misses"].as_f64().unwrap() / live - 1.0).abs() <= 0.15;
        assert!(
            is_near || (end(0)..=end(1)).contains(&live),
            "{live} live: {row}"
        );
        assert!(is_near || policy != "sieve", "{live} live: {row}");
        assert!(
            row["misses_range"].is_null() || !["lru", "fifo"].contains(&policy),
            "{row}"
        );
    }
    let said = prints(&stage, "compare job.pwt -k 256 --policy lru,sieve");
    assert!(
        said.contains("too wide to rank") && !said.contains("best"),
        "{said}"
    );
}

#[test]
fn the_replay_of_a_run_with_overrides_has_a_range_that_holds_the_run() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    succeeds(&mut stage.paged("-k 64 --window 16 --policy mru", &[cases(), "pairs"]));
    let live = &stage.rows()[0];
    assert!(live["live"]["overrides"].as_u64() > Some(0));
    let row = &rows(&mut stage.pagewarden("compare trace.pwt -k 64 --policy mru"))[0];
    let range = row["misses_range"].as_array().unwrap();
    assert!(
        (range[0].as_u64()..=range[1].as_u64()).contains(&live["misses"].as_u64()),
        "{row}"
    );
}

#[test]
fn a_finding_says_first_that_most_of_the_memory_escaped() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for (kind, words) in [("shared", "shared memory."), ("file", "mapped files.")] {
        for command in ["size", "run -k 32 --trace-out trace.pwt"] {
            if (kind, command) == ("shared", "size") {
                continue;
            }
            let said = stage.says(&format!(
                "{command} --json report.json -- cases lives_outside_the_heap {kind}"
            ));
            assert!(
                said.starts_with("Most of the memory was not seen") && said.contains(words),
                "{said}"
            );
            let coverage = &stage.report()["coverage"];
            assert!(
                mib(&coverage["paged_bytes"]) < 1.0 && mib(&coverage["peak_rss_bytes"]) > 32.0,
                "{coverage}"
            );
        }
        assert!(
            prints(&stage, "compare trace.pwt -k 40").contains("Most of the memory was not seen")
        );
    }
    let said = stage.says("run -k 1MiB --json report.json -- cases reads_at_random 4096 1 1");
    assert!(
        !said.contains("Most of") && mib(&stage.report()["coverage"]["peak_rss_bytes"]) > 16.0,
        "{said}"
    );
}

#[test]
fn a_run_that_was_killed_is_never_ranked() {
    let Some(stage) = Stage::with(&["timeout"]) else {
        return;
    };
    let (run, _) = stage.start("-k 32 --policy fifo");
    kill(pid(&run), Signal::SIGTERM).unwrap();
    assert!(text(&finish(run).stderr).contains("no policy is ranked"));
    assert_eq!(stage.rows()[0]["incomplete"], true);
    assert_eq!(
        rows(&mut stage.pagewarden("compare trace.pwt"))[0]["incomplete"],
        true
    );

    // The same command, so that the two are set side by side. The killed one has far fewer misses.
    let script = format!("test -e go || kill -9 $$; {} pairs", cases());
    for (policy, status) in [("mru", 137), ("lru", 0)] {
        let flags = format!("run -k 64 --policy {policy} --json {policy}.json -- sh -c");
        assert_eq!(
            output(stage.pagewarden(&flags).arg(&script)).status.code(),
            Some(status)
        );
        std::fs::write(stage.path("go"), "").unwrap();
    }
    let said = prints(&stage, "report mru.json lru.json");
    assert!(
        said.starts_with("lru runs at") && said.contains("1 incomplete row"),
        "{said}"
    );

    let said = output(
        &mut stage.pagewarden("run -k 32 -- timeout 1 cases reads_at_random 999 999 999999999"),
    );
    assert!(
        text(&said.stderr).contains("no policy is ranked"),
        "{}",
        text(&said.stderr)
    );
}

#[test]
fn freed_memory_leaves_the_cache_live_in_replay_and_in_the_optimum() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let only_cold = |row: &Value| {
        row["misses"] == row["cold_misses"] && row["optimum"]["misses"] == row["misses"]
    };
    for way in ["", " --no-move"] {
        let said = stage.says(&format!(
            "run -k 512KiB --json report.json --trace-out trace.pwt{way} -- cases ring"
        ));
        let row = &stage.rows()[0];
        assert!(
            only_cold(row) && row["write_backs"] == 0 && row["misses"].as_u64() > Some(2048),
            "{row}"
        );
        assert!(
            said.starts_with("it fits") && said.contains("k = 512 KiB"),
            "{said}"
        );
    }
    stage.says("record -o job.pwt -- cases ring");
    assert!(
        rows(&mut stage.pagewarden("compare job.pwt -k 512KiB..8MiB"))
            .iter()
            .all(only_cold)
    );
    assert!(prints(&stage, "compare job.pwt -k 512KiB..8MiB").contains("it fits at all 5 sizes"));
    stage.says("size job.pwt --json report.json");
    assert!(mib(&stage.report()["sizing"]["footprint_bytes"]) < 0.5);

    // One that cannot forget a page is held to the same counts in replay.
    for policy in ["online-min", "fifo", "arc"] {
        succeeds(&mut stage.paged(&format!("-k 100 --policy {policy}"), &[cases(), "ring"]));
        let (live, said) = (
            &stage.rows()[0]["live"],
            prints(&stage, "compare trace.pwt"),
        );
        assert!(
            said.contains("it repeats the run's")
                || policy == "online-min" && live["overrides"] != 0,
            "{said}"
        );
    }
}

#[test]
fn a_live_run_prints_the_finding_and_one_table_unless_more_is_asked_for() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let said = |flags: &str| {
        text(&succeeds(&mut stage.pagewarden(&format!("run -k 100{flags} -- cases pairs"))).stderr)
    };
    let (main, all) = (said(""), said(" --details"));
    assert!(
        main.starts_with("lru runs at") && main.contains("store miss"),
        "{main}"
    );
    assert!(
        main.lines().count() <= 22 && !main.contains("true optimum"),
        "{main}"
    );
    assert!(all.contains("true optimum"), "{all}");
}
