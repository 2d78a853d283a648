//! The registers of a thread that is stopped under ptrace.

use crate::Errno;
use crate::wire::Annex;

/// How a seccomp filter knows this processor's own system calls.
pub const AUDIT_ARCH: u32 = 0xC000_003E;

const CODE_SEGMENT: u64 = 0x33;
const SYSCALL_BYTES: u64 = 2;
const NO_CALL: u64 = u64::MAX;

// Results that the kernel turns into a restart. No program ever sees them.
const ERESTARTSYS: i32 = 512;
const ERESTARTNOHAND: i32 = 514;
const ERESTART_RESTARTBLOCK: i32 = 516;

/// A copy of a thread's general registers.
#[derive(Clone, Copy)]
pub struct Registers(pub libc::user_regs_struct);

impl Registers {
    /// Whether the thread runs 64-bit code.
    pub fn is_native(&self) -> bool {
        self.0.cs == CODE_SEGMENT
    }

    /// The address of its next instruction.
    pub fn instruction(&self) -> usize {
        self.0.rip as usize
    }

    /// The number of the system call that it is in; negative if there is none.
    pub fn call(&self) -> i64 {
        self.0.orig_rax as i64
    }

    /// The call's arguments.
    pub fn args(&self) -> [usize; 6] {
        let all = &self.0;
        [all.rdi, all.rsi, all.rdx, all.r10, all.r8, all.r9].map(|it| it as usize)
    }

    /// With other arguments.
    #[must_use]
    pub fn with_args(mut self, args: [usize; 6]) -> Self {
        let all = &mut self.0;
        [all.rdi, all.rsi, all.rdx, all.r10, all.r8, all.r9] = args.map(|it| it as u64);
        self
    }

    /// With one argument changed.
    #[must_use]
    pub fn with_arg(self, index: usize, value: usize) -> Self {
        let mut args = self.args();
        args[index] = value;
        self.with_args(args)
    }

    /// What the call has returned.
    pub fn result(&self) -> Result<usize, Errno> {
        Errno::decode(self.0.rax as usize)
    }

    /// With the call over, or never made, and this as its result.
    #[must_use]
    pub fn answered(mut self, result: Result<usize, Errno>) -> Self {
        (self.0.orig_rax, self.0.rax) = (NO_CALL, Errno::encode(result) as u64);
        self
    }

    /// After the call, with another result.
    #[must_use]
    pub fn with_result(mut self, result: usize) -> Self {
        self.0.rax = result as u64;
        self
    }

    /// About to make the call again.
    #[must_use]
    pub fn repeating(self) -> Self {
        let mut before = self.answered(Ok(self.call() as usize));
        before.0.rip -= SYSCALL_BYTES;
        before
    }

    /// Has the kernel make the call again, unless a signal handler runs first.
    #[must_use]
    pub fn repeating_unless_handled(mut self) -> Self {
        self.0.rax = Errno::encode(Err(Errno(ERESTARTNOHAND))) as u64;
        self
    }

    /// As the kernel would let a thread go on that was stopped in or after a call.
    #[must_use]
    pub fn going_on(self) -> Self {
        match self.going_ahead() {
            again if again.call() >= 0 => again.repeating(),
            over => over,
        }
    }

    /// The same, but a call that is to be restarted is as the filter would stop it.
    #[must_use]
    pub fn going_ahead(mut self) -> Self {
        match self.result() {
            Err(Errno(ERESTARTSYS..=ERESTARTNOHAND)) if self.call() >= 0 => self,
            Err(Errno(ERESTART_RESTARTBLOCK)) if self.call() >= 0 => {
                self.0.orig_rax = libc::SYS_restart_syscall as u64;
                self
            }
            result => self.answered(result),
        }
    }

    /// About to make a call, by the instruction at this address.
    #[must_use]
    pub fn for_call(self, address: usize, number: i64, args: [usize; 6]) -> Self {
        let mut call = self.answered(Ok(number as usize)).with_args(args);
        call.0.rip = address as u64;
        call
    }

    /// About to run the [`stub`](super::stub) at this address. It answers with the annex.
    #[must_use]
    pub fn for_stub(self, address: usize) -> Self {
        let rights = libc::PROT_READ | libc::PROT_EXEC;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
        let args = [
            0,
            Annex::BYTES,
            rights as usize,
            flags as usize,
            usize::MAX,
            0,
        ];
        let mut stub = self.answered(Ok(0)).with_args(args);
        (stub.0.rip, stub.0.r12) = (address as u64, Annex::CODE_BYTES as u64);
        stub
    }

    /// After the stub, where the heap ends.
    pub fn heap_end(&self) -> usize {
        self.0.rbp as usize
    }

    /// About to run an errand, in an image whose entry point is at this offset.
    #[must_use]
    pub fn for_errand(self, annex: Annex, entry: usize, args: [usize; 5]) -> Self {
        let mut errand = self.answered(Ok(0));
        let all = &mut errand.0;
        [all.rdi, all.rsi, all.rdx, all.rcx, all.r8] = args.map(|it| it as u64);
        (all.rip, all.rsp) = ((annex.0 + entry) as u64, annex.errand_stack_top() as u64);
        errand
    }

    /// In 64-bit code, with the first argument for the call that ends the stub or an errand.
    #[must_use]
    pub fn with_mark(mut self, mark: usize) -> Self {
        (self.0.cs, self.0.r15) = (CODE_SEGMENT, mark as u64);
        self
    }

    /// The answer of the stub or of an errand.
    pub fn answer(&self) -> Result<usize, Errno> {
        Errno::decode(self.0.rbx as usize)
    }
}
