//! Results of pagewarden as a table, JSON, CSV, HTML or a histogram log.

mod csv;
mod finding;
mod format;
mod hlog;
mod html;
mod json;
mod latency;
mod map;
mod merge;
mod provenance;
mod results;
mod saved;
mod secrets;
mod study;
mod summary;
mod terminal;
mod text;

pub use format::Format;
pub use json::write_json;
pub use latency::Latency;
pub use map::{MapBuilder, PageMap};
pub use merge::{MergeError, Missing, merge};
pub use provenance::{Provenance, command_line};
pub use results::*;
pub use saved::{ReadError, Saved};
pub use text::count;
