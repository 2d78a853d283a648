//! What the terminal shows.

use std::process::Stdio;

use serde_json::json;

use crate::saved::{Folder, all_named, flat, live_row, report, results, row, with};
use crate::support::{BINARY, program, succeeds, text};

fn assert_shows(table: &str, parts: &[&str]) {
    for part in parts {
        assert!(flat(table).contains(part), "no {part:?} in\n{table}");
    }
    assert_fits(table);
}

fn assert_fits(table: &str) {
    for line in table.lines() {
        let columns: usize = line.chars().map(|c| if c == '頁' { 2 } else { 1 }).sum();
        assert!(
            columns <= 80 && !line.contains(char::is_control),
            "{line:?}"
        );
    }
}

#[test]
fn a_replayed_table_is_short_and_ends_with_the_finding() {
    let expected = "\
job
k = 256, 9,000 requests, 700 distinct pages

policy  misses  cold   cost  optimum  ratio
lru      1,500   700  1,500    1,000  1.500
fifo     1,800   700  1,800    1,000  1.800

lru is best, at 1.50 × the optimum's cost.
";
    assert_eq!(
        report(&results([row("lru", 1500), row("fifo", 1800)]), ""),
        expected
    );
}

#[test]
fn a_live_table_has_latencies_ranges_stores_and_a_labelled_estimate() {
    let rows = [
        live_row("lru", 1500, json!({})),
        live_row("fifo", 1800, json!({})),
    ];
    let parts = [
        "lru 1,500 700 1,500 1,000 1.500 10 µs 20 µs 20 µs",
        "lru 7,500 300 3 1,000–1,012 250 ms 30 ms 20 ms",
        "(estimate)",
        "Window 8: approximate for lru; exact for fifo.",
        "heavy store valkey://db:6379",
        "observed hit 2,000 2.0 µs 4.0 µs",
        "heavy read 2,000 50 µs 99 µs",
        "█",
    ];
    assert_shows(&report(&results(rows), "--details"), &parts);
}

#[test]
fn a_bound_on_a_ratio_is_never_below_one() {
    let optimum = json!({"misses": null, "cost": null, "cost_bounds": [1000, 2000]});
    let changed = with(row("lru", 1500), json!({"ratio": null, "optimum": optimum}));
    assert_shows(&report(&results([changed]), ""), &["1.00–1.50"]);
}

#[test]
fn intervals_theory_bounds_and_estimates_are_each_shown_as_what_they_are() {
    let changes = json!({
        "trials": 10, "cost": 1500.5, "cost_ci95": [1490, 1511], "heavy_cost": 10, "ratio": null,
        "optimum": {"misses": 777, "cost": null, "cost_bounds": [900, 1100]},
        "write_backs": 40, "write_backs_lower_bound": true,
        "guarantee": {"formula": "2 H_k", "ratio": 12.241},
        "expected": {"cost": 1502.5, "std_dev": 14, "tail": {"cost": 1520, "chance": 0.1, "exact": false}}
    });
    let table = report(&results([with(row("marking", 1200), changes)]), "");
    let parts = [
        "1,500.5 10.5 900–1,100 1.36–1.67 ≤ 12.25",
        "≥ 40",
        "lower and upper bounds",
        "2 H_k for marking",
        "P(cost > 1,520) marking 1,500.5 1,502.5 14.00 0.1000 (estimate)",
    ];
    assert_shows(&table, &parts);
    assert!(
        !table.contains("777"),
        "the fewest misses are not the weighted optimum"
    );
}

#[test]
fn huge_figures_and_long_names_fit_without_losing_a_digit() {
    let name = format!("plugin:/{}.so", "頁".repeat(20));
    let big = json!({"misses": 987_654_321_012u64, "cold_misses": 123_456_789_012u64});
    let table = report(
        &results([with(live_row(&name, 876_543_210_987, json!({})), big)]),
        "",
    );
    assert_shows(
        &table,
        &[
            &name,
            "987,654,321,012",
            "123,456,789,012",
            "876,543,210,987",
            "20 µs",
        ],
    );
}

