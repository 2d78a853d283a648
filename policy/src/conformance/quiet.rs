//! Keeps a policy's panics off the terminal, since shrinking repeats one hundreds of times.

use std::cell::Cell;
use std::panic;
use std::sync::Once;

thread_local!(static SILENT: Cell<bool> = const { Cell::new(false) });

/// While this lives, panics on its thread print nothing. Other threads are not affected.
pub struct Panics {
    was_silent: bool,
}

impl Panics {
    pub fn silence() -> Self {
        static WRAP_HOOK: Once = Once::new();
        WRAP_HOOK.call_once(|| {
            let hook = panic::take_hook();
            panic::set_hook(Box::new(move |info| {
                if !SILENT.get() {
                    hook(info);
                }
            }));
        });
        Self {
            was_silent: SILENT.replace(true),
        }
    }
}

impl Drop for Panics {
    fn drop(&mut self) {
        SILENT.set(self.was_silent);
    }
}
