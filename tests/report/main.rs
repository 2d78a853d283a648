//! The table, the output files and `pagewarden report`.

mod files;
mod finding;
mod merging;
mod page;
mod papers;
mod saved;
#[path = "../support/mod.rs"]
mod support;
mod table;
