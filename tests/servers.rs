//! `pagewarden servers`: its file, its output and its limits.

mod support;

use std::fs;
use std::process::Command;

use rand::{Rng, SeedableRng};
use serde_json::{Value, json};
use support::{fails, pagewarden, succeeds, text};
use tempfile::TempDir;

/// A folder with `contents` as p.txt, and the command for it.
fn servers(contents: impl AsRef<[u8]>, flags: &str) -> (TempDir, Command) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("p.txt"), contents).unwrap();
    let mut command = pagewarden(&format!("servers p.txt {flags}"));
    command.current_dir(folder.path());
    (folder, command)
}

fn solved(contents: impl AsRef<[u8]>, flags: &str) -> Value {
    let (_folder, mut command) = servers(contents, flags);
    serde_json::from_slice(&succeeds(command.args(["--json", "-"])).stdout).unwrap()
}

/// k, the number of requests, greedy's cost and the optimum.
fn figures(contents: impl AsRef<[u8]>) -> [f64; 4] {
    let json = solved(contents, "--algorithm greedy");
    let greedy = &json["algorithms"][0];
    [
        &json["k"],
        &json["requests"],
        &greedy["cost"],
        &greedy["optimum"],
    ]
    .map(|value| value.as_f64().unwrap())
}

fn refusal(contents: impl AsRef<[u8]>, flags: &str) -> String {
    let (_folder, mut command) = servers(contents, flags);
    fails(&mut command, 1)
}

const SHUTTLE: &str = include_str!("../examples/shuttle.servers");

#[test]
fn the_example_shows_greedy_far_from_the_optimum() {
    let (_folder, mut command) = servers(SHUTTLE, "");
    let table = text(&succeeds(&mut command).stdout);
    let greedy = table
        .lines()
        .find(|line| line.starts_with("greedy"))
        .unwrap();
    assert_eq!(
        greedy.split_whitespace().collect::<Vec<_>>(),
        ["greedy", "42", "4", "10.500", "none"]
    );
    assert_eq!(
        solved(SHUTTLE, "--algorithm wfa"),
        json!({
            "schema": 1, "source": "p.txt", "space": "line", "k": 2, "requests": 41, "adversary": null,
            "algorithms": [{"algorithm": "wfa", "cost": 8, "optimum": 4, "ratio": 2, "proven_ratio": 3}]
        })
    );
}

#[test]
fn the_adversary_drives_each_algorithm_to_k_or_worse() {
    let json = solved(SHUTTLE, "--adversary 200");
    assert_eq!(json["adversary"], json!(["a", "b", "c"]));
    let scores = json["algorithms"].as_array().unwrap();
    assert_eq!(scores.len(), 4);
    for score in scores {
        assert!(score["ratio"].as_f64().unwrap() > 1.95, "{score}");
        assert_eq!(score["sequence"].as_array().unwrap().len(), 200);
    }
}

#[test]
fn the_optimum_on_a_uniform_metric_agrees_with_belady() {
    const PAGES: u64 = 12;
    let row = |a| {
        (0..PAGES)
            .map(|b| if a == b { "0 " } else { "1 " })
            .collect::<String>()
            + "\n"
    };
    let matrix: String = (0..PAGES).map(row).collect();
    let list = |pages: &[u64]| {
        pages
            .iter()
            .map(|page| format!("{page} "))
            .collect::<String>()
    };
    for k in 1..=8 {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(k);
        let starts: Vec<u64> = (1..=k).collect();
        let requests: Vec<u64> = (0..400).map(|_| rng.random_range(1..=PAGES)).collect();
        let file = format!(
            "matrix\n{matrix}servers {}\nrequests {}",
            list(&starts),
            list(&requests)
        );
        // A cache starts empty, so it first pays k misses to load the servers' points.
        let trace = pagewarden_trace::Trace::from_numbers([starts, requests].concat());
        let belady = pagewarden_analysis::optimum(&trace, k as usize)
            .unwrap()
            .misses;
        assert_eq!(figures(file)[3], (belady - k) as f64);
    }
}

