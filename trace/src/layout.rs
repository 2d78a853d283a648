//! Which of a trace's pages are neighbours.

use pagewarden_policy::{Page, Spot};
use pagewarden_text::{Message, message};

use crate::Trace;

/// Where a page is from some point of a trace on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placing {
    /// How many requests come before it.
    pub at: u32,
    /// How many of the trace's frees come before it.
    pub frees: u32,
    /// The page.
    pub page: Page,
    /// Its place.
    pub spot: Spot,
}

/// What tells where a trace's pages are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Layout {
    /// Their numbers, in one mapping.
    #[default]
    Numbered,
    /// These placings, in order.
    Placed(Vec<Placing>),
    /// Nothing: it is a capture that numbers its pages in order of first request, or may do so.
    Unknown,
}

impl Trace {
    /// Refuses a trace that does not tell which pages are neighbours.
    #[doc(hidden)]
    pub fn require_neighbours(&self) -> Result<(), Message> {
        let (lack, remedy) = if self.scale() > 1 {
            ("it is a sample of the pages", "`record` all of them")
        } else if self.has_names() {
            ("its pages have names", "give them numbers")
        } else if self.circumstances.layout == Layout::Unknown {
            (
                "this capture numbers its pages in order of first request",
                "capture it again with `record` or `run`, which save the addresses",
            )
        } else {
            return Ok(());
        };
        Err(message!(
            "{prefetch} must know which pages are neighbours, and ",
            format!("{lack}\n  {remedy}")
        ))
    }
}
