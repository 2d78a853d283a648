//! Rows, and what goes with them. Their JSON form is part of the public interface.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Blame, Latency, PageMap, ProgramShare, Provenance, Remark, Site, Timeline, Total};

/// The version of the JSON form.
pub const SCHEMA: u32 = 1;

/// Everything that a comparison or an experiment found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Results {
    /// The version of the JSON form.
    pub schema: u32,
    /// With several traces, their sums for each size and policy.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub totals: Vec<Total>,
    /// The traces that have no rows because they could not be used. A warning gives each cause.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub left_out: Vec<String>,
    /// A row per source, k and policy, and for programs per process.
    pub results: Vec<Row>,
    /// What the reader must know to trust the rows.
    #[serde(default)]
    pub warnings: Vec<Remark>,
    /// Remarks that need no action, such as what was not paged.
    #[serde(default)]
    pub notes: Vec<Remark>,
    /// Why the run stopped early. The rows then cover only what came before.
    #[serde(default)]
    pub failure: Option<String>,
    /// The command that made the rows, or each of them after a merge.
    #[serde(default)]
    pub provenance: Vec<Provenance>,
    /// Which part of a sweep this is, if it is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<ShardLabel>,
    /// How much of its memory the rows cover, if they are of one program.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub coverage: Option<Coverage>,
    /// How much memory is needed, if that was asked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sizing: Option<Sizing>,
    /// The programs whose processes the rows cover together, the greatest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub programs: Vec<ProgramShare>,
    /// The functions that missed, by falling misses, if that was asked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sites: Vec<Site>,
    /// What they rest on, and the mappings that missed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blame: Option<Blame>,
}

impl Results {
    /// Rows that this process made, with this machine as their provenance.
    pub fn new(rows: Vec<Row>) -> Self {
        let seed = rows.iter().map(|row| row.seed).min();
        Self {
            schema: SCHEMA,
            totals: Vec::new(),
            left_out: Vec::new(),
            results: rows,
            warnings: Vec::new(),
            notes: Vec::new(),
            failure: None,
            provenance: vec![Provenance::of_this_process(seed)],
            shard: None,
            coverage: None,
            sizing: None,
            programs: Vec::new(),
            sites: Vec::new(),
            blame: None,
        }
    }
}

/// One part of a sweep that was split. The parts' rows, in order, are the sweep's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShardLabel {
    /// Which part this is, from 1 to `count`.
    pub index: u32,
    /// How many parts there are.
    pub count: u32,
    /// A fingerprint of all that decides the rows. Every part of a sweep has the same one.
    pub sweep: String,
}

