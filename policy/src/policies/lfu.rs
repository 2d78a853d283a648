//! Least frequently used: evict the page with the fewest requests since it was loaded, and of
//! those the one requested longest ago. It has no bound: pages that were once popular stay.
//!
//! The pages stand in one queue in order of eviction. Those of equal count form a run, so a hit
//! moves a page to the end of the next run in constant time (Shah, Mitra and Matani, "An O(1)
//! algorithm for implementing the LFU cache eviction scheme", 2010).

use crate::parts::Chain;
use crate::{Builtin, Host, Page, PerPage, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "lfu",
    summary: "Evict the page with fewest requests since loading",
    options: &[],
    randomized: false,
    guarantee: |_| None,
    build: |_, _| Box::<Lfu>::default(),
};

#[derive(Clone, Copy)]
struct Run {
    count: u64,
    len: u32,
    last: Page,
}

#[derive(Default)]
struct Lfu {
    order: Chain,
    run_of: PerPage<u32>,
    runs: Vec<Run>,
    unused_runs: Vec<u32>,
}

impl Lfu {
    fn run(&mut self, page: Page) -> &mut Run {
        &mut self.runs[self.run_of[page] as usize]
    }

    /// Takes a page out, and returns the last page whose count is at most its own.
    fn leave(&mut self, page: Page) -> Option<Page> {
        let before = self.order.remove(page);
        let run = self.run(page);
        run.len -= 1;
        if run.len == 0 {
            self.unused_runs.push(self.run_of[page]);
            return before;
        }
        if run.last == page {
            run.last = before?;
        }
        Some(run.last)
    }

    /// Puts a page in with `count`. `lower` is the last page of a lower count.
    fn join(&mut self, page: Page, count: u64, lower: Option<Page>) {
        let next = self.order.after(lower);
        if let Some(peer) = next.filter(|&next| self.run(next).count == count) {
            self.run_of[page] = self.run_of[peer];
            let run = self.run(page);
            run.len += 1;
            let last = std::mem::replace(&mut run.last, page);
            return self.order.insert_after(Some(last), page);
        }
        let run = Run {
            count,
            len: 1,
            last: page,
        };
        self.run_of[page] = self.unused_runs.pop().unwrap_or_else(|| {
            self.runs.push(run);
            self.runs.len() as u32 - 1
        });
        *self.run(page) = run;
        self.order.insert_after(lower, page);
    }
}

impl Policy for Lfu {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        let count = self.run(page).count;
        let lower = self.leave(page);
        self.join(page, count + 1, lower);
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        let victim = self.order.after(None).expect("a full cache holds a page");
        self.leave(victim);
        victim
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.join(page, 1, None);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.leave(page);
        true
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.order.prefetch(page);
        self.run_of.prefetch(page);
    }
}
