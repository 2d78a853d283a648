//! Results of pagewarden as a table, JSON, CSV, HTML or a histogram log.

mod json;
mod latency;
mod map;
mod provenance;
mod results;
mod secrets;

pub use json::write_json;
pub use latency::Latency;
pub use map::{MapBuilder, PageMap};
pub use provenance::{Provenance, command_line};
pub use results::*;
