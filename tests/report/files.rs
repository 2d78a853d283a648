//! JSON, CSV and the histogram log, and where they may be written.

use std::collections::HashMap;
use std::process::Command;

use serde_json::{Value, json};

use crate::saved::{Folder, all_named, live_row, report, results, row, with};
use crate::support::{fails, program, skip, succeeds, text};

/// Asserts that `all` has each field of `part` with the same value.
fn assert_holds(all: &Value, part: &Value) {
    match part.as_object() {
        Some(fields) => fields
            .iter()
            .for_each(|(name, value)| assert_holds(&all[name], value)),
        None => assert_eq!(all, part),
    }
}

#[test]
fn json_with_only_the_stable_fields_gives_every_output_and_comes_back_the_same() {
    let live = json!({"live": {
        "peak_resident": 256, "observed_hits": 7500, "overrides": 0, "wall_seconds": 0.1,
        "true_optimum_cost": [1000, 1012],
        "latency_ns": {"miss": {"count": 1500, "p50": 9000, "p90": 11000, "p99": 20000, "p999": 45000, "max": 80000}}
    }});
    let given = with(row("lru", 1500), live);
    let folder = Folder::with(&results([given.clone()]));
    let table = folder.run("report r.json --json a.json --csv a.csv --html a.html --hlog a.hlog");
    assert!(
        table.contains("9.0 µs") && !table.contains("approximate"),
        "{table}"
    );
    assert!(folder.read("a.html").contains("Latency by kind of fault"));
    assert_holds(&folder.json("report r.json")["results"][0], &given);
    assert!(
        folder
            .read("a.json")
            .contains("\"cost_ci95\": [1500, 1500],")
    );
    assert_eq!(folder.run("report a.json --json -"), folder.read("a.json"));
}

