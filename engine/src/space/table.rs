//! Where the bytes of each page are, by address.

use std::cell::Cell;
use std::ops::Range;

use foldhash::HashMap;
use pagewarden_page::PAGE_SIZE;
use pagewarden_policy::Page;
use rangemap::RangeSet;

use crate::frames::Frame;
use crate::vault::Slot;

/// Neighbours share one leaf. A larger number would waste more on sparse memory.
const LEAF: usize = 16;
const LEAF_BYTES: usize = LEAF * PAGE_SIZE;

/// Where a page's current bytes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Place {
    /// In its slot; with no slot, it is all zeros.
    #[default]
    Stored,
    /// At its address.
    Mapped,
    /// At its address for good, and not counted in k.
    Kept,
    /// In one of the pager's frames.
    Held,
}

#[derive(Clone, Copy, Default)]
pub struct Entry {
    /// One more than the page's id; 0 before its first request.
    id: u32,
    /// What was last written back, which is stale if the page has changed since.
    pub slot: Option<Slot>,
    place: Place,
    /// Whether a store is working on it.
    pub has_job: bool,
    /// Whether it has been requested since it came to be at this address.
    pub is_placed: bool,
    /// Whether it has been requested since it was last freed.
    pub is_in_use: bool,
    /// Whether it is in memory since a fork, and has not been requested.
    pub is_ballast: bool,
}

impl Entry {
    pub fn page(self) -> Option<Page> {
        self.id.checked_sub(1).map(Page)
    }

    pub fn set_page(&mut self, page: Option<Page>) {
        self.id = page.map_or(0, |page| page.0 + 1);
    }

    pub fn place(self) -> Place {
        self.place
    }

    pub fn is_mapped(self) -> bool {
        matches!(self.place, Place::Mapped | Place::Kept)
    }

    pub fn is_away(self) -> bool {
        self.place == Place::Held || self.place == Place::Stored && self.slot.is_some()
    }

    fn is_blank(self) -> bool {
        self.id == 0 && self.slot.is_none() && self.place == Place::Stored
    }
}

/// A clone shares its frames with the original.
#[derive(Clone, Default)]
pub struct Table {
    leaves: Vec<[Entry; LEAF]>,
    /// Each leaf's index, by its number in the address space.
    indexes: HashMap<usize, usize>,
    /// The last two that were looked up. A miss goes to and fro between its page and its victim.
    recent: Cell<[Option<(usize, usize)>; 2]>,
    frames: HashMap<usize, Frame>,
    mapped: usize,
    /// Where the program has let the kernel drop pages at a time that we cannot know.
    pub droppable: RangeSet<usize>,
    /// Whether pages may be mapped that the table does not know of, as after `MADV_FREE`.
    pub may_have_strays: bool,
}

impl Table {
    #[inline]
    fn find(&self, address: usize) -> Option<usize> {
        let (number, recent) = (address / LEAF_BYTES, self.recent.get());
        if let Some(&(_, index)) = recent.iter().flatten().find(|it| it.0 == number) {
            return Some(index);
        }
        let index = *self.indexes.get(&number)?;
        self.recent.set([Some((number, index)), recent[0]]);
        Some(index)
    }

    #[inline]
    pub fn get(&self, address: usize) -> Entry {
        let leaf = self.find(address).map(|index| &self.leaves[index]);
        leaf.map_or_else(Entry::default, |leaf| leaf[address / PAGE_SIZE % LEAF])
    }

    #[inline]
    pub fn entry(&mut self, address: usize) -> &mut Entry {
        let index = self.find(address).unwrap_or_else(|| self.grow(address));
        &mut self.leaves[index][address / PAGE_SIZE % LEAF]
    }

    #[cold]
    fn grow(&mut self, address: usize) -> usize {
        self.indexes.insert(address / LEAF_BYTES, self.leaves.len());
        self.leaves.push(Default::default());
        self.leaves.len() - 1
    }

    /// Notes where a page is, and returns its frame if it was held.
    #[inline]
    pub fn place(&mut self, address: usize, place: Place) -> Option<Frame> {
        let entry = self.entry(address);
        let old = *entry;
        entry.place = place;
        let now_mapped = entry.is_mapped();
        self.mapped = self.mapped + usize::from(now_mapped) - usize::from(old.is_mapped());
        if old.place == Place::Held {
            self.frames.remove(&address)
        } else {
            None
        }
    }

    pub fn hold(&mut self, address: usize, frame: Frame) {
        self.place(address, Place::Held);
        self.frames.insert(address, frame);
    }

    /// The frame of a page that is held.
    #[inline]
    pub fn frame(&self, address: usize) -> &Frame {
        &self.frames[&address]
    }

    /// Moves a page's entry to an address whose own page has been forgotten, and gives that page.
    pub fn relocate(&mut self, from: usize, to: usize) -> Option<Page> {
        if let Some(frame) = self.frames.remove(&from) {
            self.frames.insert(to, frame);
        }
        let entry = Entry {
            is_placed: false,
            ..std::mem::take(self.entry(from))
        };
        std::mem::replace(self.entry(to), entry).page()
    }

    /// How many pages are at their addresses.
    pub fn mapped(&self) -> usize {
        self.mapped
    }

    /// Whether any page of a short range is at its address.
    pub fn has_mapped(&self, range: Range<usize>) -> bool {
        (range.start / LEAF_BYTES..range.end.div_ceil(LEAF_BYTES)).any(|number| {
            let leaf = self.indexes.get(&number).map(|&it| &self.leaves[it]);
            let addresses = (number * LEAF_BYTES..).step_by(PAGE_SIZE);
            (leaf.into_iter().flatten().zip(addresses))
                .any(|(entry, address)| entry.is_mapped() && range.contains(&address))
        })
    }

    pub fn held(&self) -> usize {
        self.frames.len()
    }

    /// The known pages of a range, in order. The time does not grow with a huge empty range.
    pub fn within(&self, range: Range<usize>) -> Vec<usize> {
        let wanted = range.start / LEAF_BYTES..range.end.div_ceil(LEAF_BYTES);
        let mut leaves: Vec<usize> = if wanted.len() < self.leaves.len() {
            wanted
                .filter(|leaf| self.indexes.contains_key(leaf))
                .collect()
        } else {
            self.indexes
                .keys()
                .copied()
                .filter(|leaf| wanted.contains(leaf))
                .collect()
        };
        leaves.sort_unstable();
        let pages = leaves
            .into_iter()
            .flat_map(|leaf| (0..LEAF).map(move |at| leaf * LEAF_BYTES + at * PAGE_SIZE));
        pages
            .filter(|address| range.contains(address) && !self.get(*address).is_blank())
            .collect()
    }

    pub fn entries(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.leaves.iter_mut().flatten()
    }
}
