//! A trace in memory.

use pagewarden_policy::{Catalog, Page};

use crate::labels::{Finder, Labels};
use crate::pwt::Kept;
use crate::{Builder, Capture, Circumstances, ReadError};

/// One bit per request, 64 to a word, lowest bit first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bits(Vec<u64>);

impl Bits {
    /// Sets the bit of a request.
    #[inline]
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
    #[doc(hidden)]
    pub circumstances: Circumstances,
    pub(crate) labels: Labels,
    /// The thread and time of each request, if [`Options::times`](crate::Options) kept them.
    pub(crate) times: Vec<(u32, u64)>,
    /// The rest of a `.pwt` file, kept under the same option so that it can be written again.
    pub(crate) kept: Kept,
}

impl Trace {
    /// A trace of requests that already have their ids from `catalog`.
    pub fn new(requests: Vec<Page>, catalog: Catalog) -> Self {
        Self {
            requests,
            catalog,
            writes: None,
            capture: None,
            circumstances: Circumstances::default(),
            labels: Labels::default(),
            times: Vec::new(),
            kept: Kept::default(),
        }
    }

    /// A trace of light pages with these numbers. [`Builder`] also takes writes and weights.
    ///
    /// # Panics
    /// Past [`MAX_REQUESTS`](crate::MAX_REQUESTS) or [`MAX_PAGES`](crate::MAX_PAGES).
    pub fn from_numbers(numbers: impl IntoIterator<Item = u64>) -> Self {
        let build = || -> Result<Self, ReadError> {
            let mut builder = Builder::new();
            for number in numbers {
                builder.push(number)?;
            }
            builder.finish()
        };
        build().expect("the caller keeps to the limits")
    }

    /// Whether request `at` is a write.
    #[inline]
    pub fn is_write(&self, at: usize) -> bool {
        self.writes.as_ref().is_some_and(|writes| writes.get(at))
    }

    /// The page as its source calls it: `7`, `A`, `0x401` or `web:0:12`. It holds no control
    /// characters.
    pub fn label(&self, page: Page) -> String {
        self.labels.label(self.catalog.number(page))
    }

    /// Whether any page has a name in place of a number.
    pub fn has_names(&self) -> bool {
        self.labels.names().len() > 0
    }

    /// An index that finds pages by the text that a user types. Build it once for many look-ups.
    pub fn finder(&self) -> Finder<'_> {
        Finder::new(&self.labels, &self.catalog)
    }
}
