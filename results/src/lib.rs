//! The results of pagewarden: rows, remarks, provenance, merging and JSON.
//!
//! The `pagewarden` crate exports [`Results`] and the types in it, so their public methods are
//! promised to users. What only this workspace needs is a free function.

mod census;
pub mod fit;
mod json;
mod latency;
mod map;
mod merge;
mod parts;
mod provenance;
mod remark;
mod results;
mod saved;
mod secrets;
mod timeline;
mod totals;

pub use json::write_json;
pub use latency::{Latency, pooled_times};
pub use map::{MAX_BANDS, MAX_COLUMNS, MapBuilder, PageMap};
pub use merge::{Missing, merge, only_lacks_traces, sum_up};
pub use pagewarden_text::{Message, bytes, count, from_program_on, printable, program_of};
pub use parts::{Blame, ProgramShare, Site};
pub use provenance::{Provenance, command_line};
pub use remark::{Remark, RemarkKind};
pub use results::*;
pub use saved::Saved;
pub use secrets::without_secrets;
pub use timeline::{Timeline, timeline};
pub use totals::{Spread, Total};
