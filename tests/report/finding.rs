//! The sentence that a report opens with.

use serde_json::{Value, json};

use crate::saved::{live_row, report, results, row, with};

fn finding(rows: impl IntoIterator<Item = Value>) -> String {
    let page = report(&results(rows), "--html -");
    let (_, rest) = page.split_once("<main>\n<h1>").unwrap();
    rest.split_once("</h1>").unwrap().0.to_owned()
}

fn sampled(policy: &str, cost: u64, margin: u64) -> Value {
    let trials =
        json!({"trials": 10, "randomized": true, "cost_ci95": [cost - margin, cost + margin]});
    with(row(policy, cost), trials)
}

fn at(k: u64, policy: &str, cost: u64) -> Value {
    with(row(policy, cost), json!({"k": k}))
}

#[test]
fn at_one_size_it_is_honest_about_ties_intervals_and_bounds() {
    let optimum =
        |optimum: Value| with(row("lru", 1500), json!({"optimum": optimum, "ratio": null}));
    let cases = [
        (
            vec![row("fifo", 1800), row("lru", 1500)],
            "lru is best, at 1.50 × the optimum's cost.",
        ),
        (
            vec![row("lru", 1000)],
            "lru runs at exactly the optimum's cost.",
        ),
        (
            vec![row("lru", 1001)],
            "lru runs at under 1.01 × the optimum's cost.",
        ),
        (
            vec![row("lru", 1500), row("arc", 1500), row("fifo", 1800)],
            "lru and arc tie for best, at 1.50 × the optimum's cost.",
        ),
        (
            vec![row("lru", 1500), row("arc", 1500), row("fifo", 1500)],
            "all 3 policies tie, at 1.50 × the optimum's cost.",
        ),
        (
            vec![row("lru", 1510), sampled("marking", 1500, 20)],
            "marking is ahead, at 1.50 × the optimum's cost, but the lead over lru is within the 95% intervals.",
        ),
        (
            vec![row("lru", 1510), sampled("marking", 1500, 5)],
            "marking is best, at 1.50 × the optimum's cost.",
        ),
        (
            vec![
                row("lru", 1510),
                with(row("marking", 1500), json!({"randomized": true})),
            ],
            "marking is best, at 1.50 × the optimum's cost; that is for one seed, and another may differ.",
        ),
        (
            vec![optimum(json!({"cost_bounds": [900, 1100]}))],
            "lru runs at 1.36 to 1.67 × the optimum's cost (the optimum is only bounded).",
        ),
        (
            vec![live_row("lru", 1500, json!({}))],
            "lru runs at 1.48 to 1.50 × the optimum's cost (bounds, as some hits go unseen).",
        ),
        (
            vec![optimum(json!({}))],
            "lru runs at a cost of 1,500 (the optimum was not computed).",
        ),
        (
            vec![optimum(json!({"cost": 0}))],
            "lru runs at a cost of 1,500 (the optimum costs nothing).",
        ),
    ];
    for (rows, sentence) in cases {
        assert_eq!(finding(rows), format!("On job at k = 256, {sentence}"));
    }
}

#[test]
fn one_run_of_a_randomized_rival_casts_doubt_unless_theory_settles_it() {
    for (std_dev, doubted) in [(30, true), (10, false)] {
        let draw = json!({"randomized": true, "expected": {"cost": 1600, "std_dev": std_dev}});
        let sentence = finding([row("lru", 1500), with(row("marking", 1590), draw)]);
        assert_eq!(sentence.contains("for one seed"), doubted, "{sentence}");
    }
}

#[test]
fn over_many_sizes_it_counts_where_a_policy_leads() {
    let rows = |last| {
        [
            at(1, "lru", 1100),
            at(1, "arc", 1200),
            at(2, "lru", 1300),
            at(2, "arc", 1400),
            at(3, "lru", 1500),
            at(3, "arc", last),
        ]
    };
    let distance = "and runs at 1.10 to 1.50 × the optimum's cost across them.";
    assert_eq!(
        finding(rows(1600)),
        format!("On job, lru is best at all 3 sizes, {distance}")
    );
    assert_eq!(
        finding(rows(1400)),
        format!("On job, lru is best at 2 of 3 sizes, {distance}")
    );
    assert_eq!(
        finding(rows(1500)),
        format!("On job, lru is best or level with the best at all 3 sizes, {distance}")
    );
}

#[test]
fn policies_that_ran_on_different_problems_are_not_ranked() {
    let differences = [
        json!({"source": "other"}),
        json!({"k": 9}),
        json!({"heavy_cost": 10}),
        json!({"warmup": 5}),
        json!({"requests": 1}),
        json!({"optimum": {"misses": 1000, "cost": 1200}}),
    ];
    for difference in differences {
        let sentence = finding([row("lru", 1500), with(row("fifo", 1800), difference)]);
        assert!(sentence.ends_with("so none is ranked."), "{sentence}");
    }
    assert_eq!(finding([]), "There are no results.");
}
