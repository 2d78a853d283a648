//! `pagewarden compare` on the pager's own captures.

mod support;

use std::fs::File;
use std::process::Command;

use pagewarden_policy::{Cache, Outcome, Recipe, Setup};
use pagewarden_trace::{Change, Fault, Header, Summary, Trace, Window, pwt};
use serde_json::{Value, json};
use support::{fails, pagewarden, succeeds};
use tempfile::NamedTempFile;

const SEED: u64 = 42;

/// A capture as the pager would write it. A policy that is not built in acts as FIFO.
struct Captured {
    file: NamedTempFile,
    misses: u64,
    cost: u64,
}

impl Captured {
    fn new(policy: &str, k: usize, window: Option<usize>, changes: &[(u64, &str, usize)]) -> Self {
        let mut trace = Trace::from_numbers((0..900u64).map(|at| at * at % 61 % 37 + at / 300));
        let numbers = trace.catalog.clone();
        trace
            .catalog
            .reweigh(7, |page| numbers.number(page).is_multiple_of(3));
        let catalog = &trace.catalog;
        let recipe = |name| Recipe::builtin(name).or(Recipe::builtin("fifo")).unwrap();
        let setup = |k| Setup::new(k).seed(SEED).heavy_cost(7);
        let header = Header {
            source: "job".into(),
            k: Some(k),
            policy: Some(policy.into()),
            seed: SEED,
            window: window.map_or(Window::Off, Window::Pages),
            heavy_cost: 7,
            page_size: 4096,
        };
        let file = NamedTempFile::new().unwrap();
        let mut writer = pwt::Writer::new(File::create(&file).unwrap(), &header).unwrap();
        let mut cache = Cache::new(&recipe(policy), &setup(k)).unwrap();
        for (now, &page) in (0..).zip(&trace.requests) {
            for &(at, policy, k) in changes.iter().filter(|change| change.0 == now) {
                cache
                    .change(&recipe(policy), &setup(k), catalog, None)
                    .unwrap();
                writer
                    .change(&Change {
                        at,
                        k,
                        policy: policy.into(),
                    })
                    .unwrap();
            }
            let fault = Fault {
                page: catalog.number(page),
                write: now % 5 == 0,
                hit: cache.request(page, catalog, None).unwrap() == Outcome::Hit,
                heavy: catalog.is_heavy(page),
                ..Fault::default()
            };
            writer.faults(&[fault]).unwrap();
        }
        writer
            .finish(&Summary {
                widest_window: window,
                ..Summary::default()
            })
            .unwrap();
        let counts = cache.counts();
        Self {
            file,
            misses: counts.misses,
            cost: counts.cost,
        }
    }

    fn command(&self, words: &str) -> Command {
        let mut command = pagewarden(&format!("compare --json - {words}"));
        command.arg(self.file.path());
        command
    }

    fn compare(&self, words: &str) -> Value {
        serde_json::from_slice(&succeeds(&mut self.command(words)).stdout).unwrap()
    }

    fn row(&self, words: &str) -> Value {
        self.compare(words)["results"][0].take()
    }
}

#[test]
fn without_k_a_capture_is_replayed_as_it_ran() {
    let captured = Captured::new("randcache", 9, Some(1), &[]);
    let results = captured.compare("");
    let [row] = &results["results"].as_array().unwrap()[..] else {
        panic!("{results}")
    };
    assert_eq!([&row["k"], &row["seed"], &row["trials"]], [9, SEED, 1]);
    assert_eq!(
        [&row["misses"], &row["cost"]],
        [captured.misses, captured.cost]
    );
    assert_eq!(row["write_backs_lower_bound"], true);
    assert!(results["notes"].to_string().contains("repeats the run's"));
    assert_eq!(results["warnings"], json!([]));
}

