//! Paged memory in this process.

mod builder;
mod control;
mod core;
mod courier;
mod deputy;
mod memory;
mod signal;
mod thread;
mod watchdog;
pub mod workload;

use std::fmt;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::bounded;
use pagewarden_engine::Access;
use pagewarden_page::{PAGE_SIZE, PageBytes};

pub use self::builder::{Delivery, RegionBuilder};
pub use self::control::Control;
use self::core::Core;
use crate::error::Doing;
use crate::{Error, Stats, lock, now_ns};

/// How long [`Region::run`] waits for the trace and the stores to close after a failure.
const CLOSING: Duration = Duration::from_secs(10);

/// Memory of which at most k pages are resident. It is a slice of bytes, at first all zeros.
///
/// Any number of threads may use it. A forked child does not get it.
///
/// # Failures
///
/// If the policy fails or a store refuses a page, the page stays in memory, eviction stops, and
/// [`Control::check`] and [`finish`](Self::finish) return the error. If a page is lost, or your own
/// policy or store hangs, an access through the slice has no way to fail, so the process aborts with the cause. To get an
/// error instead, use [`run`](Self::run), or [`read_at`](Self::read_at) and
/// [`write_at`](Self::write_at).
pub struct Region {
    core: Arc<Core>,
    /// `None` if faults are served in the signal handler.
    server: Option<JoinHandle<()>>,
    serves_system_calls: bool,
    /// The process that made it.
    owner: u32,
}

impl Region {
    /// A region of `pages` pages under LRU, with a temporary file for its victims.
    pub fn new(pages: usize, k: usize) -> Result<Self, Error> {
        Self::builder(pages, k).build()
    }

    /// The same, with settings to change.
    pub fn builder(pages: usize, k: usize) -> RegionBuilder {
        RegionBuilder::new(pages, k)
    }

    /// A handle to read the figures, and change the policy or k, while the bytes are borrowed.
    pub fn control(&self) -> Control {
        Control::new(&self.core)
    }

    /// The counts and latencies so far.
    pub fn stats(&self) -> Stats {
        self.control().stats()
    }

    /// Whether the bytes may be handed to a system call, as in `file.read(&mut region)`.
    ///
    /// That takes [`Delivery::Thread`] and a privilege; `pagewarden doctor` names it. Otherwise
    /// such a call fails with `EFAULT` or stops short at a page that is not mapped.
    pub fn serves_system_calls(&self) -> bool {
        self.serves_system_calls
    }

    /// Copies bytes out, with an error in place of a fault that cannot be served.
    ///
    /// # Panics
    /// If the bytes are not all inside the region.
    pub fn read_at(&self, offset: usize, bytes: &mut [u8]) -> Result<(), Error> {
        let mut buffer = [0; PAGE_SIZE];
        for (address, piece) in self.pieces(offset, bytes.len()) {
            self.access(address, &mut buffer, piece.len(), false)?;
            bytes[piece.clone()].copy_from_slice(&buffer[..piece.len()]);
        }
        Ok(())
    }

    /// Copies bytes in, with an error in place of a fault that cannot be served.
    ///
    /// # Panics
    /// If the bytes are not all inside the region.
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        let mut buffer = [0; PAGE_SIZE];
        for (address, piece) in self.pieces(offset, bytes.len()) {
            buffer[..piece.len()].copy_from_slice(&bytes[piece.clone()]);
            self.access(address, &mut buffer, piece.len(), true)?;
        }
        self.control().check()
    }

    /// Splits a range at page boundaries: each piece's address, and its place in the range.
    fn pieces(
        &self,
        offset: usize,
        length: usize,
    ) -> impl Iterator<Item = (usize, std::ops::Range<usize>)> {
        let (start, mut done) = (self[offset..][..length].as_ptr() as usize, 0);
        std::iter::from_fn(move || {
            let from = done;
            done = length.min(from + PAGE_SIZE - (start + from) % PAGE_SIZE);
            (from < length).then_some((start + from, from..done))
        })
    }

    // The user's bytes go through `buffer`, since they may lie in another region.
    fn access(
        &self,
        at: usize,
        buffer: &mut PageBytes,
        length: usize,
        write: bool,
    ) -> Result<(), Error> {
        let (thread, began_ns) = (signal::this_thread(), now_ns());
        // The lock keeps the page mapped, so this access never starts again and needs no guard.
        let access = Access {
            address: at & !(PAGE_SIZE - 1),
            thread,
            mark: began_ns,
            write,
            began_ns,
        };
        loop {
            let mut state = lock(&self.core.state);
            self.core.load(&mut state, access)?;
            if state.paging.pages().is_mapped(access.address) {
                self.core.memory.copy(at, buffer, length, write);
                return Ok(());
            }
            drop(state);
            self.core.courier.await_page(&self.core, access.address);
        }
    }

    /// Runs `work` on a thread of its own, and returns an error as soon as the pager fails.
    ///
    /// Each thread that is using the region then stops for good at its next fault, and the region
    /// is leaked with them. Its trace is closed.
    pub fn run<T: Send + 'static>(
        mut self,
        work: impl FnOnce(&mut [u8]) -> T + Send + 'static,
    ) -> Result<(Self, T), Error> {
        let (control, (alarm, failure)) = (self.control(), bounded(1));
        control.check()?;
        *lock(&self.core.alarm) = Some(alarm);
        let worker = std::thread::Builder::new()
            .name("pagewarden-work".into())
            .stack_size(8 << 20);
        let worker = worker.spawn(move || {
            let result = work(&mut self);
            *lock(&self.core.alarm) = None;
            (self, result)
        });
        let worker = worker.doing("start a thread")?;
        match failure.recv() {
            Ok(error) => {
                // Closing calls the stores and waits for the writer, and those may be stuck too.
                let ((done, closed), cause) = (bounded(1), error.clone());
                let _ = std::thread::Builder::new()
                    .spawn(move || drop(done.send(control.abandon(cause).err())));
                let closed = closed.recv_timeout(CLOSING);
                Err(closed.ok().flatten().unwrap_or(error))
            }
            Err(_) => Ok(worker.join().unwrap_or_else(|panic| resume_unwind(panic))),
        }
    }

    /// Ends the trace and returns the final figures, or the first failure.
    pub fn finish(self) -> Result<Stats, Error> {
        let _ = lock(&self.core.state).guarded(|state| {
            state.paging.flush();
            Ok(())
        });
        let closed = self.core.ledger.close().1;
        self.control().check().and(closed).map(|()| self.stats())
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.owner != std::process::id() {
            // A forked child has neither the pages nor the threads.
            std::mem::forget((self.server.take(), Arc::clone(&self.core)));
            return;
        }
        self.core.is_dropped.store(true, SeqCst);
        *lock(&self.core.alarm) = None;
        match self.server.take() {
            Some(server) => {
                self.core.memory.ring();
                let _ = server.join();
            }
            None => signal::withdraw(&self.core),
        }
        // `finish` is for those who want to hear of an error here.
        let _ = self.core.ledger.close().1;
        // A worker may hold on to the stores for a moment, and the process may be about to end.
        // A change that is under way still needs them.
        if let Ok(_steering) = self.core.steering.try_lock()
            && lock(&self.core.state).paging.has_used_workers()
        {
            self.core.stores.close(CLOSING);
        }
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Region")
            .field("pages", &(self.len() / PAGE_SIZE))
            .finish_non_exhaustive()
    }
}
