//! A store and its siblings, each of which takes one call at a time.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard, TryLockError};
use std::time::{Duration, Instant};

use pagewarden_store::Store;

use crate::calls::Calls;
use crate::lock;

const MOST_SIBLINGS: usize = 16;

const FIRST_PAUSE: Duration = Duration::from_micros(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(1);

/// `None` once it is closed.
type Handle = Option<Box<dyn Store>>;

/// Who wants a handle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    /// A driver's own thread.
    Caller,
    /// It leaves the first handle to callers if there are others, and lets them go first if not.
    Worker,
}

pub struct Handles {
    all: Vec<Mutex<Handle>>,
    pub calls: Calls,
    /// Callers that wait for a handle.
    waiting: AtomicUsize,
    is_closed: AtomicBool,
}

/// The sole use of one handle.
pub struct Lease<'a> {
    handle: MutexGuard<'a, Handle>,
    index: usize,
    calls: &'a Calls,
}

/// Runs a store's code. A thread may be waiting, so a panic must only give `None`.
#[inline]
pub fn contain<T>(call: impl FnOnce() -> T) -> Option<T> {
    // The payload's drop could panic again.
    let outcome = catch_unwind(AssertUnwindSafe(call));
    outcome.map_err(std::mem::forget).ok()
}

impl Lease<'_> {
    /// Calls the store under the watchdog's eye, or says why that failed.
    #[inline]
    pub fn call<T>(&mut self, call: impl FnOnce(&mut dyn Store) -> T) -> Result<T, &'static str> {
        let store = self.handle.as_deref_mut().ok_or(CLOSED)?;
        let outcome = self.calls.on_handle(self.index, || contain(|| call(store)));
        outcome.ok_or("it panicked")
    }
}

const CLOSED: &str = "it is closed";

impl Handles {
    /// The siblings are made now, since later the first handle may be stuck in a call.
    pub fn new(first: Box<dyn Store>) -> Self {
        let siblings = (0..MOST_SIBLINGS).map_while(|_| contain(|| first.sibling()).flatten());
        let mut all: Vec<_> = siblings.map(|it| Mutex::new(Some(it))).collect();
        all.insert(0, Mutex::new(Some(first)));
        Self {
            calls: Calls::of_handles(all.len()),
            all,
            waiting: AtomicUsize::new(0),
            is_closed: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn siblings(&self) -> usize {
        self.all.len() - 1
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    #[inline]
    fn lend<'a>(&'a self, index: usize, handle: MutexGuard<'a, Handle>) -> Lease<'a> {
        Lease {
            handle,
            index,
            calls: &self.calls,
        }
    }

    #[inline]
    fn try_lease(&self, index: usize) -> Option<Lease<'_>> {
        match self.all[index].try_lock() {
            Ok(handle) => Some(self.lend(index, handle)),
            Err(TryLockError::Poisoned(handle)) => Some(self.lend(index, handle.into_inner())),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// The lowest that is free, so that no more connections are opened than calls overlap.
    #[inline]
    fn first_free(&self, asker: Asker) -> Option<Lease<'_>> {
        let from = match (asker, self.siblings()) {
            (Asker::Worker, 0) if self.waiting.load(Relaxed) > 0 => return None,
            (Asker::Worker, 1..) => 1,
            _ => 0,
        };
        (from..self.all.len()).find_map(|index| self.try_lease(index))
    }

    /// Waits for a handle, or says why there will be none.
    #[inline]
    pub fn lease(&self, asker: Asker) -> Result<Lease<'_>, &'static str> {
        if self.is_closed() {
            return Err(CLOSED);
        }
        let lease = self.first_free(asker).or_else(|| match asker {
            Asker::Caller if self.siblings() == 0 => {
                Some(self.ahead_of_workers(|| self.lend(0, lock(&self.all[0]))))
            }
            _ => poll(|| self.first_free(asker), || self.is_closed()),
        });
        lease.ok_or(CLOSED)
    }

    /// As a caller, but for no longer than `patience`.
    pub fn lease_within(&self, patience: Duration) -> Option<Lease<'_>> {
        let began = Instant::now();
        let is_over = || began.elapsed() >= patience;
        self.ahead_of_workers(|| poll(|| self.first_free(Asker::Caller), is_over))
    }

    fn ahead_of_workers<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.waiting.fetch_add(1, Relaxed);
        let outcome = wait();
        self.waiting.fetch_sub(1, Relaxed);
        outcome
    }

    /// From now on `lease` fails.
    pub fn refuse(&self) {
        self.is_closed.store(true, Relaxed);
    }

    /// Drops the handles, but for those that a call keeps busy beyond `patience`. The first goes
    /// last, since it has a connection over which to clean up.
    pub fn close(&self, patience: Duration) {
        let began = Instant::now();
        for index in (0..self.all.len()).rev() {
            if let Some(mut lease) = poll(|| self.try_lease(index), || began.elapsed() >= patience)
            {
                let store = lease.handle.take();
                self.calls.on_handle(index, || contain(|| drop(store)));
            }
        }
    }
}

/// Tries at least once. Waiting for one handle's lock would be for ever if its call is stuck.
#[cold]
fn poll<T>(attempt: impl Fn() -> Option<T>, is_over: impl Fn() -> bool) -> Option<T> {
    let mut pause = FIRST_PAUSE;
    loop {
        let outcome = attempt();
        if outcome.is_some() || is_over() {
            return outcome;
        }
        std::thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}
