//! Results of pagewarden as a table, JSON, CSV, HTML or a histogram log.

mod columns;
mod coverage;
mod csv;
mod figures;
mod finding;
mod format;
mod hlog;
#[cfg(feature = "html")]
mod html;
mod prefetch;
mod sizing;
mod study;
mod summary;
mod terminal;
mod text;

pub use columns::{Align, columns};
pub use csv::cell as csv_cell;
pub use format::{ReportFormat, write_report};
pub use hlog::has_histograms;
#[cfg(feature = "html")]
pub use html::each_chart;
pub use terminal::{Detail, alerts, table};
