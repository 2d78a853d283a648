//! Maps the pages that the stores' workers have read, and lets their threads go on.
//!
//! A worker does that itself if the region is free. It must not wait for the region, whose holder
//! may be waiting for it. So it leaves the rest to a thread, which is started when first needed.

use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError, TryLockError, Weak};

use super::core::Core;
use crate::error::Doing;
use crate::{deferrable_signals, lock};

#[derive(Default)]
struct Errands {
    has_thread: bool,
    is_due: bool,
    is_dismissed: bool,
}

#[derive(Default)]
pub struct Courier {
    core: OnceLock<Weak<Core>>,
    errands: Mutex<Errands>,
    called: Condvar,
    /// Counts the times that reads have been taken in.
    rounds: Mutex<u64>,
    came: Condvar,
}

impl Courier {
    pub fn serve(&self, core: &Arc<Core>) {
        let _ = self.core.set(Arc::downgrade(core));
    }

    /// What a worker calls.
    pub fn notify(self: &Arc<Self>) -> Box<dyn Fn() + Send + Sync> {
        let own = Arc::clone(self);
        Box::new(move || {
            let Some(core) = own.core.get().and_then(Weak::upgrade) else {
                return;
            };
            match core.state.try_lock() {
                Ok(mut state) => core.catch_up(&mut state),
                Err(TryLockError::Poisoned(state)) => core.catch_up(&mut state.into_inner()),
                Err(TryLockError::WouldBlock) => own.call(&core),
            }
        })
    }

    fn call(self: &Arc<Self>, core: &Core) {
        let mut errands = lock(&self.errands);
        errands.is_due = true;
        if std::mem::replace(&mut errands.has_thread, true) {
            return self.called.notify_one();
        }
        let (own, thread) = (Arc::clone(self), std::thread::Builder::new());
        let started = thread.name("pagewarden".into()).spawn(move || own.work());
        if let Err(error) = started.doing("start a thread") {
            core.stop(error);
        }
    }

    fn work(&self) {
        let _ = deferrable_signals().thread_block();
        loop {
            let is_idle = |it: &mut Errands| !std::mem::take(&mut it.is_due) && !it.is_dismissed;
            drop(self.called.wait_while(lock(&self.errands), is_idle));
            let Some(core) = self.core.get().and_then(Weak::upgrade) else {
                return;
            };
            core.catch_up(&mut lock(&core.state));
        }
    }

    /// The region is gone.
    pub fn dismiss(&self) {
        lock(&self.errands).is_dismissed = true;
        self.called.notify_one();
    }

    pub fn announce(&self) {
        *lock(&self.rounds) += 1;
        self.came.notify_all();
    }

    /// Waits until a page is no longer awaited: it has been mapped, or its read has failed.
    pub fn await_page(&self, core: &Core, address: usize) {
        loop {
            let state = lock(&core.state);
            let round = *lock(&self.rounds);
            if state.wreck.is_some() || !state.awaits(address) {
                return;
            }
            drop(state);
            let waited = self.came.wait_while(lock(&self.rounds), |it| *it == round);
            drop(waited.unwrap_or_else(PoisonError::into_inner));
        }
    }
}
