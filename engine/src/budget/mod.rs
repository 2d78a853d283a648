//! One k and one policy: which pages are resident, and which are watched. It knows nothing of bytes.

mod guard;
mod lag;
mod residency;
mod window;

use std::sync::Arc;

use pagewarden_page::PAGE_SIZE;
use pagewarden_policy::{Ahead, Catalog, Page, PerPage, Prefetch, Recipe, Setup, Spot};
use pagewarden_trace::{MAX_PAGES, Window};

use self::residency::{Cause, Residency};
use crate::space::{Entry, Location};
use crate::{Access, Error, SpaceId};

/// Says whether the page with a number is heavy.
pub type Heavy = Arc<dyn Fn(u64) -> bool + Send + Sync>;

/// Gives the number of the page at an address.
pub type Numbering = Box<dyn Fn(usize) -> u64 + Send>;

/// Lets an automatic window save faults: runs of pages are presumed, a child's inheritance stays
/// mapped, and only a sample of the pages is watched closely.
pub struct Thrift {
    /// The sample has one page in this many.
    pub one_in: usize,
    /// Whether a page that is first requested at an address is in it.
    pub is_sampled: Box<dyn Fn(usize) -> bool + Send>,
    /// How many in 1,000 first touches, or later loads, may be in doubt.
    pub doubt_in_1000: u64,
    /// This many of the longest runs fit in k.
    pub runs_in_k: usize,
}

impl Thrift {
    /// A run evicts its victims a little early, which must not amount to a smaller k.
    pub const RUNS_IN_K: usize = 64;
}

/// What a budget is set up with.
pub struct Rules {
    /// The policy and its k. `None` records without evicting.
    pub limit: Option<(Recipe, Setup)>,
    /// Which hits are seen.
    pub window: Window,
    /// It has no effect with any other window than the automatic one.
    pub thrift: Option<Thrift>,
    /// Names the pages to load along with one that missed.
    pub prefetch: Prefetch,
    /// Which pages are heavy.
    pub heavy: Heavy,
    /// M.
    pub heavy_cost: u64,
    /// Without it, pages are numbered in order of first request.
    pub numbering: Option<Numbering>,
    /// Whether each access touches one page, and
    /// [`between_accesses`](crate::Engine::between_accesses) is called before the next.
    pub is_stepped: bool,
}

impl Rules {
    /// Builds the policy once, and refuses what no engine could start with.
    pub fn check(&self) -> Result<(), Error> {
        Residency::new(self).map(drop)
    }
}

/// The figures that only a budget knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Figures {
    /// Pages that were requested.
    pub distinct_pages: u64,
    /// Those that have not been freed since their last request.
    pub pages_in_use: u64,
    /// Pages that are resident now, those that a child has inherited among them.
    pub resident: u64,
    /// Pages that a child found mapped, and could use unseen.
    pub inherited: u64,
    /// Requests that had no fault of their own.
    pub presumed: u64,
    /// Those of them that the program may not have made.
    pub doubtful: u64,
    /// Prefetched pages that were requested before they were evicted.
    pub prefetches_used: u64,
    /// Times that a victim was spared so that an instruction could finish.
    pub overrides: u64,
    /// The most pages that could not be taken.
    pub peak_stuck: u64,
    /// The most pages that excused spaces may have kept mapped beside the k.
    pub overdraft: u64,
    /// Every unseen hit was on a page of this many latest faults.
    pub widest_window: Option<usize>,
    /// Whether the policy chose as it would have with every hit shown, immediate repeats aside.
    pub is_exact: bool,
    /// Whether a freed page kept its frame, because the policy could not forget it.
    pub kept_freed_pages: bool,
}

/// A page's location in one word: the space in the top bits, then the page's index in it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Home(u64);

impl Home {
    /// Addresses have at most 56 bits, which leaves room for a million spaces.
    const INDEX_BITS: u32 = 44;
    const NOWHERE: Self = Self(u64::MAX);

    fn new(at: Location) -> Self {
        Self(u64::from(at.space.0) << Self::INDEX_BITS | (at.address / PAGE_SIZE) as u64)
    }

    fn location(self) -> Option<Location> {
        (self != Self::NOWHERE).then_some(Location {
            space: SpaceId((self.0 >> Self::INDEX_BITS) as u32),
            address: (self.0 & ((1 << Self::INDEX_BITS) - 1)) as usize * PAGE_SIZE,
        })
    }
}

pub(crate) struct Budget {
    pub residency: Residency,
    pub catalog: Catalog,
    pub ahead: Ahead,
    /// The pages that the latest request has prefetched.
    pub prefetched: Vec<Page>,
    prefetches: bool,
    pub thrift: Option<Thrift>,
    is_sampled: PerPage<bool>,
    homes: Vec<Home>,
    pub pages_in_use: usize,
    evicts: bool,
    heavy: Heavy,
    numbering: Option<Numbering>,
    peak_stuck: usize,
}

