//! Flush when full (Karlin, Manasse, Rudolph and Sleator, 1988): a miss in a full cache evicts
//! every page. Wasteful as that is, it has the same worst case as LRU, k times the optimum.

use crate::parts::Line;
use crate::theory::Guarantee;
use crate::{Builtin, Hits, Host, Page, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "fwf",
    summary: "Flush when full: evict every page at once",
    options: &[],
    randomized: false,
    guarantee: |_| Some(Guarantee::K),
    build: |_, _| Box::<FlushWhenFull>::default(),
};

#[derive(Default)]
struct FlushWhenFull {
    pages: Line,
}

impl Policy for FlushWhenFull {
    #[inline(always)]
    fn hit(&mut self, _page: Page, _host: &mut Host<'_>) {}

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        self.pages.pop_newest().expect("a full cache holds a page")
    }

    #[inline(always)]
    fn extra_victim(&mut self, _host: &mut Host<'_>) -> Option<Page> {
        self.pages.pop_newest()
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.pages.push(page);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.pages.remove(page);
        true
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }
}
