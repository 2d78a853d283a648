//! The theorems of competitive paging, asserted on generated traces.

use pagewarden_analysis::{optimum, replay};
use pagewarden_policy::theory::{Tosses, harmonic, proven_ratio};
use pagewarden_policy::{Builtin, Recipe, Setup};
use pagewarden_trace::Trace;
use pagewarden_workloads::generate::Generator;

fn recipe(spec: &str) -> Recipe {
    Recipe::builtin(spec).unwrap()
}

fn every_policy() -> impl Iterator<Item = &'static str> {
    let variants = ["marking:unmark=eager", "clock:initial=1"];
    Builtin::all().iter().map(Builtin::name).chain(variants)
}

fn generate(generator: Generator, requests: usize) -> Trace {
    generator.trace(requests as u64, 1, &|_| {}).unwrap()
}

/// The mean cost over `trials` seeds, none of which an oblivious adversary has seen.
fn cost(spec: &str, trace: &Trace, k: usize, trials: u32) -> f64 {
    let recipe = recipe(spec);
    let trials = if recipe.is_randomized() { trials } else { 1 };
    let setup = Setup::new(k).heavy_cost(trace.catalog.heavy_cost());
    let cost = |seed: u32| {
        replay(trace, &recipe, &setup.seed(seed.into()))
            .unwrap()
            .cost
    };
    (1..=trials).map(cost).sum::<u64>() as f64 / f64::from(trials)
}

/// The ratio without the k misses that fill the cache.
fn ratio(spec: &str, trace: &Trace, k: usize) -> f64 {
    (cost(spec, trace, k, 10) - k as f64) / (optimum(trace, k).unwrap().cost - k as u64) as f64
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64, what: &str) {
    assert!(
        (found / expected - 1.0).abs() <= tolerance,
        "{what}: {found} is not {expected}"
    );
}

#[test]
fn the_adaptive_adversary_drives_the_k_competitive_policies_to_k() {
    for spec in ["lru", "fifo", "fwf", "greedy-dual", "clock:initial=1"] {
        for k in [1, 2, 5, 32] {
            let trace = generate(
                Generator::Adaptive {
                    k,
                    policy: recipe(spec),
                },
                500 * k,
            );
            assert_near(ratio(spec, &trace, k), k as f64, 0.005, spec);
        }
    }
}

#[test]
fn the_adaptive_adversary_makes_any_policy_miss_every_time() {
    for spec in every_policy() {
        let trace = generate(
            Generator::Adaptive {
                k: 7,
                policy: recipe(spec),
            },
            7007,
        );
        assert_eq!(cost(spec, &trace, 7, 1), 7007.0, "{spec}");
        assert!(optimum(&trace, 7).unwrap().cost <= 1007, "{spec}");
    }
}

#[test]
fn the_ratio_of_lfu_grows_with_the_length_of_the_trace() {
    for (k, rounds) in [(2, 10), (4, 100), (4, 1000), (4, 10_000), (50, 1000)] {
        let trace = generate(Generator::AgainstLfu { k }, (k + 1) * rounds);
        assert_eq!(ratio("lfu", &trace, k), (2 * rounds - 1) as f64);
        assert_eq!(ratio("lru", &trace, k), 1.0);
    }
}

#[test]
fn the_uniform_adversary_drives_every_policy_to_h_k_or_worse() {
    for k in [2, 4, 16] {
        let trace = generate(
            Generator::Uniform {
                pages: k as u64 + 1,
            },
            20_000 * k,
        );
        for spec in every_policy() {
            // Every policy that keeps its frames full misses one request in k + 1.
            match ratio(spec, &trace, k) {
                ratio if ["fwf", "linux-lru", "mglru"].contains(&spec) => {
                    assert!(ratio > harmonic(k))
                }
                ratio => assert_near(ratio, harmonic(k), 0.03, spec),
            }
        }
    }
}

#[test]
fn the_constructive_adversary_drives_every_policy_to_h_k_or_worse() {
    for (spec, k) in every_policy().flat_map(|spec| [2, 5, 16].map(|k| (spec, k))) {
        let policy = recipe(spec);
        let trace = generate(
            Generator::Constructive {
                k,
                policy,
                copies: 64,
            },
            400 * k,
        );
        let ratio = ratio(spec, &trace, k);
        assert!(ratio >= 0.97 * harmonic(k), "{spec} at k = {k}: {ratio}");
        // On k + 1 pages these two are as good as can be, and no other is.
        if ["marking", "online-min"].contains(&spec) {
            assert_near(ratio, harmonic(k), 0.03, spec);
        } else if k == 16 && !recipe(spec).is_randomized() {
            assert!(ratio > 1.5 * harmonic(k), "{spec}: {ratio}");
        }
    }
}

