//! Prefetchers, which name the pages to load along with one that missed.

mod ahead;
mod leap;
mod reach;
mod readahead;
mod recipe;
mod spread;

pub use ahead::{Ahead, Spot};
pub use recipe::Prefetch;

/// The most pages that one miss loads, its own included.
const MOST_PAGES: u64 = 256;

/// Guesses which pages of one mapping will be requested next.
///
/// It knows a page by its position: its address over the page size, or in a trace without
/// mappings its number. The host drops each guess that cannot be loaded, so none is an error.
///
/// ```
/// use pagewarden_policy::{Prefetch, Prefetcher};
///
/// struct Next;
///
/// impl Prefetcher for Next {
///     fn missed(&mut self, position: u64, guesses: &mut Vec<u64>) {
///         guesses.extend(position.checked_add(1));
///     }
/// }
///
/// assert_eq!(Prefetch::new("next", || Next).to_string(), "next");
/// ```
pub trait Prefetcher: Send {
    /// A request missed, and is not a cold miss. Add the positions to load, the likeliest first.
    fn missed(&mut self, position: u64, guesses: &mut Vec<u64>);

    /// A prefetched page got its first request while it was resident. Since it was loaded, `age`
    /// further misses that were not cold have happened, in any mapping.
    fn used(&mut self, position: u64, age: u64) {
        let _ = (position, age);
    }
}
