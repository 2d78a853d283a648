//! The adaptive adversary (Sleator and Tarjan, 1985). With k + 1 pages one is always absent, and
//! it requests that one. The policy misses every time, and the optimum about once in k.

use pagewarden_policy::{Cache, Catalog, Outcome, Page, PolicyError, Recipe, Setup};

pub struct Adaptive {
    k: usize,
    cache: Cache,
    catalog: Catalog,
    /// More than one only after a flush.
    evicted: Vec<Page>,
}

impl Adaptive {
    pub fn new(policy: &Recipe, k: usize, seed: u64) -> Result<Self, PolicyError> {
        let cache = Cache::new(policy, &Setup::new(k).seed(seed))?;
        Ok(Self {
            k,
            cache,
            catalog: Catalog::new(1),
            evicted: Vec::new(),
        })
    }

    pub fn request(&mut self) -> Result<u64, PolicyError> {
        let known = self.catalog.len();
        let page = if known <= self.k {
            self.catalog.add(known as u64 + 1, false)
        } else {
            self.evicted
                .pop()
                .expect("k frames cannot hold k + 1 pages")
        };
        if let Outcome::Miss { victim } = self.cache.request(page, &self.catalog, None)? {
            self.evicted
                .extend(victim.iter().chain(self.cache.extra_victims()));
        }
        Ok(self.catalog.number(page))
    }
}
