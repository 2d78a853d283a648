//! The estimate of the true optimum, as the reports show it.

#[path = "support/live.rs"]
#[allow(dead_code, reason = "each test binary uses its own part")]
mod live;
mod support;

use serde_json::{Value, json};
use support::{has_pager, has_program_pager, pagewarden, rows, succeeds, text};

fn live_row(policy: &str, cost: u64, pid: Option<u32>, estimate: Option<u64>) -> Value {
    json!({
        "source": "job", "k": 256, "policy": policy, "seed": 1, "trials": 1, "requests": 9000,
        "distinct_pages": 700, "misses": cost, "cold_misses": 700, "cost": cost,
        "optimum": {"misses": 1000, "cost": 1000},
        "live": {
            "pid": pid, "true_optimum_cost": [1000, 1500], "true_optimum_estimate": estimate,
            "presumed_requests": 40, "inherited_pages": 30, "peak_in_flight": 20,
        },
    })
}

fn report(rows: &[Value], words: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, json!({"schema": 1, "results": rows}).to_string()).unwrap();
    let output = succeeds(pagewarden(&format!("report {words}")).arg(file.path()));
    let output = text(&output.stdout);
    output.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_has(shown: &str, part: &str) {
    assert!(shown.contains(part), "no {part:?} in {shown}");
}

#[test]
fn every_report_words_it_as_an_estimate_beside_the_bounds() {
    let rows = [live_row("lru", 1500, None, Some(1200))];
    let finding = "lru runs at an estimated 1.25 × the optimum's cost (bounds: 1.00 to 1.50).";
    let table = report(&rows, "--details");
    for part in [finding, "1.500 1.25", "1,000–1,500 1,200 40 30 20"] {
        assert_has(&table, part);
    }
    assert_has(&report(&rows, ""), "The est. ratio is to an estimate");
    assert_has(&report(&rows, "--html -"), finding);
    assert_has(&report(&rows, "--csv -"), ",1200,1.25,40,30,20");
}

#[test]
fn a_program_has_an_estimate_only_if_each_of_its_processes_has() {
    let processes = |second| {
        let first = live_row("lru", 1500, Some(1), Some(1400));
        report(&[first, live_row("lru", 1500, Some(2), second)], "")
    };
    assert_has(&processes(Some(1100)), "an estimated 1.20 ×");
    assert_has(&processes(None), "runs at 1.00 to 1.50 ×");
}

#[test]
fn a_live_run_under_a_narrow_window_has_the_optimum_of_its_trace() {
    if !has_pager() {
        return;
    }
    let run = |window: usize| {
        let words =
            format!("run -k 32 --workload zipf:requests=3000 --policy lru --window {window}");
        rows(&mut pagewarden(&words)).remove(0)
    };
    let narrow = run(4);
    assert_eq!(
        narrow["live"]["true_optimum_estimate"],
        narrow["optimum"]["cost"]
    );
    assert!(run(16)["live"]["true_optimum_estimate"].is_null());
}

#[test]
fn the_sample_of_an_automatic_window_comes_near_the_optimum_under_a_narrow_one() {
    if !has_program_pager() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let churn = live::churn(folder.path());
    let run = |window: &str| {
        let file = folder.path().join("run.json");
        let mut command = pagewarden(&format!("run -k 2048 --store memory --window {window}"));
        command.arg("--json").arg(&file).arg("--").arg(&churn);
        succeeds(command.args(["4096", "4"]));
        let saved: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
        let estimate = &saved["results"][0]["live"]["true_optimum_estimate"];
        estimate.as_f64().unwrap()
    };
    let (sampled, narrow) = (run("auto"), run("16"));
    assert!((sampled / narrow - 1.0).abs() < 0.15, "{sampled}, {narrow}");
}
