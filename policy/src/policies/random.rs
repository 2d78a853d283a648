//! Random replacement: evict a uniformly random resident page. Expected misses are at most k
//! times the optimum (Raghavan and Snir, "Memory versus Randomization in On-line Algorithms",
//! 1989), so chance without memory gains nothing in the worst case.

use crate::theory::Guarantee;
use crate::{Builtin, Hits, Host, Page, PerPage, Policy, Random};

pub const ENTRY: Builtin = Builtin {
    name: "random",
    summary: "Evict a uniformly random page",
    options: &[],
    randomized: true,
    guarantee: |_| Some(Guarantee::K),
    build: |setup, _| {
        Box::new(RandomVictim {
            pages: Vec::new(),
            place: PerPage::default(),
            random: Random::new(setup.seed),
        })
    },
};

struct RandomVictim {
    pages: Vec<Page>,
    /// Each page's index in `pages`.
    place: PerPage<u32>,
    random: Random,
}

impl RandomVictim {
    #[inline(always)]
    fn take(&mut self, at: usize) -> Page {
        self.place[self.pages[self.pages.len() - 1]] = at as u32;
        self.pages.swap_remove(at)
    }
}

impl Policy for RandomVictim {
    #[inline(always)]
    fn hit(&mut self, _page: Page, _host: &mut Host<'_>) {}

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        let at = self.random.index(self.pages.len());
        self.take(at)
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.place[page] = self.pages.len() as u32;
        self.pages.push(page);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.take(self.place[page] as usize);
        true
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }
}
