//! First in, first out: evict the page that was loaded longest ago. It misses at most k times
//! as often as the optimum (Sleator and Tarjan, 1985).

use crate::parts::Line;
use crate::theory::Guarantee;
use crate::{Builtin, Hits, Host, Page, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "fifo",
    summary: "Evict the page loaded longest ago",
    options: &[],
    randomized: false,
    guarantee: |_| Some(Guarantee::K),
    build: |_, _| Box::<Fifo>::default(),
};

#[derive(Default)]
struct Fifo {
    queue: Line,
}

impl Policy for Fifo {
    #[inline(always)]
    fn hit(&mut self, _page: Page, _host: &mut Host<'_>) {}

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        self.queue.pop().expect("a full cache holds a page")
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.queue.push(page);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.queue.remove(page);
        true
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }
}
