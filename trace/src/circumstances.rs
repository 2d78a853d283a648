//! What a live run says of itself, beyond its requests.

use std::collections::{BTreeMap, HashSet};

use pagewarden_policy::Page;

use crate::pwt::Outcome;
use crate::{Layout, Trace};

/// A page that leaves the cache with no write-back. Its next request is a miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Free {
    /// How many requests come before it.
    pub at: u32,
    /// The page, which has been requested since it was last freed.
    pub page: Page,
}

/// The pages of a complete trace that had a narrow window to themselves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CloseSample {
    /// N: it has about one page in so many.
    pub one_in: u64,
    /// Their numbers.
    pub pages: HashSet<u64>,
}

/// What bears on the meaning of a trace's requests.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Circumstances {
    /// In order.
    pub frees: Vec<Free>,
    /// N, if the trace has only one page in N.
    pub one_in: Option<u64>,
    /// The sample that was watched closely, if the trace has the other pages too.
    pub close_sample: Option<CloseSample>,
    /// The bytes in a page, if a trace in memory was read with a size of its own.
    pub page_size: Option<u64>,
    /// Where the pages are.
    pub layout: Layout,
    /// The name of the run's prefetcher, if it had one.
    pub prefetcher: Option<String>,
    /// How many requests are start-up.
    pub start_up: usize,
    /// Whether it was captured from a process that was running already.
    pub was_attached: bool,
    /// How the run ended.
    pub outcome: Option<Outcome>,
    /// Whether the file is cut short, or the run was killed, was interrupted or failed.
    pub is_incomplete: bool,
    /// The whole run's measurements, under the names in [`figure`](crate::pwt::figure).
    pub figures: BTreeMap<String, u64>,
}

impl Trace {
    /// How many pages each of the trace's pages stands for.
    #[doc(hidden)]
    pub fn scale(&self) -> u64 {
        self.circumstances.one_in.unwrap_or(1)
    }

    /// The size for its own pages that stands for a size for all pages.
    #[doc(hidden)]
    pub fn share_of(&self, k: usize) -> usize {
        let scale = self.scale() as usize;
        ((k + scale / 2) / scale).max(1)
    }

    /// Whether it was captured from a program.
    #[doc(hidden)]
    pub fn is_of_program(&self) -> bool {
        self.circumstances
            .figures
            .contains_key(crate::pwt::figure::PAGED_BYTES)
    }

    /// The trace as runs of requests, which may be empty, each after the page that is freed first.
    #[doc(hidden)]
    pub fn stretches(
        &self,
    ) -> impl DoubleEndedIterator<Item = (Option<Page>, std::ops::Range<usize>)> {
        let (frees, end) = (&self.circumstances.frees, self.requests.len());
        let start_of = move |index| {
            frees
                .get(index)
                .map_or(end, |it: &Free| end.min(it.at as usize))
        };
        let later =
            (0..frees.len()).map(move |at| (Some(frees[at].page), start_of(at)..start_of(at + 1)));
        std::iter::once((None, 0..start_of(0))).chain(later)
    }
}
