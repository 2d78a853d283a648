//! What can be proven or computed exactly about the built-in policies. Internal to pagewarden.

mod expectation;
mod guarantee;
mod tail;

pub use expectation::{Expectation, Moments, Tosses};
pub use guarantee::{Guarantee, ProvenRatio, guarantee, harmonic, proven_ratio};
pub use tail::Chance;
