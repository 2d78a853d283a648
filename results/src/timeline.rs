//! Misses over time, of one size for any trace.

use serde::{Deserialize, Serialize};

use crate::MAX_COLUMNS;

/// The misses in equal spans of a trace's requests, warm-up included.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Timeline {
    /// How many requests the spans cover.
    pub requests: u64,
    /// The misses in each. Of n spans, span i begins after `i * requests / n` requests.
    pub misses: Vec<u64>,
}

/// The timeline of so many requests. `missed` tells whether the one at a position missed.
pub fn timeline(requests: usize, missed: impl Fn(usize) -> bool) -> Timeline {
    /// In a shorter span the share that missed is mostly noise.
    const SHORTEST: usize = 20;
    let spans = requests
        .div_ceil(SHORTEST)
        .clamp(requests.min(SHORTEST), MAX_COLUMNS);
    let start = |span: usize| span * requests / spans;
    let misses = |span| {
        (start(span)..start(span + 1))
            .filter(|&at| missed(at))
            .count() as u64
    };
    Timeline {
        requests: requests as u64,
        misses: (0..spans).map(misses).collect(),
    }
}
