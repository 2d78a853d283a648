//! The system calls and shared memory under the pager of pagewarden.
//!
//! This code also runs inside paged programs, on a thread that libc does not know of. So it
//! never allocates and never touches `errno` or any other thread-local.
#![no_std]
#![allow(unsafe_code)]

pub mod arch;
pub mod attach;
pub mod bays;
pub mod capability;
pub mod lottery;
pub mod mover;
pub mod probe;
mod syscall;
pub mod uffd;
pub mod wire;

pub use syscall::{Errno, PASS, now_ns, raw_syscall, sleep_ms};

/// Where this crate's source is, for the build script that makes the agent's image.
pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");
