//! SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi, "SIEVE is Simpler than LRU", NSDI 2024): a hit
//! sets a page's bit. A hand moves from the oldest page to the newest, clearing bits, and evicts
//! the first page whose bit is clear. Unlike in CLOCK, survivors keep their place and new pages
//! join the newest end, so pages that are used once leave quickly.

use crate::parts::Line;
use crate::{Builtin, Hits, Host, Page, PerPage, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "sieve",
    summary: "CLOCK in which new pages meet the hand first",
    options: &[],
    randomized: false,
    guarantee: |_| None,
    build: |_, _| Box::<Sieve>::default(),
};

/// The paper's one list, cut at the hand, so that pages only ever leave from an end.
#[derive(Default)]
struct Sieve {
    behind: Line,
    ahead: Line,
    visited: PerPage<bool>,
}

impl Sieve {
    /// Sends a hand that has passed the newest page back to the oldest.
    #[inline(always)]
    fn wrap(&mut self) {
        if self.ahead.len() == 0 {
            std::mem::swap(&mut self.ahead, &mut self.behind);
        }
    }
}

impl Policy for Sieve {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.visited[page] = true;
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, host: &mut Host<'_>) -> Page {
        loop {
            let page = self.ahead.pop().expect("a full cache holds a page");
            let survives = std::mem::take(&mut self.visited[page]);
            if survives {
                self.behind.push(page);
                host.watch([page]);
            }
            self.wrap();
            if !survives {
                return page;
            }
        }
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        self.ahead.push(page);
        host.watch([page]);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        if !self.ahead.remove(page) {
            self.behind.remove(page);
        }
        self.visited[page] = false;
        self.wrap();
        true
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }

    fn is_marked(&self, page: Page) -> Option<bool> {
        Some(self.visited[page])
    }
}
