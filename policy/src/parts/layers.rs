//! OnlineMin's layers, with every query and update in logarithmic time.
//!
//! Pages lie in an array in order of arrival, and a layer is a run of it, so a merge only clears
//! a flag. A segment tree sums the array up. Let the *balance* of a prefix be its resident pages
//! less the layers that start in it. It never exceeds 0, and it reaches 0 inside layer j just
//! when layers 1 to j hold j resident pages, all of them in that prefix.

use crate::{Page, PerPage};

/// Slots to a leaf of the tree, which keeps the tree smaller than the array.
const BLOCK: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Vacant,
    Evicted,
    Resident,
}

#[derive(Clone, Copy)]
struct Slot {
    page: Page,
    priority: u32,
    state: State,
    starts_layer: bool,
}

/// What the tree knows of a run of slots.
#[derive(Clone, Copy)]
struct Sum {
    layers: u32,
    balance: i32,
    /// The highest balance of any prefix of the run, and how many prefixes reach it.
    peak: i32,
    peaks: u32,
    /// The lowest priority of a resident page in the high half, and its slot in the low half.
    lowest: u64,
}

impl Sum {
    const EMPTY: Self = Self {
        layers: 0,
        balance: 0,
        peak: i32::MIN / 2,
        peaks: 0,
        lowest: u64::MAX,
    };

    #[inline]
    fn of(slot: Slot, at: usize) -> Self {
        let resident = slot.state == State::Resident;
        let balance = i32::from(resident) - i32::from(slot.starts_layer);
        let key = u64::from(slot.priority) << 32 | at as u64;
        Self {
            layers: slot.starts_layer.into(),
            balance,
            peak: balance,
            peaks: 1,
            lowest: if resident { key } else { u64::MAX },
        }
    }

    #[inline]
    fn then(self, next: Self) -> Self {
        let later = self.balance + next.peak;
        let peak = self.peak.max(later);
        Self {
            layers: self.layers + next.layers,
            balance: self.balance + next.balance,
            peak,
            peaks: self.peaks * u32::from(self.peak == peak)
                + next.peaks * u32::from(later == peak),
            lowest: self.lowest.min(next.lowest),
        }
    }

    /// How many prefixes have a balance of 0.
    fn full_prefixes(self) -> u32 {
        if self.peak == 0 { self.peaks } else { 0 }
    }
}

#[derive(Default)]
pub struct Layers {
    slots: Vec<Slot>,
    /// The length at which the vacant slots are squeezed out.
    limit: usize,
    /// The slot that starts the oldest layer.
    oldest: usize,
    /// Node n has the children 2n and 2n + 1, and the leaves are the second half.
    tree: Vec<Sum>,
    /// One more than the page's slot; 0 for a page in no layer.
    place: PerPage<u32>,
    pages: usize,
}

impl Layers {
    /// The size of the support: the pages of all layers.
    pub fn pages(&self) -> usize {
        self.pages
    }

    pub fn contains(&self, page: Page) -> bool {
        self.place[page] != 0
    }

    /// A page of the oldest layer.
    pub fn oldest(&self) -> Page {
        self.slots[self.oldest].page
    }

    /// The pages added last, newest first. None of the last `count` may have been removed.
    pub fn newest(&self, count: usize) -> impl Iterator<Item = Page> {
        self.slots.iter().rev().take(count).map(|slot| slot.page)
    }

    /// Whether a page of the support is one of [`newest`](Self::newest).
    pub fn is_among_newest(&self, page: Page, count: usize) -> bool {
        self.slot(page) + count >= self.slots.len()
    }

    /// Evicts the resident page of lowest priority. It stays in its layer.
    pub fn evict_lowest(&mut self) -> Page {
        self.evict(self.tree[1])
    }

    /// Finds the least j, from the layer of `page` up, such that layers 1 to j hold j resident
    /// pages, and evicts the one of lowest priority among those.
    pub fn evict_lowest_for(&mut self, page: Page) -> Page {
        let earlier = self.prefix(self.slot(page)).full_prefixes();
        let (_, sum) = self.shortest_prefix(|sum| sum.full_prefixes() > earlier);
        self.evict(sum)
    }

