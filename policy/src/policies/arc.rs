//! ARC (Megiddo and Modha, "ARC: A Self-Tuning, Low Overhead Replacement Cache", FAST 2003): T1
//! holds the pages requested once lately and T2 those requested again, each in LRU order. B1 and
//! B2 remember what they evicted. A miss found in either shows that its list was too short, and
//! moves p, the target length of T1. The cases are those of the paper's figure 4.

use crate::parts::Queues;
use crate::{Builtin, Host, Page, Policy};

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

const T1: usize = 0;
const T2: usize = 1;
const B1: usize = 2;
const B2: usize = 3;

#[derive(Default)]
struct Arc {
    k: usize,
    p: f64,
    lists: Queues<4>,
}

impl Arc {
    #[inline]
    fn replace(&mut self, found_in_b2: bool) -> Page {
        let t1 = self.lists.len(T1) as f64;
        let too_long = t1 > self.p || (found_in_b2 && t1 == self.p);
        let (from, to) = if t1 > 0.0 && too_long {
            (T1, B1)
        } else {
            (T2, B2)
        };
        let victim = self.lists.pop(from);
        self.lists.push(to, victim);
        victim
    }
}

impl Policy for Arc {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.lists.shift(T2, page); // Case I
    }

    #[inline(always)]
    fn victim(&mut self, incoming: Page, _host: &mut Host<'_>) -> Page {
        let [t1, b1, b2] = [T1, B1, B2].map(|list| self.lists.len(list));
        let found_in = self.lists.find(incoming);
        match found_in {
            // Cases II and III
            Some(B1) => self.p = (self.p + (b2 as f64 / b1 as f64).max(1.0)).min(self.k as f64),
            Some(B2) => self.p = (self.p - (b1 as f64 / b2 as f64).max(1.0)).max(0.0),
            // Case IV
            _ if t1 == self.k => return self.lists.pop(T1),
            _ if t1 + b1 == self.k => _ = self.lists.pop(B1),
            _ if b1 + b2 == self.k => _ = self.lists.pop(B2),
            _ => {}
        }
        self.replace(found_in == Some(B2))
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        let remembered = self.lists.remove(page).is_some();
        self.lists.push(if remembered { T2 } else { T1 }, page);
        // Only a load into a freed frame can break the paper's bounds on what is remembered.
        let [t1, t2, b1, b2] = [T1, T2, B1, B2].map(|list| self.lists.len(list));
        if t1 + b1 > self.k {
            self.lists.pop(B1);
        } else if (t1 + t2 + b1 + b2).div_ceil(2) > self.k {
            self.lists.pop(B2);
        }
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.lists.remove(page);
        true
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.lists.prefetch(page);
    }
}
