//! What PyO3 does not offer for threads that Python did not start.
#![allow(unsafe_code)]

use std::cell::Cell;

use nix::sys::pthread::Pthread;
use pyo3::{Python, ffi};

thread_local!(static IS_KEPT: Cell<bool> = const { Cell::new(false) });

/// Keeps Python's state of this thread between calls. Making it afresh would cost more than a
/// fault, and would lose the policy's thread-local values.
#[inline]
pub fn keep_state(_attached: Python<'_>) {
    if !IS_KEPT.replace(true) {
        // SAFETY: the thread is attached, so this only raises a count.
        unsafe { ffi::PyGILState_Ensure() };
    }
}

/// Undoes [`keep_state`].
pub fn release_state(_attached: Python<'_>) {
    if IS_KEPT.replace(false) {
        // SAFETY: it matches a call that found the thread attached. Whatever attached it now has a
        // count of its own, so the state outlives this.
        unsafe { ffi::PyGILState_Release(ffi::PyGILState_STATE::PyGILState_LOCKED) };
    }
}

/// Raises `KeyboardInterrupt` in the Python code that a thread is running.
pub fn interrupt(_attached: Python<'_>, thread: Pthread) {
    // SAFETY: the caller is attached, the class is static, and an unknown thread is ignored.
    unsafe { ffi::PyThreadState_SetAsyncExc(thread as _, ffi::PyExc_KeyboardInterrupt) };
}
