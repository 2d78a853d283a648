//! The contract between a policy and its host.

use crate::cache::Frames;
use crate::{Catalog, Grades, Page};

/// Chooses victims.
///
/// A request for a resident page calls [`hit`](Self::hit). Any other request calls
/// [`victim`](Self::victim) if k pages are resident, and then [`loaded`](Self::loaded).
pub trait Policy: Send {
    /// A resident page was requested. A live host may leave out hits that were not asked for;
    /// see [`Hits`].
    fn hit(&mut self, page: Page, host: &mut Host<'_>);

    /// Names a resident page to make room for `incoming`, and forgets it.
    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page;

    /// Names one more page to evict with the last victim, and forgets it. The host asks until
    /// the answer is `None`. Only a policy that flushes needs this.
    fn extra_victim(&mut self, _host: &mut Host<'_>) -> Option<Page> {
        None
    }

    /// `page` missed and is now resident.
    fn loaded(&mut self, page: Page, host: &mut Host<'_>);

    /// The program has freed a resident page. Returns whether the policy has forgotten it, so that
    /// the next miss takes its frame without a victim.
    ///
    /// After `false` the page keeps its frame until it is a victim. A request for it meanwhile
    /// counts as a miss, and reaches the policy as a hit.
    fn freed(&mut self, _page: Page, _host: &mut Host<'_>) -> bool {
        false
    }

    /// Which hits the policy needs. The answer must not change.
    fn hits(&self) -> Hits {
        Hits::Every
    }

    /// Whether a resident page is marked, for step-by-step tables. `None` if there are no marks.
    fn is_marked(&self, _page: Page) -> Option<bool> {
        None
    }

    /// Named values for step-by-step tables. The names and their order must not change.
    fn counters(&self) -> Vec<(&'static str, i64)> {
        Vec::new()
    }

    // A hint that `page` will be requested soon. It pays where a request reads the page's state.
    #[doc(hidden)]
    #[inline]
    fn prefetch(&self, _page: Page) {}

    // Compiled once per policy, so replay pays one dynamic call a batch. Code outside this
    // crate cannot name `Frames`, and so cannot override the host's checks.
    #[doc(hidden)]
    fn serve_batch(
        &mut self,
        frames: &mut Frames,
        requests: &[Page],
        host: &mut Host<'_>,
        log: Option<&mut Vec<(usize, Option<Page>)>>,
    ) {
        match log {
            None => frames.serve_all(self, requests, host, |_, _| {}),
            Some(log) => frames.serve_all(self, requests, host, |at, page| log.push((at, page))),
        }
    }
}

/// The hits that a policy needs. In a live run each one costs a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hits {
    /// Only the next hit on each page given to [`Host::watch`]. Any other hit must leave the
    /// policy's choices unchanged.
    Watched,
    /// All of them. A live run shows those that fall outside its window.
    Every,
}

/// What a policy is built for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setup {
    /// The most pages that may be resident, at least 1. It can far exceed the pages in use, so
    /// do not allocate by it.
    pub k: usize,
    /// The only source of randomness that a policy may use.
    pub seed: u64,
    /// M, the weight of a heavy page, or of the heaviest if they differ.
    pub heavy_cost: u64,
    /// The pages that each page of a sample stands for.
    pub(crate) scale: usize,
    /// Only if there are other weights than 1 and M.
    pub(crate) grades: Option<Grades>,
}

impl Setup {
    /// A cache of `k` pages, with seed 1 and M = 1.
    pub fn new(k: usize) -> Self {
        Self {
            k,
            seed: 1,
            heavy_cost: 1,
            scale: 1,
            grades: None,
        }
    }

    /// Sets the seed.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets M.
    #[must_use]
    pub fn heavy_cost(self, heavy_cost: u64) -> Self {
        Self { heavy_cost, ..self }
    }

    /// Sets M and all else that a policy must know of a catalog's weights.
    #[must_use]
    pub fn weights_of(self, catalog: &Catalog) -> Self {
        let grades = catalog.has_other_weights().then(|| catalog.grades());
        Self { grades, ..self }.heavy_cost(catalog.heavy_cost())
    }

    #[doc(hidden)]
    #[must_use]
    pub fn sampled(self, one_in: u64) -> Self {
        let scale = one_in.max(1) as usize;
        Self { scale, ..self }
    }
}

/// What a policy may ask of its host during a call.
pub struct Host<'a> {
    pub(crate) catalog: &'a Catalog,
    /// `None` in replay, which shows every hit anyway.
    pub(crate) watched: Option<&'a mut Vec<Page>>,
    pub(crate) failure: Option<String>,
}

impl Host<'_> {
    /// Asks to hear of the next hit on each of these pages. Those that are not resident once
    /// the request is served are ignored.
    #[inline]
    pub fn watch(&mut self, pages: impl IntoIterator<Item = Page>) {
        if let Some(watched) = &mut self.watched {
            watched.extend(pages);
        }
    }

    /// The cost of a miss on the page.
    #[inline]
    pub fn weight(&self, page: Page) -> u64 {
        self.catalog.weight(page)
    }

    /// The page's number in its trace or region.
    #[inline]
    pub fn number(&self, page: Page) -> u64 {
        self.catalog.number(page)
    }

    /// How many pages have an id. Larger ids are not valid yet.
    #[inline]
    pub fn known_pages(&self) -> usize {
        self.catalog.len()
    }

    /// Stops the run with `cause` once this call returns. A victim returned with it is ignored.
    #[cold]
    pub fn fail(&mut self, cause: impl Into<String>) {
        self.failure.get_or_insert_with(|| cause.into());
    }
}
