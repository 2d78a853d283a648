//! Counts that were worked out elsewhere: the test vectors, and the public traces.

mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use serde_json::Value;
use support::{corpus, pagewarden, rows, succeeds};

fn words(list: &Value) -> Vec<&str> {
    let list = list.as_array().unwrap().iter();
    list.map(|word| word.as_str().unwrap()).collect()
}

#[test]
fn every_vector_gets_its_optimum_costs_moments_and_phases() {
    let cases: Vec<Value> = serde_json::from_str(include_str!("data/vectors.json")).unwrap();
    assert_eq!(cases.len(), 60);
    let folder = tempfile::tempdir().unwrap();
    for case in cases {
        let (name, expected, trace) = (&case["name"], &case["expected"], words(&case["trace"]));
        if trace.is_empty() {
            // The commands refuse an empty file; the library takes an empty trace.
            let empty = pagewarden_trace::Trace::from_numbers([]);
            assert_eq!(
                expected["optimum"],
                pagewarden_analysis::optimum(&empty, 1).unwrap().cost
            );
            continue;
        }
        fs::write(folder.path().join("t.txt"), trace.join(" ")).unwrap();
        let mut heavy = words(&case["heavy"]);
        heavy.retain(|page| trace.contains(page));
        let heavy = if heavy.is_empty() {
            "0%".into()
        } else {
            heavy.join(",")
        };
        let command = |words: &str| {
            let (k, m) = (&case["k"], &case["M"]);
            let flags = format!("-k {k} --heavy {heavy} --heavy-cost {m}");
            let mut command = pagewarden(&format!("{words} t.txt {flags}"));
            command.current_dir(&folder);
            command
        };

        let policies = "lru,fifo,lfu,greedy-dual,fwf,marking,randcache";
        let rows = rows(&mut command(&format!(
            "compare --trials 200 --policy {policies}"
        )));
        assert_eq!(rows[0]["optimum"]["cost"], expected["optimum"], "{name}");
        assert_eq!(
            rows[0]["optimum"]["misses"], expected["belady"]["misses"],
            "{name}"
        );
        for (row, key) in rows
            .iter()
            .zip(["lru", "fifo", "lfu", "greedy_dual", "flush_when_full"])
        {
            assert_eq!(row["misses"], expected[key]["misses"], "{name} {key}");
            assert_eq!(row["cost"], expected[key]["cost"], "{name} {key}");
        }
        for (row, key) in rows[5..].iter().zip(["marking", "randcache"]) {
            let [mean, spread] =
                ["mean_float", "std_dev"].map(|it| expected[key][it].as_f64().unwrap());
            let off = |found: &Value, from: f64| (found.as_f64().unwrap() - from).abs();
            assert!(
                off(&row["cost"], mean) <= 5.0 * spread / 200f64.sqrt(),
                "{name} {key}"
            );
            assert!(
                off(&row["expected"]["cost"], mean) <= 1e-9 * mean,
                "{name} {key}"
            );
            assert!(
                off(&row["expected"]["std_dev"], spread) <= 1e-9 * spread,
                "{name} {key}"
            );
        }

        let output = succeeds(&mut command("inspect --json - --steps --policy optimum"));
        let profile: Value = serde_json::from_slice(&output.stdout).unwrap();
        let phases = profile["phases"]["list"].as_array().unwrap().iter();
        let clean: Value = phases.map(|phase| phase["clean_pages"].clone()).collect();
        assert_eq!(profile["phases"]["count"], expected["phases"], "{name}");
        assert_eq!(clean, expected["clean_per_phase"], "{name}");
        assert_eq!(profile["steps"][0]["cost"], expected["optimum"], "{name}");
    }
}

#[test]
fn every_row_of_the_public_traces_matches() {
    let Some(corpus) = corpus() else { return };
    let table = fs::read_to_string(corpus.join("expected.tsv")).unwrap();
    let mut by_trace: BTreeMap<&str, Vec<Vec<&str>>> = BTreeMap::new();
    for line in table.lines().skip(1) {
        let cells: Vec<&str> = line.split('\t').collect();
        by_trace.entry(cells[0]).or_default().push(cells);
    }
    assert!(!by_trace.is_empty());
    for (trace, lines) in by_trace {
        let list = |column: usize| {
            let values = lines
                .iter()
                .map(|cells| cells[column])
                .filter(|&it| it != "optimum");
            Vec::from_iter(values.collect::<BTreeSet<_>>()).join(",")
        };
        let flags = format!("-k {} --policy {} --heavy 0%", list(2), list(3));
        let rows = rows(pagewarden(&format!("compare {flags}")).arg(corpus.join(trace)));
        for cells in &lines {
            let [k, requests, misses] = [2, 4, 5].map(|at| cells[at].parse::<u64>().unwrap());
            let mut at_k = rows.iter().filter(|row| row["k"] == k);
            let found = match cells[3] {
                "optimum" => &at_k.next().unwrap()["optimum"]["misses"],
                policy => &at_k.find(|row| row["policy"] == policy).unwrap()["misses"],
            };
            assert_eq!(
                [&rows[0]["requests"], found],
                [requests, misses],
                "{cells:?}"
            );
        }
    }
}