#[test]
fn a_line_reads_the_same_however_it_was_typed_or_saved() {
    let clean = "line\nservers: 0 1.5\nrequests: 4 1.5 0 1.5\n";
    let utf16: Vec<u8> = format!("\u{feff}{clean}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let forms: [&[u8]; 9] = [
        clean.as_bytes(),
        &utf16,
        b"\xef\xbb\xbfLINE\r\n\r\nServers = [0, 1.5]\r\nRequests = [4, 1.5, 0, 1.5]",
        b"Aufgabe f\xfcr Montag\r-----\rspace: line\rservers 0,1.5 // two\rrequests 4,1.5,0,1.5 # four\r",
        b"line;;;;\nservers;0;1,5;;\n;;;;\nrequests;4;1,5;0;1,5\n",
        b"\"line\"\n\"servers\",\"0\",\"1.5\"\n\"requests\",\"4\",\"1.5\",\"0\",\"1.5\"\n",
        b"requests:\n4\n1.5\nrequests:\n+0\n15e-1\nservers:\n-0\t1.50\nline\n",
        b"line\npoints:\nname x\na = 0\nb: 1.5\nservers: A B\nrequests: 4 b a 1.5\n",
        b"```\nline: a=0, b=1.5, far=4\nservers: a, b\nrequests: far, b, a, b\n```",
    ];
    for form in forms {
        assert_eq!(figures(form), [2.0, 4.0, 7.0, 5.0], "{}", text(form));
    }
}

