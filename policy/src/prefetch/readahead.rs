//! Linux's readahead for swap, by address: load the pages next to the one that missed. They start
//! at it if the requests go up, end at it if they go down, and otherwise surround it.

use super::Prefetcher;
use super::reach::Reach;

/// The pages of one page table, 2 MiB, which Linux does not read across.
const BLOCK: u64 = 512;

pub struct Readahead {
    latest: Option<u64>,
    reach: Reach,
}

impl Readahead {
    pub fn new(pages: u64) -> Self {
        Self {
            latest: None,
            reach: Reach::new(pages),
        }
    }
}

impl Prefetcher for Readahead {
    fn missed(&mut self, position: u64, guesses: &mut Vec<u64>) {
        let latest = self.latest.replace(position);
        let step = latest.map(|latest| position.wrapping_sub(latest) as i64);
        let others = self.reach.next(matches!(step, Some(1 | -1))) - 1;
        let below = match step {
            Some(1) => 0,
            Some(-1) => others,
            _ => others / 2,
        };
        let in_block = position % BLOCK;
        let above = (others - below).min(BLOCK - 1 - in_block);
        guesses.extend((1..=above).map(|distance| position + distance));
        guesses.extend((1..=below.min(in_block)).map(|distance| position - distance));
    }

    fn used(&mut self, position: u64, age: u64) {
        self.latest = Some(position);
        self.reach.used(age);
    }
}
