//! `pagewarden compare` on traces of every day.

mod support;

use std::fs;
use std::process::Command;

use rand::{Rng, SeedableRng};
use serde_json::{Value, json};
use support::{BINARY, fails, pagewarden, program, rows, succeeds, text};
use tempfile::TempDir;

const TEXTBOOK: &str = "7 0 1 2 0 3 0 4 2 3 0 3 2 1 2 0 1 7 0 1";

/// A folder that holds a trace as `t.txt`.
struct Folder(TempDir);

impl Folder {
    fn with(trace: &str) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.add("t.txt", trace);
        folder
    }

    /// Skewed requests for about 200 pages.
    fn with_random(requests: usize) -> Self {
        let mut random = rand_pcg::Pcg64::seed_from_u64(1);
        let pages = (0..requests).map(|_| (random.random::<f64>().powi(2) * 200.0) as u32);
        Self::with(&pages.map(|page| format!("{page}\n")).collect::<String>())
    }

    fn add(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    fn compare(&self, words: &str) -> Command {
        let mut command = pagewarden(&format!("compare {words}"));
        command.current_dir(&self.0);
        command
    }

    fn rows(&self, words: &str) -> Vec<Value> {
        rows(&mut self.compare(words))
    }

    fn warnings(&self, words: &str) -> String {
        let output = succeeds(self.compare(words).args(["--json", "-"]));
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["warnings"].to_string()
    }
}

fn column(rows: &[Value], pointer: &str) -> Value {
    let cells = rows.iter().map(|row| row.pointer(pointer).cloned());
    cells.map(Option::unwrap_or_default).collect()
}

fn number(row: &Value, pointer: &str) -> f64 {
    row.pointer(pointer).unwrap().as_f64().unwrap()
}

#[test]
fn the_textbook_string_gives_the_textbook_counts_under_the_four_usual_policies() {
    let rows = Folder::with(TEXTBOOK).rows("t.txt -k 3");
    assert_eq!(
        column(&rows, "/policy"),
        json!(["lru", "fifo", "marking", "randcache"])
    );
    assert_eq!(column(&rows, "/trials"), json!([1, 1, 10, 10]));
    assert_eq!(column(&rows[..2], "/misses"), json!([12, 15]));
    assert_eq!(
        column(&rows[..2], "/cost_ci95"),
        json!([[12, 12], [15, 15]])
    );
    let lru = &rows[0];
    assert_eq!(lru["optimum"], json!({"misses": 9, "cost": 9}));
    assert_eq!(lru["ratio"], 12.0 / 9.0);
    assert_eq!(
        [
            &lru["requests"],
            &lru["distinct_pages"],
            &lru["cold_misses"]
        ],
        [20, 6, 6]
    );
    assert!(lru["write_backs"].is_null() && lru.get("live").is_none());
}

#[test]
fn a_narrow_range_takes_every_size_and_shows_beladys_anomaly() {
    let rows = Folder::with("1 2 3 4 1 2 5 1 2 3 4 5").rows("t.txt -k 1..5 --policy fifo");
    assert_eq!(column(&rows, "/misses"), json!([12, 12, 9, 10, 5]));
    assert_eq!(column(&rows, "/optimum/misses"), json!([12, 9, 7, 6, 5]));
}

#[test]
fn rows_come_by_trace_then_size_then_policy_and_a_share_is_of_each_trace() {
    let folder = Folder::with("1 2 3 4");
    folder.add("u.txt", "1 2 3 4 5 6 7 8");
    let rows = folder.rows("t.txt u.txt t.txt -k 50%,8KiB -k 1 --policy FIFO,lru,lru");
    assert_eq!(column(&rows, "/k"), json!([2, 2, 1, 1, 4, 4, 2, 2, 1, 1]));
    assert_eq!(column(&rows[3..5], "/source"), json!(["t.txt", "u.txt"]));
    assert_eq!(column(&rows[..2], "/policy"), json!(["FIFO", "lru"]));
}

#[test]
fn many_sizes_at_once_give_what_each_gives_alone_on_one_core_or_all() {
    let folder = Folder::with_random(3000);
    let flags = "--policy lru,randcache --heavy 30% --warmup 500";
    let without_maps = |words: String| {
        let mut rows = folder.rows(&format!("t.txt {flags} {words}"));
        for row in &mut rows {
            (row["map"], row["timeline"]) = (Value::Null, Value::Null);
        }
        rows
    };
    let alone = [1, 9, 40, 150, 999].map(|k| without_maps(format!("-k {k} --threads 1")));
    assert_eq!(without_maps("-k 1,9,40,150,999".into()), alone.concat());
}

