//! From page numbers to dense ids: the inner loop of reading any trace.
//!
//! Small numbers index a direct table; the rest go through a hash table with linear probing.
//! Both are rebuilt from the catalog when they grow, so an old and a new table never coexist.

use std::hash::{BuildHasher, RandomState};

use pagewarden_policy::{Catalog, Page};

use crate::hints::{prefer_huge_pages, prefetch};

/// Requests between a prefetch and the use of what it fetched.
const AHEAD: usize = 32;
/// The direct table starts at 8 MiB of address space, which costs only where it is touched.
const DIRECT_LEAST: usize = 1 << 21;
const SHORT: usize = 1 << 10;
/// Beyond that it may have this many entries for each page that it holds.
const DIRECT_SPARSENESS: usize = 4;

/// The low and high halves of a page's number, then its id plus 1; all zeros if free.
type Slot = [u32; 3];

pub(crate) struct Ids {
    /// The id plus 1 of each number below its length, or 0.
    direct: Vec<u32>,
    /// A power of two of slots, at most three quarters full.
    slots: Vec<Slot>,
    hashed: usize,
    /// Random, so that no file makes every number collide. Ids do not depend on it.
    salt: u64,
}

impl Ids {
    pub(crate) fn new() -> Self {
        Self {
            direct: Vec::new(),
            slots: Vec::new(),
            hashed: 0,
            salt: RandomState::new().hash_one(0),
        }
    }

    /// Appends each number's id to `requests`. New pages join the catalog as light.
    pub(crate) fn translate(
        &mut self,
        numbers: &[u64],
        catalog: &mut Catalog,
        requests: &mut Vec<Page>,
    ) {
        if (self.hashed + numbers.len()) * 4 > self.slots.len() * 3 {
            self.rebuild(catalog, numbers.len());
        }
        // Its length is a power of two, so this asks whether the direct table takes them all.
        if numbers.iter().fold(0, |bits, number| bits | number) < self.direct.len() as u64 {
            return translate_directly(&mut self.direct, numbers, catalog, requests);
        }
        let ahead = numbers.iter().take(AHEAD);
        ahead.for_each(|&number| self.prefetch(number));
        requests.extend(numbers.iter().enumerate().map(|(at, &number)| {
            if let Some(&later) = numbers.get(at + AHEAD) {
                self.prefetch(later);
            }
            settle(self.entry(number), number, catalog)
        }));
    }

    #[inline(always)]
    fn home(&self, number: u64) -> usize {
        let product = u128::from(number ^ self.salt) * 0x9e37_79b9_7f4a_7c15;
        let mixed = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93);
        (mixed >> 32) as usize & (self.slots.len() - 1)
    }

    #[inline(always)]
    fn prefetch(&self, number: u64) {
        if number < self.direct.len() as u64 {
            prefetch(&self.direct[number as usize]);
        } else {
            prefetch(&self.slots[self.home(number)]);
        }
    }

    /// Where the number's id is kept. If that holds 0 the caller must fill it in.
    #[inline(always)]
    fn entry(&mut self, number: u64) -> &mut u32 {
        if number < self.direct.len() as u64 {
            return &mut self.direct[number as usize];
        }
        let mut at = self.home(number);
        loop {
            let [low, high, id] = self.slots[at];
            if u64::from(low) | u64::from(high) << 32 == number {
                break;
            }
            if id == 0 {
                self.slots[at] = [number as u32, (number >> 32) as u32, 0];
                self.hashed += 1;
                break;
            }
            at = (at + 1) & (self.slots.len() - 1);
        }
        &mut self.slots[at][2]
    }

    /// Makes room for `more` pages.
    #[cold]
    fn rebuild(&mut self, catalog: &Catalog, more: usize) {
        let mut by_width = [0_usize; 65];
        for page in catalog.pages() {
            by_width[(u64::BITS - catalog.number(page).leading_zeros()) as usize] += 1;
        }
        // Clearing the full table would be most of the work for a short trace.
        let least = if catalog.len() + more < SHORT {
            SHORT
        } else {
            DIRECT_LEAST
        };
        let (mut direct, mut held, mut below) = (least, 0, 0);
        for (width, &count) in by_width.iter().enumerate().take(32) {
            below += count;
            if 1 << width <= least || count > 0 && 1 << width <= below * DIRECT_SPARSENESS {
                direct = direct.max(1 << width);
                held = below;
            }
        }
        let slots = ((catalog.len() - held + more) * 4 / 3 + 1).next_power_of_two();
        (self.direct, self.slots, self.hashed) = (Vec::new(), Vec::new(), 0);
        self.direct = vec![0; direct];
        self.slots = vec![[0; 3]; slots];
        prefer_huge_pages(&mut self.direct);
        prefer_huge_pages(&mut self.slots);
        // In order of id, so that the popular pages, which tend to come first, are found at once.
        for page in catalog.pages() {
            if page.index() + AHEAD < catalog.len() {
                self.prefetch(catalog.number(Page(page.0 + AHEAD as u32)));
            }
            *self.entry(catalog.number(page)) = page.0 + 1;
        }
    }
}

/// The page that `entry` holds, which is a new one if that is 0.
#[inline(always)]
fn settle(entry: &mut u32, number: u64, catalog: &mut Catalog) -> Page {
    if *entry == 0 {
        *entry = catalog.add(number, false).0 + 1;
    }
    Page(*entry - 1)
}

fn translate_directly(
    direct: &mut [u32],
    numbers: &[u64],
    catalog: &mut Catalog,
    requests: &mut Vec<Page>,
) {
    requests.extend(numbers.iter().enumerate().map(move |(at, &number)| {
        if let Some(&later) = numbers.get(at + AHEAD) {
            prefetch(&direct[later as usize]);
        }
        settle(&mut direct[number as usize], number, catalog)
    }));
}
