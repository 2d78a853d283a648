//! Unmodified programs under the pager.

mod attaching;
mod blame;
mod disturbed;
mod endings;
mod harness;
mod honesty;
mod jobs;
mod privilege;
mod real;
mod refusals;
mod runtimes;
mod sharing;
mod sizing;
mod small;
mod suites;
#[path = "../support/mod.rs"]
mod support;
mod swapping;
mod thrift;
mod tracers;
mod transparency;
mod trees;
