//! Builds a trace request by request.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use pagewarden_policy::{Catalog, Page};

use crate::error::Result;
use crate::hints::prefer_huge_pages;
use crate::ids::Ids;
use crate::labels::Labels;
use crate::{Bits, ReadError, Trace};

/// The most requests in a trace, so that a position fits 32 bits with room for markers.
pub const MAX_REQUESTS: usize = 4_000_000_000;
/// The most distinct pages in a trace.
pub const MAX_PAGES: usize = 1_000_000_000;
/// The largest M in a file, so that the cost of the longest trace fits 63 bits.
pub const MAX_HEAVY_COST: u64 = 1_000_000_000;

/// Numbers get their ids this many at a time, which lets the look-ups overlap.
const BATCH: usize = 2048;

/// Turns page numbers into a [`Trace`].
pub struct Builder {
    trace: Trace,
    ids: Ids,
    batch: Vec<u64>,
    heavy_requests: Vec<usize>,
    heavy_pages: Bits,
    heavy_cost: u64,
    weights: Vec<u64>,
    counter: Arc<AtomicUsize>,
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// An empty trace.
    pub fn new() -> Self {
        Self {
            trace: Trace::new(Vec::new(), Catalog::new(1)),
            ids: Ids::new(),
            batch: Vec::with_capacity(BATCH),
            heavy_requests: Vec::new(),
            heavy_pages: Bits::default(),
            heavy_cost: 1,
            weights: Vec::new(),
            counter: Arc::default(),
        }
    }

    /// Adds a request that is not known to be a read or a write.
    #[inline]
    pub fn push(&mut self, number: u64) -> Result<()> {
        if self.batch.len() >= BATCH {
            self.drain()?;
        }
        self.batch.push(number);
        Ok(())
    }

    /// Adds a read or a write.
    #[inline]
    pub fn push_access(&mut self, number: u64, write: bool) -> Result<()> {
        let at = self.len();
        let writes = self.trace.writes.get_or_insert_default();
        if write {
            writes.set(at);
        }
        self.push(number)
    }

    /// Makes the page of the latest request heavy.
    #[inline]
    pub fn mark_heavy(&mut self) {
        self.heavy_requests.extend(self.len().checked_sub(1));
    }

    /// Sets M, the weight of a heavy page. It starts as 1.
    pub fn set_heavy_cost(&mut self, heavy_cost: u64) {
        self.heavy_cost = heavy_cost;
    }

    /// Gives each page its weight, in order of first request.
    pub(crate) fn set_weights(&mut self, weights: Vec<u64>) {
        self.weights = weights;
    }

    /// The trace.
    pub fn finish(mut self) -> Result<Trace> {
        self.drain()?;
        drop(self.ids);
        let catalog = &mut self.trace.catalog;
        catalog.reweigh(self.heavy_cost, |page| self.heavy_pages.get(page.index()));
        for (page, weight) in catalog.pages().zip(self.weights) {
            catalog.set_weight(page, weight);
        }
        self.trace.requests.shrink_to_fit();
        Ok(self.trace)
    }

    /// How many requests there are so far.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.trace.requests.len() + self.batch.len()
    }

    /// Follows the number of requests, at most a batch behind.
    pub(crate) fn counter(&self) -> Arc<AtomicUsize> {
        Arc::clone(&self.counter)
    }

    pub(crate) fn labels(&mut self) -> &mut Labels {
        &mut self.trace.labels
    }

    /// Adds a few thousand requests at once.
    #[inline]
    pub(crate) fn extend(&mut self, numbers: impl Iterator<Item = u64>) -> Result<()> {
        self.batch.extend(numbers);
        self.drain()
    }

    /// The id of the latest request's page.
    pub(crate) fn latest_page(&mut self) -> Result<Page> {
        self.drain()?;
        Ok(self.trace.requests.last().copied().unwrap_or_default())
    }

    fn drain(&mut self) -> Result<()> {
        let Trace {
            requests, catalog, ..
        } = &mut self.trace;
        if requests.capacity() - requests.len() < self.batch.len() {
            let reserved = requests.try_reserve(self.batch.len());
            reserved.map_err(|_| too_large("more requests than fit in memory"))?;
            prefer_huge_pages(requests);
        }
        self.ids.translate(&self.batch, catalog, requests);
        self.batch.clear();
        self.counter.store(requests.len(), Ordering::Relaxed);
        for at in self.heavy_requests.drain(..) {
            self.heavy_pages.set(requests[at].index());
        }
        check_size(requests.len(), catalog.len())
    }
}

/// Refuses a trace past the limits, or one that this machine could not hold even to read it.
pub(crate) fn check_size(requests: usize, pages: usize) -> Result<()> {
    static MEMORY: LazyLock<u64> = LazyLock::new(|| memory_and_swap().unwrap_or(u64::MAX));
    if requests > MAX_REQUESTS {
        Err(too_large(&format!("more than {MAX_REQUESTS} requests")))
    } else if pages > MAX_PAGES {
        Err(too_large(&format!("more than {MAX_PAGES} distinct pages")))
    } else if requests as u64 * 4 + pages as u64 * 41 > *MEMORY {
        Err(too_large("more requests and pages than fit in memory"))
    } else {
        Ok(())
    }
}

/// In bytes, where the system tells it as Linux does.
fn memory_and_swap() -> Option<u64> {
    let info = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kib = |name| -> Option<u64> {
        let value = info.lines().find_map(|line| line.strip_prefix(name))?;
        value.trim_end_matches("kB").trim().parse().ok()
    };
    Some((kib("MemTotal:")? + kib("SwapTotal:")?) << 10)
}

fn too_large(what: &str) -> ReadError {
    ReadError::new(format!("the trace has {what}")).remedy("split it, or take a sample of it")
}
