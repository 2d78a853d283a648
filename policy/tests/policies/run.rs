//! Seeded traces, and a policy's victims on them.

use pagewarden_policy::{Builtin, Cache, Catalog, Outcome, Page, Random, Recipe, Setup};

/// Every built-in policy, and each option at its extremes.
pub fn specs() -> Vec<String> {
    let mut specs = Vec::new();
    for builtin in Builtin::all() {
        specs.push(builtin.name().to_owned());
        for option in builtin.options() {
            let values = option.values().replace("..", "|");
            let others = values
                .split('|')
                .filter(|&value| value != option.default_value());
            specs.extend(
                others.map(|value| format!("{}:{}={value}", builtin.name(), option.name())),
            );
        }
    }
    specs
}

pub fn recipe(spec: &str) -> Recipe {
    Recipe::builtin(spec).unwrap()
}

pub struct Run {
    pub k: usize,
    pub requests: Vec<Page>,
    pub catalog: Catalog,
}

impl Run {
    /// One letter or digit a request. Capitals are heavy.
    pub fn typed(k: usize, heavy_cost: u64, text: &str) -> Self {
        let mut catalog = Catalog::new(heavy_cost);
        for byte in 0..=u8::MAX {
            catalog.add(byte.into(), byte.is_ascii_uppercase());
        }
        let requests = text.bytes().map(|byte| Page(byte.into())).collect();
        Self {
            k,
            requests,
            catalog,
        }
    }

    /// Skewed requests broken by loops, with k from 1 to `most_k` and a share of heavy pages.
    pub fn seeded(seed: u64, most_k: usize, heavy_cost: u64) -> Self {
        let mut random = Random::stream(seed, 9);
        let k = 1 + random.index(most_k);
        let pages = k + 1 + random.index(5 * k);
        let (mut catalog, heavy_share) = (Catalog::new(heavy_cost), random.unit());
        for number in 0..pages {
            catalog.add(number as u64, random.unit() < heavy_share);
        }
        let mut requests = Vec::new();
        while requests.len() < 100 + 30 * k {
            let looped = if random.index(4 * k) == 0 {
                random.index(pages)
            } else {
                0
            };
            requests.extend(catalog.pages().take(looped));
            let hottest = 1 + random.index(pages);
            requests.push(Page(random.index(hottest) as u32));
        }
        Self {
            k,
            requests,
            catalog,
        }
    }

    /// Replaces each page's weight, given its number and its weight so far.
    pub fn reweighed(mut self, weight: impl Fn(u64, u64) -> u64) -> Self {
        let old = self.catalog.clone();
        for page in old.pages() {
            (self.catalog).set_weight(page, weight(old.number(page), old.weight(page)));
        }
        self
    }

    pub fn cache(&self, spec: &str, seed: u64) -> Cache {
        let setup = Setup::new(self.k).seed(seed).weights_of(&self.catalog);
        Cache::new(&recipe(spec), &setup).unwrap()
    }

    pub fn outcomes(&self, spec: &str, seed: u64) -> Vec<Outcome> {
        let mut cache = self.cache(spec, seed);
        let serve = |&page| cache.request(page, &self.catalog, None).unwrap();
        self.requests.iter().map(serve).collect()
    }

    /// The victims of a typed run.
    pub fn victims(&self, spec: &str, seed: u64) -> String {
        let letter = |outcome| match outcome {
            Outcome::Miss { victim } => victim.map(|page: Page| char::from(page.0 as u8)),
            Outcome::Hit => None,
        };
        self.outcomes(spec, seed)
            .into_iter()
            .filter_map(letter)
            .collect()
    }
}
