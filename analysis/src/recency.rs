//! Each page's depth in the LRU stack, without keeping the stack.
//!
//! A request is *superseded* once its page is requested again. The pages above one that was last
//! requested at time t are the requests after t that are not superseded.

use pagewarden_policy::Page;

const FAN: usize = 16;
const UNSEEN: u32 = u32::MAX;

/// Row i has a 1 for each child before i, so that an update is one vector addition.
static BEFORE: [[u32; FAN]; FAN] = {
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
    pub fn depth(&self, page: Page) -> Option<u32> {
        let latest = self.latest[page.index()];
        (latest != UNSEEN).then(|| self.now - latest - self.superseded_after(latest))
    }

    /// Serves requests, and gives the depth of each one's page just before it, or `unseen`.
    pub fn serve(&mut self, requests: &[Page], unseen: u32, depths: &mut Vec<u32>) {
        // In a loop of their own, these scattered reads overlap.
        let times = requests.iter().zip(self.now..);
        depths.clear();
        depths.extend(
            times.map(|(page, now)| std::mem::replace(&mut self.latest[page.index()], now)),
        );
        for depth in depths {
            *depth = match *depth {
                UNSEEN => unseen,
                latest => {
                    let above = self.now - latest - self.superseded_after(latest);
                    self.supersede(latest);
                    above
                }
            };
            self.now += 1;
        }
    }

    #[inline]
    fn superseded_after(&self, time: u32) -> u32 {
        let mut at = time as usize / 64;
        let mut count = (self.superseded[at] >> (time % 64)).count_ones();
        for level in &self.later {
            count += level[at / FAN][at % FAN];
            at /= FAN;
        }
        count
    }

    #[inline]
    fn supersede(&mut self, time: u32) {
        let mut at = time as usize / 64;
        self.superseded[at] |= 1 << (time % 64);
        for level in &mut self.later {
            // A plain loop becomes vector additions; `array::from_fn` is not always inlined.
            let (counts, more) = (&mut level[at / FAN], &BEFORE[at % FAN]);
            for child in 0..FAN {
                counts[child] += more[child];
            }
            at /= FAN;
        }
    }
}
