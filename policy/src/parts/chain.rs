//! A doubly linked list of pages in one flat array, for a policy that inserts in the middle.

use crate::{Page, PerPage};

/// Entry 0 closes the ring, so no operation branches on the ends. Page p has entry p + 1.
#[derive(Clone, Copy, Default)]
struct Link {
    before: Page,
    after: Page,
}

/// In its methods `None` stands for both ends.
#[derive(Default)]
pub struct Chain {
    links: PerPage<Link>,
}

fn entry(page: Option<Page>) -> Page {
    Page(page.map_or(0, |page| page.0 + 1))
}

fn page(entry: Page) -> Option<Page> {
    entry.0.checked_sub(1).map(Page)
}

impl Chain {
    #[inline]
    pub fn after(&self, earlier: Option<Page>) -> Option<Page> {
        page(self.links[entry(earlier)].after)
    }

    #[inline]
    pub fn insert_after(&mut self, earlier: Option<Page>, new: Page) {
        let (before, new) = (entry(earlier), entry(Some(new)));
        let after = std::mem::replace(&mut self.links[before].after, new);
        self.links[after].before = new;
        self.links[new] = Link { before, after };
    }

    /// Returns the page that was before it.
    #[inline]
    pub fn remove(&mut self, old: Page) -> Option<Page> {
        let Link { before, after } = self.links[entry(Some(old))];
        self.links[before].after = after;
        self.links[after].before = before;
        page(before)
    }

    #[inline]
    pub fn prefetch(&self, page: Page) {
        self.links.prefetch(entry(Some(page)));
    }
}
