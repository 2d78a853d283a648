//! Lets Ctrl-C end a workload in good order: the trace is kept and the stores clean up.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, LazyLock};

use nix::sys::signal::Signal;
use pagewarden_pager::program::{heard_ctrl_c, was_ignored};
use signal_hook::flag;

#[derive(Default)]
struct Flags {
    /// Whether a signal ends the process at once, as it does between runs.
    is_fatal: Arc<AtomicBool>,
    caught: Arc<AtomicUsize>,
}

static FLAGS: LazyLock<Flags> = LazyLock::new(|| {
    let flags = Flags::default();
    for number in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].map(|signal| signal as i32) {
        if !was_ignored(number) {
            // These fail only for signals that cannot be caught. They run in this order.
            let _ = flag::register_conditional_default(number, Arc::clone(&flags.is_fatal));
            let _ = flag::register_usize(number, Arc::clone(&flags.caught), number as usize);
        }
    }
    flags
});

/// While `on`, the main thread must ask now and then whether a signal was [`caught`].
pub fn catch(on: bool) {
    FLAGS.is_fatal.store(!on, SeqCst);
}

pub fn caught() -> Option<Signal> {
    Signal::try_from(FLAGS.caught.load(SeqCst) as i32).ok()
}

/// The status of a workload's run that did not finish.
pub fn status() -> u8 {
    caught().map_or(1, |signal| 128 + signal as u8)
}

/// A shell goes on with its script unless Ctrl-C has killed the command that it waits for.
pub fn die_with_program(status: u8) {
    if status == 128 + Signal::SIGINT as u8 && heard_ctrl_c() {
        let _ = signal_hook::low_level::emulate_default_handler(Signal::SIGINT as i32);
    }
}