/// One policy on one source at one size.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Row {
    /// The trace, workload or command line.
    pub source: String,
    /// The limit on resident pages.
    pub k: u64,
    /// The sizes as they were given that came to this k, unless that is just k.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sizes_given: Vec<String>,
    /// The policy as it was named. A live run that changed it names each, as in `lru then sieve`.
    pub policy: String,
    /// That longer name, in the replay of such a run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policy_over_time: Option<String>,
    /// The seed of the first trial.
    pub seed: u64,
    /// How many runs the means cover.
    pub trials: u32,
    /// Requests that were counted.
    pub requests: u64,
    /// Distinct pages among the requests.
    pub distinct_pages: u64,
    /// Mean misses: the requests that had to wait for their pages.
    pub misses: f64,
    /// `misses / requests`. A live run or a capture has none, as its requests are only its faults.
    pub miss_ratio: Option<f64>,
    /// Misses on a page's first request, or on its first since it was freed.
    pub cold_misses: u64,
    /// Mean sum of the weights of the misses, and of any pages that were prefetched.
    pub cost: f64,
    /// What the prefetcher did, if there was one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefetch: Option<RowPrefetch>,
    /// A 95% confidence interval for the mean cost.
    pub cost_ci95: Option<[f64; 2]>,
    /// The offline optimum of the trace in hand.
    pub optimum: RowOptimum,
    /// `cost / optimum.cost`.
    pub ratio: Option<f64>,
    /// M, the greatest weight, if any page is heavy.
    pub heavy_cost: Option<u64>,
    /// How many different weights the pages have, unless they are just 1 and M.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub distinct_weights: Option<u64>,
    /// Mean evictions of changed pages. They are not part of the cost.
    pub write_backs: Option<f64>,
    /// Whether `write_backs` is only a lower bound, as when the trace lacks some writes.
    #[serde(default)]
    pub write_backs_lower_bound: bool,
    /// Requests that were served before counting began.
    #[serde(default)]
    pub warmup: u64,
    /// Whether the policy's choices depend on the seed.
    #[serde(default)]
    pub randomized: bool,
    /// Whether the figures come from a sample, and are scaled to all pages.
    #[serde(default)]
    pub estimate: bool,
    /// Where the misses are likely to lie, if sampling or hidden hits leave doubt. An upper end of
    /// [`NO_LIMIT`](Self::NO_LIMIT) means that they could be any number.
    pub misses_range: Option<[u64; 2]>,
    /// Whether the program was killed or the trace cut short. Such a row is never ranked.
    #[serde(default)]
    pub incomplete: bool,
    /// N, if one page in N was watched.
    pub sample: Option<u64>,
    /// k in bytes, for a program or a size that was given in bytes.
    pub k_bytes: Option<u64>,
    /// The most pages that were in use at once: requested, and not freed since.
    pub footprint: Option<u64>,
    /// How much of a program's memory the row covers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub coverage: Option<Coverage>,
    /// The policy's proven competitive ratio, if one applies to this run.
    pub guarantee: Option<Guarantee>,
    /// The exact distribution of the cost over all seeds, where theory gives it.
    pub expected: Option<Expected>,
    /// What only a live run can tell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub live: Option<Live>,
    /// Where and when this row's misses fell. Only some rows have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub map: Option<PageMap>,
    /// When this row's misses fell. Only some rows have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeline: Option<Timeline>,
    /// Which entry of [`Results::provenance`] made the row, after a merge of separate runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<usize>,
}

impl Row {
    /// The upper end of a range that has none: the greatest whole number that JSON holds exactly.
    pub const NO_LIMIT: u64 = (1 << 53) - 1;
}

/// What a prefetcher did. The counts are means over the trials.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RowPrefetch {
    /// The prefetcher, with each option that is not at its default.
    pub name: String,
    /// All loads: the row's misses, and the pages that were prefetched.
    pub loads: f64,
    /// Prefetched pages that were requested before they were evicted.
    pub used: f64,
}

/// How much of a program's memory was seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Coverage {
    /// The peak of the memory that the pager saw.
    pub paged_bytes: u64,
    /// The peak of the whole footprint, as it would be with nothing evicted.
    pub peak_rss_bytes: u64,
    /// The shared memory in that footprint which the pager did not see.
    pub shared_bytes: u64,
    /// The mapped files in it, programs and libraries among them.
    pub file_bytes: u64,
}

/// The memory that a program or trace needs. All of it is an estimate.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Sizing {
    /// The most paged memory that was in use at once, rounded up by a sample's doubt.
    pub footprint_bytes: u64,
    /// The least at which the first policy keeps within `slowdown`, at the upper end of its range.
    pub recommended_bytes: u64,
    /// For a program under a model of Linux: that, its unpaged part and the kernel's own charges.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_max_bytes: Option<u64>,
    /// The refaults to expect under that limit. They are fewest if the kernel gives the room for
    /// mapped files to the paged memory, as it does when they are idle or another cgroup's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_max_refaults: Option<[u64; 2]>,
    /// The slowdown that was allowed, as a share of `own_seconds`.
    pub slowdown: f64,
    /// What each miss that is not cold was taken to cost.
    pub miss_seconds: f64,
    /// The time that the requests take with nothing evicted.
    pub own_seconds: f64,
    /// The time that each request was taken to need, if the trace has no measured time.
    pub assumed_request_seconds: Option<f64>,
    /// For a program of several processes, `tree` if they share each size, or else `process`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    /// Each policy at the recommended size.
    pub rows: Vec<Row>,
}

