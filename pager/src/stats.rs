//! What a run counts and times.

use std::time::Duration;

use hdrhistogram::Histogram;
use pagewarden_engine::{FaultKind, Figures};

const KINDS: usize = 4;

/// The counts and latencies of a region or process. Histograms hold nanoseconds to within 1%.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Requests for pages that were not resident.
    pub misses: u64,
    /// The sum of the weights of the misses.
    pub cost: u64,
    /// Requests for resident pages.
    pub observed_hits: u64,
    /// Pages that were requested.
    pub distinct_pages: u64,
    /// Misses on a page's first request, or on its first since it was freed.
    pub cold_misses: u64,
    /// The most pages that were in use at once: requested, and not freed since.
    pub footprint: u64,
    /// Pages that were loaded ahead of a request. They are not among the misses.
    pub prefetched: u64,
    /// Those that were requested before they were evicted.
    pub prefetches_used: u64,
    /// The sum of the weights of the prefetched pages.
    pub prefetch_cost: u64,
    /// Requests that had no fault of their own: their pages were mapped in a run.
    pub presumed_requests: u64,
    /// Those of them that the program may not have made.
    pub doubtful_requests: u64,
    /// Pages that a forked child found mapped. Their use was unseen until they were evicted.
    pub inherited_pages: u64,
    /// The most pages that were on their way to or from the stores at once.
    pub peak_in_flight: u64,
    /// Pages that were written to a store.
    pub write_backs: u64,
    /// The most pages that were resident at once.
    pub peak_resident: u64,
    /// Times that a victim was spared so that an instruction could finish.
    pub overrides: u64,
    /// The most pages that could not be unmapped because they were locked or pinned.
    pub peak_stuck: u64,
    /// The most pages that frozen or slow processes of a tree may have kept beside the k.
    pub overdraft: u64,
    /// Every unseen hit was on a page of this many latest faults.
    pub widest_window: Option<usize>,
    /// Whether the policy chose as it would have with every hit shown, immediate repeats aside.
    pub exact: bool,
    /// Whether k or the policy was changed on the way.
    pub was_changed: bool,
    /// Whether a freed page kept its frame, because the policy could not forget it.
    pub kept_freed_pages: bool,
    /// The sum of the latencies of the misses.
    pub miss_time: Duration,
    /// The light store, then the heavy one if there is one.
    pub stores: Vec<StoreStats>,
    pub(crate) latencies: Vec<Histogram<u64>>,
    /// The sum of the latencies of all faults.
    pub(crate) fault_ns: u64,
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

pub(crate) fn histogram() -> Histogram<u64> {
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
            cold_misses: 0,
            footprint: 0,
            fault_ns: 0,
            prefetched: 0,
            prefetches_used: 0,
            prefetch_cost: 0,
            presumed_requests: 0,
            doubtful_requests: 0,
            inherited_pages: 0,
            peak_in_flight: 0,
            write_backs: 0,
            peak_resident: 0,
            overrides: 0,
            peak_stuck: 0,
            overdraft: 0,
            widest_window: None,
            exact: true,
            was_changed: false,
            kept_freed_pages: false,
            miss_time: Duration::ZERO,
            stores: stores.iter().map(store).collect(),
            latencies: vec![histogram(); KINDS],
        }
    }

    #[inline]
    pub(crate) fn update(&mut self, figures: Figures) {
        self.distinct_pages = figures.distinct_pages;
        (self.kept_freed_pages, self.overdraft) = (figures.kept_freed_pages, figures.overdraft);
        (self.presumed_requests, self.doubtful_requests) = (figures.presumed, figures.doubtful);
        (self.prefetches_used, self.inherited_pages) = (figures.prefetches_used, figures.inherited);
        self.footprint = self.footprint.max(figures.pages_in_use);
        self.peak_resident = self.peak_resident.max(figures.resident);
        (self.overrides, self.peak_stuck) = (figures.overrides, figures.peak_stuck);
        (self.widest_window, self.exact) = (figures.widest_window, figures.is_exact);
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

/// [`Stats`] in a small part of the memory, for a run that has thousands of them.
pub struct PackedStats {
    /// With no store and no histogram.
    counts: Stats,
    stores: Vec<String>,
    pub(crate) compression_ratios: [Option<f64>; 2],
    /// Each histogram's index, with a value that it has and how often.
    buckets: Box<[(u8, u64, u64)]>,
}

impl Stats {
    fn histograms(&mut self) -> impl Iterator<Item = &mut Histogram<u64>> {
        let stores = self.stores.iter_mut();
        let of_stores = stores.flat_map(|it| [&mut it.reads, &mut it.writes, &mut it.misses]);
        self.latencies.iter_mut().chain(of_stores)
    }

    pub(crate) fn pack(mut self) -> PackedStats {
        let mut buckets = Vec::new();
        for (index, times) in (0..).zip(self.histograms()).filter(|it| !it.1.is_empty()) {
            let used = times.iter_recorded();
            buckets.extend(used.map(|it| (index, it.value_iterated_to(), it.count_at_value())));
        }
        self.latencies = Vec::new();
        let stores = std::mem::take(&mut self.stores);
        PackedStats {
            stores: stores.iter().map(|store| store.name.clone()).collect(),
            counts: self,
            compression_ratios: [None; 2],
            buckets: buckets.into(),
        }
    }
}

impl PackedStats {
    /// All faults that were recorded.
    pub fn requests(&self) -> u64 {
        self.counts.requests()
    }

    /// Those that missed.
    pub fn misses(&self) -> u64 {
        self.counts.misses
    }

    pub(crate) fn has_used_pages(&self) -> bool {
        self.requests() + self.counts.inherited_pages > 0
    }

    /// The figures as they were.
    pub fn unpack(&self) -> Stats {
        let empty = Stats::new(&self.stores);
        let mut stats = Stats {
            stores: empty.stores,
            latencies: empty.latencies,
            ..self.counts.clone()
        };
        for (store, ratio) in stats.stores.iter_mut().zip(self.compression_ratios) {
            store.compression_ratio = ratio;
        }
        let mut histograms: Vec<_> = stats.histograms().collect();
        for &(index, value, count) in &self.buckets {
            let _ = histograms[usize::from(index)].record_n(value, count);
        }
        stats
    }
}
