//! Drives a prefetcher through a trace, as the live pager does through its faults.

use pagewarden_policy::{Ahead, Cache, Outcome, Page, PerPage, PolicyError, Spot};
use pagewarden_trace::{Layout, Placing, Trace};

use crate::{Counted, Tally};

pub(crate) struct Fetching<'a> {
    trace: &'a Trace,
    warmup: usize,
    pub ahead: Ahead,
    /// Those that are yet to come.
    placings: &'a [Placing],
    frees: u32,
    wanted: Vec<Page>,
    /// Whether the page's last prefetch came after the warm-up.
    is_counted: PerPage<bool>,
    prefetched: u64,
    used: u64,
}

impl<'a> Fetching<'a> {
    /// `None` if nothing is to be prefetched.
    pub fn new(counted: &Counted<'a>, k: usize) -> Result<Option<Self>, PolicyError> {
        let (trace, Some(prefetch)) = (counted.trace, counted.prefetch) else {
            return Ok(None);
        };
        let mut ahead = Ahead::new(prefetch, k)?;
        let placings = match &trace.circumstances.layout {
            Layout::Placed(placings) => &placings[..],
            Layout::Unknown => &[],
            Layout::Numbered => {
                for page in trace.catalog.pages() {
                    let (mapping, position) = (0, trace.catalog.number(page));
                    ahead.place(page, Spot { mapping, position });
                }
                &[]
            }
        };
        Ok(Some(Self {
            trace,
            warmup: counted.warmup,
            ahead,
            placings,
            frees: 0,
            wanted: Vec::new(),
            is_counted: PerPage::default(),
            prefetched: 0,
            used: 0,
        }))
    }

    /// Applies the placings that come before request `now` and before the next free.
    fn catch_up(&mut self, now: usize) {
        while let [next, later @ ..] = self.placings
            && next.at as usize <= now
            && next.frees <= self.frees
        {
            self.ahead.place(next.page, next.spot);
            self.placings = later;
        }
    }

    /// Follows the trace's next free, which comes before request `now`.
    pub fn free(&mut self, now: usize, page: Page) {
        self.catch_up(now);
        self.ahead.free(page);
        self.frees += 1;
    }

    /// Loads what is to be prefetched for a request of `page`, which the caller then serves. The
    /// victims are added to `evicted`.
    pub fn before(
        &mut self,
        now: usize,
        page: Page,
        cache: &mut Cache,
        evicted: &mut Vec<Page>,
    ) -> Result<(), PolicyError> {
        self.catch_up(now);
        let used = self.ahead.used();
        self.ahead.before(page, cache, &mut self.wanted)?;
        self.used += u64::from(self.ahead.used() > used && self.is_counted[page]);
        for wanted in self.wanted.drain(..) {
            self.is_counted[wanted] = now >= self.warmup;
            self.prefetched += u64::from(now >= self.warmup);
            if let Outcome::Miss { victim } = cache.request(wanted, &self.trace.catalog, None)? {
                evicted.extend(victim.iter().chain(cache.extra_victims()));
            }
        }
        Ok(())
    }

    /// Tells the prefetches from the waits, in a tally whose misses are all the loads.
    pub fn split(&self, tally: Tally) -> Tally {
        Tally {
            misses: tally.misses.saturating_sub(self.prefetched),
            prefetched: self.prefetched,
            prefetches_used: self.used,
            ..tally
        }
    }
}
