//! Decides which pages are resident and which are watched. It knows nothing of bytes.
//!
//! The policy's [`Cache`] sees every fault and is never contradicted. When the guard spares a
//! victim, another page goes in its place and the two caches differ until the spared page can
//! go too. So a policy needs no way to take a victim back.

use std::collections::VecDeque;

use pagewarden_policy::{Cache, Catalog, Hits, Outcome, Page, PerPage, Recipe, Setup};
use pagewarden_trace::Window;

use super::guard::Guard;
use super::window::Recent;
use crate::{Error, Figures, Rules};

/// What kind of request it is.
#[derive(Clone, Copy)]
pub struct Cause {
    /// If not, it is presumed.
    pub is_fault: bool,
    pub is_sampled: bool,
    /// Whether it is the first for a prefetched page, which no window could have saved.
    pub is_first_use: bool,
}

pub struct Residency {
    /// `None` if nothing is evicted.
    cache: Option<Cache>,
    k: usize,
    resident: Vec<Page>,
    /// One more than each resident page's place in `resident`.
    position: PerPage<u32>,
    /// Goes round `resident` to find a page in place of a spared victim.
    hand: usize,
    /// The policy's victims that are still resident, oldest first.
    doomed: VecDeque<Page>,
    /// Pages that the policy asked to watch, and that an instruction may still need.
    asked: Vec<Page>,
    window: Option<Recent>,
    /// `None` if each access is known to touch one page and to announce its end.
    guard: Option<Guard>,
    overrides: u64,
    /// Whether a hit that the policy wanted may have gone unseen.
    missed_hits: bool,
    has_evicted: bool,
    /// Pages that are no longer resident, for the engine to take.
    pub victims: Vec<Page>,
    /// Those that a policy gave up beside its victim.
    flushed: Vec<Page>,
    /// Resident pages for the engine to unmap.
    pub watched: Vec<Page>,
}

fn check_window(cache: &Cache, policy: &Recipe, has_window: bool) -> Result<(), Error> {
    if has_window || cache.hits() == Hits::Watched {
        return Ok(());
    }
    Err(Error::Rules(format!(
        "policy `{}` needs every hit, and with the window off it would see none; \
         give `window` a number or `auto`",
        policy.name()
    )))
}

impl Residency {
    pub fn new(rules: &Rules) -> Result<Self, Error> {
        let k = rules
            .limit
            .as_ref()
            .map_or(usize::MAX, |(_, setup)| setup.k);
        if rules.window == Window::Pages(0) {
            return Err(Error::Rules("a window holds at least 1 page".into()));
        }
        let mut cache = None;
        if let Some((policy, setup)) = &rules.limit {
            let cache = cache.insert(Cache::new(policy, setup)?);
            check_window(cache, policy, rules.window != Window::Off)?;
        }
        let hits = cache.as_ref().map_or(Hits::Every, Cache::hits);
        let thrift = rules.thrift.as_ref().filter(|_| cache.is_some());
        let window = match rules.window {
            Window::Pages(width) => Some(Recent::fixed(width)),
            Window::Auto => Some(Recent::automatic(k, thrift.map_or(1, |it| it.one_in), hits)),
            Window::Off => None,
        };
        Ok(Self {
            missed_hits: cache
                .as_ref()
                .is_some_and(|cache| cache.hits() == Hits::Every),
            cache,
            k,
            resident: Vec::new(),
            position: PerPage::default(),
            hand: 0,
            doomed: VecDeque::new(),
            asked: Vec::new(),
            window,
            guard: (!rules.is_stepped).then(Guard::default),
            overrides: 0,
            has_evicted: false,
            victims: Vec::new(),
            flushed: Vec::new(),
            watched: Vec::new(),
        })
    }

    pub fn is_resident(&self, page: Page) -> bool {
        self.position[page] != 0
    }

    pub fn k(&self) -> usize {
        self.k
    }

