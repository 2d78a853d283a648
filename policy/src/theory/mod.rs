//! What can be proven or computed exactly about the built-in policies. Internal to pagewarden.

mod guarantee;

pub use guarantee::{Guarantee, ProvenRatio, guarantee, harmonic, proven_ratio};
