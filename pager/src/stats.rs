//! What a run counts and times.

use std::time::Duration;

use hdrhistogram::Histogram;

/// The kinds of fault, each with a latency histogram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultKind {
    /// A hit on a watched page.
    Hit,
    /// The miss on a page's first request.
    FirstTouch,
    /// A later miss, served from a store.
    StoreMiss,
    /// A later miss on a page of zeros, which no store had to keep.
    ZeroMiss,
}

/// The counts and latencies of a region or process. Histograms hold nanoseconds to within 1%.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Faults on pages that were not resident.
    pub misses: u64,
    /// The sum of the weights of the misses.
    pub cost: u64,
    /// Faults on resident pages.
    pub observed_hits: u64,
    /// Pages that were requested; also the number of cold misses.
    pub distinct_pages: u64,
    /// Pages that were written to a store.
    pub write_backs: u64,
    /// The most pages that were resident at once.
    pub peak_resident: u64,
    /// Times that a victim was spared so that an instruction could finish.
    pub overrides: u64,
    /// The most pages that could not be unmapped because they were locked or pinned.
    pub peak_stuck: u64,
    /// Every unseen hit was on a page of this many latest faults.
    pub widest_window: Option<usize>,
    /// Whether the policy chose as it would have with every hit shown, immediate repeats aside.
    pub exact: bool,
    /// Whether k or the policy was changed on the way.
    pub was_changed: bool,
    /// The sum of the latencies of the misses.
    pub miss_time: Duration,
    /// The light store, then the heavy one if there is one.
    pub stores: Vec<StoreStats>,
    /// The time from before a faulting access to after it, where a workload measures that.
    #[doc(hidden)]
    pub stall: Histogram<u64>,
    pub(crate) latencies: [Histogram<u64>; 4],
}

/// How one store was used.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoreStats {
    /// The store's name.
    pub name: String,
    /// Bytes given to it over bytes that it needed, if it compresses.
    pub compression_ratio: Option<f64>,
    /// The time of each read.
    pub reads: Histogram<u64>,
    /// The time of each write.
    pub writes: Histogram<u64>,
    /// The latency of each miss that read from it.
    pub misses: Histogram<u64>,
}

fn histogram() -> Histogram<u64> {
    Histogram::new(2).expect("two significant digits are in range")
}

/// Adds a time. Unlike `saturating_record`, this grows the histogram to fit.
pub(crate) fn record(histogram: &mut Histogram<u64>, ns: u64) {
    // It fails only past 2^63 ns.
    let _ = histogram.record(ns);
}

impl Stats {
    pub(crate) fn new(stores: &[String]) -> Self {
        let store = |name: &String| StoreStats {
            name: name.clone(),
            compression_ratio: None,
            reads: histogram(),
            writes: histogram(),
            misses: histogram(),
        };
        Self {
            misses: 0,
            cost: 0,
            observed_hits: 0,
            distinct_pages: 0,
            write_backs: 0,
            peak_resident: 0,
            overrides: 0,
            peak_stuck: 0,
            widest_window: None,
            exact: true,
            was_changed: false,
            miss_time: Duration::ZERO,
            stores: stores.iter().map(store).collect(),
            stall: histogram(),
            latencies: std::array::from_fn(|_| histogram()),
        }
    }

    /// The time from when the pager learned of a fault until its page was mapped.
    pub fn latency(&self, kind: FaultKind) -> &Histogram<u64> {
        &self.latencies[kind as usize]
    }

    /// All faults that were recorded.
    pub fn requests(&self) -> u64 {
        self.misses + self.observed_hits
    }
}
