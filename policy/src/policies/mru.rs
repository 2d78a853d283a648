//! Most recently used (Chou and DeWitt, 1985): evict the page that was requested last. It suits
//! a loop that is larger than the cache, and has no bound.

use crate::{Builtin, Host, Page, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "mru",
    summary: "Evict the page requested last",
    options: &[],
    randomized: false,
    guarantee: |_| None,
    build: |_, _| Box::<Mru>::default(),
};

/// A cache is full only after a load, so no earlier request is ever needed.
#[derive(Default)]
struct Mru {
    latest: Page,
}

impl Policy for Mru {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.latest = page;
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        self.latest
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.latest = page;
    }

    fn freed(&mut self, _page: Page, _host: &mut Host<'_>) -> bool {
        true
    }
}
