//! A set of pages with marks, all of whose operations take constant time.

use crate::{Page, PerPage, Random};

#[derive(Default)]
pub struct Marks {
    /// The unmarked pages come first.
    pages: Vec<Page>,
    unmarked: usize,
    /// One more than the page's index in `pages`; 0 for a page outside the set.
    place: PerPage<u32>,
}

impl Marks {
    pub fn len(&self) -> usize {
        self.pages.len()
    }

    #[inline]
    pub fn all_marked(&self) -> bool {
        self.unmarked == 0
    }

    #[inline]
    pub fn is_marked(&self, page: Page) -> bool {
        self.place[page] as usize > self.unmarked
    }

    #[inline]
    pub fn prefetch(&self, page: Page) {
        self.place.prefetch(page);
    }

    /// Does nothing to a page that is marked or outside the set.
    #[inline]
    pub fn mark(&mut self, page: Page) {
        let at = (self.place[page] as usize).wrapping_sub(1);
        if at < self.unmarked {
            self.unmarked -= 1;
            self.put(self.pages[self.unmarked], at);
            self.put(page, self.unmarked);
        }
    }

    /// Unmarks every page, and lists them.
    pub fn unmark_all(&mut self) -> impl Iterator<Item = Page> {
        self.unmarked = self.pages.len();
        self.pages.iter().copied()
    }

    #[inline]
    pub fn insert_marked(&mut self, page: Page) {
        self.pages.push(page);
        self.place[page] = self.pages.len() as u32;
    }

    /// Removes a uniformly random unmarked page. There must be one.
    #[inline]
    pub fn take_unmarked(&mut self, random: &mut Random) -> Page {
        let at = random.index(self.unmarked);
        let page = self.pages[at];
        self.unmarked -= 1;
        let last = self.pages.len() - 1;
        self.put(self.pages[self.unmarked], at);
        if self.unmarked < last {
            self.put(self.pages[last], self.unmarked);
        }
        self.pages.pop();
        self.place[page] = 0;
        page
    }

    /// Does nothing to a page that is outside the set.
    pub fn remove(&mut self, page: Page) {
        self.mark(page);
        if let Some(at) = (std::mem::take(&mut self.place[page]) as usize).checked_sub(1) {
            self.pages.swap_remove(at);
            if let Some(&moved) = self.pages.get(at) {
                self.put(moved, at);
            }
        }
    }

    #[inline]
    fn put(&mut self, page: Page, at: usize) {
        self.pages[at] = page;
        self.place[page] = at as u32 + 1;
    }
}
