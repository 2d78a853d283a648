//! RandCache's worked examples and invariants.

use std::collections::BTreeSet;

use pagewarden_policy::{Cache, Outcome, Page};

use crate::run::Run;

/// n1, n2, phase and subphase.
fn counters(cache: &Cache) -> [i64; 4] {
    std::array::from_fn(|at| cache.counters()[at].1)
}

fn history(run: &Run) -> [Vec<i64>; 4] {
    let mut cache = run.cache("randcache", 1);
    let serve = |&page| {
        cache
            .request(page, &run.catalog, None)
            .map(|_| counters(&cache))
            .unwrap()
    };
    let steps: Vec<_> = run.requests.iter().map(serve).collect();
    std::array::from_fn(|counter| steps.iter().map(|step| step[counter]).collect())
}

#[test]
fn the_papers_two_examples_come_out_step_by_step() {
    let [n1, n2, phase, subphase] = history(&Run::typed(4, 2, "123AB4C123"));
    assert_eq!(n1, [1, 2, 3, 3, 3, 4, 4, 1, 2, 1]);
    assert_eq!(n2, [0, 0, 0, 0, 1, 1, 1, 0, 0, 0]);
    assert_eq!(phase, [1, 1, 1, 1, 1, 1, 1, 2, 2, 2]);
    assert_eq!(subphase, [1, 1, 1, 1, 2, 2, 2, 3, 4, 4]);
    let [n1, n2, phase, _] = history(&Run::typed(4, 2, "ABCD1"));
    assert_eq!([n1, n2, phase], [[0, 0, 0, 0, -1], [0; 5], [1, 1, 1, 1, 2]]);
}

#[test]
fn counters_stay_in_range_and_victims_are_unmarked() {
    for seed in 0..200 {
        let m = 2 + seed % 6;
        let run = Run::seeded(seed, 12, m);
        let mut cache = run.cache("randcache", seed);
        // The light pages requested in this subphase, and the heavy ones in this phase.
        let mut requested = [BTreeSet::new(), BTreeSet::new()];
        let class = |page| usize::from(run.catalog.is_heavy(page));
        for &page in &run.requests {
            let [_, _, phase, subphase] = counters(&cache);
            let held: Vec<_> = run
                .catalog
                .pages()
                .filter(|&page| cache.is_resident(page))
                .collect();
            let outcome = cache.request(page, &run.catalog, None).unwrap();
            let [n1, n2, next_phase, next_subphase] = counters(&cache);
            assert!(
                (0..m as i64).contains(&n2) && n1 >= 1 - m as i64,
                "seed {seed}"
            );
            for (of, ended) in [next_subphase > subphase, next_phase > phase]
                .into_iter()
                .enumerate()
            {
                if ended {
                    let held = held.iter().copied().filter(|&page| class(page) == of);
                    assert_eq!(
                        std::mem::take(&mut requested[of]),
                        held.collect(),
                        "seed {seed}"
                    );
                }
            }
            if let Outcome::Miss {
                victim: Some(victim),
            } = outcome
            {
                assert!(!requested[class(victim)].contains(&victim), "seed {seed}");
            }
            requested[class(page)].insert(page);
            for page in run.catalog.pages().filter(|&page| cache.is_resident(page)) {
                assert_eq!(
                    cache.is_marked(page),
                    Some(requested[class(page)].contains(&page))
                );
            }
        }
    }
}

#[test]
fn counters_marks_and_class_sizes_do_not_depend_on_the_seed() {
    for seed in 0..100 {
        let run = Run::seeded(seed, 12, 2 + seed % 6);
        let mut caches = [run.cache("randcache", 1), run.cache("randcache", 2)];
        for &page in &run.requests {
            let [first, second] = caches.each_mut().map(|cache| {
                cache.request(page, &run.catalog, None).unwrap();
                let held = run.catalog.pages().filter(|&page| cache.is_resident(page));
                let held: Vec<Page> = held.collect();
                let heavy = held
                    .iter()
                    .filter(|&&page| run.catalog.is_heavy(page))
                    .count();
                let marked = held
                    .into_iter()
                    .filter(|&page| cache.is_marked(page) == Some(true));
                (counters(cache), heavy, marked.collect::<Vec<_>>())
            });
            assert_eq!(first, second, "seed {seed}");
        }
    }
}

#[test]
fn with_one_class_of_pages_it_is_marking() {
    for (seed, heavy) in (0..40).zip([true, false].into_iter().cycle()) {
        let mut run = Run::seeded(seed, 20, 1);
        run.catalog.reweigh(1 + seed % 5, |_| heavy);
        assert_eq!(
            run.outcomes("randcache", seed),
            run.outcomes("marking", seed)
        );
    }
}

/// The paper recurses M times at each of these 50,000 phases. At M = 10^12 even a loop over M
/// would never end.
#[test]
fn a_huge_m_takes_no_more_time_or_stack() {
    for m in [1_000_000, 1_000_000_000_000] {
        let replay = move || {
            let run = Run::typed(2, m, &"ABCD".repeat(25_000));
            let mut cache = run.cache("randcache", 1);
            cache.replay(&run.requests, &run.catalog).unwrap();
            (counters(&cache)[2], cache.counts().cost)
        };
        let thread = std::thread::Builder::new()
            .stack_size(64 << 10)
            .spawn(replay);
        assert_eq!(thread.unwrap().join().unwrap(), (50_000, 100_000 * m));
    }
}

#[test]
fn any_two_weights_count_by_their_ratio() {
    for seed in 0..50 {
        let run = || Run::seeded(seed, 20, 2 + seed % 9);
        let scaled = run().reweighed(|_, weight| 10 * weight);
        if scaled.catalog.grades().distinct == 2 {
            let [plain, scaled] = [run(), scaled].map(|it| it.outcomes("randcache", seed));
            assert_eq!(plain, scaled, "seed {seed}");
        }
    }
}
