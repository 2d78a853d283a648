//! SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi, "SIEVE is Simpler than LRU", NSDI 2024): a hit
//! sets a page's bit. A hand moves from the oldest page to the newest, clearing bits, and evicts
//! the first page whose bit is clear. Unlike in CLOCK, survivors keep their place and new pages
//! join the newest end, so pages that are used once leave quickly.

use std::collections::VecDeque;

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
    behind: VecDeque<Page>,
    ahead: VecDeque<Page>,
    visited: PerPage<bool>,
}

impl Policy for Sieve {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.visited[page] = true;
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, host: &mut Host<'_>) -> Page {
        loop {
            let page = self.ahead.pop_front().expect("a full cache holds a page");
            let survives = std::mem::take(&mut self.visited[page]);
            if survives {
                self.behind.push_back(page);
                host.watch([page]);
            }
            if self.ahead.is_empty() {
                std::mem::swap(&mut self.ahead, &mut self.behind);
            }
            if !survives {
                return page;
            }
        }
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        self.ahead.push_back(page);
        host.watch([page]);
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }

    fn is_marked(&self, page: Page) -> Option<bool> {
        Some(self.visited[page])
    }
}
