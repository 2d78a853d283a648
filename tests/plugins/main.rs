//! Plugins in C, C++ and Rust, built from source and run through the binary.

mod checking;
mod faults;
#[path = "../support/live.rs"]
mod live;
mod loading;
mod paging;
mod replayed;
mod requests;
#[path = "../support/mod.rs"]
mod support;
mod workshop;
