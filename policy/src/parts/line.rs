//! A first-in, first-out line of pages, from which a freed page can leave in constant time.

use std::collections::VecDeque;

use crate::{Page, PerPage};

const HOLE: Page = Page(u32::MAX);

#[derive(Default)]
pub struct Line {
    pages: VecDeque<Page>,
    holes: usize,
    /// The ticket of the front, modulo 2^32.
    front: u32,
    /// The ticket that each page last had. Most traces free nothing, and never pay for this.
    tickets: Option<PerPage<u32>>,
}

impl Line {
    #[inline]
    pub fn len(&self) -> usize {
        self.pages.len() - self.holes
    }

    #[inline(always)]
    pub fn push(&mut self, page: Page) {
        if let Some(tickets) = &mut self.tickets {
            tickets[page] = self.front.wrapping_add(self.pages.len() as u32);
        }
        self.pages.push_back(page);
    }

    /// Takes the page that has waited longest.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<Page> {
        loop {
            let page = self.pages.pop_front()?;
            self.front = self.front.wrapping_add(1);
            if page != HOLE {
                return Some(page);
            }
            self.holes -= 1;
        }
    }

    /// Takes the page that came last.
    #[inline(always)]
    pub fn pop_newest(&mut self) -> Option<Page> {
        loop {
            match self.pages.pop_back()? {
                HOLE => self.holes -= 1,
                page => return Some(page),
            }
        }
    }

    /// Says whether the page was there.
    pub fn remove(&mut self, page: Page) -> bool {
        if self.tickets.is_none() || self.holes > self.len() {
            self.close_up();
        }
        let ticket = self.tickets.get_or_insert_default()[page];
        let place = self.pages.get_mut(ticket.wrapping_sub(self.front) as usize);
        let Some(place) = place.filter(|place| **place == page) else {
            return false;
        };
        *place = HOLE;
        self.holes += 1;
        true
    }

    fn close_up(&mut self) {
        self.pages.retain(|&page| page != HOLE);
        (self.holes, self.front) = (0, 0);
        let tickets = self.tickets.get_or_insert_default();
        for (&page, ticket) in self.pages.iter().zip(0..) {
            tickets[page] = ticket;
        }
    }
}
