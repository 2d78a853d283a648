//! Random replacement: evict a uniformly random resident page. Expected misses are at most k
//! times the optimum (Raghavan and Snir, "Memory versus Randomization in On-line Algorithms",
//! 1989), so chance without memory gains nothing in the worst case.

use crate::theory::Guarantee;
use crate::{Builtin, Hits, Host, Page, Policy, Random};

pub const ENTRY: Builtin = Builtin {
    name: "random",
    summary: "Evict a uniformly random page",
    options: &[],
    randomized: true,
    guarantee: |_| Some(Guarantee::K),
    build: |setup, _| {
        Box::new(RandomVictim {
            pages: Vec::new(),
            random: Random::new(setup.seed),
        })
    },
};

struct RandomVictim {
    pages: Vec<Page>,
    random: Random,
}

impl Policy for RandomVictim {
    #[inline(always)]
    fn hit(&mut self, _page: Page, _host: &mut Host<'_>) {}

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        self.pages.swap_remove(self.random.index(self.pages.len()))
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.pages.push(page);
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }
}
