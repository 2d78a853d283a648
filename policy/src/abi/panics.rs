//! Turns a plugin's panic into one message, with its place in the source.
//!
//! A `cdylib` has its own panic hook, which the host cannot reach. Left alone it would print
//! once for every trace that the conformance suite tries.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

thread_local! {
    static CATCHING: Cell<bool> = const { Cell::new(false) };
    static REPORT: Cell<Option<String>> = const { Cell::new(None) };
}

pub(super) fn install_hook() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let print = panic::take_hook();
        let wants_backtrace = std::env::var_os("RUST_BACKTRACE").is_some_and(|value| value != "0");
        panic::set_hook(Box::new(move |info| {
            // With `panic = "abort"` nothing will be caught, and this is the only chance.
            if wants_backtrace || !CATCHING.get() || cfg!(panic = "abort") {
                print(info);
            }
            let place = info
                .location()
                .map(|place| format!(" at {place}"))
                .unwrap_or_default();
            let text = info.payload_as_str().unwrap_or("no message");
            REPORT.set(Some(format!("it panicked{place}: {text}")));
        }));
    });
}

pub(super) fn catch<T>(call: impl FnOnce() -> T) -> Result<T, String> {
    CATCHING.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(call));
    CATCHING.set(false);
    outcome.map_err(|_| REPORT.take().unwrap_or_else(|| "it panicked".into()))
}
