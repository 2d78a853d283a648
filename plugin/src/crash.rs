//! Names the plugin that crashes or calls `exit`.
//!
//! Little is safe in a signal handler, so the thread only marks its pulse and sleeps, and the
//! watchdog reports it. A signal on a thread that is not in a plugin goes where it went before.
//! SIGBUS is left to the pager.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};

use crate::watchdog::Pulse;

const SIGNALS: [Signal; 5] = [
    Signal::SIGSEGV,
    Signal::SIGABRT,
    Signal::SIGILL,
    Signal::SIGFPE,
    Signal::SIGTRAP,
];

/// The ending of a plugin that called `exit`. The others are signal numbers.
const EXITED: c_int = -1;

/// How long the watchdog may take to end the process. It can be stuck behind a lock that the
/// plugin died with, such as the allocator's.
const GRACE_SECONDS: u32 = 20;

/// Each `exit` uses up a handler. It is replaced, but instances on other threads are likely to
/// call `exit` in the same moment.
const SPARE_EXIT_HANDLERS: usize = 32;

static FORMER: [OnceLock<SigAction>; SIGNALS.len()] = [const { OnceLock::new() }; SIGNALS.len()];

thread_local! {
    /// The instance whose code this thread is running, or null.
    static RUNNING: Cell<*const Pulse> = const { Cell::new(ptr::null()) };
}

/// Runs `code`, and holds `pulse` to blame for a crash on this thread meanwhile. If `code`
/// unwinds the blame stays, because Rust aborts when it catches a C++ exception.
#[inline(always)]
pub(crate) fn blaming<T>(pulse: &Pulse, code: impl FnOnce() -> T) -> T {
    RUNNING.set(pulse);
    let value = code();
    RUNNING.set(ptr::null());
    value
}

/// Must precede the end of a pulse that was passed to [`blaming`].
pub(crate) fn acquit(pulse: &Pulse) {
    if ptr::eq(RUNNING.get(), pulse) {
        RUNNING.set(ptr::null());
    }
}

pub(crate) fn install() {
    // The alternate stack lets the handler run after a runaway recursion.
    let ours = SigAction::new(
        SigHandler::SigAction(on_signal),
        SaFlags::SA_ONSTACK,
        SigSet::empty(),
    );
    for (signal, former) in SIGNALS.into_iter().zip(&FORMER) {
        // SAFETY: the handler makes only async-signal-safe calls.
        if let Ok(action) = unsafe { sigaction(signal, &ours) } {
            former.get_or_init(|| action);
        }
    }
    (0..SPARE_EXIT_HANDLERS).for_each(|_| add_exit_handler());
}

fn add_exit_handler() {
    // SAFETY: the function lives as long as the process.
    unsafe { libc::atexit(on_exit) };
}

pub(crate) fn describe(ending: c_int) -> String {
    match Signal::try_from(ending) {
        Ok(signal) => format!("crashed with {signal}"),
        Err(_) => "called exit()".into(),
    }
}

/// Returns only if this thread is not in a plugin.
fn surrender(ending: c_int) {
    // SAFETY: a pulse stays alive while it is in `RUNNING`.
    let Some(pulse) = (unsafe { RUNNING.get().as_ref() }) else {
        return;
    };
    pulse.ending.store(ending, Ordering::Release);
    for _ in 0..GRACE_SECONDS {
        nix::unistd::sleep(1);
    }
    exit_with(&["error: policy `", &pulse.name, "`: it crashed\n"])
}

extern "C" fn on_exit() {
    if !RUNNING.get().is_null() {
        add_exit_handler();
        surrender(EXITED);
    }
}

extern "C" fn on_signal(number: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: with SA_SIGINFO the kernel passes a valid `info`.
    let from_outside = unsafe { (*info).si_code } == libc::SI_USER;
    if !from_outside {
        surrender(number);
    }
    let Some(index) = SIGNALS.iter().position(|&signal| signal as c_int == number) else {
        return;
    };
    let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
    match FORMER[index].get().unwrap_or(&default).handler() {
        SigHandler::SigAction(handler) => handler(number, info, context),
        SigHandler::Handler(handler) => handler(number),
        SigHandler::SigIgn if from_outside => {}
        SigHandler::SigIgn | SigHandler::SigDfl => {
            // SAFETY: the default action runs no code of ours.
            let _ = unsafe { sigaction(SIGNALS[index], &default) };
            let _ = raise(SIGNALS[index]);
        }
    }
}

pub(crate) fn print_and_exit(message: &str) -> ! {
    exit_with(&["error: ", message, "\n"])
}

/// Takes no lock, since the plugin's thread may hold any of them.
fn exit_with(message: &[&str]) -> ! {
    for part in message {
        // SAFETY: the pointer and length are a string's own.
        unsafe { libc::write(libc::STDERR_FILENO, part.as_ptr().cast(), part.len()) };
    }
    // SAFETY: it has no precondition.
    unsafe { libc::_exit(1) }
}
