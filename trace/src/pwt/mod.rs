//! `.pwt`, the pager's own trace format. `docs/pwt.md` specifies it.
//!
//! A file is a header and a list of [`Entry`]. The frequent entries are each an [`Event`], which
//! is `Copy`. [`Writer`] and [`Reader`] stream them all, and [`read`] makes a
//! [`Trace`](crate::Trace) of the requests.

mod block;
mod coder;
mod decoder;
mod entry;
mod event;
mod fields;
mod load;
mod pages;
mod reader;
mod rules;
mod sample;
mod save;
mod varint;
mod writer;

use serde::{Deserialize, Serialize};

use crate::Summary;

pub(crate) use block::MAGIC;
pub use entry::{
    Beginning, Ending, Entry, Figures, Frame, Mapping, MappingKind, Outcome, Prefetcher, Sample,
    SharedName, Space, Stack, figure,
};
pub use event::{Event, Origin, Place};
pub(crate) use load::{Kept, load};
pub use load::{MOST_ONE_IN, read};
pub use reader::{Location, Reader};
pub(crate) use save::write_trace;
pub use writer::Writer;

/// The versions of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Version {
    One = 1,
    Two = 2,
}

/// The first block of a trace that no live run made.
#[derive(Serialize, Deserialize)]
struct Info {
    heavy_cost: u64,
    writes: bool,
    hexadecimal: bool,
    units: Vec<String>,
    /// Since version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    timed: Option<bool>,
}

/// The last block.
#[derive(Serialize, Deserialize)]
struct End {
    requests: u64,
    summary: Option<Summary>,
}
