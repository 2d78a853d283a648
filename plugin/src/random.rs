//! A stream of the C library's `rand()` for each instance.
//!
//! There is one such stream in a process, so instances on several threads would take each
//! other's numbers and no result would repeat.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_uint};
use std::sync::{Mutex, MutexGuard, PoisonError};

unsafe extern "C" {
    fn initstate(seed: c_uint, state: *mut c_char, size: usize) -> *mut c_char;
    fn setstate(state: *mut c_char) -> *mut c_char;
}

static TURN: Mutex<()> = Mutex::new(());

/// The size of the C library's own state, so seed 1 gives what an unseeded `rand()` gives.
pub(crate) struct RandStream(Box<[u32; 32]>);

/// Holds the C library's generator, and gives it its former state back when dropped.
struct Turn {
    former: *mut c_char,
    _lock: MutexGuard<'static, ()>,
}

impl Turn {
    fn take(switch: impl FnOnce() -> *mut c_char) -> Self {
        let lock = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        Self {
            former: switch(),
            _lock: lock,
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        // SAFETY: the C library returned this state when the turn began.
        unsafe { setstate(self.former) };
    }
}

impl RandStream {
    pub fn new(seed: u64) -> Self {
        let mut state = Box::new([0; 32]);
        let (size, seed) = (size_of_val(&*state), (seed ^ seed >> 32) as c_uint);
        // SAFETY: the buffer has this size, and the C library lets go of it when the turn ends.
        drop(Turn::take(|| unsafe {
            initstate(seed, state.as_mut_ptr().cast(), size)
        }));
        Self(state)
    }

    /// Runs `call` with `rand()` drawing from this stream.
    #[inline(never)]
    pub fn during<T>(&mut self, call: impl FnOnce() -> T) -> T {
        // SAFETY: `initstate` filled the buffer, which outlives the turn.
        let _turn = Turn::take(|| unsafe { setstate(self.0.as_mut_ptr().cast()) });
        call()
    }
}
