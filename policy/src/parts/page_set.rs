//! A set of pages at one bit each, so that a million of them fit in the processor's cache.

use crate::{Page, PerPage};

#[derive(Default)]
pub struct PageSet {
    words: PerPage<u32>,
}

#[inline(always)]
fn word_and_bit(page: Page) -> (Page, u32) {
    (Page(page.0 / u32::BITS), 1 << (page.0 % u32::BITS))
}

impl PageSet {
    #[inline(always)]
    pub fn contains(&self, page: Page) -> bool {
        let (word, bit) = word_and_bit(page);
        self.words[word] & bit != 0
    }

    #[inline(always)]
    pub fn insert(&mut self, page: Page) {
        let (word, bit) = word_and_bit(page);
        self.words[word] |= bit;
    }

    #[inline(always)]
    pub fn remove(&mut self, page: Page) {
        let (word, bit) = word_and_bit(page);
        self.words[word] &= !bit;
    }
}