/// A proven bound on cost over optimum, up to an additive constant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Guarantee {
    /// The bound in terms of k, such as `2 H_k`.
    pub formula: String,
    /// Its value at this k.
    pub ratio: f64,
}

/// The exact distribution of a randomized policy's cost.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Expected {
    /// The expected cost.
    pub cost: f64,
    /// The standard deviation of one run's cost.
    pub std_dev: f64,
    /// The chance of exceeding a cost that the user named.
    pub tail: Option<Tail>,
}

/// The chance that one run costs more than `cost`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tail {
    /// The cost to exceed.
    pub cost: u64,
    /// The chance, from 0 to 1.
    pub chance: f64,
    /// If not, `chance` is an estimate by the normal law.
    pub exact: bool,
}

/// The offline optimum. A figure that was not computed is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RowOptimum {
    /// The fewest misses.
    pub misses: Option<u64>,
    /// The least cost.
    pub cost: Option<u64>,
    /// Bounds on the least cost, where time ran out before it was known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost_bounds: Option<[u64; 2]>,
}

/// The measurements of a live run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Live {
    /// The most pages that were resident at once.
    pub peak_resident: u64,
    /// Faults on resident pages.
    pub observed_hits: u64,
    /// Times that the progress guard evicted another page than the policy's victim.
    pub overrides: u64,
    /// The time that the workload or process ran.
    pub wall_seconds: f64,
    /// The range that holds the optimum of the full reference stream.
    pub true_optimum_cost: Option<[u64; 2]>,
    /// An estimate of that optimum, within the range.
    pub true_optimum_estimate: Option<u64>,
    /// Requests that were entered for pages that were mapped beside a faulting one or found in a
    /// small child, and so had no fault of their own.
    pub presumed_requests: u64,
    /// Pages that were resident from a fork.
    pub inherited_pages: u64,
    /// The most page frames that were on their way to or from stores at once.
    pub peak_in_flight: u64,
    /// The pager's time per fault: `hit`, `first_touch`, `zero_miss`, `store_miss`, and `miss` for
    /// the last three together. Built-in workloads add `stall`, the time that they saw themselves.
    pub latency_ns: BTreeMap<String, Latency>,
    /// The window that was asked for: a number, `auto` or `off`.
    pub window: String,
    /// Every unseen hit was on a page of this many latest faults.
    pub widest_window: Option<u64>,
    /// Whether the policy chose as it would have on the full reference stream.
    pub exact: bool,
    /// The process, for a program.
    pub pid: Option<u32>,
    /// The kernel's high-water mark of the process's resident memory, paged or not.
    pub peak_rss_bytes: Option<u64>,
    /// The light store, then the heavy one if there is one.
    pub stores: Vec<StoreUse>,
    /// The measured sum of the pager's time over all misses.
    pub miss_seconds: f64,
    /// An estimate: the optimum's misses, priced at this run's mean latencies.
    pub optimum_miss_seconds_estimate: Option<f64>,
    /// Changes of policy or size during the run, in words.
    pub changes: Vec<String>,
}

/// How one store was used.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StoreUse {
    /// The store, without any password.
    pub name: String,
    /// `light`, `heavy`, or `all` if there is one store.
    pub pages: String,
    /// Bytes given to the store over bytes that it needed, if it compresses.
    pub compression_ratio: Option<f64>,
    /// `read` and `write` for the store's own calls; `miss` for whole faults that it served.
    pub latency_ns: BTreeMap<String, Latency>,
}
