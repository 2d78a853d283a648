//! The code that pagewarden runs inside a paged program.
//!
//! The supervisor writes it into each new address space, and borrows a stopped thread of the
//! program to run an [`errand`]. One errand starts the agent, the thread that moves pages. In a
//! process that was running already, the agent is that of `attached`.
//!
//! No loader or C library helps this code, and it is mapped read-only. So it has no static that
//! changes, no thread-local and no heap.
#![no_std]
#![allow(unsafe_code)]

mod attached;
mod serve;
mod start;

use pagewarden_sys::arch::Lifeline;
use pagewarden_sys::attach::AttachedAnnex;
use pagewarden_sys::capability::{self, Holding};
use pagewarden_sys::wire::{Annex, errand};
use pagewarden_sys::{Errno, raw_syscall};

/// Where this crate's source is, for the build script that makes the image.
pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

/// Runs one of [`errand`](mod@errand), and answers as a system call does.
///
/// # Safety
/// The arguments must be those that the kind of errand asks for, and every signal blocked.
pub unsafe extern "C" fn errand(kind: usize, a: usize, b: usize, c: usize, d: usize) -> usize {
    // SAFETY: the same contract.
    Errno::encode(unsafe {
        match kind {
            errand::OPEN_SOCKET => start::open_socket(),
            errand::START_AGENT => start::start_agent(Annex(a), [b as i32, c as i32], d != 0),
            errand::START_CALLER => start::start_caller(Annex(a), b, c != 0),
            errand::BE_ATTACHED => attached::main(AttachedAnnex(a), Lifeline(b)),
            errand::SYSCALL => raw_syscall(a as i64, [b, c, d]),
            errand::HOLD_CAPABILITY => capability::hold(Holding(a)).map(|()| 0),
            _ => Err(Errno(libc::ENOSYS)),
        }
    })
}

/// Makes the crate that holds it into the image.
#[macro_export]
macro_rules! image {
    () => {
        $crate::bare_image!($crate::errand);
    };
}

#[doc(hidden)]
pub use pagewarden_sys::bare_image;
