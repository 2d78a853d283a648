//! The library's `Region`, with real faults.

mod disturbed;
mod filling;
mod harness;
mod paging;
#[path = "../support/mod.rs"]
mod support;
mod user_code;
