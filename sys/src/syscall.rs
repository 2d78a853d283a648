//! System calls that return their error instead of storing it.

/// The error number of a failed system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

impl Errno {
    /// Splits a value as the kernel returns it.
    #[inline]
    pub fn decode(raw: usize) -> Result<usize, Self> {
        match raw.wrapping_neg() {
            number @ 1..4096 => Err(Self(number as i32)),
            _ => Ok(raw),
        }
    }

    /// The reverse of [`decode`](Self::decode).
    pub fn encode(result: Result<usize, Self>) -> usize {
        result.unwrap_or_else(|Self(number)| (number as usize).wrapping_neg())
    }
}

/// A sixth argument that tells a paged program's filter not to stop a call. The agent has no
/// tracer, so a call of its own that was stopped would fail.
pub const PASS: usize = 0x7061_6765_7761_7264;

/// Makes a system call. Arguments that `args` leaves out are 0, but for a sixth, which is [`PASS`].
///
/// # Safety
/// The call must be sound with these arguments.
#[inline]
pub unsafe fn raw_syscall<const N: usize>(number: i64, args: [usize; N]) -> Result<usize, Errno> {
    let all = core::array::from_fn(|at| args.get(at).copied().unwrap_or([0, 0, 0, 0, 0, PASS][at]));
    // SAFETY: the caller answers for the call.
    Errno::decode(unsafe { crate::arch::syscall(number, all) })
}

/// Makes the named system call, casting each argument to a machine word. Needs `unsafe`.
#[macro_export]
macro_rules! syscall {
    ($name:ident $(, $arg:expr)* $(,)?) => {
        $crate::raw_syscall(::libc::$name, [$($arg as usize),*])
    };
}

/// `CLOCK_MONOTONIC` in nanoseconds, from the kernel itself: a program may have replaced libc's.
pub fn now_ns() -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the kernel writes one `timespec`.
    let _ = unsafe { syscall!(SYS_clock_gettime, libc::CLOCK_MONOTONIC, &raw mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// Waits for about so long.
pub fn sleep_ms(milliseconds: u32) {
    // SAFETY: with no descriptors to watch, the call only waits.
    let _ = unsafe { syscall!(SYS_poll, 0, 0, milliseconds) };
}
