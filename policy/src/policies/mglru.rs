//! The multi-generational LRU with which Linux 6.12 reclaims a cgroup's anonymous memory
//! (`mm/vmscan.c`). A page joins the youngest of two to four generations when it is loaded, and
//! whenever it is found used. *Aging* looks for used pages and opens a generation, and eviction
//! takes the oldest. The kernel's tiers are left out: in this version a mapped anonymous page
//! loses its tier when it is first found used, which is before it can be evicted.
//!
//! Pages that were first requested one after another are taken for neighbours in a page table.

use super::linux_lru::FIRST_PRIORITY;
use crate::parts::{Accessed, Queues};
use crate::{Builtin, Hits, Host, Page, PerPage, Policy, Setup};

pub const ENTRY: Builtin = Builtin {
    name: "mglru",
    summary: "The generations of Linux 6.12",
    options: &[],
    randomized: false,
    guarantee: |_| None,
    build: |setup, _| Box::new(Mglru::new(setup)),
};

const GENERATIONS: usize = 4;
/// The pages that a reclaim wants.
const WANTED: usize = 32;
/// The pages that are tried at once, and the neighbours that are looked at with a used one.
const BATCH: usize = 64;
/// The most pages that one batch passes over.
const LONGEST_SCAN: usize = 4096;

#[derive(Default)]
struct Mglru {
    scale: usize,
    /// A generation's list and size are at its number modulo four.
    lists: Queues<GENERATIONS>,
    sizes: [usize; GENERATIONS],
    oldest: usize,
    youngest: usize,
    /// Aging changes a page's generation, and leaves it on its list until eviction comes to it.
    labels: PerPage<u8>,
    accessed: Accessed,
    /// The pages whose bit has been set since the last aging, each once.
    used: Vec<Page>,
    is_listed: PerPage<bool>,
    batch: Vec<Page>,
    victims: Vec<Page>,
}

impl Mglru {
    fn new(setup: &Setup) -> Self {
        Self {
            scale: setup.scale,
            youngest: GENERATIONS - 1,
            ..Self::default()
        }
    }

    fn scaled(&self, pages: usize) -> usize {
        pages.div_ceil(self.scale)
    }

    fn generations(&self) -> usize {
        self.youngest - self.oldest + 1
    }

    fn label(&self, page: Page) -> usize {
        self.labels[page].into()
    }

    fn label_youngest(&mut self, page: Page) {
        self.labels[page] = (self.youngest % GENERATIONS) as u8;
        self.sizes[self.label(page)] += 1;
    }

    fn promote(&mut self, page: Page) {
        self.sizes[self.label(page)] -= 1;
        self.label_youngest(page);
    }

    fn needs_aging(&self, total: usize) -> bool {
        let size = |generation: usize| self.sizes[generation % GENERATIONS];
        match self.generations() {
            2 => true,
            3 => 2 * size(self.youngest) > total || 4 * size(self.oldest) < total,
            _ => false,
        }
    }

    fn age(&mut self, host: &mut Host<'_>) {
        while let Some(page) = self.used.pop() {
            self.is_listed[page] = false;
            if self.accessed.clear(page, host) {
                self.promote(page);
            }
        }
        self.youngest += 1;
    }

    /// Moves the used pages near one to the youngest generation.
    fn look_around(&mut self, page: Page, host: &mut Host<'_>) {
        let (width, youngest) = (self.scaled(BATCH), self.youngest % GENERATIONS);
        let first = page.index().saturating_sub(width / 2);
        for near in (first..first + width).map(|it| Page(it as u32)) {
            if self.accessed.clear(near, host) && self.label(near) != youngest {
                self.promote(near);
                if self.lists.find(near).is_some() {
                    self.lists.shift(youngest, near);
                }
            }
        }
    }

    /// Tries a batch of the oldest pages. Gives the number scanned, or 0 if that ends the round.
    fn evict(&mut self, host: &mut Host<'_>) -> usize {
        let (oldest, mut scanned) = (self.oldest % GENERATIONS, 0);
        let (size, longest) = (self.scaled(BATCH), self.scaled(LONGEST_SCAN));
        let mut batch = std::mem::take(&mut self.batch);
        while self.lists.len(oldest) > 0 && batch.len() < size && scanned < longest {
            let page = self.lists.pop(oldest);
            match self.label(page) {
                label if label == oldest => batch.push(page),
                label => self.lists.push(label, page),
            }
            scanned += 1;
        }
        if batch.is_empty() && scanned < longest {
            scanned = 0;
        }
        let before = self.oldest;
        while self.generations() > 2 && self.lists.len(self.oldest % GENERATIONS) == 0 {
            self.oldest += 1;
        }
        for page in batch.drain(..) {
            if self.accessed.is_set(page) {
                self.look_around(page, host);
            }
            match self.label(page) {
                label if label == oldest => {
                    self.sizes[oldest] -= 1;
                    self.victims.push(page);
                }
                label => self.lists.push(label, page),
            }
        }
        self.batch = batch;
        match self.generations() {
            2 => 0,
            _ => scanned + usize::from(self.oldest > before),
        }
    }

    fn round(&mut self, priority: usize, host: &mut Host<'_>) {
        let mut scanned = 0;
        while self.victims.len() < self.scaled(WANTED) {
            let total: usize = self.sizes.iter().sum();
            if priority < FIRST_PRIORITY && self.needs_aging(total) {
                return self.age(host);
            }
            // A sample scans at the priorities at which the whole would.
            let budget = self.scaled((total * self.scale) >> priority);
            if budget == 0 || self.generations() == 2 {
                return;
            }
            let more = self.evict(host);
            scanned += more;
            if more == 0 || scanned >= budget {
                return;
            }
        }
    }
}

impl Policy for Mglru {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        if self.accessed.set(page) && !std::mem::replace(&mut self.is_listed[page], true) {
            self.used.push(page);
        }
    }

    fn victim(&mut self, _incoming: Page, host: &mut Host<'_>) -> Page {
        while self.victims.is_empty() {
            for priority in (0..=FIRST_PRIORITY).rev() {
                self.round(priority, host);
            }
        }
        self.victims.swap_remove(0)
    }

    #[inline(always)]
    fn extra_victim(&mut self, _host: &mut Host<'_>) -> Option<Page> {
        self.victims.pop()
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        self.label_youngest(page);
        self.lists.push(self.label(page), page);
        self.hit(page, host);
    }

    fn freed(&mut self, page: Page, host: &mut Host<'_>) -> bool {
        self.lists.remove(page);
        self.sizes[self.label(page)] -= 1;
        self.accessed.clear(page, host);
        true
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }

    fn is_marked(&self, page: Page) -> Option<bool> {
        Some(self.accessed.is_set(page))
    }

    fn counters(&self) -> Vec<(&'static str, i64)> {
        vec![("generations", self.generations() as i64)]
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.accessed.prefetch(page);
    }
}
