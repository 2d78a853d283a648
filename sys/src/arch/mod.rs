//! All that depends on the processor.

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
compile_error!("pagewarden pages memory on x86-64 Linux only");

mod x86_64;

pub(crate) use self::x86_64::syscall;
pub use self::x86_64::{
    AUDIT_ARCH, END_OF_ERRAND, Lifeline, PROTECTION_KEYS, Registers, Trap, spawn_thread, stub,
};