#[test]
fn saved_json_is_read_in_any_encoding_and_one_result_after_another() {
    let json = results([row("lrü", 1500)]).to_string();
    let folder = Folder::new();
    folder.write("r.json", &json);
    let table = folder.run("report r.json");
    let marked = format!("\u{feff}{json}\r\n");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let with_points = json.replace("256", "256.0").replace("9000", "9e3");
    for form in [marked.as_bytes(), &utf16, with_points.as_bytes()] {
        folder.write("r.json", form);
        assert_eq!(folder.run("report r.json"), table);
    }
    folder.write(
        "r.json",
        format!("{json}\n{}", results([row("fifo", 1800)])),
    );
    assert_eq!(
        folder.json("report r.json")["results"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
}

#[test]
fn what_is_not_saved_results_is_refused_and_an_old_output_is_kept() {
    let whole = results([row("lru", 1500)]).to_string();
    let changed = |change| results([with(row("lru", 1500), change)]).to_string();
    let cases = [
        (String::new(), "r.json: it is empty"),
        ("1 2 3\n".to_owned(), "a trace goes to `compare`"),
        ("{}".to_owned(), "it lacks"),
        (whole[..60].to_owned(), "r.json:1:60: the JSON is cut short"),
        (
            "{\n\"schema\": 1,,}".to_owned(),
            "r.json:2:13: this is not JSON",
        ),
        (
            r#"{"schema": 2, "rows": 1}"#.to_owned(),
            "a newer pagewarden",
        ),
        (
            r#"{"schema": 1, "results": [{}]}"#.to_owned(),
            "missing field `source`",
        ),
        (
            changed(json!({"cost": "many"})),
            "invalid type: string \"many\"",
        ),
        (
            changed(json!({"cost": -1})),
            "row 1 has an impossible `cost`",
        ),
        (
            changed(json!({"cost_ci95": [2, 1]})),
            "impossible `cost_ci95`",
        ),
    ];
    let folder = Folder::new();
    folder.write("old.html", "old");
    for (contents, message) in cases {
        folder.write("r.json", &contents);
        let refusal = fails(&mut folder.command("report r.json --html old.html"), 1);
        assert!(refusal.contains(message), "{contents}: {refusal}");
        assert_eq!(folder.read("old.html"), "old");
    }
    assert!(
        fails(&mut folder.command("report absent.json"), 1).contains("cannot read absent.json")
    );
}

#[test]
fn outputs_that_clash_are_refused_however_they_are_spelled() {
    let given = results([row("lru", 1500)]);
    let folder = Folder::with(&given);
    std::os::unix::fs::symlink("new", folder.path("link")).unwrap();
    std::fs::hard_link(folder.path("r.json"), folder.path("twin")).unwrap();
    for (flags, message) in [
        (
            "--json - --csv -",
            "--json and --csv both write to standard output",
        ),
        (
            "--json - --csv /dev/stdout",
            "both write to standard output",
        ),
        (
            "--csv new --html ./new",
            "--csv and --html both write to ./new",
        ),
        ("--csv new --html link", "both write to link"),
        (
            "--json ./r.json",
            "--json would overwrite ./r.json, which is an input",
        ),
        ("--html twin", "which is an input"),
    ] {
        let refusal = fails(&mut folder.command(&format!("report r.json {flags}")), 2);
        assert!(refusal.contains(message), "{flags}: {refusal}");
    }
    let input = std::fs::File::open(folder.path("r.json")).unwrap();
    fails(folder.command("report - --csv r.json").stdin(input), 2);
    assert_eq!(folder.read("r.json"), given.to_string());
    assert!(!folder.path("new").exists());
    assert!(
        folder
            .run("report r.json --csv /dev/null --html /dev/null")
            .contains("lru")
    );
}

#[test]
fn an_unwritable_output_is_found_before_the_input_is_read() {
    let refusal = fails(
        &mut Folder::new().command("report absent.json --csv no/such.csv"),
        1,
    );
    assert!(refusal.contains("cannot write no/such.csv"), "{refusal}");
}

#[test]
fn a_full_disk_fails_the_command_but_not_the_other_outputs() {
    let folder = Folder::with(&results([row("lru", 1500)]));
    let refusal = fails(
        &mut folder.command("report r.json --json /dev/full --csv a.csv"),
        1,
    );
    assert!(refusal.contains("cannot write /dev/full"), "{refusal}");
    assert!(folder.read("a.csv").contains("lru"));
}

#[test]
fn no_output_holds_a_password() {
    let named = all_named("valkey://me:hunter2@db:6379");
    for flags in ["", "--json -", "--csv -", "--html -", "--hlog -"] {
        let output = succeeds(&mut Folder::with(&named).command(&format!("report r.json {flags}")));
        let all = text(&[output.stdout, output.stderr].concat());
        assert!(
            all.contains("valkey://***@db:6379") && !all.contains("hunter2"),
            "{flags}"
        );
    }
}

/// What a Python program prints as JSON, given a file of `folder`.
fn python(code: &str, folder: &Folder, file: &str) -> Option<Value> {
    let mut command = Command::new(program("python3")?);
    let output = command
        .args(["-c", code])
        .arg(folder.path(file))
        .output()
        .unwrap();
    if text(&output.stderr).contains("No module named 'hdrh'") {
        skip("`pip install hdrhistogram`");
        return None;
    }
    assert!(output.status.success(), "{}", text(&output.stderr));
    Some(serde_json::from_slice(&output.stdout).unwrap())
}

#[test]
fn another_csv_reader_gets_the_figures_and_names_that_are_not_formulas() {
    let names = [
        ("a,\"b\";=c é", "a,\"b\";=c é"),
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("+1", "'+1"),
        ("-2+3", "'-2+3"),
        ("\t=1\r\n", r"\t=1\r\n"),
        ("-", "-"),
    ];
    let named = names.map(|(name, _)| with(row(name, 1500), json!({"source": name})));
    let folder = Folder::with(&results(named.into_iter().chain([live_row(
        "lru",
        1800,
        json!({}),
    )])));
    folder.run("report r.json --csv a.csv");
    let code = "import csv, json, sys
print(json.dumps(list(csv.DictReader(open(sys.argv[1], newline='', encoding='utf-8'), strict=True))))";
    let Some(lines) = python(code, &folder, "a.csv") else {
        return;
    };
    for (at, (_, shown)) in names.into_iter().enumerate() {
        assert_holds(
            &lines[at],
            &json!({"source": shown, "policy": shown, "ratio": "1.5", "miss_count": ""}),
        );
    }
    let live = json!({"cost": "1800", "true_optimum_cost_high": "1012", "hit_p50_ns": "2000", "exact": "false"});
    assert_holds(&lines[names.len()], &live);
}

#[test]
fn every_csv_column_is_in_the_manual() {
    let manual = include_str!("../../docs/reports.md");
    for column in report(&results([]), "--csv -").trim().split(',') {
        let kinds = [
            "miss_p",
            "miss_count",
            "miss_max",
            "hit_",
            "first_touch_",
            "zero_miss_",
            "store_miss_",
            "stall_",
        ];
        let of_latency = kinds.iter().any(|kind| column.starts_with(kind));
        assert!(
            of_latency || manual.contains(&format!("`{column}`")),
            "{column}"
        );
    }
}

#[test]
fn another_hdrhistogram_reads_the_log_and_finds_the_same_percentiles() {
    let rows = [
        live_row("lru", 1500, json!({})),
        live_row("my, policy\n", 1800, json!({})),
    ];
    let folder = Folder::with(&results(rows.clone()));
    folder.run("report r.json --hlog a.hlog");
    let code = "import json, sys
from hdrh.histogram import HdrHistogram
from hdrh.log import HistogramLogReader
log, found = HistogramLogReader(sys.argv[1], HdrHistogram(1, 10**12, 3)), {}
while (times := log.get_next_interval_histogram()) is not None:
    found[times.get_tag()] = {
        'count': times.get_total_count(), 'max': times.get_max_value(),
        'p50': times.get_value_at_percentile(50), 'p99': times.get_value_at_percentile(99)}
print(json.dumps(found))";
    let Some(found) = python(code, &folder, "a.hlog") else {
        return;
    };
    let found: HashMap<String, Value> = serde_json::from_value(found).unwrap();
    assert_eq!(found.len(), 20);
    assert_holds(&rows[0]["live"]["latency_ns"]["miss"], &found["1.lru.miss"]);
    assert_holds(
        &rows[1]["live"]["stores"][1]["latency_ns"]["read"],
        &found["2.my__policy_.store_heavy_read"],
    );
}

/// HdrHistogram_c takes a comment among the intervals for a damaged one, and reads no further.
#[test]
fn only_intervals_follow_the_logs_legend() {
    let rows = ["lru", "fifo"].map(|policy| live_row(policy, 1500, json!({})));
    let log = Folder::with(&results(rows)).run("report r.json --hlog -");
    let (comments, rest) = log.split_once("\n\"StartTimestamp\"").unwrap();
    assert!(comments.contains("#[Row 2: fifo"), "{comments}");
    let intervals: Vec<_> = rest.lines().skip(1).collect();
    assert_eq!(intervals.len(), 20);
    assert!(intervals.iter().all(|line| line.starts_with("Tag=")));
}

#[test]
fn a_log_without_latencies_comes_with_a_warning() {
    let mut damaged = live_row("lru", 1500, json!({"stores": []}));
    let histogram = damaged["live"]["latency_ns"]["miss"]["histogram"]
        .as_str()
        .unwrap();
    let miss = with(
        damaged["live"]["latency_ns"]["miss"].clone(),
        json!({"histogram": &histogram[..40]}),
    );
    damaged["live"]["latency_ns"] = json!({"miss": miss});
    for row in [row("lru", 1500), damaged] {
        let output = succeeds(&mut Folder::with(&results([row])).command("report r.json --hlog -"));
        assert!(text(&output.stderr).contains("--hlog file is empty"));
        assert!(!text(&output.stdout).contains("Tag="));
    }
}