#[test]
fn a_change_of_policy_is_repeated_and_leaves_the_optimum_exact_but_no_guarantee() {
    let captured = Captured::new("greedy-dual", 9, Some(1), &[(400, "marking", 9)]);
    let (row, unchanged) = (captured.row(""), captured.row("-k 9 --policy greedy-dual"));
    assert_eq!(row["cost"], captured.cost);
    assert_ne!(row["cost"], unchanged["cost"]);
    assert_eq!(row["optimum"], unchanged["optimum"]);
    assert!(row["guarantee"].is_null() && unchanged["guarantee"].is_object());
    assert_eq!(row["randomized"], true);
}

#[test]
fn a_change_of_k_is_repeated_and_leaves_only_bounds_on_the_optimum() {
    let captured = Captured::new("lru", 9, Some(1), &[(300, "sieve", 4), (600, "sieve", 15)]);
    let row = captured.row("");
    assert_eq!(row["cost"], captured.cost);
    let [at_most, at_least] = ["-k 15", "-k 4"].map(|k| captured.row(k)["optimum"]["cost"].take());
    let optimum = json!({"misses": null, "cost": null, "cost_bounds": [at_most, at_least]});
    assert_eq!(row["optimum"], optimum);
    assert!(row["ratio"].is_null());
}

#[test]
fn another_policy_follows_the_runs_changes_of_k_alone() {
    let captured = Captured::new("lru", 9, Some(1), &[(200, "mru", 9), (500, "sieve", 4)]);
    let fifo = Captured::new("fifo", 9, Some(1), &[(500, "fifo", 4)]);
    assert_eq!(captured.row("--policy fifo")["cost"], fifo.cost);
}

#[test]
fn a_plugin_that_only_the_file_names_is_never_loaded() {
    let plugin = "plugin:./absent.so";
    for captured in [
        Captured::new(plugin, 9, Some(1), &[]),
        Captured::new("lru", 9, Some(1), &[(10, plugin, 9)]),
    ] {
        assert!(fails(&mut captured.command(""), 2).contains("name it in --policy"));
        assert_eq!(captured.row("-k 9")["policy"], "lru");
    }
}

#[test]
fn the_captures_weights_hold_unless_a_flag_replaces_them() {
    let captured = Captured::new("lru", 9, Some(1), &[]);
    let extra = (captured.cost - captured.misses) / 6;
    assert_eq!(captured.row("-k 9")["cost"], captured.cost);
    assert_eq!(
        captured.row("-k 9 --heavy-cost 2")["cost"],
        captured.misses + extra
    );
    assert_eq!(
        captured.row("-k 9 --heavy 100%")["cost"],
        captured.misses * 7
    );
    assert_eq!(captured.row("-k 9 --heavy 0%")["cost"], captured.misses);
}

#[test]
fn the_window_is_named_and_a_size_too_near_it_is_warned_of() {
    let captured = Captured::new("lru", 9, Some(4), &[]);
    let ample = captured.compare("-k 16");
    let notes = ample["notes"].to_string();
    assert!(
        notes.contains("captured faults") && notes.contains("window of 4"),
        "{notes}"
    );
    assert_eq!(ample["warnings"], json!([]));
    assert!(
        captured.compare("-k 15,16")["warnings"]
            .to_string()
            .contains("below k = 16")
    );

    let blind = Captured::new("fifo", 9, None, &[]);
    assert!(
        blind.compare("-k 99")["warnings"]
            .to_string()
            .contains("--window")
    );
    assert_eq!(blind.compare("")["warnings"], json!([]));
}

#[test]
fn a_capture_cut_short_is_replayed_with_one_warning() {
    let captured = Captured::new("lru", 9, Some(1), &[(500, "fifo", 9)]);
    let file = captured.file.as_file();
    file.set_len(file.metadata().unwrap().len() - 300).unwrap();
    let output = succeeds(&mut captured.command(""));
    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(results["results"][0]["requests"], 500);
    assert_eq!(results["warnings"].as_array().unwrap().len(), 1);
    assert_eq!(support::text(&output.stderr).matches("warning:").count(), 1);
}
