//! First in, first out: evict the page that was loaded longest ago.

use std::collections::VecDeque;

use crate::{Hits, Host, Page, Policy};

#[derive(Default)]
pub struct Fifo {
    queue: VecDeque<Page>,
}

impl Policy for Fifo {
    fn hit(&mut self, _page: Page, _host: &mut Host<'_>) {}

    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        self.queue.pop_front().expect("a full cache holds a page")
    }

    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.queue.push_back(page);
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }
}
