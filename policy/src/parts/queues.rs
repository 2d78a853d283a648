//! Queues from which any page can leave, in amortised constant time and one byte a page.
//!
//! A linked list chases two neighbours through memory on every hit. Here a page that moves is
//! only appended to its queue's log, and its earlier entries go stale. Now and then the log is
//! *settled*: read backwards, the first entry of each page that is still there is its live one.

use crate::{Page, PerPage};

/// A log may outgrow twice its queue by this much, so that short ones are not settled all the time.
const SLACK: usize = 64;
/// How many entries ahead of the oldest their places are fetched.
const LOOKAHEAD: usize = 16;

/// Where a page's live entry is. The default is nowhere.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Place(u8);

impl Place {
    #[inline]
    fn settled(queue: usize) -> Self {
        Self(2 * queue as u8 + 2)
    }

    #[inline]
    fn logged(queue: usize) -> Self {
        Self(2 * queue as u8 + 3)
    }

    #[inline]
    fn queue(self) -> Option<usize> {
        usize::from(self.0 / 2).checked_sub(1)
    }
}

#[derive(Default)]
struct Queue {
    /// The newer pages, oldest first, with repeats.
    log: Vec<Page>,
    /// The older pages, oldest last, each once.
    settled: Vec<Page>,
    len: usize,
}

/// `N` queues. A page is in at most one of them.
pub struct Queues<const N: usize> {
    queues: [Queue; N],
    places: PerPage<Place>,
}

impl<const N: usize> Default for Queues<N> {
    fn default() -> Self {
        Self {
            queues: std::array::from_fn(|_| Queue::default()),
            places: PerPage::default(),
        }
    }
}

impl<const N: usize> Queues<N> {
    #[inline]
    pub fn len(&self, queue: usize) -> usize {
        self.queues[queue].len
    }

    /// The queue that holds the page.
    #[inline]
    pub fn find(&self, page: Page) -> Option<usize> {
        self.places[page].queue()
    }

    #[inline(always)]
    pub fn oldest(&mut self, queue: usize) -> Option<Page> {
        loop {
            let Queue { settled, len, .. } = &mut self.queues[queue];
            if let Some(&soon) = settled.get(settled.len().wrapping_sub(LOOKAHEAD)) {
                self.places.prefetch(soon);
            }
            match settled.last() {
                Some(&page) if self.places[page] == Place::settled(queue) => return Some(page),
                Some(_) => _ = settled.pop(),
                None if *len == 0 => return None,
                None => self.settle(queue),
            }
        }
    }

    /// Removes the oldest page of a queue that is not empty.
    #[inline(always)]
    pub fn pop(&mut self, queue: usize) -> Page {
        let page = self.oldest(queue).expect("the queue holds a page");
        self.queues[queue].settled.pop();
        self.queues[queue].len -= 1;
        self.places[page] = Place::default();
        page
    }

    /// Adds a page that is in no queue at the newest end.
    #[inline(always)]
    pub fn push(&mut self, queue: usize, page: Page) {
        self.renew(queue, page);
        self.queues[queue].len += 1;
    }

    /// Moves a page of the queue to its newest end.
    #[inline(always)]
    pub fn renew(&mut self, queue: usize, page: Page) {
        let Queue { log, len, .. } = &mut self.queues[queue];
        log.push(page);
        self.places[page] = Place::logged(queue);
        if log.len() > 2 * *len + SLACK {
            self.settle(queue);
        }
    }

    /// Takes a page out of its queue, if it is in one, and says which.
    #[inline]
    pub fn remove(&mut self, page: Page) -> Option<usize> {
        let queue = self.find(page)?;
        self.places[page] = Place::default();
        self.queues[queue].len -= 1;
        Some(queue)
    }

    /// Moves a page to the newest end of `queue`, from wherever it is.
    #[inline(always)]
    pub fn shift(&mut self, queue: usize, page: Page) {
        if let Some(from) = self.find(page) {
            self.queues[from].len -= 1;
        }
        self.push(queue, page);
    }

    #[inline]
    pub fn prefetch(&self, page: Page) {
        self.places.prefetch(page);
    }

    #[inline(never)]
    fn settle(&mut self, queue: usize) {
        let Queue { log, settled, .. } = &mut self.queues[queue];
        let places = self.places.written_mut();
        let (old, new) = (Place::settled(queue), Place::logged(queue));
        // This comes first, or a page's stale entry would come back to life with its new one.
        keep(settled, |page| places[page.index()] == old);
        log.reverse();
        keep(log, |page| {
            let place = &mut places[page.index()];
            let live = *place == new;
            place.0 -= u8::from(live);
            live
        });
        settled.splice(..0, log.drain(..));
    }
}

/// `Vec::retain` without its branch, which no processor could predict here.
#[inline(always)]
fn keep(pages: &mut Vec<Page>, mut is_live: impl FnMut(Page) -> bool) {
    let (mut kept, entries) = (0, pages.as_mut_slice());
    for at in 0..entries.len() {
        let page = entries[at];
        entries[kept] = page;
        kept += usize::from(is_live(page));
    }
    pages.truncate(kept);
}
