//! The contract between the pager and a store.

use pagewarden_page::PageBytes;

/// Why a store could not keep or return a page. The text names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(String);

impl StoreError {
    /// An error with this text, which must hold no secret.
    pub fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }

    /// A failure of the store called `name`.
    pub(crate) fn of(name: &str, cause: impl std::fmt::Display) -> Self {
        Self(format!("store `{name}`: {cause}"))
    }

    pub(crate) fn unwritten(name: &str, slot: u32) -> Self {
        Self::of(name, format_args!("slot {slot} was never written"))
    }
}

/// Keeps evicted pages in numbered slots.
///
/// The pager counts slots from 0 and uses freed ones again, so they can index an array. It
/// verifies every page that it reads back. A thread waits in a fault during each call, so a
/// call must return within a bounded time.
pub trait Store: Send {
    /// A name for reports and errors. It must hold no secret.
    fn name(&self) -> String;

    /// Keeps `page` in `slot`, in place of what was there. `Ok` means that the store has it.
    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError>;

    /// Fills `page` from a slot that was written. The slot keeps its contents.
    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError>;

    /// As [`Store::write`], for at most 256 distinct slots. After an error the pager treats every
    /// one of them as unwritten.
    fn write_many(&mut self, pages: &[(u32, &PageBytes)]) -> Result<(), StoreError> {
        pages
            .iter()
            .try_for_each(|(slot, page)| self.write(*slot, page))
    }

    /// As [`Store::read`], for at most 256 distinct slots. After an error the pager uses none of
    /// the pages.
    fn read_many(&mut self, pages: &mut [(u32, &mut PageBytes)]) -> Result<(), StoreError> {
        pages
            .iter_mut()
            .try_for_each(|(slot, page)| self.read(*slot, page))
    }

    /// Another handle on the same slots, whose calls may overlap with this one's on another
    /// thread. The pager asks when it starts, so a handle should connect only at its first call.
    ///
    /// The pager makes at most 16, and drops handles in any order. The pages go with the last.
    /// Two reads of a slot may overlap, but its write or discard overlaps with no other call on
    /// it. A read begins only after the slot's write has returned, on whichever handle.
    fn sibling(&self) -> Option<Box<dyn Store>> {
        None
    }

    /// Whether a call waits for a device or a network. The pager then writes in the background,
    /// and lets other threads go on during a read.
    fn is_slow(&self) -> bool {
        false
    }

    /// Lends the page in a slot that was written, if the store keeps it in memory as it is.
    /// That saves the pager a copy.
    fn peek(&self, _slot: u32) -> Option<&PageBytes> {
        None
    }

    /// The slot will not be read before it is written again.
    fn discard(&mut self, _slot: u32) {}

    /// Bytes given to the store over bytes that it needed, if it compresses. Any handle answers
    /// for all.
    fn compression_ratio(&self) -> Option<f64> {
        None
    }

    // Whether a signal handler may call it: it uses no thread-local, and no lock but the
    // allocator's. Code outside this crate cannot name `Seal`, and so cannot claim that.
    #[doc(hidden)]
    fn is_self_contained(&self, _seal: Seal) -> bool {
        false
    }
}

/// Keeps a method of [`Store`] to this crate's own stores.
pub struct Seal;

/// Whether a signal handler may call the store.
pub fn is_self_contained(store: &dyn Store) -> bool {
    store.is_self_contained(Seal)
}
