//! The functions that ours stand in front of.

use core::ffi::{CStr, c_void};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicPtr, AtomicU8};

use pagewarden_sys::Errno;

/// Looks a symbol up in the libraries after this one, once.
pub fn look_up(cache: &AtomicPtr<c_void>, name: &CStr) -> *mut c_void {
    if cache.load(Relaxed).is_null() {
        // SAFETY: `name` is a C string.
        cache.store(
            unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) },
            Relaxed,
        );
    }
    let found = cache.load(Relaxed);
    if found.is_null() {
        crate::die("this C library lacks a function that the program called");
    }
    found
}

/// The next definition of a C function, with the given type. Needs `unsafe`.
macro_rules! next {
    ($name:expr, $type:ty) => {{
        use core::{ffi::c_void, sync::atomic::AtomicPtr};
        static CACHE: AtomicPtr<c_void> = AtomicPtr::new(core::ptr::null_mut());
        core::mem::transmute::<*mut c_void, $type>($crate::next::look_up(&CACHE, $name))
    }};
}
pub(crate) use next;

/// Sets `errno`.
pub fn set_errno(Errno(number): Errno) {
    // SAFETY: libc gives each of its threads a valid location.
    unsafe { *libc::__errno_location() = number };
}

/// A system call's result as libc returns it.
pub fn c_result(result: Result<usize, Errno>) -> isize {
    result.map_err(set_errno).map_or(-1, |value| value as isize)
}

/// Whether the process has never started a thread through libc.
#[inline]
pub fn single_threaded() -> bool {
    unsafe extern "C" {
        safe static __libc_single_threaded: AtomicU8;
    }
    __libc_single_threaded.load(Relaxed) != 0
}
