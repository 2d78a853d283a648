//! The host's side: residency, counting, and the check of every victim.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::parts::PageSet;
use crate::{Catalog, Hits, Host, Page, Policy, PolicyError, Recipe, Setup};

/// How many requests ahead replay fetches a page's state, to cover one trip to memory.
const LOOKAHEAD: usize = 16;

/// What became of one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The page was resident.
    Hit,
    /// The page was loaded.
    Miss {
        /// The page that made room, if the cache was full.
        victim: Option<Page>,
    },
}

/// Totals since the cache was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Requests that loaded a page.
    pub misses: u64,
    /// The sum of the weights of those pages.
    pub cost: u64,
}

/// Which pages are resident.
pub struct Frames {
    resident: PageSet,
    free: usize,
    counts: Counts,
    extra_victims: Vec<Page>,
}

impl Frames {
    /// The one loop body of every host. `None` leaves the cause in `host.failure`.
    #[inline(always)]
    pub(crate) fn serve<P: Policy + ?Sized>(
        &mut self,
        policy: &mut P,
        page: Page,
        host: &mut Host<'_>,
    ) -> Option<Outcome> {
        if self.resident.contains(page) {
            policy.hit(page, host);
            return host.failure.is_none().then_some(Outcome::Hit);
        }
        let mut victim = None;
        if self.free == 0 {
            let named = policy.victim(page, host);
            self.evict(named, host)?;
            victim = Some(named);
            self.extra_victims.clear();
            while let Some(extra) = policy.extra_victim(host) {
                self.evict(extra, host)?;
                self.free += 1;
                self.extra_victims.push(extra);
            }
        } else {
            self.free -= 1;
        }
        self.resident.insert(page);
        self.counts.misses += 1;
        self.counts.cost += host.weight(page);
        policy.loaded(page, host);
        host.failure.is_none().then_some(Outcome::Miss { victim })
    }

