//! Replay, offline optima and trace statistics, for pagewarden.
//!
//! [`replay`] and [`optimum`] answer for one trace and one size. [`Counted`] adds a warm-up, and
//! [`LruCurve`] and [`Future`] answer for many sizes at once.

mod counted;
mod error;
mod fetching;
mod hidden;
mod lru_curve;
mod optimum;
mod phases;
pub mod profile;
mod recency;
mod replay;
pub mod steps;
mod trials;
mod working_set;

pub use counted::{Counted, Facts};
pub use error::AnalysisError;
pub use hidden::Reuse;
pub use lru_curve::LruCurve;
pub use optimum::{Bracket, Future, Optimum, Stage, names_the_optimum, optimum, optimum_recipe};
pub use phases::{Phase, Phases};
pub use replay::{Switch, Tally, replay};
pub use trials::Mean;
pub use working_set::WorkingSet;
