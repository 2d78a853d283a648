//! `pagewarden inspect`.

mod support;

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use support::{fails, pagewarden, succeeds, text};

const IRANI: &str = "-k 4 --steps --policy randcache,optimum --heavy-cost 2 --heavy";

fn with_trace<T>(trace: &str, words: &str, run: impl Fn(&mut Command) -> T) -> T {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("t.trace"), trace).unwrap();
    run(pagewarden(&format!("inspect t.trace {words}")).current_dir(&folder))
}

fn shown(trace: &str, words: &str) -> String {
    with_trace(trace, words, |command| text(&succeeds(command).stdout))
}

fn profile(trace: &str, words: &str) -> Value {
    serde_json::from_str(&shown(trace, &format!("{words} --json -"))).unwrap()
}

fn column(list: &Value, pointer: &str) -> Value {
    let cells = list.as_array().unwrap().iter();
    cells
        .map(|item| item.pointer(pointer).unwrap().clone())
        .collect()
}

#[test]
fn reuse_distances_count_the_distinct_pages_since_the_last_request() {
    let profile = profile("a a b a c d e b b f a c", "");
    assert_eq!([&profile["requests"], &profile["distinct_pages"]], [12, 6]);
    let reuse = &profile["reuse_distances"];
    assert_eq!(column(&reuse["buckets"], "/to"), json!([1, 2, 4, 8]));
    assert_eq!(column(&reuse["buckets"], "/requests"), json!([2, 1, 0, 3]));
    assert_eq!([&reuse["p50"], &reuse["p90"], &reuse["max"]], [2, 6, 6]);
    assert_eq!(
        column(&profile["working_sets"], "/requests"),
        json!([10, 12])
    );
    assert_eq!(
        column(&profile["working_sets"], "/peak_pages"),
        json!([6, 6])
    );
    assert!(profile["writes"].is_null() && profile["phases"].is_null());
}

#[test]
fn reads_and_writes_are_counted_where_the_trace_has_them() {
    let profile = profile("00401000 R\n00401ff8 W\n00500010 R\n", "");
    assert_eq!([&profile["reads"], &profile["writes"]], [2, 1]);
}

#[test]
fn a_trace_with_no_reuse_says_so() {
    assert!(shown("1 2 3", "").contains("no page is requested twice"));
}

#[test]
fn phases_give_their_clean_pages_and_a_lower_bound() {
    let phases = &profile("1 2 1 3 1 3 2 4 5", "-k 2")["phases"];
    assert_eq!(
        column(&phases["list"], "/first_request"),
        json!([1, 4, 7, 9])
    );
    assert_eq!(column(&phases["list"], "/clean_pages"), json!([2, 1, 2, 1]));
    assert_eq!(
        [&phases["misses_lower_bound"], &phases["fewest_misses"]],
        [3, 6]
    );
    assert_eq!(phases["marking_misses_upper_bound"], 9);
}

#[test]
fn the_steps_read_like_a_textbook() {
    let shown = shown("7 0 1 2 0 3", "-k 3 --steps --policy fifo,optimum");
    let fifo = "  step  request  result  frames  victim
     1  7        miss    7 - -
     2  0        miss    7 0 -
     3  1        miss    7 0 1
     4  2        miss    2 0 1   7
     5  0        hit     2 0 1
     6  3        miss    2 3 1   0
  misses 5, cost 5
";
    assert!(shown.contains(fifo), "{shown}");
    assert!(shown.contains("Steps of optimum at k = 3"), "{shown}");
}

#[test]
fn marks_are_shown_and_a_flush_names_every_victim() {
    let steps = &profile("1 2 3", "-k 2 --steps --policy marking,fwf")["steps"];
    let marks = steps[0]["requests"][2]["marks"].as_array().unwrap();
    assert_eq!(marks.iter().filter(|&mark| mark == true).count(), 1);
    let flush = &steps[1]["requests"][2];
    assert_eq!(flush["victims"].as_array().unwrap().len(), 2);
    assert_eq!(flush["frames"], json!(["3", null]));
    assert!(shown("1 2 3", "-k 2 --steps --policy marking").contains("1* 2*"));
}

#[test]
fn the_first_worked_example_of_randcache_comes_out_for_every_seed() {
    for seed in 1..6 {
        let profile = profile(
            "1 2 3 A B 4 C 1 2 3",
            &format!("{IRANI} A,B,C --seed {seed}"),
        );
        assert_eq!(column(&profile["steps"], "/cost"), json!([13, 10]));
        let steps = &profile["steps"][0]["requests"];
        assert_eq!(column(steps, "/hit"), json!(vec![false; 10]));
        for (counter, values) in [
            ("n1", [1, 2, 3, 3, 3, 4, 4, 1, 2, 1]),
            ("n2", [0, 0, 0, 0, 1, 1, 1, 0, 0, 0]),
            ("phase", [1, 1, 1, 1, 1, 1, 1, 2, 2, 2]),
            ("subphase", [1, 1, 1, 1, 2, 2, 2, 3, 4, 4]),
        ] {
            assert_eq!(
                column(steps, &format!("/counters/{counter}")),
                json!(values)
            );
        }
        let mut frames = steps[8]["frames"].as_array().unwrap().clone();
        frames.sort_by_key(Value::to_string);
        assert_eq!(frames, ["2", "A", "B", "C"]);
        assert!("ABC".contains(steps[9]["victims"][0].as_str().unwrap()));
    }
}

#[test]
fn the_second_worked_example_of_randcache_comes_out() {
    let profile = profile("A,B,C,D,1", &format!("{IRANI} A,B,C,D"));
    assert_eq!(column(&profile["steps"], "/cost"), json!([9, 9]));
    let steps = &profile["steps"][0]["requests"];
    assert_eq!(column(steps, "/counters/n1"), json!([0, 0, 0, 0, -1]));
    assert_eq!(column(steps, "/counters/n2"), json!([0, 0, 0, 0, 0]));
    assert_eq!(column(steps, "/counters/phase"), json!([1, 1, 1, 1, 2]));
}

#[test]
fn the_weighted_optimum_keeps_the_heavy_page_that_belady_would_evict() {
    let steps = &profile("a b c b c a", "-k 2 --steps --policy optimum --heavy a")["steps"][0];
    assert_eq!(
        column(&steps["requests"], "/victims"),
        json!([[], [], ["b"], ["c"], ["b"], []])
    );
    assert_eq!(steps["cost"], 14);
}

#[test]
fn a_vast_k_shows_only_the_frames_that_the_trace_fills() {
    let steps = &profile(
        "1 2 1",
        "-k 1000000000 --steps --policy lru,optimum --heavy 1",
    )["steps"];
    assert_eq!(
        column(steps, "/requests/2/frames"),
        json!([["1", "2"], ["1", "2"]])
    );
}

#[test]
fn steps_need_a_size_and_a_short_trace() {
    let refusal = |trace: &str, words| with_trace(trace, words, |command| fails(command, 2));
    assert!(refusal("1 2", "--steps").contains("-k"));
    assert!(refusal("1 2", "-k 1 --policy fifo").contains("--steps"));
    assert!(refusal("1 2", "-k 1,2").contains("one size"));
    assert!(refusal(&"1\n".repeat(10_001), "-k 1 --steps").contains("at most 10000"));
}