#[test]
fn trials_take_seeds_upward_and_their_interval_holds_the_exact_expected_cost() {
    let folder = Folder::with_random(2000);
    let row = |words: &str| {
        folder
            .rows(&format!("t.txt -k 30 --policy marking {words}"))
            .remove(0)
    };
    let singles = [7, 8, 9].map(|seed| row(&format!("--trials 1 --seed {seed}")));
    assert!(singles[0]["cost_ci95"].is_null());
    let costs = singles.map(|row| number(&row, "/cost"));
    assert_ne!(costs[0], costs[1]);
    assert_eq!(
        row("--trials 3 --seed 7")["cost"].as_f64(),
        Some(costs.iter().sum::<f64>() / 3.0)
    );

    let many = row("--trials 400");
    let [low, high] = ["/cost_ci95/0", "/cost_ci95/1"].map(|end| number(&many, end));
    assert!((low..high).contains(&number(&many, "/expected/cost")));
    let width = 2.0 * 1.966 * number(&many, "/expected/std_dev") / 20.0;
    assert!(((high - low) / width - 1.0).abs() < 0.15);
}

#[test]
fn the_chance_of_exceeding_a_cost_is_exact() {
    let folder = Folder::with("a b a c b");
    let rows = folder.rows("t.txt -k 2 --policy marking,lru --exceeds 3");
    let tail = json!({"cost": 3, "chance": 0.5, "exact": true});
    assert_eq!(
        rows[0]["expected"],
        json!({"cost": 3.5, "std_dev": 0.5, "tail": tail})
    );
    assert!(rows[1]["expected"].is_null());
    assert!(
        folder
            .warnings("t.txt -k 2 --policy lru --exceeds 3")
            .contains("--exceeds")
    );
    let weighted = Folder::with("page,cost\na,10\nb,100\nc,10\na,10");
    let said = weighted.warnings("t.txt --format csv -k 2 --policy marking --exceeds 3");
    assert!(said.contains("--exceeds does nothing"), "{said}");
}

#[test]
fn an_unweighted_guarantee_is_not_shown_for_a_weighted_run() {
    let folder = Folder::with(TEXTBOOK);
    let words = "t.txt -k 3 --policy lru,marking,greedy-dual,lfu";
    let formulas = |words: &str| column(&folder.rows(words), "/guarantee/formula");
    assert_eq!(formulas(words), json!(["k", "2 H_k", "k", null]));
    assert_eq!(
        formulas(&format!("{words} --heavy 7")),
        json!([null, null, "k", null])
    );
}

#[test]
fn the_weighted_optimum_is_not_the_cost_of_beladys_rule() {
    // Belady's rule evicts `a` and pays 22 for its four misses.
    let rows = Folder::with("a b c b c a").rows("t.txt -k 2 --policy lru --heavy a");
    assert_eq!(rows[0]["optimum"], json!({"misses": 4, "cost": 14}));
    assert_eq!([&rows[0]["cost"], &rows[0]["heavy_cost"]], [22, 10]);
}

