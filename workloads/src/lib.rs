//! Built-in workloads, trace generators and adversaries, for pagewarden.
//!
//! A [`Workload`] runs in any memory and knows nothing of the pager.

mod data;
mod error;
pub mod generate;
mod patterns;
mod popularity;
mod probe;
mod programs;
mod spec;
#[cfg(test)]
mod tests;
mod words;
mod workload;

pub use error::{WorkloadError, WrongAnswer};
pub use probe::Probe;
pub use workload::Workload;
