//! The exact law of the cost, beside sampled runs.

use pagewarden_policy::Outcome;
use pagewarden_policy::theory::{Chance, Tosses};

use crate::run::{Run, recipe};

fn tosses<'a>(run: &'a Run, spec: &str, warmup: usize) -> Option<Tosses<'a>> {
    Tosses::new(&recipe(spec), run.k, &run.requests, &run.catalog, warmup)
}

#[test]
fn unmarking_on_a_hit_costs_half_a_miss_more_on_abacb() {
    let run = Run::typed(2, 1, "abacb");
    let mean = |spec| tosses(&run, spec, 0).unwrap().expectation().cost.mean;
    assert_eq!((mean("marking"), mean("marking:unmark=eager")), (3.5, 4.0));
    assert!((0..20).all(|seed| run.victims("marking:unmark=eager", seed).starts_with('b')));
}

#[test]
fn other_policies_have_no_closed_form() {
    let run = Run::typed(2, 1, "abacb");
    assert!(
        ["lru", "random", "online-min"]
            .iter()
            .all(|spec| tosses(&run, spec, 0).is_none())
    );
}

#[test]
fn mean_variance_and_tail_agree_with_sampled_runs_after_a_warm_up() {
    const RUNS: u32 = 2000;
    let runs = f64::from(RUNS);
    for spec in ["marking", "marking:unmark=eager", "randcache"] {
        for seed in 0..8 {
            let (run, warmup) = (Run::seeded(seed, 8, 1 + seed % 4), 11 * seed as usize);
            let cost = |seed: u32| -> f64 {
                let counted = run
                    .requests
                    .iter()
                    .zip(run.outcomes(spec, seed.into()))
                    .skip(warmup);
                let missed = counted.filter(|(_, outcome)| *outcome != Outcome::Hit);
                missed
                    .map(|(&page, _)| run.catalog.weight(page) as f64)
                    .sum()
            };
            let costs: Vec<_> = (0..RUNS).map(cost).collect();
            let average =
                |of: &dyn Fn(f64) -> f64| costs.iter().map(|&c| of(c)).sum::<f64>() / runs;
            let tosses = tosses(&run, spec, warmup).unwrap();
            let exact = tosses.expectation().cost;

            let error = average(&|cost| cost) - exact.mean;
            assert!(
                error.abs() <= 5.0 * exact.std_dev() / runs.sqrt(),
                "{spec} {seed}"
            );
            let variance = average(&|cost| (cost - exact.mean).powi(2));
            assert!(
                (variance - exact.variance).abs() <= 0.16 * exact.variance,
                "{spec} {seed}"
            );
            for deviations in [-1.0, 0.0, 1.5] {
                let limit = (exact.mean + deviations * exact.std_dev()).floor();
                let Chance { value, exact } = tosses.chance_above(limit as u64);
                let error = average(&|cost| f64::from(cost > limit)) - value;
                assert!(exact && error.abs() <= 5.0 * (value * (1.0 - value) / runs).sqrt());
            }
        }
    }
}

/// At k = 2, each pair after the first is a sure miss and a fair toss.
fn fair_tosses(count: usize) -> Run {
    let pairs = ["ab", "ca", "bc"].into_iter().cycle().take(count + 1);
    Run::typed(2, 1, &pairs.collect::<String>())
}

#[test]
fn a_far_tail_keeps_its_digits() {
    let run = fair_tosses(100);
    let chance = |cost| tosses(&run, "marking", 0).unwrap().chance_above(cost).value;
    assert_eq!(
        [chance(101), chance(202), chance(u64::MAX)],
        [1.0, 0.0, 0.0]
    );
    assert_eq!(chance(201), 0.5f64.powi(100));
    assert_eq!(chance(200), 101.0 * 0.5f64.powi(100));
}

#[test]
fn the_tail_of_a_hundred_thousand_tosses_is_exact() {
    let run = fair_tosses(100_001);
    // An odd number of fair tosses is above its mean half the time.
    let chance = tosses(&run, "marking", 0)
        .unwrap()
        .chance_above(100_003 + 50_000);
    assert!(
        chance.exact && (chance.value - 0.5).abs() < 1e-10,
        "{chance:?}"
    );
}

#[test]
fn a_long_trace_gets_an_estimate_that_says_so() {
    let run = fair_tosses(1_000_000);
    // Two deviations of 500 above the mean, and half a miss: 1 - Φ(2.001).
    let chance = tosses(&run, "marking", 0)
        .unwrap()
        .chance_above(1_500_002 + 1000);
    assert!(
        !chance.exact && (chance.value - 0.022_696).abs() < 1e-5,
        "{chance:?}"
    );
}
