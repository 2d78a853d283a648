//! System calls, threads and signal frames on x86-64.

mod image;
mod lifeline;
mod registers;

use core::arch::asm;

pub use self::image::{END_OF_ERRAND, stub};
pub use self::lifeline::Lifeline;
pub use self::registers::{AUDIT_ARCH, Registers};
use crate::Errno;

/// The number of protection keys.
pub const PROTECTION_KEYS: i32 = 16;

/// Makes a system call, and gives its result as the kernel returns it.
///
/// # Safety
/// The call must be sound with these arguments.
#[inline]
pub unsafe fn syscall(number: i64, args: [usize; 6]) -> usize {
    let raw: usize;
    // SAFETY: this is the kernel's calling convention; the caller answers for the call's effects.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as usize => raw,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    raw
}

/// Starts a thread that runs `main` on `args`, with the `flags` of `clone`, and gives its id.
///
/// # Safety
/// The memory below `stack_top` must be the new thread's alone, and `stack_top` must be aligned to
/// 16 bytes. `main` must use no thread-local, since it shares the caller's.
pub unsafe fn spawn_thread(
    flags: i32,
    stack_top: usize,
    main: extern "C" fn(usize, usize, usize) -> !,
    args: [usize; 3],
) -> Result<usize, Errno> {
    let raw: usize;
    // SAFETY: the new thread has a stack of its own, and never returns to this frame.
    unsafe {
        asm!(
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "xor ebp, ebp",
            "mov rdi, r13",
            "mov rsi, r14",
            "mov rdx, r15",
            "call r12",
            "2:",
            inlateout("rax") libc::SYS_clone as usize => raw,
            in("rdi") flags as usize, in("rsi") stack_top, in("r12") main,
            in("r13") args[0], in("r14") args[1], in("r15") args[2],
            lateout("rcx") _, lateout("r11") _,
        );
    }
    Errno::decode(raw)
}

/// What a signal frame says of the access that faulted.
#[derive(Clone, Copy, Debug)]
pub struct Trap {
    /// A hash of the registers, which is the same each time that one instruction starts again.
    pub mark: u64,
    /// Whether the access is a write.
    pub write: bool,
}

impl Trap {
    /// Reads the context that a handler of SIGBUS or SIGSEGV is given.
    #[inline]
    pub fn of(context: &libc::ucontext_t) -> Self {
        let registers = &context.uc_mcontext.gregs;
        let general = registers[..=libc::REG_RIP as usize].iter();
        Self {
            mark: general.fold(0, |mark, &value| {
                (mark ^ value as u64)
                    .wrapping_mul(0x9E37_79B9_7F4A_7C15)
                    .rotate_left(29)
            }),
            write: registers[libc::REG_ERR as usize] & 2 != 0,
        }
    }
}