impl Budget {
    pub fn new(rules: Rules) -> Result<Self, Error> {
        let residency = Residency::new(&rules)?;
        let is_automatic = rules.window == Window::Auto && rules.limit.is_some();
        Ok(Self {
            ahead: Ahead::new(&rules.prefetch, residency.k())?,
            prefetched: Vec::new(),
            prefetches: !rules.prefetch.is_none(),
            thrift: rules.thrift.filter(|_| is_automatic),
            is_sampled: PerPage::default(),
            residency,
            catalog: Catalog::new(rules.heavy_cost),
            homes: Vec::new(),
            pages_in_use: 0,
            evicts: rules.limit.is_some(),
            heavy: rules.heavy,
            numbering: rules.numbering,
            peak_stuck: 0,
        })
    }

    /// Serves a request for a page, which gets an id if it has none. Says whether it was a hit.
    /// A request with no `fault` is presumed.
    pub fn request(
        &mut self,
        at: Location,
        entry: Entry,
        fault: Option<Access>,
        spot: Option<Spot>,
    ) -> Result<(Page, bool), Error> {
        let page = entry.page().map_or_else(|| self.name(at), Ok)?;
        if let Some(Access { thread, mark, .. }) = fault {
            self.residency.note_fault(page, thread, mark);
        }
        let is_first_use = self.is_prefetched(Some(page));
        if self.prefetches {
            self.prefetch(page, entry.is_placed, spot)?;
        }
        let cause = Cause {
            is_fault: fault.is_some(),
            is_sampled: self.is_sampled[page],
            is_first_use,
        };
        Ok((page, self.residency.request(page, cause, &self.catalog)?))
    }

    fn prefetch(&mut self, page: Page, is_placed: bool, spot: Option<Spot>) -> Result<(), Error> {
        if !is_placed {
            let (mapping, position) = (0, self.catalog.number(page));
            self.ahead
                .place(page, spot.unwrap_or(Spot { mapping, position }));
        }
        self.prefetched.clear();
        if let Some(cache) = self.residency.cache() {
            self.ahead.before(page, cache, &mut self.prefetched)?;
        }
        let mut wanted = self.prefetched.iter();
        wanted.try_for_each(|&it| self.residency.bring(it, &self.catalog).map(drop))
    }

    /// Whether a page is resident by a prefetch, and has had no request since.
    #[inline]
    fn is_prefetched(&self, page: Option<Page>) -> bool {
        self.prefetches && page.is_some_and(|it| self.ahead.is_unused(it)) && self.holds(page)
    }

    pub fn prefetches(&self) -> bool {
        self.prefetches
    }

    /// A page that was in use leaves the cache.
    pub fn free(&mut self, page: Page) -> Result<(), Error> {
        self.pages_in_use -= 1;
        self.ahead.free(page);
        self.residency.free(page, &self.catalog)
    }

    fn name(&mut self, at: Location) -> Result<Page, Error> {
        if self.catalog.len() >= MAX_PAGES {
            return Err(Error::TooManyPages);
        }
        let number = self.number(at.address).unwrap_or(self.catalog.len() as u64);
        self.homes.push(Home::new(at));
        let page = self.catalog.add(number, (self.heavy)(number));
        if let Some(thrift) = &self.thrift {
            self.is_sampled[page] = (thrift.is_sampled)(at.address);
        }
        Ok(page)
    }

    fn number(&self, address: usize) -> Option<u64> {
        self.numbering.as_ref().map(|number| number(address))
    }

    /// `None` if the page has no number yet.
    pub fn is_heavy(&self, address: usize, page: Option<Page>) -> Option<bool> {
        let number = page.map(|page| self.catalog.number(page));
        number
            .or_else(|| self.number(address))
            .map(|number| (self.heavy)(number))
    }

    /// Whether a page's bytes are to stay in memory.
    #[inline]
    pub fn holds(&self, page: Option<Page>) -> bool {
        !self.evicts || page.is_some_and(|page| self.residency.is_resident(page))
    }

    /// A page that is nowhere stays resident until the policy evicts it.
    pub fn rehome(&mut self, page: Option<Page>, at: Option<Location>) {
        if let Some(page) = page {
            self.homes[page.index()] = at.map_or(Home::NOWHERE, Home::new);
        }
    }

    pub fn home(&self, page: Page) -> Option<Location> {
        self.homes[page.index()].location()
    }

    /// The next page that must not stay mapped, and whether it has been evicted.
    #[inline]
    pub fn next_to_leave(&mut self) -> Option<(Location, bool)> {
        loop {
            let residency = &mut self.residency;
            let page = residency
                .victims
                .pop()
                .or_else(|| residency.watched.pop())?;
            if let Some(at) = self.home(page) {
                return Some((at, !self.holds(Some(page))));
            }
        }
    }

    pub fn change(&mut self, policy: &Recipe, setup: &Setup) -> Result<(), Error> {
        self.residency.change(policy, setup, &self.catalog)?;
        self.ahead.set_k(setup.k);
        Ok(())
    }

    pub fn note_stuck(&mut self, pages: usize) {
        self.peak_stuck = self.peak_stuck.max(pages);
    }

    #[inline]
    pub fn figures(&self) -> Figures {
        let (pages, in_use) = (self.catalog.len(), self.pages_in_use);
        Figures {
            prefetches_used: self.ahead.used(),
            ..self.residency.figures(pages, in_use, self.peak_stuck)
        }
    }
}
