//! Queues from which any page can leave in constant time.

use crate::Page;
use crate::prefetch::prefetch;

#[derive(Clone, Copy, Default)]
struct Link {
    older: u32,
    newer: u32,
}

/// `N` doubly linked queues in one flat array, at 8 bytes a page. A page is in at most one of
/// them, and the caller remembers which.
pub struct Queues<const N: usize> {
    /// Queue q is a ring through entry q, so no operation branches on the ends. Pages follow.
    links: Vec<Link>,
    lens: [usize; N],
}

impl<const N: usize> Default for Queues<N> {
    fn default() -> Self {
        let empty = |ring| Link {
            older: ring,
            newer: ring,
        };
        Self {
            links: (0..N as u32).map(empty).collect(),
            lens: [0; N],
        }
    }
}

impl<const N: usize> Queues<N> {
    #[inline]
    pub fn len(&self, queue: usize) -> usize {
        self.lens[queue]
    }

    #[inline]
    pub fn oldest(&self, queue: usize) -> Option<Page> {
        Self::page(self.links[queue].newer)
    }

    /// The next page towards the newest end of its queue.
    #[inline]
    pub fn newer(&self, page: Page) -> Option<Page> {
        Self::page(self.links[page.index() + N].newer)
    }

    /// The next page towards the oldest end of its queue.
    #[inline]
    pub fn older(&self, page: Page) -> Option<Page> {
        Self::page(self.links[page.index() + N].older)
    }

    #[inline]
    pub fn prefetch(&self, page: Page) {
        prefetch(&self.links, page.index() + N);
    }

    /// Adds a page that is in no queue just after `older`, or else at the oldest end.
    #[inline]
    pub fn insert(&mut self, queue: usize, page: Page, older: Option<Page>) {
        self.make_room(page);
        let entry = page.0 + N as u32;
        let older = older.map_or(queue as u32, |older| older.0 + N as u32);
        let newer = std::mem::replace(&mut self.links[older as usize].newer, entry);
        self.links[newer as usize].older = entry;
        self.links[entry as usize] = Link { older, newer };
        self.lens[queue] += 1;
    }

    /// Adds a page that is in no queue at the newest end.
    #[inline]
    pub fn push(&mut self, queue: usize, page: Page) {
        self.make_room(page);
        self.link(queue, page);
        self.lens[queue] += 1;
    }

    #[inline]
    pub fn remove(&mut self, queue: usize, page: Page) {
        self.unlink(page);
        self.lens[queue] -= 1;
    }

    /// Removes the oldest page of a queue that is not empty.
    #[inline]
    pub fn pop(&mut self, queue: usize) -> Page {
        let page = self.oldest(queue).expect("the queue holds a page");
        self.remove(queue, page);
        page
    }

    /// Moves a page to the newest end of `to`, which may be the queue that it is in.
    #[inline]
    pub fn shift(&mut self, page: Page, from: usize, to: usize) {
        self.remove(from, page);
        self.link(to, page);
        self.lens[to] += 1;
    }

    #[inline]
    fn link(&mut self, queue: usize, page: Page) {
        let entry = page.0 + N as u32;
        let older = std::mem::replace(&mut self.links[queue].older, entry);
        self.links[older as usize].newer = entry;
        self.links[entry as usize] = Link {
            older,
            newer: queue as u32,
        };
    }

    #[inline]
    fn unlink(&mut self, page: Page) {
        let Link { older, newer } = self.links[page.index() + N];
        self.links[older as usize].newer = newer;
        self.links[newer as usize].older = older;
    }

    #[inline]
    fn page(entry: u32) -> Option<Page> {
        entry.checked_sub(N as u32).map(Page)
    }

    #[inline]
    fn make_room(&mut self, page: Page) {
        if page.index() + N >= self.links.len() {
            self.grow(page);
        }
    }

    #[cold]
    fn grow(&mut self, page: Page) {
        let len = (page.index() + N + 1).next_multiple_of(64);
        self.links.resize(len, Link::default());
    }
}