#[test]
fn randcache_has_a_proven_ratio_only_for_two_weights() {
    let folder = Folder::with("");
    folder.add(
        "two.csv",
        "page,cost\na,100\nb,10\nc,10\nb,10\nc,10\na,100\n",
    );
    folder.add("four.csv", "page,cost\na,100\nb,2\nc,3\nb,2\nd,90\na,100\n");
    let says = |words: &str| {
        let said = text(&succeeds(&mut folder.compare(words)).stdout);
        said.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    let (two, four) = (
        "two.csv -k 2 --policy randcache,greedy-dual",
        "four.csv -k 2 --policy randcache,greedy-dual",
    );
    let rows = folder.rows(two);
    assert_eq!(column(&rows, "/optimum/cost"), json!([140, 140]));
    assert!(rows[0]["guarantee"].is_object() && !says(two).contains("took weights"));

    let rows = folder.rows(four);
    assert_eq!(column(&rows, "/optimum/cost"), json!([197, 197]));
    assert_eq!(column(&rows, "/guarantee/formula"), json!([null, "k"]));
    assert_eq!(column(&rows, "/distinct_weights"), json!([4, 4]));
    let said = says(four);
    assert!(said.contains("4 weights, up to 100"), "{said}");
    assert!(
        said.contains("up to 3 for light, and the others for 39 times"),
        "{said}"
    );

    let refusal = fails(&mut folder.compare("four.csv -k 2 --heavy-cost 5"), 2);
    assert!(refusal.contains("several weights") && refusal.contains("add --heavy"));
    let mut live = pagewarden("run -k 8 --from-trace four.csv");
    assert!(fails(live.current_dir(&folder.0), 2).contains("a live run has two stores"));
}

#[test]
fn a_finding_with_linux_in_it_says_what_the_others_would_save() {
    let folder = Folder::with(
        &(0..2000)
            .map(|at| format!("{}\n", at % 200))
            .collect::<String>(),
    );
    let said = text(&succeeds(&mut folder.compare("t.txt -k 100 --policy linux-lru,mru")).stdout);
    let said = said.split_whitespace().collect::<Vec<_>>().join(" ");
    // The loop defeats Linux, and the others keep half of it in nine of its ten turns.
    assert!(
        said.contains(
            "as linux-lru models it, mru would cost 45% less, and the optimum up to 45% less"
        ),
        "{said}"
    );
}

#[test]
fn a_spent_time_budget_gives_labelled_bounds_around_the_exact_cost() {
    let folder = Folder::with_random(3000);
    let words = "t.txt -k 40 --policy lru --heavy 20%";
    let exact = number(&folder.rows(words)[0], "/optimum/cost");
    let hurried = format!("{words} --time-budget 0");
    let row = &folder.rows(&hurried)[0];
    assert!(row["optimum"]["cost"].is_null() && row["ratio"].is_null());
    let [low, high] = ["0", "1"].map(|end| number(row, &format!("/optimum/cost_bounds/{end}")));
    assert!(0.6 * exact < low && low < exact && exact <= high && high < 1.15 * exact);
    assert!(folder.warnings(&hurried).contains("--time-budget"));
    assert_eq!(
        number(
            &folder.rows(&format!("{words} --time-budget 1e6"))[0],
            "/optimum/cost"
        ),
        exact
    );
}

#[test]
fn no_optimum_leaves_its_figures_null() {
    let row = &Folder::with(TEXTBOOK).rows("t.txt -k 3 --no-optimum")[0];
    assert_eq!(row["optimum"], json!({"misses": null, "cost": null}));
    assert!(row["ratio"].is_null());
}

#[test]
fn the_optimum_may_spend_the_warmup_on_getting_ready() {
    // Belady's rule keeps 2 for its reuse in the warm-up, and then misses on 1.
    let row = &Folder::with("1 2 3 2 1 4").rows("t.txt -k 2 --policy lru --warmup 4")[0];
    assert_eq!(row["optimum"]["cost"], 1);
    assert_eq!(
        [&row["requests"], &row["misses"], &row["cold_misses"]],
        [2, 2, 1]
    );
}

#[test]
fn write_backs_are_evictions_of_written_pages() {
    let folder = Folder::with("");
    folder.add(
        "t.trace",
        "00001000 W\n00002000 R\n00003000 W\n00001000 R\n00002000 R\n",
    );
    let rows = folder.rows("t.trace -k 1..4 --policy lru,fifo");
    assert_eq!(
        column(&rows, "/write_backs"),
        json!([2, 2, 2, 2, 0, 0, 0, 0])
    );
    assert_eq!(rows[0]["write_backs_lower_bound"], false);
}

#[test]
fn heavy_pages_come_from_a_list_or_from_a_file_however_it_was_saved() {
    let folder = Folder::with("1 2 3 4 5");
    let saved = "\u{feff}# far pages\r\n1\r\n\r\n\"3-4\";\r\n";
    folder.add("plain", saved);
    folder.add(
        "wide",
        saved
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    for rule in ["1,3-4", "@plain", "@wide"] {
        let rows = folder.rows(&format!("t.txt -k 2 --heavy {rule} --heavy-cost 100"));
        assert_eq!(rows[0]["cost"], 302, "{rule}");
    }
}

#[test]
fn a_weight_flag_that_misses_its_mark_does_not_pass_silently() {
    let folder = Folder::with("1 2 3");
    folder.add("list", "1\n9\n");
    assert!(
        folder
            .warnings("t.txt -k 2 --heavy @list")
            .contains("no page `9` (list:2)")
    );
    assert!(
        folder
            .warnings("t.txt -k 2 --heavy-cost 5")
            .contains("add --heavy")
    );
    assert_eq!(folder.warnings("t.txt -k 2 --heavy 1-9"), "[]");
    assert!(fails(&mut folder.compare("t.txt -k 2 --heavy A"), 2).contains("none of the pages"));
    assert!(fails(&mut folder.compare("t.txt -k 2 --heavy @gone"), 1).contains("gone"));
    assert!(
        fails(
            &mut folder.compare("t.txt -k 2 --heavy @list --csv list"),
            2
        )
        .contains("overwrite")
    );
}

#[test]
fn wrong_usage_names_the_flag_or_the_remedy() {
    let folder = Folder::with(TEXTBOOK);
    for (words, remedy) in [
        ("-k 0", "-k"),
        ("-k 1K", "less than one page"),
        ("", "-k is needed"),
        ("-k 2 --policy lur", "did you mean `lru`"),
        ("-k 2 --policy belady", "beside every policy"),
        ("-k 2 --trials 0", "--trials"),
        ("-k 2 --warmup 20", "none of its 20 requests"),
        ("-k 2 --heavy 101%", "--heavy"),
        ("-k 2 --heavy 1 --heavy-cost 0", "whole number"),
        ("-k 2 --heavy 1 --heavy-cost measured", "only `run`"),
        ("-k 2 --time-budget nan", "seconds"),
        ("-k 2 --shard 0/4", "from 1 to N"),
        ("-k 2 --json t.txt", "overwrite"),
    ] {
        let message = fails(&mut folder.compare(&format!("t.txt {words}")), 2);
        assert!(message.contains(remedy), "{words}: {message}");
    }
}

#[test]
fn a_missing_trace_is_found_before_any_work_and_old_results_are_kept() {
    let folder = Folder::with(TEXTBOOK);
    folder.add("old.json", "old");
    let message = fails(
        &mut folder.compare("t.txt gone.txt -k 2 --json old.json"),
        1,
    );
    assert!(message.starts_with("error: gone.txt"), "{message}");
    assert_eq!(fs::read(folder.0.path().join("old.json")).unwrap(), b"old");
}

#[test]
fn standard_input_is_read_and_the_table_goes_to_standard_output() {
    let folder = Folder::with(TEXTBOOK);
    let trace = fs::File::open(folder.0.path().join("t.txt")).unwrap();
    let table = text(&succeeds(folder.compare("- -k 3").stdin(trace)).stdout);
    let fifo = table.lines().find(|line| line.starts_with("fifo")).unwrap();
    assert!(fifo.contains(" 15 ") && fifo.contains("1.667"), "{table}");
}

#[test]
fn the_map_marks_the_first_policys_misses_at_the_middle_size() {
    let rows = Folder::with("1 2 1 3 2").rows("t.txt -k 1..4 --policy lru,fifo");
    let mapped: Vec<&Value> = rows.iter().filter(|row| row.get("map").is_some()).collect();
    assert_eq!((mapped.len(), &mapped[0]["k"]), (1, &json!(3)));
    assert_eq!(
        mapped[0]["map"]["bands"],
        json!(["9.0..", ".9..0", "...9."])
    );
}

#[test]
fn long_work_shows_progress_on_a_terminal_and_nowhere_else() {
    let Some(script) = program("script") else {
        return;
    };
    let folder = Folder::with(TEXTBOOK);
    let generate = "generate zipf -n 1e6 --pages 1e5 -o long.pwt";
    succeeds(pagewarden(generate).current_dir(&folder.0));
    // The whole search would take many times this budget.
    let long = "long.pwt -k 20000 --policy fifo --heavy 20% --heavy-cost 9999 --time-budget 0.7";
    let on_terminal = |words: &str| {
        let mut terminal = Command::new(&script);
        terminal.args(["-qec", &format!("\"$BINARY\" compare {words}"), "/dev/null"]);
        terminal.envs([("BINARY", BINARY), ("TERM", "xterm"), ("SHELL", "/bin/sh")]);
        text(&succeeds(terminal.current_dir(&folder.0)).stdout)
    };
    let erase_line = "\r\x1b[2K";
    assert!(on_terminal(long).contains(erase_line));
    assert!(!text(&succeeds(&mut folder.compare(long)).stderr).contains('\r'));
}
