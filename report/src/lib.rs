//! Results of pagewarden as a table, JSON, CSV, HTML or a histogram log.

mod results;

pub use results::*;
