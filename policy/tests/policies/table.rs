//! Names, options, proven ratios and the random stream.

use pagewarden_policy::theory::{harmonic, proven_ratio};
use pagewarden_policy::{Builtin, PolicyError, Random, Recipe};

use crate::run::{Run, recipe};

#[test]
fn a_wrong_name_or_option_says_what_to_write() {
    for (spec, remedy) in [
        ("lur", "did you mean `lru`?"),
        ("s3-fifo", "did you mean `s3fifo`?"),
        ("tinylfu", "did you mean `w-tinylfu`?"),
        ("greedy_dual", "did you mean `greedy-dual`?"),
        ("mark", "did you mean `marking`?"),
        ("zzzzzz", "choose from lru, fifo, "),
        ("", "choose from lru, fifo, "),
        ("initial=1", "after a colon"),
        ("lru:fast=1", "it takes none"),
        ("clock:intial=1", "did you mean `initial`?"),
        ("2q:size=3", "in=1..99 and out=1..1000"),
        ("clock:initial=2", "clock:initial=0|1"),
        ("marking:unmark", "marking:unmark=lazy|eager"),
        ("2q:in=100", "2q:in=1..99"),
        ("2q:in=0.25", "2q:in=1..99"),
        ("2q:in=5:in=6", "only once"),
        ("\u{1b}[2J", "`\\u{1b}[2J`"),
    ] {
        let Err(PolicyError::Usage(message)) = Recipe::builtin(spec) else {
            panic!("`{spec}` was accepted");
        };
        assert!(message.contains(remedy), "{spec}: {message}");
    }
}

#[test]
fn case_and_spaces_do_not_matter_and_the_name_stays_as_given() {
    let run = Run::seeded(3, 40, 1);
    let given = "2Q: OUT=100% :in=10";
    assert_eq!(recipe(given).name(), given);
    assert_eq!(run.outcomes(given, 1), run.outcomes("2q:in=10:out=100", 1));
}

#[test]
fn each_option_has_its_stated_default_and_changes_the_policy() {
    let runs: Vec<_> = (0..10).map(|seed| Run::seeded(seed, 300, 1)).collect();
    let outcomes = |spec: &str| {
        runs.iter()
            .map(|run| run.outcomes(spec, 1))
            .collect::<Vec<_>>()
    };
    for builtin in Builtin::all() {
        for option in builtin.options() {
            let with =
                |value: &str| outcomes(&format!("{}:{}={value}", builtin.name(), option.name()));
            let (plain, values) = (outcomes(builtin.name()), option.values());
            assert!(with(&option.default_value()) == plain, "{option:?}");
            assert!(
                with(values.rsplit(['|', '.']).next().unwrap()) != plain,
                "{option:?}"
            );
        }
    }
}

#[test]
fn just_the_randomized_policies_depend_on_the_seed() {
    let run = Run::seeded(3, 40, 1);
    for builtin in Builtin::all() {
        let differs = run.outcomes(builtin.name(), 1) != run.outcomes(builtin.name(), 2);
        assert_eq!(differs, builtin.is_randomized(), "{}", builtin.name());
    }
}

#[test]
fn a_proven_ratio_is_given_only_where_it_applies() {
    let h4 = 25.0 / 12.0;
    for (spec, heavy_cost, expected) in [
        ("lru", 1, Some(4.0)),
        ("lru", 10, None),
        ("greedy-dual", 10, Some(4.0)),
        ("marking", 1, Some(2.0 * h4)),
        ("marking", 10, None),
        ("marking:unmark=eager", 1, None),
        ("online-min", 1, Some(h4)),
        ("randcache", 1, Some(2.0 * h4)),
        ("randcache", 10, Some(147.8125)),
        ("clock", 1, None),
        ("clock:initial=1", 1, Some(4.0)),
        ("lfu", 1, None),
    ] {
        let found = proven_ratio(&recipe(spec), 4, heavy_cost).map(|proven| proven.ratio as f32);
        assert_eq!(found, expected, "{spec} at M = {heavy_cost}");
    }
    let namesake = Recipe::fallible("lru", |setup| recipe("mru").build(setup));
    assert_eq!(proven_ratio(&namesake, 4, 1), None);
}

#[test]
fn harmonic_numbers_match_their_sum_on_both_sides_of_the_series() {
    for k in [1, 256, 257, 100_000] {
        let sum: f64 = (1..=k).rev().map(|i| 1.0 / i as f64).sum();
        assert!((harmonic(k) - sum).abs() < 1e-12, "{k}");
    }
}

/// Captured traces replay from their seed, so a change to these values breaks stored files.
#[test]
fn a_seed_gives_the_same_draws_and_victims_in_every_version() {
    let mut random = Random::new(1);
    let draws = [
        random.bits(),
        random.below(1000),
        random.below(u64::MAX / 3 * 2),
    ];
    assert_eq!(
        draws,
        [7_680_239_762_338_929_389, 238, 8_615_892_283_470_303_593]
    );
    let run = Run::typed(4, 2, "abCdEfabgCdEhfaCbgdEahCfbdgEa");
    let victims = [
        "marking",
        "marking:unmark=eager",
        "randcache",
        "online-min",
        "random",
    ]
    .map(|spec| run.victims(spec, 1));
    assert_eq!(
        victims,
        [
            "baCdbEafdgCEhfCabEdgCahfE",
            "baCdbEafdgCEhfCabEdgCahfE",
            "badafEgbdfhbaCdagfhdb",
            "dbEbgdfCEhfgaCbdaEfdbC",
            "badCbgfCEfCbadgCafhb"
        ]
    );
}
