//! What a live run records.

use serde::{Deserialize, Serialize};

use crate::Bits;

/// How many of the pages seen last stay mapped, so that their hits go unseen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Window {
    /// The pages of this many latest faults.
    Pages(usize),
    /// Sized during the run to keep observed hits to about four per miss.
    Auto,
    /// No window: only the hits that the policy asks for are seen.
    Off,
}

/// The settings at the start of a run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The workload, trace or command line.
    pub source: String,
    /// The limit on resident pages; `None` if nothing was evicted, as in `record`.
    pub k: Option<usize>,
    /// The policy as it was named; `None` if nothing was evicted.
    pub policy: Option<String>,
    /// The policy's seed.
    pub seed: u64,
    /// The window that was asked for.
    pub window: Window,
    /// M, the weight of a heavy page.
    pub heavy_cost: u64,
    /// Bytes in a page.
    pub page_size: u64,
}

/// One fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fault {
    /// The page's number.
    pub page: u64,
    /// Nanoseconds since the run began.
    pub time_ns: u64,
    /// The kernel's id of the faulting thread.
    pub thread: u32,
    /// Whether the access was a write.
    pub write: bool,
    /// Whether the page was resident.
    pub hit: bool,
    /// Whether the page is heavy; the same in every fault on the page.
    pub heavy: bool,
}

/// A change of policy or size during a run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// How many faults came before it.
    pub at: u64,
    /// The limit from here on.
    pub k: usize,
    /// The policy from here on, built afresh with the header's seed.
    pub policy: String,
}

/// What is known only at the end of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// Every unseen hit was on a page of this many latest faults; `None` without a window.
    /// At 1 only immediate repeats are missing.
    pub widest_window: Option<usize>,
    /// Times that the progress guard evicted another page than the policy's victim.
    pub overrides: u64,
    /// Why the run stopped early, if it did.
    pub failure: Option<String>,
}

/// The part of a trace that only a live run can give.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Capture {
    /// The settings at the start.
    pub header: Header,
    /// Changes of policy or size, in order.
    pub changes: Vec<Change>,
    /// Which requests missed in the live run.
    pub misses: Bits,
    /// `None` if the file was cut short.
    pub summary: Option<Summary>,
}
