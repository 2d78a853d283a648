//! GreedyDual (Young, "The k-Server Dual and Loose Competitiveness for Paging", 1994): a request
//! sets a page's credit to the last victim's credit plus its own weight, and the page of least
//! credit is evicted. Its cost is at most k times the optimum, for any weights.
//!
//! The victims' credit never falls, so the pages of one weight are in order of credit when they
//! are in order of request. The first two weights therefore have an LRU queue each, and only the
//! pages of any others need sorting.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::parts::Queues;
use crate::theory::Guarantee;
use crate::{Builtin, Host, Page, PerPage, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "greedy-dual",
    summary: "LRU for weights: heavy pages age more slowly",
    options: &[],
    randomized: false,
    guarantee: |_| Some(Guarantee::WeightedK),
    build: |_, _| Box::<GreedyDual>::default(),
};

/// The credit, the weight and the time. At equal credit the heavier page has the older request.
type Rank = (u64, Reverse<u64>, u64);

#[derive(Default)]
struct GreedyDual {
    queues: Queues<2>,
    /// The weight of each queue's pages, or 0 before it has had one.
    weights: [u64; 2],
    others: BTreeMap<Rank, Page>,
    times: PerPage<u64>,
    now: u64,
    credit: PerPage<u64>,
    floor: u64,
}

impl GreedyDual {
    fn rank(&self, page: Page, weight: u64) -> Rank {
        (self.credit[page], Reverse(weight), self.times[page])
    }

    #[inline(always)]
    fn recharge(&mut self, page: Page, weight: u64) {
        let [first, second] = self.weights;
        if weight == first || weight == second {
            self.credit[page] = self.floor.saturating_add(weight);
            self.queues.shift(usize::from(weight == second), page);
        } else {
            self.recharge_other(page, weight);
        }
    }

    #[inline(never)]
    fn recharge_other(&mut self, page: Page, weight: u64) {
        if let Some(unused) = self.weights.iter_mut().find(|it| **it == 0) {
            *unused = weight;
            return self.recharge(page, weight);
        }
        self.others.remove(&self.rank(page, weight));
        self.now += 1;
        (self.credit[page], self.times[page]) = (self.floor.saturating_add(weight), self.now);
        self.others.insert(self.rank(page, weight), page);
    }
}

impl Policy for GreedyDual {
    #[inline(always)]
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        self.recharge(page, host.weight(page));
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        let [first, second] = [0, 1].map(|queue| {
            let oldest = self.queues.oldest(queue)?;
            Some((self.credit[oldest], Reverse(self.weights[queue]), queue))
        });
        let queued = first.into_iter().chain(second).min();
        let other = (self.others.first_entry())
            .filter(|it| queued.is_none_or(|(credit, weight, _)| *it.key() < (credit, weight, 0)));
        let victim = match other {
            Some(entry) => entry.remove(),
            None => self
                .queues
                .pop(queued.expect("a full cache holds a page").2),
        };
        self.floor = self.credit[victim];
        victim
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        self.recharge(page, host.weight(page));
    }

    fn freed(&mut self, page: Page, host: &mut Host<'_>) -> bool {
        self.queues.remove(page);
        self.others.remove(&self.rank(page, host.weight(page)));
        true
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.queues.prefetch(page);
        self.credit.prefetch(page);
    }

    fn counters(&self) -> Vec<(&'static str, i64)> {
        vec![("floor", i64::try_from(self.floor).unwrap_or(i64::MAX))]
    }
}