    /// Merges the layer of `page` into the one before. The oldest layer is forgotten instead.
    pub fn merge_down(&mut self, page: Page) {
        let mut start = self.slot(page);
        if !self.slots[start].starts_layer {
            let layer = self.prefix(start).layers;
            (start, _) = self.shortest_prefix(|sum| sum.layers >= layer);
        }
        self.slots[start].starts_layer = false;
        self.refresh(start);
        if start == self.oldest {
            while let Some(&slot) = self
                .slots
                .get(self.oldest)
                .filter(|slot| !slot.starts_layer)
            {
                if slot.state != State::Vacant {
                    self.remove(slot.page);
                }
                self.oldest += 1;
            }
        }
    }

    /// Adds the newest layer, of one resident page. If the page was in the support, its layer
    /// must have been merged down.
    pub fn append(&mut self, page: Page, priority: u32) {
        if self.contains(page) {
            self.remove(page);
        }
        if self.slots.len() == self.limit {
            self.rebuild();
        }
        self.slots.push(Slot {
            page,
            priority,
            state: State::Resident,
            starts_layer: true,
        });
        self.place[page] = self.slots.len() as u32;
        self.pages += 1;
        self.refresh(self.slots.len() - 1);
    }

    fn slot(&self, page: Page) -> usize {
        self.place[page] as usize - 1
    }

    fn evict(&mut self, among: Sum) -> Page {
        let at = among.lowest as u32 as usize;
        self.slots[at].state = State::Evicted;
        self.refresh(at);
        self.slots[at].page
    }

    fn remove(&mut self, page: Page) {
        let at = self.slot(page);
        // The tree does not tell an evicted page from a vacant slot.
        if std::mem::replace(&mut self.slots[at].state, State::Vacant) == State::Resident {
            self.refresh(at);
        }
        self.place[page] = 0;
        self.pages -= 1;
    }

    fn leaves(&self) -> usize {
        self.tree.len() / 2
    }

    /// The sum of a block's slots before `end`.
    fn block(&self, block: usize, end: usize) -> Sum {
        let slots = block * BLOCK..end.min((block + 1) * BLOCK);
        slots.fold(Sum::EMPTY, |sum, at| sum.then(Sum::of(self.slots[at], at)))
    }

    fn refresh(&mut self, at: usize) {
        let mut node = self.leaves() + at / BLOCK;
        self.tree[node] = self.block(at / BLOCK, self.slots.len());
        while node > 1 {
            node /= 2;
            self.tree[node] = self.tree[2 * node].then(self.tree[2 * node + 1]);
        }
    }

    /// The sum of the slots before `end`, which is a slot in use.
    fn prefix(&self, end: usize) -> Sum {
        let mut sum = self.block(end / BLOCK, end);
        let mut node = self.leaves() + end / BLOCK;
        while node > 1 {
            if node % 2 == 1 {
                sum = self.tree[node - 1].then(sum);
            }
            node /= 2;
        }
        sum
    }

    /// The last slot and the sum of the shortest prefix that is `enough`, as all longer ones are.
    fn shortest_prefix(&self, enough: impl Fn(Sum) -> bool) -> (usize, Sum) {
        let (mut node, mut sum) = (1, Sum::EMPTY);
        while node < self.leaves() {
            node *= 2;
            let longer = sum.then(self.tree[node]);
            if !enough(longer) {
                (node, sum) = (node + 1, longer);
            }
        }
        let mut at = (node - self.leaves()) * BLOCK;
        loop {
            sum = sum.then(Sum::of(self.slots[at], at));
            if enough(sum) {
                return (at, sum);
            }
            at += 1;
        }
    }

    /// Leaves room for half as many pages again, which pays for the next rebuild.
    #[cold]
    fn rebuild(&mut self) {
        self.slots.retain(|slot| slot.state != State::Vacant);
        for (at, slot) in self.slots.iter().enumerate() {
            self.place[slot.page] = at as u32 + 1;
        }
        self.oldest = 0;
        self.limit = self.pages + self.pages / 2 + 2 * BLOCK;
        self.slots.reserve_exact(self.limit - self.pages);
        let leaves = self.limit.div_ceil(BLOCK).next_power_of_two();
        self.tree.resize(2 * leaves, Sum::EMPTY);
        for block in 0..leaves {
            self.tree[leaves + block] = self.block(block, self.pages);
        }
        for node in (1..leaves).rev() {
            self.tree[node] = self.tree[2 * node].then(self.tree[2 * node + 1]);
        }
    }
}
