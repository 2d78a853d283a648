//! Chooses how to find the least cost, by the number of weights.

use super::flow::Flow;
use super::network::Network;
use super::{Future, NEVER};

/// Beyond two weights, [`Flow`] may have this many lanes in all. Each takes eight bytes.
const MOST_LANES: usize = 1 << 28;

/// A schedule of least cost, which starts with one frame.
pub trait Frames {
    /// What it pays with the frames so far.
    fn paid(&self) -> Paid;

    /// Whether the page of request `at` stays until its next request.
    fn keeps(&self, at: usize) -> bool;

    /// Finds the optimum for one more frame. Returns false, and must not be called again, if
    /// time ran out.
    fn add_frame(&mut self, in_time: &dyn Fn() -> bool) -> bool;
}

/// What a schedule pays.
#[derive(Clone, Copy, Default)]
pub struct Paid {
    pub misses: u64,
    pub cost: u64,
}

impl Paid {
    /// One frame keeps only immediate repeats.
    pub fn with_one_frame(future: &Future<'_>) -> Self {
        let mut paid = Self::default();
        for at in (0..future.next.len()).filter(|&at| at == 0 || future.next[at - 1] as usize != at)
        {
            paid.misses += u64::from(at >= future.counted.warmup);
            paid.cost += future.charge(at);
        }
        paid
    }

    /// A reuse of this weight is now kept, or if it is negative, dropped.
    pub fn gain(&mut self, weight: i64) {
        self.misses = self.misses.wrapping_add_signed(-weight.signum());
        self.cost = self.cost.wrapping_add_signed(-weight);
    }
}

impl Future<'_> {
    pub(super) fn frames(&self) -> Box<dyn Frames + '_> {
        let mut weights = self.sorted_weights();
        weights.dedup();
        let fits = |lanes: usize| lanes * self.next.len() <= MOST_LANES;
        match weights.len() {
            ..=2 => Box::new(Flow::<4>::new(self, weights)),
            3..=4 if fits(8) => Box::new(Flow::<8>::new(self, weights)),
            5..=8 if fits(16) => Box::new(Flow::<16>::new(self, weights)),
            9..=16 if fits(32) => Box::new(Flow::<32>::new(self, weights)),
            _ => Box::new(Network::new(self)),
        }
    }

    /// That of each page.
    pub(super) fn sorted_weights(&self) -> Vec<u64> {
        let catalog = &self.counted.trace.catalog;
        let mut weights: Vec<_> = catalog.pages().map(|page| catalog.weight(page)).collect();
        weights.sort_unstable();
        weights
    }

    /// The two requests of each reuse that passes over another request.
    pub(super) fn reuses(&self) -> impl Iterator<Item = (usize, usize)> {
        let all = self.next.iter().enumerate().filter(|it| *it.1 != NEVER);
        (all.map(|(at, &next)| (at, next as usize))).filter(|&(at, next)| next > at + 1)
    }
}
