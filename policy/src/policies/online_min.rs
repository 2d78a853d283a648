//! OnlineMin (Brodal, Moruz and Negoescu, "OnlineMin: A Fast Strongly Competitive Randomized
//! Paging Algorithm", 2011). The pages that the optimum might hold form k layers, such that it
//! holds at most j pages of the oldest j. Random priorities pick one such cache. Expected misses
//! are at most H_k times the optimum, and no online policy has a better worst case.
//!
//! A page alone in one of the newest layers is *revealed*: the optimum surely holds it. A hit on
//! it says nothing new and is ignored here, so that a live run need not see it.

use crate::parts::Layers;
use crate::theory::Guarantee;
use crate::{Builtin, Hits, Host, Page, Policy, Random};

pub const ENTRY: Builtin = Builtin {
    name: "online-min",
    summary: "The best worst case that any online policy has",
    options: &[],
    randomized: true,
    guarantee: |_| Some(Guarantee::Harmonic),
    build: |setup, _| {
        Box::new(OnlineMin {
            support_limit: setup.k.saturating_mul(3),
            layers: Layers::default(),
            revealed: 0,
            random: Random::new(setup.seed),
        })
    },
};

struct OnlineMin {
    support_limit: usize,
    layers: Layers,
    /// How many of the newest layers are known to be single pages.
    revealed: usize,
    random: Random,
}

impl OnlineMin {
    fn reveal(&mut self, page: Page) {
        self.layers.append(page, self.random.bits() as u32);
        self.revealed += 1;
    }
}

impl Policy for OnlineMin {
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        if !self.layers.is_among_newest(page, self.revealed) {
            self.layers.merge_down(page);
            self.reveal(page);
        }
    }

    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page {
        let (victim, merged) = if self.layers.contains(incoming) {
            (self.layers.evict_lowest_for(incoming), incoming)
        } else if self.layers.pages() == self.support_limit {
            // Forgiveness: serving the page as one of the oldest layer bounds the support.
            let oldest = self.layers.oldest();
            (self.layers.evict_lowest_for(oldest), oldest)
        } else {
            host.watch(self.layers.newest(self.revealed));
            self.revealed = 0;
            let newest = self.layers.newest(1).next();
            (
                self.layers.evict_lowest(),
                newest.expect("a full cache holds a page"),
            )
        };
        self.layers.merge_down(merged);
        victim
    }

    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.reveal(page);
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }

    fn counters(&self) -> Vec<(&'static str, i64)> {
        vec![("support", self.layers.pages() as i64)]
    }
}
