//! ARC (Megiddo and Modha, "ARC: A Self-Tuning, Low Overhead Replacement Cache", FAST 2003): T1
//! holds the pages requested once lately and T2 those requested again, each in LRU order. B1 and
//! B2 remember what they evicted. A miss found in either shows that its list was too short, and
//! moves p, the target length of T1. The cases are those of the paper's figure 4.

use crate::parts::Queues;
use crate::{Builtin, Host, Page, PerPage, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "arc",
    summary: "Adapts between recency and frequency",
    options: &[],
    randomized: false,
    guarantee: |_| None,
    build: |setup, _| {
        Box::new(Arc {
            k: setup.k,
            ..Arc::default()
        })
    },
};

/// The default place of a page. No page is linked into this queue.
const NOWHERE: usize = 0;
const T1: usize = 1;
const T2: usize = 2;
const B1: usize = 3;
const B2: usize = 4;

#[derive(Default)]
struct Arc {
    k: usize,
    p: f64,
    lists: Queues<5>,
    list_of: PerPage<u8>,
}

impl Arc {
    fn shift(&mut self, page: Page, to: usize) {
        let from = std::mem::replace(&mut self.list_of[page], to as u8);
        self.lists.shift(page, from.into(), to);
    }

    fn forget_oldest(&mut self, list: usize) -> Page {
        let page = self.lists.pop(list);
        self.list_of[page] = NOWHERE as u8;
        page
    }

    fn replace(&mut self, found_in_b2: bool) -> Page {
        let t1 = self.lists.len(T1) as f64;
        let too_long = t1 > self.p || (found_in_b2 && t1 == self.p);
        let (from, to) = if t1 > 0.0 && too_long {
            (T1, B1)
        } else {
            (T2, B2)
        };
        let victim = self.lists.oldest(from).expect("a full cache holds a page");
        self.shift(victim, to);
        victim
    }
}

impl Policy for Arc {
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.shift(page, T2); // Case I
    }

    fn victim(&mut self, incoming: Page, _host: &mut Host<'_>) -> Page {
        let [t1, b1, b2] = [T1, B1, B2].map(|list| self.lists.len(list));
        let found_in = usize::from(self.list_of[incoming]);
        match found_in {
            // Cases II and III
            B1 => self.p = (self.p + (b2 as f64 / b1 as f64).max(1.0)).min(self.k as f64),
            B2 => self.p = (self.p - (b1 as f64 / b2 as f64).max(1.0)).max(0.0),
            // Case IV
            _ if t1 == self.k => return self.forget_oldest(T1),
            _ if t1 + b1 == self.k => _ = self.forget_oldest(B1),
            _ if b1 + b2 == self.k => _ = self.forget_oldest(B2),
            _ => {}
        }
        self.replace(found_in == B2)
    }

    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        if usize::from(self.list_of[page]) == NOWHERE {
            self.list_of[page] = T1 as u8;
            self.lists.push(T1, page);
        } else {
            self.shift(page, T2);
        }
    }

    fn prefetch(&self, page: Page) {
        self.lists.prefetch(page);
        self.list_of.prefetch(page);
    }
}