    /// How many more pages would fit.
    #[inline]
    pub fn room(&self) -> usize {
        self.k.saturating_sub(self.resident.len())
    }

    /// Whether the pages in use just about fill k, so that none should be loaded early.
    pub fn is_brimming(&self) -> bool {
        self.window.as_ref().is_some_and(Recent::is_brimming)
    }

    pub fn has_evicted(&self) -> bool {
        self.has_evicted
    }

    pub fn cache(&self) -> Option<&Cache> {
        self.cache.as_ref()
    }

    /// Comes before the fault's request, and before what that prefetches.
    pub fn note_fault(&mut self, page: Page, thread: u32, mark: u64) {
        if let Some(guard) = &mut self.guard {
            guard.note(thread, page, mark, self.k);
        }
    }

    /// Shows the policy a use of a page, makes it resident, and says whether it was so already.
    pub fn bring(&mut self, page: Page, catalog: &Catalog) -> Result<bool, Error> {
        let mut victim = None;
        if let Some(cache) = &mut self.cache
            && let Outcome::Miss { victim: named } =
                cache.request(page, catalog, Some(&mut self.asked))?
        {
            self.doomed.retain(|&doomed| doomed != page);
            victim = named.filter(|&named| self.position[named] != 0);
            self.doomed.extend(victim);
            if named.is_some() {
                self.flushed.extend(cache.extra_victims());
            }
        }
        self.evict_flushed();
        let hit = self.is_resident(page);
        if !hit {
            self.resident.push(page);
            self.position[page] = self.resident.len() as u32;
        }
        self.make_room(Some(page));
        self.overrides += u64::from(victim.is_some_and(|victim| self.is_resident(victim)));
        Ok(hit)
    }

    /// Serves a request, and says whether it was a hit.
    pub fn request(&mut self, page: Page, cause: Cause, catalog: &Catalog) -> Result<bool, Error> {
        let hit = self.bring(page, catalog)?;
        let guard = self.guard.as_ref();
        let in_use = |other| other == page || guard.is_some_and(|guard| guard.protects(other));
        if let Some(window) = &mut self.window {
            let was_lost = !hit && window.has_lost(page, self.k);
            if !hit && !was_lost && !self.victims.is_empty() {
                window.narrow();
            }
            let widens = was_lost || hit && !cause.is_first_use;
            window.admit(page, cause.is_sampled, widens);
            // The pages of a run have yet to be used, so nothing is unmapped until the next fault.
            match cause.is_fault {
                true => window.trim(in_use, &mut self.watched),
                false => window.measure(),
            }
        }
        if cause.is_fault {
            self.watched
                .extend(self.asked.extract_if(.., |&mut asked| !in_use(asked)));
        }
        self.missed_hits |= guard.is_some() && !self.asked.is_empty();
        Ok(hit)
    }

    /// Evicts the pages that a policy gave up beside its victim.
    fn evict_flushed(&mut self) {
        if self.flushed.is_empty() {
            return;
        }
        for page in std::mem::take(&mut self.flushed) {
            if self.is_resident(page) && self.is_protected(page) {
                self.doomed.push_back(page);
                self.overrides += 1;
            } else if self.is_resident(page) {
                self.evict(page);
            }
        }
        // Their frames are free, so nothing would press the victim itself to go.
        while let Some(at) = self
            .doomed
            .iter()
            .position(|&page| !self.is_protected(page))
        {
            self.evict(self.doomed[at]);
        }
    }

    fn is_protected(&self, page: Page) -> bool {
        self.guard
            .as_ref()
            .is_some_and(|guard| guard.protects(page))
    }

