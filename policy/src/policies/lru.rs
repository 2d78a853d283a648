//! Least recently used: evict the page that was requested longest ago. It misses at most k
//! times as often as the optimum, and no deterministic policy has a better worst case (Sleator
//! and Tarjan, 1985).

use crate::parts::Queues;
use crate::theory::Guarantee;
use crate::{Builtin, Host, Page, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "lru",
    summary: "Evict the page requested longest ago",
    options: &[],
    randomized: false,
    guarantee: |_| Some(Guarantee::K),
    build: |_, _| Box::<Lru>::default(),
};

const RESIDENT: usize = 0;

#[derive(Default)]
struct Lru {
    queues: Queues<1>,
}

impl Policy for Lru {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.queues.renew(RESIDENT, page);
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        self.queues.pop(RESIDENT)
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.queues.push(RESIDENT, page);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.queues.remove(page);
        true
    }
}
