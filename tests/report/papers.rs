//! What a paper needs: miss ratios, totals of many traces, outcomes and chart files.

use std::fs;
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{BINARY, fails, output, pagewarden, program, succeeds, text};

/// Loops of 10, 20, 30... pages, each gone through five times. LRU misses always, or only once a page.
struct Loops(TempDir, usize);

impl Loops {
    fn new(traces: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for at in 1..=traces {
            let lines: String = (0..50 * at)
                .map(|step| format!("{}\n", step % (10 * at)))
                .collect();
            fs::write(folder.path().join(format!("{at}.txt")), lines).unwrap();
        }
        Self(folder, traces)
    }

    fn command(&self, words: &str) -> Command {
        let all: Vec<_> = (1..=self.1).map(|at| format!("{at}.txt")).collect();
        let mut command = pagewarden(&words.replace("ALL", &all.join(" ")));
        command.current_dir(&self.0);
        command
    }

    fn shown(&self, words: &str) -> String {
        text(&succeeds(&mut self.command(words)).stdout)
    }

    fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.shown(&format!("{words} --json -"))).unwrap()
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, contents: &str) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }
}

#[test]
fn the_miss_ratio_is_in_every_output_unless_the_trace_is_a_capture() {
    let loops = Loops::new(1);
    let table =
        loops.shown("compare 1.txt -k 9,10 --policy lru --csv r.csv --html r.html --json r.json");
    assert!(
        table.contains("100.00%") && table.contains("20.00%"),
        "{table}"
    );
    assert_eq!(loops.json("report r.json")["results"][1]["miss_ratio"], 0.2);
    let csv = loops.read("r.csv");
    let cells = |line| csv.lines().nth(line).unwrap().split(',');
    assert!(
        cells(0)
            .zip(cells(2))
            .any(|pair| pair == ("miss_ratio", "0.2"))
    );
    assert!(loops.read("r.html").contains("Miss ratio against k"));
    let capture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/changes.pwt");
    let replayed = loops.json(&format!("compare {capture}"));
    assert_eq!(replayed["results"][0].get("miss_ratio"), Some(&Value::Null));
}

#[test]
fn totals_sum_each_size_as_it_was_given() {
    let loops = Loops::new(3);
    let results = loops.json("compare ALL -k 20,50%,100%,80K --policy lru");
    let brief = |total: &Value| json!([total["size"], total["requests"], total["misses"]]);
    let totals = results["totals"].as_array().unwrap();
    let mut found: Vec<_> = totals.iter().map(brief).collect();
    found.sort_by_key(Value::to_string);
    let expected = json!([
        ["100%", 300, 60],
        ["20", 300, 180],
        ["50%", 300, 300],
        ["80KiB", 300, 180]
    ]);
    assert_eq!(Value::from(found), expected);

    let rows = results["results"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row["k"] == 20);
    let least: u64 = rows
        .map(|row| row["optimum"]["cost"].as_u64().unwrap())
        .sum();
    let first = &totals[0];
    assert_eq!(
        (&first["optimum_cost"], &first["ratio"]),
        (&json!(least), &json!(180.0 / least as f64))
    );
    let spread = &first["miss_ratio_spread"];
    assert_eq!(
        json!([
            first["miss_ratio"],
            spread["min"],
            spread["median"],
            spread["max"]
        ]),
        json!([0.6, 0.2, 0.2, 1])
    );

    let ranged = loops.json("compare ALL -k 10%..100% --policy lru");
    let sizes: Vec<_> = ranged["totals"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["size"].as_str().unwrap())
        .collect();
    assert_eq!(sizes, ["10%", "20%", "40%", "80%", "100%"]);
    assert!(loops.json("compare 1.txt -k 5").get("totals").is_none());
}

#[test]
fn separate_runs_have_totals_only_where_every_trace_has_a_row() {
    let loops = Loops::new(2);
    loops.shown("compare 1.txt -k 50% --policy lru,fifo --json 1.json");
    loops.shown("compare 2.txt -k 50% --policy lru --json 2.json");
    assert_eq!(
        loops.json("report 1.json 2.json")["totals"],
        loops.json("compare ALL -k 50% --policy lru")["totals"]
    );
    assert!(loops.shown("report 1.json 2.json").contains("has no total"));
}

