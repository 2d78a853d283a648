//! The pages of an attached process's sample. A page's index is that of its bay.

use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::attach::BAYS;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Place {
    /// The entry is not in use, and its bay is empty.
    Vacant = 0,
    Mapped,
    /// In its bay.
    Held,
    /// It could not be moved, and is tried again later.
    Stuck,
    /// It stays mapped for good.
    Kept,
    /// The entry is not in use, and its bay has yet to be emptied.
    Littered,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Entry {
    pub address: usize,
    pub page: u64,
    pub rank: u32,
    /// One more than the index of the next entry in its bucket, or 0.
    next: u32,
    pub place: Place,
    is_queued: bool,
    /// Whether the child of the fork at hand has zeros here.
    pub is_wiped: bool,
}

impl Entry {
    pub fn is_in_use(&self) -> bool {
        !matches!(self.place, Place::Vacant | Place::Littered)
    }
}

/// All zeros is an empty one.
#[repr(C)]
pub struct Table {
    pub entries: [Entry; BAYS],
    /// No entry from here on has ever been used.
    pub end: usize,
    pub in_use: usize,
    buckets: [u32; BAYS],
    /// The entries that were mapped last, in a ring.
    queue: [u32; BAYS],
    front: usize,
    queued: usize,
    pages: u64,
}

fn bucket(address: usize) -> usize {
    ((address / PAGE_SIZE).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) % BAYS
}

impl Table {
    pub fn find(&self, address: usize) -> Option<usize> {
        let mut at = self.buckets[bucket(address)].checked_sub(1)? as usize;
        while self.entries[at].address != address {
            at = self.entries[at].next.checked_sub(1)? as usize;
        }
        Some(at)
    }

    fn link(&mut self, at: usize, address: usize) {
        let next = core::mem::replace(&mut self.buckets[bucket(address)], at as u32 + 1);
        (self.entries[at].address, self.entries[at].next) = (address, next);
    }

    fn unlink(&mut self, at: usize) {
        let Entry { address, next, .. } = self.entries[at];
        let mut before = self.buckets[bucket(address)] as usize - 1;
        if before == at {
            return self.buckets[bucket(address)] = next;
        }
        while self.entries[before].next as usize - 1 != at {
            before = self.entries[before].next as usize - 1;
        }
        self.entries[before].next = next;
    }

    /// A new entry for a page that is mapped, if there is room.
    pub fn add(&mut self, address: usize, rank: u64) -> Option<usize> {
        let from = if self.in_use == self.end { self.end } else { 0 };
        let at = (from..BAYS).find(|&at| self.entries[at].place == Place::Vacant)?;
        self.link(at, address);
        (self.entries[at].page, self.entries[at].rank) = (self.pages, rank as u32);
        (self.pages, self.in_use, self.end) =
            (self.pages + 1, self.in_use + 1, self.end.max(at + 1));
        self.note_mapped(at);
        Some(at)
    }

    /// Gives up an entry, and any page in its bay.
    pub fn remove(&mut self, at: usize) {
        self.unlink(at);
        self.in_use -= 1;
        let entry = &mut self.entries[at];
        entry.place = if entry.place == Place::Held {
            Place::Littered
        } else {
            Place::Vacant
        };
    }

    pub fn relocate(&mut self, at: usize, address: usize) {
        self.unlink(at);
        self.link(at, address);
    }

    /// The page is mapped, and joins the window.
    pub fn note_mapped(&mut self, at: usize) {
        self.entries[at].place = Place::Mapped;
        if !core::mem::replace(&mut self.entries[at].is_queued, true) {
            self.queue[(self.front + self.queued) % BAYS] = at as u32;
            self.queued += 1;
        }
    }

    /// The next mapped page that has left a window of this size. It stays the next until its place
    /// changes.
    pub fn next_to_leave(&mut self, window: usize) -> Option<usize> {
        while self.queued > window {
            let at = self.queue[self.front] as usize;
            if self.entries[at].place == Place::Mapped {
                return Some(at);
            }
            self.entries[at].is_queued = false;
            (self.front, self.queued) = ((self.front + 1) % BAYS, self.queued - 1);
        }
        None
    }
}
