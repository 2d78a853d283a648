//! The start and end of the process, and calls that would get round the other modules.

use core::ffi::c_int;

use pagewarden_sys::raw_syscall;
use pagewarden_sys::wire::call;

use crate::next::{c_result, next};
use crate::{exec, fork, link, memory};

/// The library's constructor.
pub extern "C" fn start() {
    link::shared();
    fork::register_first();
    exec::look_up_early();
}

/// The library's destructor. The supervisor takes its last look at the process's memory.
pub extern "C" fn finish() {
    link::call(call::EXITING, &[]);
}

/// `_exit(2)`.
pub unsafe extern "C" fn exit_now(status: c_int) -> ! {
    finish();
    loop {
        // SAFETY: it takes no pointer.
        let _ = unsafe { pagewarden_sys::syscall!(SYS_exit_group, status) };
    }
}

/// Whether the system call makes a process that goes on from here in a copy of this memory.
unsafe fn is_fork(number: i64, args: [usize; 6]) -> bool {
    let (flags, stack) = match number {
        libc::SYS_fork => (0, 0),
        libc::SYS_clone => (args[0] as u64, args[1] as u64),
        libc::SYS_clone3 if args[0] != 0 && args[1] >= 64 => {
            // SAFETY: the caller passes a `clone_args` of at least eight words.
            let words = unsafe { (args[0] as *const [u64; 8]).read_unaligned() };
            (words[0], words[5])
        }
        _ => return false,
    };
    flags & libc::CLONE_VM as u64 == 0 && stack == 0
}

/// `syscall(2)`.
pub unsafe extern "C" fn syscall(
    number: i64,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> isize {
    let args = [a, b, c, d, e, f];
    // SAFETY: the program asked for this call, and answers for it.
    let directly = || unsafe { raw_syscall(number, args) };
    c_result(match number {
        libc::SYS_mmap
        | libc::SYS_munmap
        | libc::SYS_mremap
        | libc::SYS_madvise
        | libc::SYS_mlockall => memory::change(number, args),
        libc::SYS_sched_getaffinity | libc::SYS_sched_setaffinity => link::unpinned(directly),
        // SAFETY: the arguments are those of the call.
        _ if unsafe { is_fork(number, args) } => fork::around(directly),
        _ => directly(),
    })
}

/// Drops `O_DIRECT` where the pager cannot tell that a device is writing to a page.
fn without_direct_io(flags: usize) -> usize {
    if link::invitation().no_direct_io != 0 {
        flags & !(libc::O_DIRECT as usize)
    } else {
        flags
    }
}

// A thread can be cancelled inside these three, which unwinds through them.
type Variadic = unsafe extern "C" fn(usize, usize, ...) -> c_int;

/// `open(2)`.
pub unsafe extern "C" fn open(path: usize, flags: usize, mode: usize) -> c_int {
    // SAFETY: the same contract.
    unsafe { next!(c"open64", Variadic)(path, without_direct_io(flags), mode) }
}

/// `openat(2)`.
pub unsafe extern "C" fn openat(folder: usize, path: usize, flags: usize, mode: usize) -> c_int {
    // SAFETY: the same contract.
    unsafe { next!(c"openat64", Variadic)(folder, path, without_direct_io(flags), mode) }
}

/// `fcntl(2)`.
pub unsafe extern "C" fn fcntl(file: usize, command: c_int, argument: usize) -> c_int {
    let argument = if command == libc::F_SETFL {
        without_direct_io(argument)
    } else {
        argument
    };
    // SAFETY: the same contract.
    unsafe { next!(c"fcntl64", Variadic)(file, command as usize, argument) }
}