#[test]
fn marking_reaches_twice_h_k_less_one_where_online_min_stays_within_h_k() {
    for k in [2, 3, 8, 32] {
        let trace = generate(Generator::AgainstMarking { k }, 1001 * k);
        assert_eq!(optimum(&trace, k).unwrap().cost, k as u64 + 1001);
        assert_near(
            ratio("marking", &trace, k),
            2.0 * harmonic(k) - 1.0,
            0.01,
            "marking",
        );
        assert!(ratio("online-min", &trace, k) <= 1.02 * harmonic(k));
    }
}

/// Traces that between them break the bound of any policy that is given one wrongly.
fn hard_traces(k: usize) -> Vec<Trace> {
    let mut generators = vec![Generator::AgainstMarking { k }, Generator::AgainstLfu { k }];
    for pages in [k + 1, k + 2, 2 * k, 4 * k].map(|pages| pages as u64) {
        generators.extend([
            Generator::Uniform { pages },
            Generator::Loop { pages },
            Generator::Zipf {
                pages,
                exponent: 1.0,
            },
            Generator::Shifting {
                pages,
                working_set: k as u64,
                dwell: 20 * k as u64,
            },
        ]);
    }
    for policy in ["lru", "fifo", "clock:initial=1", "mru", "lfu"].map(recipe) {
        generators.push(Generator::Adaptive { k, policy });
    }
    // Each rare change of one page costs `random` about k misses before it finds the stale one.
    let (working_set, dwell) = (k as u64, 4 * (k * k) as u64);
    let slow = Generator::Shifting {
        pages: working_set + 1,
        working_set,
        dwell,
    };
    let traces = generators
        .into_iter()
        .map(|generator| generate(generator, 300 * k));
    traces.chain([generate(slow, 400 * k * k)]).collect()
}

#[test]
fn no_policy_exceeds_its_proven_ratio_and_weaker_ones_would() {
    for k in [2, 5, 16] {
        let traces = hard_traces(k);
        let worst = |spec| {
            traces
                .iter()
                .filter_map(|trace| {
                    // The additive constant, and a margin for the sampling of a mean.
                    let (cost, least) = (cost(spec, trace, k, 8), optimum(trace, k).unwrap().cost);
                    (least > k as u64).then(|| 0.97 * (cost - k as f64) / least as f64)
                })
                .fold(0.0, f64::max)
        };
        for spec in every_policy() {
            if let Some(proven) = proven_ratio(&recipe(spec), k, 1) {
                assert!(
                    worst(spec) <= proven.ratio,
                    "{spec} at k = {k}: {}",
                    worst(spec)
                );
            }
        }
        assert!(
            worst("marking") > harmonic(k) && worst("lfu") > k as f64 && worst("mru") > k as f64
        );
        assert!(k < 16 || worst("random") > 2.0 * harmonic(k));
    }
}

#[test]
fn the_weighted_bounds_hold_where_marking_and_lru_break_them() {
    let (k, m) = (4, 100_000);
    let bound = |spec| proven_ratio(&recipe(spec), k, m).unwrap().ratio;
    let mut traces = hard_traces(k);
    // The optimum keeps the heavy page, so its cost is hardly more than one load of it.
    traces.push(generate(
        Generator::Loop {
            pages: k as u64 + 1,
        },
        50_000,
    ));
    for trace in &mut traces {
        trace.catalog.reweigh(m, |page| page.0 % 5 == 0);
        let least = optimum(trace, k).unwrap().cost as f64;
        assert!(cost("greedy-dual", trace, k, 1) <= bound("greedy-dual") * least);
        let tosses = Tosses::new(&recipe("randcache"), k, &trace.requests, &trace.catalog, 0);
        assert!(tosses.unwrap().expectation().cost.mean <= bound("randcache") * least);
    }
    let last = traces.last().unwrap();
    let least = optimum(last, k).unwrap().cost as f64;
    for spec in ["lru", "marking"] {
        assert!(
            cost(spec, last, k, 1) > bound("randcache") * least,
            "{spec}"
        );
    }
}