    fn make_room(&mut self, incoming: Option<Page>) {
        while self.resident.len() > self.k {
            self.hand = (self.hand + 1) % self.resident.len();
            let may_go = |page: &Page| Some(*page) != incoming && !self.is_protected(*page);
            let (before, after) = self.resident.split_at(self.hand);
            let others = after.iter().chain(before).copied();
            let victim = match self
                .doomed
                .iter()
                .copied()
                .chain(others.clone())
                .find(may_go)
            {
                Some(victim) => victim,
                // Going over k for one instruction is reported; the other choice is a hang.
                None if self.guard.as_ref().is_some_and(Guard::is_stalled) => return,
                None => {
                    let mut any = self.doomed.iter().copied().chain(others);
                    any.find(|&page| Some(page) != incoming)
                        .expect("k is at least 1")
                }
            };
            self.evict(victim);
        }
    }

    /// The page leaves the cache, if it is there, and is no victim.
    pub fn free(&mut self, page: Page, catalog: &Catalog) -> Result<(), Error> {
        if self.is_resident(page) {
            self.remove(page);
        }
        self.asked.retain(|&asked| asked != page);
        let freed = self.cache.as_mut().map(|cache| cache.free(page, catalog));
        Ok(freed.unwrap_or(Ok(()))?)
    }

    pub fn resize_window(&mut self, width: usize) {
        if let Some(window) = &mut self.window {
            window.resize(width);
        }
    }

    pub fn note_cheap_takes(&mut self, are_cheap: bool) {
        if let Some(window) = &mut self.window {
            window.has_cheap_takes = are_cheap;
        }
    }

    fn evict(&mut self, page: Page) {
        self.remove(page);
        self.victims.push(page);
        self.has_evicted = true;
    }

    fn remove(&mut self, page: Page) {
        if let Some(at) = self.doomed.iter().position(|&doomed| doomed == page) {
            self.doomed.remove(at);
        }
        let position = std::mem::take(&mut self.position[page]);
        self.resident.swap_remove(position as usize - 1);
        if let Some(&moved) = self.resident.get(position as usize - 1) {
            self.position[moved] = position;
        }
    }

    /// No instruction is under way, so every page that the policy asked for can be watched.
    pub fn between_accesses(&mut self) {
        self.watched.append(&mut self.asked);
    }

    pub fn has_asked(&self) -> bool {
        !self.asked.is_empty()
    }

    /// Changes the policy or k. On an error nothing changes.
    pub fn change(
        &mut self,
        policy: &Recipe,
        setup: &Setup,
        catalog: &Catalog,
    ) -> Result<(), Error> {
        let Some(cache) = &mut self.cache else {
            return Err(Error::Rules(
                "a recording evicts nothing, so it has no policy to change".into(),
            ));
        };
        check_window(&Cache::new(policy, setup)?, policy, self.window.is_some())?;
        let mut asked = Vec::new();
        let victims = cache.change(policy, setup, catalog, Some(&mut asked))?;
        self.missed_hits |= cache.hits() == Hits::Every;
        self.k = setup.k;
        if let Some(window) = &mut self.window {
            window.refit(setup.k, cache.hits());
        }
        self.asked.clear();
        self.watched.append(&mut asked);
        for page in victims {
            if self.is_resident(page) {
                self.evict(page);
            }
        }
        self.make_room(None);
        Ok(())
    }

    #[inline]
    pub fn figures(
        &self,
        distinct_pages: usize,
        pages_in_use: usize,
        peak_stuck: usize,
    ) -> Figures {
        let saw_all_outside = peak_stuck == 0;
        let widest_window = self
            .window
            .as_ref()
            .map(Recent::widest)
            .filter(|_| saw_all_outside);
        let knew_enough = !self.missed_hits || !self.has_evicted || widest_window == Some(1);
        Figures {
            distinct_pages: distinct_pages as u64,
            pages_in_use: pages_in_use as u64,
            resident: self.resident.len() as u64,
            overrides: self.overrides,
            peak_stuck: peak_stuck as u64,
            widest_window,
            is_exact: saw_all_outside && self.overrides == 0 && knew_enough,
            kept_freed_pages: self.cache.as_ref().is_some_and(Cache::has_kept_freed_pages),
            ..Figures::default()
        }
    }
}
