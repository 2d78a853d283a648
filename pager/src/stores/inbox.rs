//! Where workers leave the jobs that they have done for one engine.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use super::Done;
use crate::lock;

pub(crate) struct Inbox {
    tray: Mutex<Tray>,
    /// Changed only under the lock.
    has_any: AtomicBool,
    filled: Condvar,
    notify: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct Tray {
    done: Vec<Done>,
    /// Threads in `wait`. Waking none would still cost a system call.
    waiting: usize,
}

impl Inbox {
    /// A worker calls `notify` after each batch that it adds, and holds no lock meanwhile. It does
    /// no other job until that returns.
    pub fn new(notify: Box<dyn Fn() + Send + Sync>) -> Arc<Self> {
        Arc::new(Self {
            tray: Mutex::default(),
            has_any: AtomicBool::new(false),
            filled: Condvar::new(),
            notify,
        })
    }

    #[inline]
    pub fn has_any(&self) -> bool {
        self.has_any.load(SeqCst)
    }

    /// Appends all that has come, in no set order.
    pub fn take(&self, done: &mut Vec<Done>) {
        let mut tray = lock(&self.tray);
        done.append(&mut tray.done);
        self.has_any.store(false, SeqCst);
    }

    /// Blocks until there is something to take.
    pub fn wait(&self) {
        let mut tray = lock(&self.tray);
        tray.waiting += 1;
        let filled = self.filled.wait_while(tray, |tray| tray.done.is_empty());
        filled.unwrap_or_else(PoisonError::into_inner).waiting -= 1;
    }

    pub(super) fn add(&self, done: &mut Vec<Done>) {
        let mut tray = lock(&self.tray);
        tray.done.append(done);
        self.has_any.store(!tray.done.is_empty(), SeqCst);
        let is_awaited = tray.waiting > 0;
        drop(tray);
        if is_awaited {
            self.filled.notify_all();
        }
    }

    pub(super) fn notify(&self) {
        (self.notify)();
    }
}
