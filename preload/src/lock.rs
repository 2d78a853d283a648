//! Locking and signal masks without libc.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use pagewarden_sys::syscall;

/// Sleeps while `word` holds `value`. It may return early.
pub fn wait(word: &AtomicU32, value: u32) {
    let operation = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel only reads the word.
    let _ = unsafe { syscall!(SYS_futex, word.as_ptr(), operation, value) };
}

/// Wakes one thread that waits on `word`.
pub fn wake(word: &AtomicU32) {
    let operation = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel uses only the word's address.
    let _ = unsafe { syscall!(SYS_futex, word.as_ptr(), operation, 1) };
}

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;

/// A mutex without a guard, because fork handlers take and release it in different calls.
pub struct Lock(AtomicU32);

impl Lock {
    pub const fn new() -> Self {
        Self(AtomicU32::new(FREE))
    }

    #[inline]
    pub fn acquire(&self) {
        if self
            .0
            .compare_exchange(FREE, HELD, Acquire, Relaxed)
            .is_err()
        {
            while self.0.swap(CONTENDED, Acquire) != FREE {
                wait(&self.0, CONTENDED);
            }
        }
    }

    #[inline]
    pub fn release(&self) {
        if self.0.swap(FREE, Release) == CONTENDED {
            wake(&self.0);
        }
    }
}

/// Replaces the calling thread's signal mask, and returns the old one.
pub fn swap_signal_mask(mask: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: the kernel's signal set is the 8 bytes that it is told of.
    let _ = unsafe {
        syscall!(
            SYS_rt_sigprocmask,
            libc::SIG_SETMASK,
            &raw const mask,
            &raw mut old,
            8
        )
    };
    old
}
