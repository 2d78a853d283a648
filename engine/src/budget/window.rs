//! The pages of the latest faults. Only these stay mapped, so hits on the others are seen.

use std::collections::VecDeque;

use pagewarden_policy::{Page, PerPage};

/// An automatic window grows by one for a hit and shrinks by this much for a miss that evicts,
/// so it settles where there are this many hits per miss.
const HITS_PER_MISS: usize = 4;
const NARROWEST_AUTO: usize = 8;

pub struct Recent {
    width: usize,
    automatic: bool,
    faults: VecDeque<Page>,
    /// The number of each page's latest fault. An older entry for the page counts for nothing.
    latest: PerPage<u32>,
    count: u32,
    widest: usize,
}

impl Recent {
    pub fn fixed(width: usize) -> Self {
        let (faults, latest) = Default::default();
        Self {
            width,
            automatic: false,
            faults,
            latest,
            count: 0,
            widest: 1,
        }
    }

    /// It starts as wide as the cache, so a program that fits takes no fault but first touches.
    pub fn automatic(k: usize) -> Self {
        Self {
            automatic: true,
            ..Self::fixed(k)
        }
    }

    /// Fixes the width from the next fault on.
    pub fn resize(&mut self, width: usize) {
        (self.width, self.automatic) = (width, false);
    }

    pub fn admit(&mut self, page: Page, hit: bool, evicted: bool, k: usize) {
        if self.automatic && hit {
            self.width = self.width.saturating_add(1).min(k.saturating_mul(2));
        } else if self.automatic && evicted {
            let narrowest = NARROWEST_AUTO.min(k.div_ceil(4));
            self.width = self.width.saturating_sub(HITS_PER_MISS).max(narrowest);
        }
        self.latest[page] = self.count;
        self.count = self.count.wrapping_add(1);
        self.faults.push_back(page);
    }

    /// Adds the pages that fall out to `leaving`. A protected page holds the window open.
    pub fn trim(&mut self, is_protected: impl Fn(Page) -> bool, leaving: &mut Vec<Page>) {
        while self.faults.len() > self.width {
            let page = self.faults[0];
            if self.latest[page] == self.count.wrapping_sub(self.faults.len() as u32) {
                if is_protected(page) {
                    break;
                }
                leaving.push(page);
            }
            self.faults.pop_front();
        }
        self.widest = self.widest.max(self.faults.len());
    }

    /// The most faults that it has covered.
    pub fn widest(&self) -> usize {
        self.widest
    }
}
