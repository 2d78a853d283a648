//! Ends the process when a plugin never answers, since nothing can take back its thread.
//!
//! A call costs its thread a few plain stores and reads no clock. One thread looks at every
//! instance ten times a second. It counts its own ticks rather than time, so a process that was
//! stopped for an hour is not mistaken for a plugin that hangs.

use std::sync::atomic::{AtomicI32, AtomicU32, Ordering};
use std::sync::{Arc, Barrier, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;
use std::{io, thread};

use nix::sys::signal::{SigSet, SigmaskHow};
use pagewarden_policy::{PolicyError, Setup};

use crate::crash;
use crate::spec::Spec;

const TICK: Duration = Duration::from_millis(100);

/// The kinds of call into a plugin.
#[derive(Clone, Copy)]
#[allow(missing_docs, reason = "`OCCASIONS` puts each into words")]
pub enum Call {
    Load = 1,
    Create,
    Hit,
    Victim,
    Loaded,
    Destroy,
    Unload,
    Freed,
}

const IDLE: u32 = 0;
const OCCASIONS: [&str; 9] = [
    "between calls",
    "while being loaded",
    "while being created",
    "on a hit",
    "when asked for a victim",
    "when told of a load",
    "while being destroyed",
    "while being unloaded",
    "when told of a free",
];
/// Set by the watchdog and wiped by the next store, so finding it set means the same call.
const SEEN: u32 = 1 << 8;

/// What one instance is doing. Aligned so that instances on two cores share no cache line.
#[repr(align(128))]
pub(crate) struct Pulse {
    call: AtomicU32,
    /// Not zero once the plugin's thread has stopped for good; see [`crash`].
    pub ending: AtomicI32,
    pub name: String,
    timeout: Duration,
    for_longer: &'static str,
    setup: Option<Setup>,
}

/// Puts the calls of one instance under the watchdog.
pub struct Watch(Arc<Pulse>);

impl Watch {
    /// `setup` is `None` while a library is only loaded or unloaded.
    pub fn new(spec: &Spec, setup: Option<Setup>) -> Result<Self, PolicyError> {
        let pulse = Arc::new(Pulse {
            call: AtomicU32::new(IDLE),
            ending: AtomicI32::new(0),
            name: spec.name.clone(),
            timeout: spec.timeout,
            for_longer: spec.for_longer,
            setup,
        });
        let mut state = lock();
        if !state.started {
            start().map_err(|error| {
                spec.failure(format_args!("cannot start its watchdog: {error}"))
            })?;
            crash::install();
            state.started = true;
        }
        state.watched.push(Watched {
            pulse: Arc::downgrade(&pulse),
            waited: Duration::ZERO,
        });
        ARRIVAL.notify_one();
        Ok(Self(pulse))
    }

    /// Makes one call.
    #[inline(always)]
    pub fn during<T>(&mut self, call: Call, code: impl FnOnce() -> T) -> T {
        let pulse = &*self.0;
        pulse.call.store(call as u32, Ordering::Relaxed);
        let value = crash::blaming(pulse, code);
        pulse.call.store(IDLE, Ordering::Relaxed);
        value
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        crash::acquit(&self.0);
    }
}

struct Watched {
    pulse: Weak<Pulse>,
    waited: Duration,
}

impl Watched {
    /// The message to end the process with, if this instance will never answer.
    fn verdict(&mut self) -> Option<String> {
        let pulse = self.pulse.upgrade()?;
        let ending = pulse.ending.load(Ordering::Acquire);
        let call = pulse.call.fetch_or(SEEN, Ordering::Relaxed);
        let same_call = call & SEEN != 0 && call != SEEN | IDLE;
        self.waited = if same_call {
            self.waited + TICK
        } else {
            Duration::ZERO
        };

        let occasion = OCCASIONS[(call & !SEEN) as usize];
        let size = pulse
            .setup
            .map(|setup| format!(", with k = {} and seed {}", setup.k, setup.seed));
        let size = size.unwrap_or_default();
        let cause = if ending != 0 {
            let advice = pulse.setup.map_or(
                "",
                |_| "\n  `pagewarden check` looks for the shortest trace that does this",
            );
            format!("it {} {occasion}{size}{advice}", crash::describe(ending))
        } else if !pulse.timeout.is_zero() && self.waited >= pulse.timeout {
            let seconds = pulse.timeout.as_secs_f64();
            format!(
                "it did not answer within {seconds} s {occasion}{size}\n  \
                 if it needs longer, {}",
                pulse.for_longer
            )
        } else {
            return None;
        };
        Some(
            PolicyError::Failed {
                policy: pulse.name.clone(),
                cause,
            }
            .to_string(),
        )
    }
}

struct State {
    started: bool,
    watched: Vec<Watched>,
    fatal: fn(&str) -> !,
}

static STATE: Mutex<State> = Mutex::new(State {
    started: false,
    watched: Vec::new(),
    fatal: crash::print_and_exit,
});
static ARRIVAL: Condvar = Condvar::new();

fn lock() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Sets what ends the process when a plugin crashes, calls `exit` or never answers. The default
/// prints the message, which names the plugin, and exits with status 1.
///
/// `end` runs on the watchdog's thread. The plugin's thread never runs again and keeps the locks
/// that it holds, which may include the dynamic loader's, so `end` should finish with `_exit`.
pub fn on_fatal(end: fn(&str) -> !) {
    lock().fatal = end;
}

fn start() -> io::Result<()> {
    // The thread inherits this mask, and so never takes a signal that the host is waiting for.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    // A starting thread may need the loader's lock, which a plugin that hangs at load keeps.
    let running = Arc::new(Barrier::new(2));
    let theirs = Arc::clone(&running);
    let spawned = thread::Builder::new()
        .name("plugin-watchdog".into())
        .spawn(move || {
            theirs.wait();
            let message = patrol();
            let end = lock().fatal;
            end(&message)
        });
    mask.thread_set_mask()?;
    spawned?;
    running.wait();
    Ok(())
}

fn patrol() -> String {
    loop {
        thread::sleep(TICK);
        let state = ARRIVAL.wait_while(lock(), |state| state.watched.is_empty());
        let mut state = state.unwrap_or_else(PoisonError::into_inner);
        state
            .watched
            .retain(|watched| watched.pulse.strong_count() > 0);
        if let Some(message) = state.watched.iter_mut().find_map(Watched::verdict) {
            return message;
        }
    }
}
