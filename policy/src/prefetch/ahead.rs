//! The host of a prefetcher. Replay and the live pager both drive it, so their counts agree.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::spread::Spread;
use super::{MOST_PAGES, Prefetch, Prefetcher};
use crate::cache::panicked;
use crate::{Cache, Page, PerPage, PolicyError};

/// One miss prefetches at most this fraction of k, so that it cannot flush the cache.
const SHARE_OF_K: usize = 4;

/// Where a page is. Pages are neighbours if they have one mapping and their positions differ by 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spot {
    /// The mapping's id.
    pub mapping: u32,
    /// The page's address over the page size, or else its number.
    pub position: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// Never requested, or freed since.
    #[default]
    Cold,
    Requested,
    /// Prefetched, and not requested since.
    Unused,
}

/// It exists while it has a page in use, so a mapping that takes an old id starts afresh.
#[derive(Default)]
struct Mapping {
    in_use: HashMap<u64, Page, Spread>,
    prefetcher: Option<Box<dyn Prefetcher>>,
}

/// Asks a prefetcher at each miss, keeps the guesses that can be loaded, and counts their use.
///
/// After an error it must be dropped.
pub struct Ahead {
    prefetch: Prefetch,
    most: usize,
    states: PerPage<State>,
    spots: PerPage<Option<Spot>>,
    /// What `misses` was when the page was last prefetched.
    fetched_at: PerPage<u64>,
    mappings: HashMap<u32, Mapping, Spread>,
    guesses: Vec<u64>,
    /// Those that were not cold.
    misses: u64,
    prefetched: u64,
    used: u64,
}

impl Ahead {
    /// A host for a cache of `k` pages. Without a prefetcher it keeps nothing and wants nothing.
    pub fn new(prefetch: &Prefetch, k: usize) -> Result<Self, PolicyError> {
        if k == 0 {
            return Err(PolicyError::Usage("k must be at least 1 page".into()));
        }
        let mut ahead = Self {
            prefetch: prefetch.clone(),
            most: 0,
            states: PerPage::default(),
            spots: PerPage::default(),
            fetched_at: PerPage::default(),
            mappings: HashMap::default(),
            guesses: Vec::new(),
            misses: 0,
            prefetched: 0,
            used: 0,
        };
        ahead.set_k(k);
        Ok(ahead)
    }

    /// Follows a change of the cache's size.
    pub fn set_k(&mut self, k: usize) {
        self.most = (k / SHARE_OF_K).min(MOST_PAGES as usize - 1);
    }

    /// Says where a page is: before its first request, and when it has moved. A page in use that
    /// was there has no place until it is given another.
    pub fn place(&mut self, page: Page, spot: Spot) {
        if self.prefetch.is_none() || self.spots[page] == Some(spot) {
            return;
        }
        let left = self.spots[page].replace(spot);
        if self.states[page] == State::Cold {
            let mapping = self.mappings.get(&spot.mapping);
            if let Some(&other) = mapping.and_then(|it| it.in_use.get(&spot.position)) {
                self.spots[other] = None;
                self.leave(spot);
            }
            return;
        }
        // In this order, so that a move within a mapping never empties it.
        self.enter(page, spot);
        if let Some(left) = left {
            self.leave(left);
        }
    }

    /// The page's next request is a cold miss, and until then it is not prefetched. It keeps its
    /// place.
    pub fn free(&mut self, page: Page) {
        if self.states[page] != State::Cold {
            self.states[page] = State::Cold;
            if let Some(spot) = self.spots[page] {
                self.leave(spot);
            }
        }
    }

    fn enter(&mut self, page: Page, spot: Spot) {
        let mapping = self.mappings.entry(spot.mapping).or_default();
        if let Some(other) = mapping.in_use.insert(spot.position, page) {
            self.spots[other] = None;
        }
    }

    fn leave(&mut self, spot: Spot) {
        if let Some(mapping) = self.mappings.get_mut(&spot.mapping) {
            mapping.in_use.remove(&spot.position);
            if mapping.in_use.is_empty() {
                self.mappings.remove(&spot.mapping);
            }
        }
    }

    /// Call this just before each request goes to `cache`. It appends the pages to prefetch.
    ///
    /// Give each of them to the cache in order, and then `page`, which none can therefore evict.
    #[inline]
    pub fn before(
        &mut self,
        page: Page,
        cache: &Cache,
        wanted: &mut Vec<Page>,
    ) -> Result<(), PolicyError> {
        if self.prefetch.is_none() {
            return Ok(());
        }
        let was = std::mem::replace(&mut self.states[page], State::Requested);
        match (was, cache.is_resident(page)) {
            (State::Requested, true) => Ok(()),
            (State::Unused, true) => self.note_use(page),
            (State::Cold, _) => {
                if let Some(spot) = self.spots[page] {
                    self.enter(page, spot);
                }
                Ok(())
            }
            (_, false) => self.choose(page, cache, wanted),
        }
    }

    fn note_use(&mut self, page: Page) -> Result<(), PolicyError> {
        self.used += 1;
        let Some(spot) = self.spots[page] else {
            return Ok(());
        };
        let age = self.misses - self.fetched_at[page];
        let mapping = self.mappings.get_mut(&spot.mapping);
        match mapping.and_then(|mapping| mapping.prefetcher.as_mut()) {
            Some(prefetcher) => contain(&self.prefetch, || prefetcher.used(spot.position, age)),
            None => Ok(()),
        }
    }

    fn choose(
        &mut self,
        missed: Page,
        cache: &Cache,
        wanted: &mut Vec<Page>,
    ) -> Result<(), PolicyError> {
        self.misses += 1;
        let (Some(spot), Some(build)) = (self.spots[missed], &self.prefetch.build) else {
            return Ok(());
        };
        let mapping = self.mappings.entry(spot.mapping).or_default();
        self.guesses.clear();
        contain(&self.prefetch, || {
            let prefetcher = mapping.prefetcher.get_or_insert_with(|| build());
            prefetcher.missed(spot.position, &mut self.guesses);
        })?;

        let earlier = wanted.len();
        for &page in self.guesses.iter().filter_map(|at| mapping.in_use.get(at)) {
            if wanted.len() - earlier == self.most {
                break;
            }
            let is_repeat = self.fetched_at[page] == self.misses;
            if page != missed && !is_repeat && !cache.is_resident(page) {
                self.states[page] = State::Unused;
                self.fetched_at[page] = self.misses;
                self.prefetched += 1;
                wanted.push(page);
            }
        }
        Ok(())
    }

    /// Whether the page was prefetched and has had no request since. It may have been evicted.
    #[inline]
    pub fn is_unused(&self, page: Page) -> bool {
        self.states[page] == State::Unused
    }

    /// How many pages have been prefetched.
    pub fn prefetched(&self) -> u64 {
        self.prefetched
    }

    /// How many of those were requested before they were evicted.
    pub fn used(&self) -> u64 {
        self.used
    }
}

#[inline]
fn contain(prefetch: &Prefetch, call: impl FnOnce()) -> Result<(), PolicyError> {
    catch_unwind(AssertUnwindSafe(call)).map_err(|payload| PolicyError::Prefetcher {
        prefetcher: prefetch.to_string(),
        cause: panicked(&*payload),
    })
}
