//! How long a store's calls have lately taken.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

/// Above this, a page costs more than handing it to a worker.
const SLOW_NS: u64 = 30_000;

/// A slow call adds this to the score and a fast one takes 1 off, so that a store whose reads alone
/// are slow counts, and one whose thread was preempted once does not.
const STEP: u32 = 2;
const SLOW_SCORE: u32 = 4 * STEP;
const TOP_SCORE: u32 = 16 * STEP;

/// How long a call should keep a store that has one handle. Reads wait behind it, and the watchdog
/// takes it for one call even if the store makes it page by page.
const TURN_NS: u64 = 8_000_000;

/// Overlapping calls may overwrite each other's notes, which only loses a sample.
pub struct Pace {
    says_slow: bool,
    score: AtomicU32,
    /// Per page, of the last write and the last read.
    last_ns: [AtomicU64; 2],
}

impl Pace {
    pub fn new(says_slow: bool) -> Self {
        Self {
            says_slow,
            score: AtomicU32::new(0),
            last_ns: [TURN_NS; 2].map(AtomicU64::new),
        }
    }

    #[inline]
    pub fn is_slow(&self) -> bool {
        self.says_slow || self.score.load(Relaxed) >= SLOW_SCORE
    }

    #[inline]
    pub fn note(&self, is_read: bool, ns_per_page: u64) {
        self.last_ns[usize::from(is_read)].store(ns_per_page, Relaxed);
        let score = self.score.load(Relaxed);
        if ns_per_page > SLOW_NS {
            self.score.store(TOP_SCORE.min(score + STEP), Relaxed);
        } else if score > 0 {
            self.score.store(score - 1, Relaxed);
        }
    }

    /// The pages that fit in one turn, which is at least 1.
    pub fn pages_in_a_turn(&self, is_read: bool) -> usize {
        let each = self.last_ns[usize::from(is_read)].load(Relaxed);
        (TURN_NS / each.clamp(1, TURN_NS)) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_is_slow_only_while_many_calls_are() {
        let pace = Pace::new(false);
        for call in 0..100 {
            pace.note(true, if call % 10 == 0 { 5_000_000 } else { 900 });
            assert!(!pace.is_slow());
        }
        for _ in 0..20 {
            pace.note(true, 200_000);
            pace.note(false, 900);
        }
        assert!(pace.is_slow());
        (0..TOP_SCORE).for_each(|_| pace.note(true, 900));
        assert!(!pace.is_slow());
        assert!(Pace::new(true).is_slow());
    }

    #[test]
    fn a_turn_has_one_page_until_the_store_is_known_to_be_faster() {
        let pace = Pace::new(true);
        pace.note(false, TURN_NS / 10);
        assert_eq!([true, false].map(|it| pace.pages_in_a_turn(it)), [1, 10]);
        pace.note(false, 5 * TURN_NS);
        assert_eq!(pace.pages_in_a_turn(false), 1);
    }
}
