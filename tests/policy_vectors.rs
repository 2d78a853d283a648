//! The policies' side of the 60 vectors in `data/vectors.json`.

use pagewarden_policy::theory::Tosses;
use pagewarden_policy::{Cache, Catalog, Page, Recipe, Setup};
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Deserialize)]
struct Vector {
    name: String,
    k: usize,
    #[serde(rename = "M")]
    heavy_cost: u64,
    trace: Vec<String>,
    heavy: Vec<String>,
    expected: Value,
}

struct Case {
    vector: Vector,
    requests: Vec<Page>,
    catalog: Catalog,
}

fn cases() -> impl Iterator<Item = Case> {
    let vectors: Vec<Vector> = serde_json::from_str(include_str!("data/vectors.json")).unwrap();
    assert_eq!(vectors.len(), 60);
    vectors.into_iter().map(|vector| {
        let (mut catalog, mut ids) = (
            Catalog::new(vector.heavy_cost),
            std::collections::HashMap::new(),
        );
        let id = |name| {
            let add = || catalog.add(catalog.len() as u64, vector.heavy.contains(name));
            *ids.entry(name).or_insert_with(add)
        };
        let requests = vector.trace.iter().map(id).collect();
        Case {
            vector,
            requests,
            catalog,
        }
    })
}

impl Case {
    fn replay(&self, recipe: &Recipe, seed: u64) -> Cache {
        let setup = Setup::new(self.vector.k)
            .seed(seed)
            .heavy_cost(self.vector.heavy_cost);
        let mut cache = Cache::new(recipe, &setup).unwrap();
        cache.replay(&self.requests, &self.catalog).unwrap();
        cache
    }

    fn mean_and_deviation(&self, key: &str) -> [f64; 2] {
        ["mean_float", "std_dev"].map(|field| self.vector.expected[key][field].as_f64().unwrap())
    }
}

#[test]
fn deterministic_policies_match_every_vector_exactly() {
    let keys = ["lru", "fifo", "lfu", "greedy_dual", "flush_when_full"];
    for (spec, key) in ["lru", "fifo", "lfu", "greedy-dual", "fwf"]
        .into_iter()
        .zip(keys)
    {
        for case in cases() {
            let counts = case.replay(&Recipe::builtin(spec).unwrap(), 1).counts();
            let found = json!({"misses": counts.misses, "cost": counts.cost});
            assert_eq!(
                found, case.vector.expected[key],
                "{spec} on {}",
                case.vector.name
            );
        }
    }
}

#[test]
fn sampled_means_lie_within_five_standard_errors_of_every_vector() {
    const RUNS: u32 = 2000;
    for spec in ["marking", "randcache"] {
        let recipe = Recipe::builtin(spec).unwrap();
        for case in cases() {
            let costs = (0..RUNS).map(|seed| case.replay(&recipe, seed.into()).counts().cost);
            let sampled = costs.sum::<u64>() as f64 / f64::from(RUNS);
            let [mean, deviation] = case.mean_and_deviation(spec);
            let tolerance = 5.0 * deviation / f64::from(RUNS).sqrt();
            assert!(
                (sampled - mean).abs() <= tolerance,
                "{spec} on {}",
                case.vector.name
            );
        }
    }
}

#[test]
fn exact_moments_match_every_vector() {
    for case in cases() {
        let [marking, randcache] = ["marking", "randcache"].map(|spec| {
            let recipe = Recipe::builtin(spec).unwrap();
            let tosses = Tosses::new(&recipe, case.vector.k, &case.requests, &case.catalog, 0);
            tosses.unwrap().expectation()
        });
        for (key, found) in [
            ("marking", marking.cost),
            ("marking_misses", marking.misses),
            ("randcache", randcache.cost),
        ] {
            let pairs = [found.mean, found.std_dev()]
                .into_iter()
                .zip(case.mean_and_deviation(key));
            for (found, expected) in pairs {
                assert!(
                    (found - expected).abs() <= 1e-12 * expected,
                    "{key} on {}",
                    case.vector.name
                );
            }
        }
    }
}

#[test]
fn randcache_ends_in_the_state_of_every_vector() {
    for case in cases().filter(|case| !case.requests.is_empty()) {
        let cache = case.replay(&Recipe::builtin("randcache").unwrap(), 1);
        let held = case.catalog.pages().filter(|&page| cache.is_resident(page));
        let mut found =
            json!({"heavy_resident": held.filter(|&p| case.catalog.is_heavy(p)).count()});
        for (name, value) in cache.counters() {
            found[name] = value.into();
        }
        assert_eq!(
            found, case.vector.expected["randcache_final"],
            "{}",
            case.vector.name
        );
    }
}
