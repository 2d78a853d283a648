//! The code that a thread of an attached process runs for us.
//!
//! Each way through it ends by restoring the thread's registers and going back to where the thread
//! was. So the thread is none the worse if its tracer dies at any point. It touches neither the
//! stack nor the flags.

use super::Registers;
use crate::attach::CLONE;

/// A place for that code, in the unused end of a page of the process's own.
#[derive(Clone, Copy, Debug)]
pub struct Lifeline(pub usize);

impl Lifeline {
    /// Its size.
    pub const BYTES: usize = 256;
    /// The size of its start, which is the same in each use.
    pub const CODE_BYTES: usize = 176;

    /// Makes one system call.
    pub fn call(self) -> usize {
        self.0
    }

    /// Makes three: `rt_sigprocmask` as it is given, a `clone` with the stack in the fifth
    /// argument, and one that restores the mask. The new thread takes three arguments and then an
    /// address to run from its stack.
    pub fn spawn(self) -> usize {
        self.0 + 8
    }

    /// Its bytes, for a thread that is to go on with these registers.
    pub fn bytes(back: Registers) -> [u8; Self::BYTES] {
        #[unsafe(naked)]
        extern "C" fn code() {
            core::arch::naked_asm!(
                "2: syscall; jmp 3f",
                ".org 2b + 8",
                "syscall",
                "mov r9, rdx; mov rsi, r8; mov edi, {flags}; mov eax, {clone}; syscall",
                "mov rcx, rax; jrcxz 4f",
                "mov rsi, r9; mov edx, 0; mov edi, {set}; mov eax, {mask}; syscall",
                "3: mov rax, [rip + 5f]; mov rcx, [rip + 5f + 8]; mov rdx, [rip + 5f + 16]",
                "mov rsi, [rip + 5f + 24]; mov rdi, [rip + 5f + 32]; mov r8, [rip + 5f + 40]",
                "mov r9, [rip + 5f + 48]; mov r10, [rip + 5f + 56]; mov r11, [rip + 5f + 64]",
                "jmp qword ptr [rip + 5f + 72]",
                "4: pop rdi; pop rsi; pop rdx; pop rax; jmp rax",
                ".org 2b + 160",
                "syscall; mov eax, {exit}; xor edi, edi; syscall",
                ".org 2b + 176",
                "5:",
                ".org 2b + 256",
                flags = const CLONE,
                clone = const libc::SYS_clone,
                set = const libc::SIG_SETMASK,
                mask = const libc::SYS_rt_sigprocmask,
                exit = const libc::SYS_exit,
            )
        }
        // SAFETY: the function is padded to that size, and code is readable.
        let mut bytes = unsafe { (code as *const [u8; Self::BYTES]).read() };
        let all = back.0;
        let saved = [
            all.rax, all.rcx, all.rdx, all.rsi, all.rdi, all.r8, all.r9, all.r10, all.r11, all.rip,
        ];
        for (place, word) in bytes[Self::CODE_BYTES..].chunks_mut(8).zip(saved) {
            place.copy_from_slice(&word.to_ne_bytes());
        }
        bytes
    }

    /// Unmaps a range and ends the calling thread, whose code and stack may be in it.
    ///
    /// # Safety
    /// The lifeline must be in place, nothing else may use the range, and all signals must be blocked.
    pub unsafe fn vanish(self, range: core::ops::Range<usize>) -> ! {
        // SAFETY: the same contract.
        unsafe {
            core::arch::asm!("jmp {code}", code = in(reg) self.0 + 160, in("rax") libc::SYS_munmap,
                in("rdi") range.start, in("rsi") range.len(), options(noreturn))
        }
    }
}
