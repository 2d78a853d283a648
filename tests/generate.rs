//! The `generate` and `policies` commands.

mod support;

use std::collections::HashSet;

use serde_json::Value;
use support::{fails, pagewarden, succeeds, text};

fn generated(words: &str) -> Vec<u64> {
    let output = succeeds(&mut pagewarden(&format!("generate {words} -o -")));
    text(&output.stdout)
        .lines()
        .map(|line| line.parse().unwrap())
        .collect()
}

#[test]
fn the_fixed_patterns_are_as_described() {
    for (words, pages) in [
        ("loop --pages 3 -n 7", &[1, 2, 3, 1, 2, 3, 1][..]),
        ("scan -n 4", &[1, 2, 3, 4]),
        ("scan --pages 3", &[1, 2, 3]),
        ("adaptive -k 2 -n 7", &[1, 2, 3, 1, 2, 3, 1]),
        ("adaptive -k 8KiB -n 7 --policy mru", &[1, 2, 3, 2, 3, 2, 3]),
        (
            "against-lfu -k 3 -n 12",
            &[1, 2, 1, 2, 1, 2, 3, 4, 3, 4, 3, 4],
        ),
        ("against-lfu -k 1 -n 3", &[1, 2, 1]),
        ("against-marking -k 3 -n 9", &[1, 3, 5, 2, 4, 5, 3, 1, 5]),
        (
            "oblivious-constructive -k 1 -n 4 --policy marking",
            &[1, 2, 1, 2],
        ),
    ] {
        assert_eq!(generated(words), pages, "{words}");
    }
}

#[test]
fn a_seed_fixes_the_trace_and_another_changes_it() {
    for words in [
        "uniform",
        "zipf --exponent 0.8",
        "shifting",
        "oblivious-uniform -k 5",
        "adaptive -k 5 --policy random",
        "oblivious-constructive -k 5 --policy marking",
    ] {
        let with = |seed| generated(&format!("{words} -n 2.5e2 --seed {seed}"));
        assert_eq!(with(7).len(), 250);
        assert!(with(7) == with(7) && with(7) != with(8), "{words}");
    }
}

#[test]
fn a_published_seed_gives_the_same_trace_in_every_version() {
    assert_eq!(generated("uniform -n 4"), [374, 680, 568, 872]);
    assert_eq!(generated("zipf -n 4 --pages 1e6"), [940, 225, 2679, 6051]);
}

#[test]
fn uniform_requests_cover_their_pages_evenly() {
    let trace = generated("oblivious-uniform -k 4 -n 50_000");
    for page in 1..=5 {
        let count = trace.iter().filter(|&&other| other == page).count();
        assert!(count.abs_diff(10_000) < 400, "{page}: {count}");
    }
}

#[test]
fn a_working_set_stays_put_between_its_moves() {
    let trace = generated("shifting --pages 500 --working-set 8 --dwell 200 -n 4000");
    let mut places = HashSet::new();
    for stay in trace.chunks(200) {
        let (first, last) = (stay.iter().min().unwrap(), stay.iter().max().unwrap());
        assert!(last - first == 7 && *first >= 1 && *last <= 500);
        places.insert(first);
    }
    assert!(places.len() > 15);
}

#[test]
fn every_writable_format_reads_back_as_the_same_trace() {
    let folder = tempfile::tempdir().unwrap();
    let expected = generated("zipf -n 5000");
    for name in ["t.pwt", "t.txt.gz", "t.csv", "t.oracleGeneral.zst", "t"] {
        let path = folder.path().join(name);
        succeeds(pagewarden("generate zipf -n 5000 -o").arg(&path));
        let trace = pagewarden_trace::read(&path, &Default::default())
            .unwrap()
            .trace;
        let numbers = trace
            .requests
            .iter()
            .map(|&page| trace.catalog.number(page));
        assert!(numbers.eq(expected.iter().copied()), "{name}");
    }
}

#[test]
fn wrong_usage_names_the_remedy_and_leaves_an_old_file_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("old.txt");
    std::fs::write(&path, "kept").unwrap();
    for (words, remedy) in [
        ("zipff", "zipf"),
        ("adaptive", "as in -k 8"),
        ("adaptive -k 0", "at least 1"),
        ("adaptive -k 5%", "write pages"),
        ("adaptive -k 2000000000", "less than 1000000000"),
        ("adaptive -k 4 --policy lur", "did you mean `lru`"),
        ("adaptive -k 4 --policy lru,fifo", "a trace for each"),
        ("zipf -k 4", "it takes --pages, --exponent"),
        ("zipf --exponent NaN", "from 0 to 100"),
        ("zipf -n 0", "from 1 up"),
        ("zipf -n 1.5", "whole number"),
        ("zipf -n 1e10", "at most 4000000000 requests"),
        ("scan -n 2e9", "distinct pages"),
        ("scan -n 9 --pages 3", "`loop`"),
        ("shifting --working-set 2000", "larger --pages"),
        (
            "oblivious-constructive -k 1000000 --policy marking",
            "smaller --copies",
        ),
        ("loop --to arc", "choose pwt, text, csv or oracle-general"),
    ] {
        let message = fails(pagewarden(&format!("generate {words} -o")).arg(&path), 2);
        assert!(message.contains(remedy), "{words}: {message}");
    }
    assert_eq!(std::fs::read_to_string(&path).unwrap(), "kept");
}

#[test]
fn an_unwritable_output_is_found_before_the_work() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = pagewarden("generate zipf -n 4e9 -o");
    assert!(fails(command.arg(folder.path().join("no/t.txt")), 1).contains("cannot write"));
}

#[test]
fn policies_lists_each_proven_ratio_within_80_columns() {
    let table = text(&succeeds(&mut pagewarden("policies")).stdout);
    assert!(
        table.lines().all(|line| line.chars().count() <= 80),
        "{table}"
    );
    let json = succeeds(&mut pagewarden("policies --json -")).stdout;
    let json: Value = serde_json::from_slice(&json).unwrap();
    let policies = json["policies"].as_array().unwrap();
    assert_eq!(policies.len(), pagewarden_policy::Builtin::all().len());
    for (name, ratio, weighted) in [
        ("lru", Some("k"), false),
        ("greedy-dual", Some("k"), true),
        ("marking", Some("2 H_k"), false),
        ("online-min", Some("H_k"), false),
        ("randcache", Some("O(log k)"), true),
        ("lfu", None, false),
    ] {
        let entry = policies.iter().find(|entry| entry["name"] == name).unwrap();
        assert_eq!(entry["proven_ratio"].as_str(), ratio);
        assert_eq!(entry["proven_with_weights"], weighted);
        let line = table
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap();
        assert!(
            line.trim_start().starts_with(ratio.unwrap_or("-")),
            "{line}"
        );
    }
}