#[test]
fn names_cannot_steer_the_terminal_or_overflow_it() {
    for name in ["\x1b[2J\x07\r\u{9b}31m\ttab", &"頁".repeat(3000), ""] {
        assert_fits(&report(&all_named(name), ""));
    }
}

#[test]
fn a_hundred_sizes_take_a_line_per_size_shown_and_say_what_is_left_out() {
    let sized =
        |k: u64| ["lru", "fifo", "arc"].map(|policy| with(row(policy, 2000 - k), json!({"k": k})));
    let table = report(&results((1..=100).flat_map(sized)), "");
    assert_shows(
        &table,
        &[
            "k optimum lru fifo arc 1 1,000 1,999",
            "100 1,000 1,900",
            "25 of 100 sizes",
        ],
    );
    assert!(table.lines().count() < 70, "{table}");
}

#[test]
fn two_hundred_processes_give_a_total_the_costliest_and_the_rest() {
    let process = |pid: u64| {
        with(
            live_row("lru", 1000 + pid, json!({"pid": pid})),
            json!({"source": format!("cc {pid}")}),
        )
    };
    let table = report(&results((1..=200).map(process)), "--details");
    let parts = [
        "200 processes",
        "lru 220,100 140,000",
        "200 1,200 1,000 1.200 20 µs cc 200",
        "202,205 185,000",
        "the other 185",
    ];
    assert_shows(&table, &parts);
    assert!(table.lines().count() < 60, "{table}");
}

#[test]
fn a_process_that_executes_another_program_counts_once_and_says_which_came_first() {
    let stage = |source: String| {
        with(
            live_row("lru", 1500, json!({"pid": 7})),
            json!({"source": source}),
        )
    };
    let rows = [
        format!("sh -c {} (before exec)", "x".repeat(200)),
        "sort".to_owned(),
    ]
    .map(stage);
    let table = report(&results(rows), "--details");
    assert_shows(&table, &["1 process,", "20 µs (before exec) sh -c"]);
}

#[test]
fn a_failed_run_never_looks_complete_in_any_output() {
    let rows = [
        live_row("lru", 1500, json!({})),
        live_row("fifo", 1800, json!({})),
    ];
    let failed = with(
        results(rows),
        json!({"failure": "the disk is full", "warnings": ["mind this"]}),
    );
    let table = report(&failed, "");
    assert!(
        table.starts_with("INCOMPLETE: job\n") && table.ends_with("INCOMPLETE: the disk is full\n")
    );
    assert!(!table.contains("is best"));
    for format in ["json", "csv", "html", "hlog"] {
        let output =
            succeeds(&mut Folder::with(&failed).command(&format!("report r.json --{format} -")));
        assert!(
            text(&output.stdout).contains("the disk is full"),
            "{format}"
        );
        assert_eq!(
            text(&output.stderr),
            "warning: mind this\nINCOMPLETE: the disk is full\n"
        );
    }
}

#[test]
fn a_terminal_gets_colour_unless_no_color_is_set() {
    let Some(script) = program("script") else {
        return;
    };
    let folder = Folder::with(&results([row("lru", 1500)]));
    let has_colour = |term: &str, no_color: &str| {
        let mut command = std::process::Command::new(&script);
        command
            .args(["-qec", "\"$BINARY\" report r.json", "/dev/null"])
            .current_dir(folder.path(""));
        command.envs([
            ("BINARY", BINARY),
            ("TERM", term),
            ("NO_COLOR", no_color),
            ("SHELL", "/bin/sh"),
        ]);
        succeeds(&mut command).stdout.contains(&0x1b)
    };
    assert!(has_colour("xterm", ""));
    assert!(!has_colour("xterm", "1"));
    assert!(!has_colour("dumb", ""));
}

#[test]
fn a_closed_pipe_is_no_error_and_the_files_are_still_saved() {
    let folder = Folder::with(&results([row("lru", 1500)]));
    for flags in ["--csv out.csv", "--json - --csv out.csv"] {
        folder.write("out.csv", "old");
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = succeeds(
            folder
                .command(&format!("report r.json {flags}"))
                .stdout(Stdio::from(writer)),
        );
        assert_eq!(text(&output.stderr), "");
        assert!(folder.read("out.csv").contains("lru"));
    }
}