#[test]
fn a_plane_and_a_matrix_read_the_same_in_each_layout() {
    for form in [
        "plane\nservers: (0,0) (3,0)\nrequests: (3, 4) (3,0) (0,0)",
        "plane\nservers\n0,0\n3,0\nrequests\n3 4\n3;0\n0\t0",
        "plane\na (0, 0)\nb 3,0\nservers: a b\nrequests: (3, 4) b a",
        "matrix\n0 3 5\n3 0 4\n5 4 0\nservers 1 2\nrequests 3 2 1",
        "matrix\n[[0, 3, 5],\n [3, 0, 4],\n [5, 4, 0]]\nservers 1,2\nrequests 3,2,1",
        "matrix\na 0 3 5\nb 3 0 4\nc 5 4 0\nservers a b\nrequests c b a",
        "distances\na b c\n0 3 5\n3 0 4\n5 4 0\nservers a b\nrequests c b a",
        "matrix\n,a,b,c\na,0,3,5\nb,3,0,4\nc,5,4,0\nservers,a,b\nrequests,c,b,a",
        "matrix\n|to|a|b|c|\n|-|-|-|-|\n|a|0|3|5|\n|b|3|0|4|\n|c|5|4|0|\nservers a b\nrequests c b a",
        "matrix\n;0;1;2\n0;0;3,0;5\n1;3,0;0;4\n2;5;4;0\nservers;0;1\nrequests;2;1;0",
    ] {
        assert_eq!(figures(form), [2.0, 3.0, 10.0, 8.0], "{form}");
    }
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_the_cause() {
    for (file, message) in [
        ("", "p.txt: the file names no space"),
        ("plain\nservers: 0 0\nrequests: 3 4", "names no space"),
        ("space: torus", "p.txt:1: this names no space"),
        ("line\nplane", "p.txt:2: line 1 has named another space"),
        ("line\nrequests: 1", "has no `servers`"),
        (
            "line\nservers:\nrequests: 1",
            "p.txt:2: there are no servers",
        ),
        (
            "line\nservers: 1 2\nservers: 3",
            "p.txt:3: line 2 has listed",
        ),
        ("line\nservers: 1 2", "there are no requests"),
        ("line\nservers: 1 2\nreqests: 3", "did you mean `requests:`"),
        (
            "line\nservers: 1 2\nrequests: 3 nan",
            "p.txt:3: `nan` is not a point",
        ),
        (
            "line\nservers: 1 2\nrequests: 1e999",
            "p.txt:3: `1e999` is out of range",
        ),
        (
            "line\nservers: 1 2\nrequests: \x1b",
            r"`\u{1b}` is not a point",
        ),
        (
            "line\nservers: 0,5 1,5",
            "p.txt:2: `0,5` may be one number or two",
        ),
        ("line\nservers: 1,000", "`1,000` may be one number or two"),
        ("line\nservers;1,500;2", "decimals or thousands"),
        (
            "line\nservers: 0 1\nrequests:\n3\n2,5\n",
            "p.txt:5: `2,5` may be one number or two",
        ),
        (
            "line\na 0,5\nservers: a",
            "p.txt:2: `5` stands where a point's name should",
        ),
        ("line\na 0\na 1", "p.txt:3: `a` names two points"),
        ("plane\nservers: 1,5;2,5", "may be one number or two"),
        (
            "plane\nservers: 1 2 3",
            "p.txt:2: `3` is only half of a point",
        ),
        ("matrix\nservers: 1", "p.txt:1: the matrix has no rows"),
        (
            "matrix\n0 1\n1\nservers: 1",
            "p.txt:3: this row's length is 1",
        ),
        (
            "matrix\n0 1\n1 0\nservers: 0",
            "the named points are `1`, `2`",
        ),
        (
            "matrix\na b\nb 0 1\na 1 0",
            "p.txt:3: this row is `b`, but column 1 is `a`",
        ),
        (
            "matrix\n0 1\n1 2",
            "p.txt:3: the matrix is not a metric: `2` to `2` is 2",
        ),
        ("matrix\n0 -1\n-1 0", "more than 0 apart"),
        ("matrix\n0 1\n2 0", "`2` to `1` is 2, but `1` to `2` is 1"),
        (
            "matrix\na 0 1 5\nb 1 0 1\nc 5 1 0",
            "`a` to `c` is 5, but `a` to `b` is 1 and `b` to `c` is 1",
        ),
        ("\0\0\0\0", "is not text"),
    ] {
        let refusal = refusal(file, "");
        assert!(refusal.contains(message), "{file:?}: {refusal}");
        assert_eq!(
            refusal.lines().count(),
            2,
            "a cause and a remedy: {refusal}"
        );
    }
}

#[test]
fn each_limit_is_named_when_it_is_passed() {
    let ones = |count| "1 ".repeat(count);
    let line = |servers, requests| {
        format!(
            "line\nservers {}\nrequests {}",
            ones(servers),
            ones(requests)
        )
    };
    assert!(refusal(line(101, 1), "").contains("more than 100 servers"));
    assert!(refusal(line(2, 10_001), "").contains("more than 10000 requests"));
    assert!(refusal(line(2, 2_001), "").contains("limit of 2,000 for wfa"));
    assert!(refusal(format!("matrix\n{}", "0\n".repeat(501)), "").contains("more than 500 points"));
    assert_eq!(figures(line(100, 1)), [100.0, 1.0, 0.0, 0.0]);
    assert_eq!(figures(line(2, 10_000)), [2.0, 10_000.0, 0.0, 0.0]);
}

#[test]
fn wrong_usage_is_refused_and_the_file_is_kept() {
    let plane = "plane\nservers: (0, 0) (0, 0)\nrequests: (1, 1)";
    for (flags, message) in [
        ("--algorithm double-coverage", "works only on a line"),
        ("--algorithm lru", "choose greedy, wfa"),
        ("--adversary 0", "--adversary"),
        ("--json ./p.txt", "which is an input"),
    ] {
        let (folder, mut command) = servers(plane, flags);
        assert!(fails(&mut command, 2).contains(message), "{flags}");
        assert_eq!(
            fs::read_to_string(folder.path().join("p.txt")).unwrap(),
            plane
        );
    }
    assert!(refusal(plane, "--adversary 5").contains("two servers start at (0, 0)"));
    assert!(refusal("line\nservers 1 2", "--adversary 5").contains("needs k + 1 points"));
}
