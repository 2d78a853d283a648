//! A trace in memory.

use pagewarden_policy::{Catalog, Page};

use crate::Capture;

/// One bit per request, 64 to a word, lowest bit first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bits(Vec<u64>);

impl Bits {
    /// Sets the bit of a request.
    pub fn set(&mut self, at: usize) {
        if at / 64 >= self.0.len() {
            self.0.resize(at / 64 + 1, 0);
        }
        self.0[at / 64] |= 1 << (at % 64);
    }

    /// The bit of a request.
    #[inline]
    pub fn get(&self, at: usize) -> bool {
        self.0
            .get(at / 64)
            .is_some_and(|word| word >> (at % 64) & 1 == 1)
    }

    /// How many bits are set.
    pub fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }
}

/// A sequence of requests for pages with dense ids, in order of first request.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trace {
    /// The page of each request.
    pub requests: Vec<Page>,
    /// The number and weight of each page.
    pub catalog: Catalog,
    /// Which requests are writes, if the source tells reads from writes.
    pub writes: Option<Bits>,
    /// What the pager knew, if the trace is one of its captures.
    pub capture: Option<Capture>,
}