#[test]
fn a_hundred_traces_fit_a_screen_and_a_bad_one_costs_only_its_own_rows() {
    let loops = Loops::new(100);
    let table = loops.shown("compare ALL -k 10% --policy lru,mru");
    assert!(
        table.starts_with("Totals of 100 traces") && table.lines().count() < 30,
        "{table}"
    );
    assert!(
        loops
            .shown("compare ALL -k 10% --policy lru --details")
            .contains("\n57.txt\n")
    );

    loops.write("7.txt", "1\n2\noops\n3\n");
    fs::remove_file(loops.0.path().join("8.txt")).unwrap();
    std::os::unix::fs::symlink("nowhere", loops.0.path().join("8.txt")).unwrap();
    let Output {
        status,
        stdout,
        stderr,
    } = output(&mut loops.command("compare ALL -k 10% --policy lru,mru --json r.json"));
    assert_eq!(status.code(), Some(1));
    assert!(
        text(&stderr).contains("error: could not use 7.txt and 8.txt"),
        "{}",
        text(&stderr)
    );
    let table = text(&stdout).replace('\n', " ");
    for words in [
        "Totals of 98 traces",
        "mru is best",
        "leaves out 2 traces",
        "7.txt:3:",
        "--names",
    ] {
        assert!(table.contains(words), "{words}: {table}");
    }
    let whole = loops.json("report r.json");
    assert_eq!(
        (
            whole["results"].as_array().unwrap().len(),
            &whole["left_out"]
        ),
        (196, &json!(["7.txt", "8.txt"]))
    );

    for part in [1, 2] {
        output(&mut loops.command(&format!(
            "compare ALL -k 10% --policy lru,mru --shard {part}/2 --json {part}.json"
        )));
    }
    let merged = loops.json("report 1.json 2.json");
    for field in ["totals", "left_out", "failure"] {
        assert_eq!(merged[field], whole[field]);
    }
    assert!(fails(&mut loops.command("compare 7.txt 8.txt -k 5"), 1).contains("7.txt:3:"));
}

#[test]
fn outcomes_give_each_counted_request_of_each_row() {
    let loops = Loops::new(1);
    loops.write("t.csv", "page\na\n=b\na\nc\n=b\n");
    let expected = "source,k,policy,request,page,outcome\n\
        \"t.csv\",2,\"lru\",3,a,hit\n\"t.csv\",2,\"lru\",4,c,miss\n\"t.csv\",2,\"lru\",5,\"'=b\",miss\n";
    assert_eq!(
        loops.shown("compare t.csv -k 2 --policy lru --warmup 2 --outcomes -"),
        expected
    );

    loops.shown("generate zipf -n 30000 --pages 500 -o z.txt");
    let results =
        loops.json("compare z.txt -k 10,50 --policy arc,marking --trials 1 --outcomes o.csv");
    let outcomes = loops.read("o.csv");
    assert_eq!(outcomes.lines().count(), 120_001);
    for row in results["results"].as_array().unwrap() {
        let start = format!("\"z.txt\",{},{},", row["k"], row["policy"]);
        let misses = outcomes
            .lines()
            .filter(|line| line.starts_with(&start) && line.ends_with(",miss"));
        assert_eq!(row["misses"], misses.count());
        if row["k"] == 50 {
            let spans = row["timeline"]["misses"].as_array().unwrap().iter();
            assert_eq!(
                row["misses"],
                spans.map(|misses| misses.as_u64().unwrap()).sum::<u64>()
            );
        }
    }
    fails(
        &mut loops.command("compare none.txt -k 2 --outcomes o.csv"),
        1,
    );
    assert!(loops.read("o.csv") == outcomes);
    assert!(
        fails(&mut loops.command("compare z.txt -k 2 --outcomes z.txt"), 2).contains("overwrite")
    );
}

#[test]
fn each_chart_file_is_xml_with_its_title_and_legend() {
    let loops = Loops::new(2);
    let odd = "<b>&\"x\u{1}.txt";
    loops.write(odd, &loops.read("2.txt"));
    succeeds(
        loops
            .command("compare 1.txt -k 2,4,8 --policy lru,mru --json r.json")
            .arg(odd),
    );
    loops.shown("report r.json --svg out/charts");
    for name in [
        "total-miss-ratio",
        "1-txt-miss-ratio-against-k",
        "b-x-txt-misses-over-time-at-k-4",
    ] {
        let svg = loops.read(&format!("out/charts/{name}.svg"));
        assert!(
            svg.contains(">lru</text>") && svg.contains(">mru</text>") && !svg.contains("<b>"),
            "{name}"
        );
    }
    assert!(
        fails(&mut loops.command("report r.json --svg 1.txt"), 1)
            .contains("cannot make the folder")
    );
    if let Some(python) = program("python3") {
        let parse = "import glob, xml.dom.minidom as x; print(len([x.parse(f) for f in glob.glob('out/charts/*')]))";
        let parsed = succeeds(
            Command::new(python)
                .args(["-c", parse])
                .current_dir(&loops.0),
        );
        assert_eq!(text(&parsed.stdout), "12\n");
    }
}

#[test]
fn a_huge_line_is_refused_under_a_cap_on_memory() {
    let script = "ulimit -v 1000000; { printf '{\"schema\":\"'; head -c 210000000 /dev/zero | tr '\\0' x; } | \"$0\" report -";
    let message = fails(Command::new("sh").args(["-c", script, BINARY]), 1);
    assert!(
        message.contains("a line over the limit of 64 MiB"),
        "{message}"
    );
}

#[test]
fn huge_lists_are_refused_under_a_cap_on_memory() {
    for (list, item, count, cause) in [
        ("notes", "\"\"", 20_000_000, "a list is over the limit"),
        ("notes", "\"a\"", 3_999_999, "may take"),
        ("totals", "{}", 3_999_999, "may take"),
    ] {
        let script = format!(
            "ulimit -v 700000; {{ echo '{{\"schema\":1,\"results\":[],\"{list}\":['; \
             yes '{item},' | head -n {count}; echo '{item}]}}'; }} | \"$0\" report -"
        );
        let message = fails(Command::new("sh").args(["-c", &script, BINARY]), 1);
        assert!(message.contains(cause), "{message}");
    }
}
