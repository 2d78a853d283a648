//! Plugins in C, C++ and Rust, built from source and run through the binary.

mod checking;
mod faults;
mod loading;
mod replayed;
#[path = "../support/mod.rs"]
mod support;
mod workshop;
