//! Each page's depth in the LRU stack, without keeping the stack.
//!
//! A request is *superseded* once its page is requested again. The pages above one that was last
//! requested at time t are the requests after t that are not superseded.

use pagewarden_policy::Page;

const FAN: usize = 16;
const UNSEEN: u32 = u32::MAX;

/// Row i has a 1 for each child before i, so that an update is one vector addition.
const BEFORE: [[u32; FAN]; FAN] = {
    let mut rows = [[0; FAN]; FAN];
    let mut cell = 0;
    while cell < FAN * FAN {
        rows[cell / FAN][cell % FAN] = (cell % FAN < cell / FAN) as u32;
        cell += 1;
    }
    rows
};

pub struct Recency {
    now: u32,
    latest: Vec<u32>,
    superseded: Vec<u64>,
    /// A tree over the words of `superseded`, leaves first. Each child holds the number of bits
    /// under its later siblings.
    later: Vec<Vec<[u32; FAN]>>,
}

impl Recency {
    pub fn new(requests: usize, pages: usize) -> Self {
        let words = requests / 64 + 1;
        let mut later = Vec::new();
        let mut children = words;
        while children > 1 {
            children = children.div_ceil(FAN);
            later.push(vec![[0; FAN]; children]);
        }
        Self {
            now: 0,
            latest: vec![UNSEEN; pages],
            superseded: vec![0; words],
            later,
        }
    }

    /// The least k at which LRU holds the page now; `None` before its first request.
    #[inline]
    pub fn depth(&self, page: Page) -> Option<u32> {
        let latest = self.latest[page.index()];
        if latest == UNSEEN {
            return None;
        }
        let mut at = latest as usize / 64;
        let mut superseded = (self.superseded[at] >> (latest % 64)).count_ones();
        for level in &self.later {
            superseded += level[at / FAN][at % FAN];
            at /= FAN;
        }
        Some(self.now - latest - superseded)
    }

    /// Moves the page to the top.
    #[inline]
    pub fn request(&mut self, page: Page) {
        let latest = std::mem::replace(&mut self.latest[page.index()], self.now);
        self.now += 1;
        if latest == UNSEEN {
            return;
        }
        let mut at = latest as usize / 64;
        self.superseded[at] |= 1 << (latest % 64);
        for level in &mut self.later {
            for (count, more) in level[at / FAN].iter_mut().zip(BEFORE[at % FAN]) {
                *count += more;
            }
            at /= FAN;
        }
    }
}
