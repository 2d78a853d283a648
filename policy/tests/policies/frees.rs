//! Freed pages, under every built-in policy and under one that knows nothing of them.

use pagewarden_policy::{Cache, Catalog, Host, Outcome, Page, Policy, Random, Recipe, Setup};

use crate::run::{Run, recipe, specs};

/// A letter is a request, and `-` frees the page of the next letter. Gives each victim.
fn victims(recipe: &Recipe, k: usize, text: &str) -> (String, u64) {
    let mut catalog = Catalog::new(1);
    (0..128).for_each(|number| _ = catalog.add(number, false));
    let mut cache = Cache::new(recipe, &Setup::new(k)).unwrap();
    let (mut letters, mut victims) = (text.bytes().map(|it| Page(it.into())), String::new());
    while let Some(page) = letters.next() {
        if page == Page(b'-'.into()) {
            cache.free(letters.next().unwrap(), &catalog).unwrap();
        } else if let Outcome::Miss { victim } = cache.request(page, &catalog, None).unwrap() {
            victims.extend(victim.and_then(|it| char::from_u32(it.0)));
        }
    }
    (victims, cache.counts().misses)
}

#[test]
fn the_next_miss_takes_a_freed_frame_and_the_others_keep_their_order() {
    for (spec, text, evicted, misses) in [
        ("lru", "abca-bdef", "ca", 6),
        ("fifo", "abca-bdef", "ac", 6),
        ("fifo", "abc-aade", "bc", 6),
        ("clock", "abca-bdef", "cd", 6),
        ("sieve", "abca-bdef", "cd", 6),
        ("lfu", "aabbc-adef", "cd", 6),
        ("mru", "abc-cdef", "de", 6),
        ("arc", "abca-bdef", "cd", 6),
    ] {
        let found = victims(&recipe(spec), 3, text);
        assert_eq!(found, (evicted.into(), misses), "{spec} on {text}");
    }
}

#[test]
fn a_policy_evicts_only_when_k_pages_that_were_not_freed_are_resident() {
    for spec in specs() {
        for seed in 0..60 {
            let (run, mut random) = (Run::seeded(seed, 12, 4), Random::stream(seed, 3));
            let setup = Setup::new(run.k).heavy_cost(4);
            let mut cache = Cache::new(&recipe(&spec), &setup).unwrap();
            let mut resident: Vec<Page> = Vec::new();
            for &page in &run.requests {
                let is_burst = random.index(2 + seed as usize % 20) == 0;
                for _ in 0..usize::from(is_burst) * (1 + random.index(run.k)) {
                    let freed = Page(random.index(run.catalog.len()) as u32);
                    cache.free(freed, &run.catalog).unwrap();
                    resident.retain(|&other| other != freed);
                }
                let outcome = cache.request(page, &run.catalog, None);
                let outcome = outcome.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
                assert_eq!(outcome == Outcome::Hit, resident.contains(&page), "{spec}");
                if let Outcome::Miss { victim } = outcome {
                    if spec != "online-min" {
                        assert_eq!(victim.is_some(), resident.len() == run.k, "{spec}, {seed}");
                    }
                    resident
                        .retain(|it| Some(*it) != victim && !cache.extra_victims().contains(it));
                    resident.push(page);
                }
                assert!(resident.len() <= run.k, "{spec}, seed {seed}");
            }
        }
    }
}

#[test]
fn a_policy_that_knows_nothing_of_frees_keeps_its_contract() {
    #[derive(Default)]
    struct Fifo(Vec<Page>);

    impl Policy for Fifo {
        fn hit(&mut self, page: Page, _: &mut Host<'_>) {
            assert!(self.0.contains(&page));
        }

        fn victim(&mut self, _: Page, _: &mut Host<'_>) -> Page {
            assert_eq!(self.0.len(), 3);
            self.0.remove(0)
        }

        fn loaded(&mut self, page: Page, _: &mut Host<'_>) {
            assert!(self.0.len() < 3 && !self.0.contains(&page));
            self.0.push(page);
        }
    }

    let old = Recipe::new("old", |_| Fifo::default());
    assert_eq!(victims(&old, 3, "abc-bb-b-bdeb"), ("abc".into(), 7));
}