    /// Serves requests until one fails, and tells `missed` of each miss and each victim.
    #[inline(always)]
    pub(crate) fn serve_all<P: Policy + ?Sized>(
        &mut self,
        policy: &mut P,
        requests: &[Page],
        host: &mut Host<'_>,
        mut missed: impl FnMut(usize, Option<Page>),
    ) {
        for (at, &page) in requests.iter().enumerate() {
            if let Some(&soon) = requests.get(at + LOOKAHEAD) {
                policy.prefetch(soon);
            }
            match self.serve(policy, page, host) {
                None => return,
                Some(Outcome::Hit) => {}
                Some(Outcome::Miss { victim }) => {
                    missed(at, victim);
                    if victim.is_some() {
                        for &extra in &self.extra_victims {
                            missed(at, Some(extra));
                        }
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn evict(&mut self, victim: Page, host: &mut Host<'_>) -> Option<()> {
        if !self.resident.contains(victim) {
            host.fail(not_resident(victim, host.catalog));
        }
        if host.failure.is_some() {
            return None;
        }
        self.resident.remove(victim);
        Some(())
    }
}

#[cold]
fn not_resident(victim: Page, catalog: &Catalog) -> String {
    if victim.index() < catalog.len() {
        format!(
            "its victim, page {}, is not resident",
            catalog.number(victim)
        )
    } else {
        format!(
            "its victim is not resident: no page has the id {}",
            victim.0
        )
    }
}

/// A cache of k pages under one policy. It starts empty.
///
/// A bad victim or a panic in the policy is an error, after which the cache must be dropped.
pub struct Cache {
    name: String,
    policy: Box<dyn Policy>,
    frames: Frames,
    /// Freed pages that the policy could not forget, and that still have frames.
    freed: PageSet,
    freed_count: usize,
    has_kept_freed: bool,
}

impl Cache {
    /// Builds the policy and an empty cache for it.
    pub fn new(recipe: &Recipe, setup: &Setup) -> Result<Self, PolicyError> {
        if setup.k == 0 {
            return Err(PolicyError::Usage("k must be at least 1 page".into()));
        }
        let name = recipe.name().to_owned();
        let policy = contain(&name, || recipe.build(setup))??;
        let frames = Frames {
            resident: PageSet::default(),
            free: setup.k,
            counts: Counts::default(),
            extra_victims: Vec::new(),
        };
        Ok(Self {
            name,
            policy,
            frames,
            freed: PageSet::default(),
            freed_count: 0,
            has_kept_freed: false,
        })
    }

    /// Serves one request. Resident pages that the policy asks to watch are added to `watched`.
    pub fn request(
        &mut self,
        page: Page,
        catalog: &Catalog,
        watched: Option<&mut Vec<Page>>,
    ) -> Result<Outcome, PolicyError> {
        self.frames.extra_victims.clear();
        let earlier = watched.as_deref().map_or(0, Vec::len);
        let mut host = Host {
            catalog,
            watched,
            failure: None,
        };
        let mut outcome = contain(&self.name, || {
            self.frames.serve(&mut *self.policy, page, &mut host)
        })?;
        if self.freed_count > 0 {
            outcome = outcome.map(|outcome| self.mind_freed(page, outcome, catalog));
        }
        if let Some(watched) = host.watched {
            let gone = |page: &mut Page| !self.is_resident(*page);
            watched.extract_if(earlier.., gone).for_each(drop);
        }
        outcome.ok_or_else(|| failed(&self.name, host.failure.unwrap_or_default()))
    }

    fn take_freed(&mut self, page: Page) -> bool {
        let was_freed = self.freed.contains(page);
        self.freed.remove(page);
        self.freed_count -= usize::from(was_freed);
        was_freed
    }

    /// Corrects the outcome of a request for the freed pages that it met.
    fn mind_freed(&mut self, page: Page, outcome: Outcome, catalog: &Catalog) -> Outcome {
        if let Outcome::Miss {
            victim: Some(victim),
        } = outcome
        {
            self.take_freed(victim);
            for at in 0..self.frames.extra_victims.len() {
                self.take_freed(self.frames.extra_victims[at]);
            }
        } else if self.take_freed(page) {
            self.frames.counts.misses += 1;
            self.frames.counts.cost += catalog.weight(page);
            return Outcome::Miss { victim: None };
        }
        outcome
    }

    /// The page leaves the cache, if it is there, with no write-back. Its next request is a miss.
    pub fn free(&mut self, page: Page, catalog: &Catalog) -> Result<(), PolicyError> {
        if !self.is_resident(page) {
            return Ok(());
        }
        let mut host = Host {
            catalog,
            watched: None,
            failure: None,
        };
        if contain(&self.name, || self.policy.freed(page, &mut host))? {
            self.frames.resident.remove(page);
            self.frames.free += 1;
        } else {
            self.freed.insert(page);
            self.freed_count += 1;
            self.has_kept_freed = true;
        }
        host.failure
            .map_or(Ok(()), |cause| Err(failed(&self.name, cause)))
    }

    /// The pages that the last [`request`](Self::request) evicted besides its victim.
    #[inline]
    pub fn extra_victims(&self) -> &[Page] {
        &self.frames.extra_victims
    }

    /// Serves many requests, faster than one by one.
    pub fn replay(&mut self, requests: &[Page], catalog: &Catalog) -> Result<(), PolicyError> {
        self.replay_logged(requests, catalog, None)
    }

    /// As `replay`, and adds each miss to `log` as its index and its victim, if it has one.
    /// Extra victims follow under the same index.
    #[doc(hidden)]
    pub fn replay_logged(
        &mut self,
        requests: &[Page],
        catalog: &Catalog,
        mut log: Option<&mut Vec<(usize, Option<Page>)>>,
    ) -> Result<(), PolicyError> {
        if self.freed_count > 0 {
            for (at, &page) in requests.iter().enumerate() {
                if let (Outcome::Miss { victim }, Some(log)) =
                    (self.request(page, catalog, None)?, &mut log)
                {
                    log.push((at, victim));
                    log.extend(self.extra_victims().iter().map(|&extra| (at, Some(extra))));
                }
            }
            return Ok(());
        }

        let mut host = Host {
            catalog,
            watched: None,
            failure: None,
        };
        contain(&self.name, || {
            self.policy
                .serve_batch(&mut self.frames, requests, &mut host, log)
        })?;
        host.failure
            .map_or(Ok(()), |cause| Err(failed(&self.name, cause)))
    }

    /// Hands the resident pages to another policy or size, and returns those that had to go.
    ///
    /// The new policy sees them as loads in order of id, which are not counted. That order
    /// depends on the trace alone, so a replay repeats a live change. On an error nothing changes.
    pub fn change(
        &mut self,
        recipe: &Recipe,
        setup: &Setup,
        catalog: &Catalog,
        mut watched: Option<&mut Vec<Page>>,
    ) -> Result<Vec<Page>, PolicyError> {
        let mut next = Self::new(recipe, setup)?;
        let mut victims = Vec::new();
        for page in catalog.pages().filter(|&page| self.is_resident(page)) {
            if let Outcome::Miss { victim } = next.request(page, catalog, watched.as_deref_mut())? {
                victims.extend(victim);
                victims.append(&mut next.frames.extra_victims);
            }
        }
        next.frames.counts = self.frames.counts;
        next.has_kept_freed = self.has_kept_freed;
        *self = next;
        Ok(victims)
    }

    /// Whether the page is in the cache.
    #[inline]
    pub fn is_resident(&self, page: Page) -> bool {
        self.frames.resident.contains(page) && !self.freed.contains(page)
    }

    /// Whether a freed page has ever kept its frame, because the policy could not forget it.
    #[inline]
    pub fn has_kept_freed_pages(&self) -> bool {
        self.has_kept_freed
    }

    /// Misses and cost so far.
    pub fn counts(&self) -> Counts {
        self.frames.counts
    }

    /// Which hits the policy needs.
    pub fn hits(&self) -> Hits {
        self.policy.hits()
    }

    /// Whether the policy has marked a resident page; `None` if it keeps no marks.
    pub fn is_marked(&self, page: Page) -> Option<bool> {
        self.policy.is_marked(page)
    }

    /// The policy's named values, for step-by-step tables.
    pub fn counters(&self) -> Vec<(&'static str, i64)> {
        self.policy.counters()
    }
}

fn failed(policy: &str, cause: String) -> PolicyError {
    PolicyError::Failed {
        policy: policy.to_owned(),
        cause,
    }
}

/// Turns a panic in policy code into an error, since a live host has a thread waiting on it.
#[inline]
fn contain<T>(policy: &str, call: impl FnOnce() -> T) -> Result<T, PolicyError> {
    catch_unwind(AssertUnwindSafe(call)).map_err(|payload| failed(policy, panicked(&*payload)))
}

/// The cause of a failure, from what a panic carried.
#[cold]
pub(crate) fn panicked(payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text
        .or(payload.downcast_ref::<&str>().copied())
        .unwrap_or("no message");
    format!("it panicked: {text}")
}
