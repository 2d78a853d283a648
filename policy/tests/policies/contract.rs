//! What the host may rely on, for every policy.

use std::collections::HashSet;

use pagewarden_policy::{Cache, Hits, Outcome, Setup, check};

use crate::run::{Run, recipe, specs};

#[test]
fn every_policy_passes_the_conformance_suite() {
    for spec in specs() {
        if let Err(failure) = check(&recipe(&spec)) {
            panic!("{failure}");
        }
    }
}

#[test]
fn a_page_is_evicted_only_from_a_full_cache() {
    for (spec, seed) in specs()
        .iter()
        .flat_map(|spec| (0..20).map(move |seed| (spec, seed)))
    {
        let run = Run::seeded(seed, 30, 3);
        let (mut cache, mut resident) = (run.cache(spec, seed), HashSet::new());
        for &page in &run.requests {
            let full = resident.len() == run.k;
            match cache.request(page, &run.catalog, None).unwrap() {
                Outcome::Hit => assert!(resident.contains(&page)),
                Outcome::Miss { victim } => {
                    assert_eq!(victim.is_some(), full, "{spec}");
                    let mut victims = victim.iter().chain(cache.extra_victims());
                    assert!(victims.all(|victim| resident.remove(victim)), "{spec}");
                    assert!(resident.insert(page));
                }
            }
        }
    }
}

#[test]
fn batches_evict_the_same_pages_as_single_requests() {
    for spec in specs() {
        let run = Run::seeded(5, 60, 4);
        let (mut single, mut batched) = (run.cache(&spec, 1), run.cache(&spec, 1));
        for batch in run.requests.chunks(37) {
            let (mut expected, mut logged) = (Vec::new(), Vec::new());
            for (at, &page) in batch.iter().enumerate() {
                if let Outcome::Miss { victim } = single.request(page, &run.catalog, None).unwrap()
                {
                    expected.push((at, victim));
                    expected.extend(
                        single
                            .extra_victims()
                            .iter()
                            .map(|&extra| (at, Some(extra))),
                    );
                }
            }
            batched
                .replay_logged(batch, &run.catalog, Some(&mut logged))
                .unwrap();
            assert_eq!(
                (logged, batched.counts()),
                (expected, single.counts()),
                "{spec}"
            );
        }
    }
}

#[test]
fn no_policy_allocates_by_k() {
    for (spec, k) in specs()
        .iter()
        .flat_map(|spec| [(spec, 1 << 48), (spec, usize::MAX)])
    {
        let run = Run {
            k,
            ..Run::seeded(1, 50, 2)
        };
        let mut cache = run.cache(spec, 1);
        cache.replay(&run.requests, &run.catalog).unwrap();
        let distinct = run.requests.iter().collect::<HashSet<_>>().len();
        assert_eq!(cache.counts().misses, distinct as u64, "{spec}");
    }
}

#[test]
fn a_policy_with_marks_watches_just_its_unmarked_pages() {
    for spec in ["marking", "randcache", "clock", "clock:initial=1", "sieve"] {
        let run = Run::seeded(7, 30, 3);
        let (mut cache, mut watched) = (run.cache(spec, 1), Vec::new());
        assert_eq!(cache.hits(), Hits::Watched);
        for &page in &run.requests {
            watched.retain(|&other| other != page);
            cache
                .request(page, &run.catalog, Some(&mut watched))
                .unwrap();
            watched.retain(|&other| cache.is_resident(other));
            watched.sort();
            let unmarked =
                |&page: &_| cache.is_resident(page) && cache.is_marked(page) == Some(false);
            assert_eq!(
                watched,
                run.catalog.pages().filter(unmarked).collect::<Vec<_>>(),
                "{spec}"
            );
        }
    }
}

#[test]
fn only_resident_pages_are_watched_and_some_policies_watch_none() {
    for spec in specs() {
        // Linux would evict all of a smaller cache in one batch.
        let run = Run::seeded(2, 1000, 3);
        let mut cache = run.cache(&spec, 1);
        let asks = cache.hits() == Hits::Watched && !["fifo", "fwf", "random"].contains(&&*spec);
        let mut watches = 0;
        for &page in &run.requests {
            let mut watched = Vec::new();
            cache
                .request(page, &run.catalog, Some(&mut watched))
                .unwrap();
            assert!(
                watched.iter().all(|&page| cache.is_resident(page)),
                "{spec}"
            );
            watches += watched.len();
        }
        assert_eq!(watches > 0, asks, "{spec}");
    }
}

#[test]
fn any_policy_can_take_over_a_cache_and_shrink_it() {
    for spec in specs() {
        let run = Run {
            k: 12,
            ..Run::seeded(4, 40, 3)
        };
        let mut cache = run.cache("lru", 1);
        cache.replay(&run.requests, &run.catalog).unwrap();
        let setup = Setup::new(5).heavy_cost(3);
        let victims = cache
            .change(&recipe(&spec), &setup, &run.catalog, None)
            .unwrap();
        let held = |cache: &Cache| {
            run.catalog
                .pages()
                .filter(|&p| cache.is_resident(p))
                .count()
        };
        assert!(
            held(&cache) <= 5 && held(&cache) + victims.len() == 12,
            "{spec}"
        );
        cache.replay(&run.requests, &run.catalog).unwrap();
    }
}
