//! Ends a live run in good order when a plugin crashes or never answers.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::Duration;

use crate::cli::input::tell;

/// How long the main thread gets to save the trace and the report.
const PATIENCE: Duration = Duration::from_secs(60);

static CAUSE: OnceLock<String> = OnceLock::new();
static STATUS: AtomicU8 = AtomicU8::new(1);
static WATCHING: AtomicBool = AtomicBool::new(false);

/// Sets the status that such a failure exits with.
pub fn prepare(status: u8) {
    STATUS.store(status, SeqCst);
    pagewarden_plugin::on_fatal(strike);
}

fn strike(cause: &str) -> ! {
    if WATCHING.load(SeqCst) && CAUSE.set(cause.to_owned()).is_ok() {
        std::thread::sleep(PATIENCE);
    }
    tell(&format!("error: {cause}"));
    signal_hook::low_level::exit(STATUS.load(SeqCst).into())
}

/// While `on`, the main thread must ask for the [`cause`] now and then, and run no policy itself.
pub fn watch(on: bool) {
    WATCHING.store(on, SeqCst);
}

pub fn cause() -> Option<String> {
    CAUSE.get().cloned()
}

/// The dead plugin may hold a lock that an orderly exit would wait for.
pub fn exit_if_struck(status: u8) {
    if CAUSE.get().is_some() {
        signal_hook::low_level::exit(status.into());
    }
}
