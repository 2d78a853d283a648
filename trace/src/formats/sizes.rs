//! The sizes of a trace's objects, which a cache of pages has no use for.

use crate::parse::Parse;

/// The least and the largest size so far, and how many records had none.
pub(super) struct Sizes {
    least: u64,
    most: u64,
    sizeless: u64,
}

impl Sizes {
    pub(super) fn new() -> Self {
        Self {
            least: u64::MAX,
            most: 0,
            sizeless: 0,
        }
    }

    /// Whether the record is a request, which in libCacheSim's formats one of size 0 is not.
    #[inline(always)]
    pub(super) fn admit(&mut self, size: u64) -> bool {
        if size == 0 {
            self.sizeless += 1;
        } else {
            self.least = self.least.min(size);
            self.most = self.most.max(size);
        }
        size != 0
    }

    pub(super) fn finish(self, parse: &mut Parse) {
        let Self {
            least,
            most,
            sizeless,
        } = self;
        if sizeless > 0 {
            parse.warn(format!(
                "records of size 0 were skipped, as libCacheSim does: {sizeless}"
            ));
        }
        if least < most {
            parse.warn(format!(
                "its object sizes differ, and were ignored: {ONE_PAGE}"
            ));
        }
    }
}

pub(super) const ONE_PAGE: &str = "each object counts as one page";
