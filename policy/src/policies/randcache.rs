//! RandCache (Irani, "Randomized Weighted Caching with Two Page Weights", 2002): marking at two
//! speeds. Light pages lose their marks every subphase and heavy pages every phase, which lasts
//! about M subphases. A light page takes a heavy page's frame only once M new light pages have
//! paid for it. Expected cost is O(log k) times the optimum.
//!
//! Numbers in brackets are lines of the paper's figure 1.

use crate::parts::Marks;
use crate::theory::Guarantee;
use crate::{Builtin, Grades, Hits, Host, Page, PerPage, Policy, Random};

pub const ENTRY: Builtin = Builtin {
    name: "randcache",
    summary: "Marking for two weights",
    options: &[],
    randomized: true,
    guarantee: |_| Some(Guarantee::TwoWeights),
    build: |setup, _| {
        let grades = setup.grades.unwrap_or(Grades::of_two(setup.heavy_cost));
        Box::new(RandCache {
            most_light: grades.most_light,
            light: Marks::default(),
            heavy: Marks::default(),
            ghosts: Vec::new(),
            is_ghost: PerPage::default(),
            counters: Counters::new(grades.ratio),
            random: Random::new(setup.seed),
        })
    },
};

/// What ends before a request is served. A phase takes its last subphase with it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Subphase,
    Phase,
}

/// The part of the state that no random choice affects.
pub struct Counters {
    m: i64,
    /// New light pages in this phase, less M for each heavy page that one replaced.
    n1: i64,
    /// Subphases of this phase that ended with every page marked and no heavy page replaced.
    n2: i64,
    took_heavy: bool,
    phase: i64,
    subphase: i64,
}

impl Counters {
    pub fn new(heavy_cost: u64) -> Self {
        let m = i64::try_from(heavy_cost).unwrap_or(i64::MAX);
        Self {
            m,
            n1: 0,
            n2: 0,
            took_heavy: false,
            phase: 1,
            subphase: 1,
        }
    }

    /// Decides what ends at a request for an unmarked page when no light page is unmarked.
    pub fn boundary(&mut self, heavy: bool, heavy_unmarked: bool, any_light: bool) -> Option<End> {
        if heavy_unmarked && (heavy || self.n1 >= self.m || !any_light) {
            return None; // [4, 19]
        }
        if !heavy_unmarked && !self.took_heavy {
            self.n2 += 1; // [10, 28]
        }
        self.took_heavy = false;
        self.subphase += 1;
        // Without a light page, the paper runs empty subphases until n2 reaches M.
        if self.n2 < self.m && any_light {
            return Some(End::Subphase);
        }
        (self.n1, self.n2) = (0, 0);
        self.phase += 1;
        Some(End::Phase)
    }

    pub fn new_light_page(&mut self) {
        self.n1 += 1; // [18, 23]
    }

    pub fn light_replaced_heavy(&mut self) {
        self.n1 -= self.m; // [24]
        self.took_heavy = true;
    }
}

struct RandCache {
    most_light: u64,
    light: Marks,
    heavy: Marks,
    /// The light pages evicted in this subphase. They are not new when they return.
    ghosts: Vec<Page>,
    is_ghost: PerPage<bool>,
    counters: Counters,
    random: Random,
}

impl RandCache {
    fn end(&mut self, end: End, host: &mut Host<'_>) {
        host.watch(self.light.unmark_all());
        for ghost in self.ghosts.drain(..) {
            self.is_ghost[ghost] = false;
        }
        if end == End::Phase {
            host.watch(self.heavy.unmark_all());
        }
    }
}

impl Policy for RandCache {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.light.mark(page); // [1, 2]
        self.heavy.mark(page);
    }

    #[inline(always)]
    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page {
        let heavy = host.weight(incoming) > self.most_light;
        if self.light.all_marked() {
            let (heavy_unmarked, any_light) = (!self.heavy.all_marked(), self.light.len() > 0);
            if let Some(end) = self.counters.boundary(heavy, heavy_unmarked, any_light) {
                self.end(end, host);
            }
        }
        if self.light.all_marked() || (heavy && !self.heavy.all_marked()) {
            if !heavy {
                self.counters.light_replaced_heavy();
            }
            return self.heavy.take_unmarked(&mut self.random);
        }
        let victim = self.light.take_unmarked(&mut self.random);
        self.ghosts.push(victim);
        self.is_ghost[victim] = true;
        victim
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        if host.weight(page) > self.most_light {
            return self.heavy.insert_marked(page);
        }
        if !self.is_ghost[page] {
            self.counters.new_light_page();
        }
        self.light.insert_marked(page);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.light.remove(page);
        self.heavy.remove(page);
        true
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.light.prefetch(page);
        self.heavy.prefetch(page);
        self.is_ghost.prefetch(page);
    }

    fn is_marked(&self, page: Page) -> Option<bool> {
        Some(self.light.is_marked(page) || self.heavy.is_marked(page))
    }

    fn counters(&self) -> Vec<(&'static str, i64)> {
        let Counters {
            n1,
            n2,
            phase,
            subphase,
            ..
        } = self.counters;
        vec![
            ("n1", n1),
            ("n2", n2),
            ("phase", phase),
            ("subphase", subphase),
        ]
    }
}
