//! Page traces and their file formats, for pagewarden.
//!
//! [`read`] turns a file of any known format into a [`Trace`], and [`write`] does the reverse.
//! The pager streams its captures through [`pwt::Writer`]. Every output goes to an [`Output`].

mod builder;
mod capture;
mod circumstances;
mod compression;
mod detect;
mod error;
mod format;
mod formats;
mod hints;
mod ids;
mod labels;
mod layout;
mod number;
#[cfg(feature = "output")]
mod output;
mod parse;
pub mod pwt;
mod read;
mod source;
mod strangers;
mod textual;
mod trace;
mod window;
mod write;

pub use builder::{Builder, MAX_HEAVY_COST, MAX_PAGES, MAX_REQUESTS};
pub use capture::{Capture, Change, Fault, Header, Summary, Window};
pub use circumstances::{Circumstances, CloseSample, Free};
pub use compression::Compression;
pub use error::ReadError;
pub use format::Format;
pub use labels::Finder;
pub use layout::{Layout, Placing};
#[cfg(feature = "output")]
pub use output::{Output, save};
pub use pagewarden_text::printable;
pub use read::{Extents, Options, Progress, Reading, read, read_from, read_stream, read_until};
pub use trace::{Bits, Trace};
pub use write::write;
