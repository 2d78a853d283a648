//! GreedyDual (Young, "The k-Server Dual and Loose Competitiveness for Paging", 1994): a request
//! sets a page's credit to the last victim's credit plus its own weight, and the page of least
//! credit is evicted. Its cost is at most k times the optimum, for any weights.
//!
//! The victims' credit never falls, so the pages of one weight are in order of credit when they
//! are in order of request. Two LRU queues therefore replace the usual heap.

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

const LIGHT: usize = 0;
const HEAVY: usize = 1;

#[derive(Default)]
struct GreedyDual {
    queues: Queues<2>,
    credit: PerPage<u64>,
    floor: u64,
}

impl GreedyDual {
    /// Renews the page's credit, and returns its queue.
    fn recharge(&mut self, page: Page, host: &Host<'_>) -> usize {
        let weight = host.weight(page);
        self.credit[page] = self.floor.saturating_add(weight);
        if weight > 1 { HEAVY } else { LIGHT }
    }
}

impl Policy for GreedyDual {
    #[inline(always)]
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        let queue = self.recharge(page, host);
        self.queues.shift(queue, page);
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        // At equal credit the heavy page has the older request, so it goes first.
        let queue = match (self.queues.oldest(LIGHT), self.queues.oldest(HEAVY)) {
            (Some(light), Some(heavy)) if self.credit[light] < self.credit[heavy] => LIGHT,
            (_, Some(_)) => HEAVY,
            (_, None) => LIGHT,
        };
        let victim = self.queues.pop(queue);
        self.floor = self.credit[victim];
        victim
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        let queue = self.recharge(page, host);
        self.queues.push(queue, page);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.queues.remove(page);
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
