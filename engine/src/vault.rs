//! Which slots of the stores are in use, by how many pages, and what each should hold.
//!
//! A victim is clean if its bytes equal the stored copy's. Finding that out here costs under a
//! microsecond, where write-protecting clean pages would cost a second fault for each page that
//! is read and then written.

use std::num::NonZeroU32;
use std::sync::{Mutex, MutexGuard, PoisonError};

use pagewarden_page::PageBytes;

use crate::Error;
use crate::print::{Key, Print, Secret};

/// A page's place in a store: the top bit names the store, the rest is the index plus one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(NonZeroU32);

const HEAVY_BIT: u32 = 1 << 31;

impl Slot {
    fn new(store: usize, index: u32) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index) | if store == 0 { 0 } else { HEAVY_BIT })
    }

    /// 0 for the light store, 1 for the heavy one.
    pub fn store(self) -> usize {
        usize::from(self.0.get() & HEAVY_BIT != 0)
    }

    pub fn index(self) -> u32 {
        (self.0.get() & !HEAVY_BIT) - 1
    }

    fn at(self) -> usize {
        self.index() as usize
    }
}

/// How a page compares with what a slot holds.
pub(crate) enum Likeness {
    Equal,
    /// With the page's own print.
    Different(Print),
    /// The store lends its pages, so they are compared byte for byte.
    AskTheStore,
}

fn grown<T: Clone + Default>(values: &mut Vec<T>, at: usize) -> &mut T {
    if values.len() <= at {
        values.resize(at + 1, T::default());
    }
    &mut values[at]
}

/// The slots of one store.
#[derive(Default)]
struct Slots {
    checksums: Vec<u32>,
    /// Empty for a store that lends its pages.
    prints: Vec<Print>,
    /// How many more pages than one use each slot; empty until a fork.
    sharers: Vec<u32>,
    free: Vec<u32>,
}

/// The slots of the stores of a region, or of all the processes of a program.
///
/// Its lock is never held while a store is called or a page is hashed.
pub struct Vault {
    stores: Mutex<[Slots; 2]>,
    has_heavy_store: bool,
    key: Key,
}

impl Vault {
    /// A vault in which no slot is in use.
    pub fn new(has_heavy_store: bool, secret: &Secret) -> Self {
        Self {
            stores: Mutex::default(),
            has_heavy_store,
            key: Key::new(secret),
        }
    }

    fn stores(&self) -> MutexGuard<'_, [Slots; 2]> {
        self.stores.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn store_for(&self, is_heavy: bool) -> usize {
        usize::from(is_heavy && self.has_heavy_store)
    }

    pub(crate) fn allocate(&self, store: usize) -> Result<Slot, Error> {
        let slots = &mut self.stores()[store];
        let index = slots.free.pop().unwrap_or(slots.checksums.len() as u32);
        if index == HEAVY_BIT - 1 {
            return Err(Error::Full(store));
        }
        grown(&mut slots.checksums, index as usize);
        Ok(Slot::new(store, index))
    }

    pub(crate) fn compare(&self, slot: Slot, bytes: &PageBytes) -> Likeness {
        let stored = self.stores()[slot.store()].prints.get(slot.at()).copied();
        match stored.map(|stored| (stored, self.key.print(bytes))) {
            None => Likeness::AskTheStore,
            Some((stored, own)) if stored == own => Likeness::Equal,
            Some((_, own)) => Likeness::Different(own),
        }
    }

    /// The slot now holds `bytes`, whose `print` may be known already.
    pub(crate) fn note_write(
        &self,
        slot: Slot,
        bytes: &PageBytes,
        print: Option<Print>,
        is_lent: bool,
    ) {
        let print = print.or_else(|| (!is_lent).then(|| self.key.print(bytes)));
        let checksum = crc32fast::hash(bytes);
        let slots = &mut self.stores()[slot.store()];
        slots.checksums[slot.at()] = checksum;
        // The print of the slot's earlier bytes must not stay.
        if print.is_some() || slot.at() < slots.prints.len() {
            *grown(&mut slots.prints, slot.at()) = print.unwrap_or_default();
        }
    }

    pub(crate) fn verifies(&self, slot: Slot, bytes: &PageBytes) -> bool {
        crc32fast::hash(bytes) == self.stores()[slot.store()].checksums[slot.at()]
    }

    /// Each of these slots has one more page.
    pub(crate) fn share(&self, slots: impl Iterator<Item = Slot>) {
        let mut stores = self.stores();
        slots.for_each(|slot| *grown(&mut stores[slot.store()].sharers, slot.at()) += 1);
    }

    pub(crate) fn is_shared(&self, slot: Slot) -> bool {
        self.stores()[slot.store()].sharers.get(slot.at()) > Some(&0)
    }

    /// The slot has one page less. Says whether that was its last.
    pub(crate) fn release(&self, slot: Slot) -> bool {
        match self.stores()[slot.store()].sharers.get_mut(slot.at()) {
            Some(others @ 1..) => {
                *others -= 1;
                false
            }
            _ => true,
        }
    }

    /// The slot may be used again.
    pub(crate) fn free(&self, slot: Slot) {
        self.stores()[slot.store()].free.push(slot.index());
    }
}
