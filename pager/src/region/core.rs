//! Serves a region's faults, on whichever thread gets them.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use crossbeam_channel::Sender;
use pagewarden_sys::mover::{Mover, Take};
use pagewarden_sys::{Errno, PAGE};

use super::memory::{LazyBatch, Memory};
use crate::engine::{Access, Engine, Vault};
use crate::error::Doing;
use crate::ledger::Ledger;
use crate::{Error, lock, now_ns};

pub struct State {
    pub engine: Engine,
    pub mover: Mover,
    pub batch: LazyBatch,
    pub plan: Vec<Take>,
}

pub struct Core {
    pub state: Mutex<State>,
    pub ledger: Arc<Mutex<Ledger>>,
    pub vault: Arc<Mutex<Vault>>,
    pub memory: Memory,
    /// Tells `Region::run` of a failure.
    pub alarm: Mutex<Option<Sender<Error>>>,
    /// Whether to time a sample of whole faults.
    pub samples_stalls: bool,
    /// Faults served so far.
    pub faults: AtomicU64,
    /// Whether the policy waits to watch a page that the last access was using.
    pub awaits_end_of_access: AtomicBool,
}

impl State {
    /// Unmaps and writes back all that the engine has decided to.
    pub fn settle(&mut self) {
        self.engine.write_back_victims();
        while self.engine.owes() {
            self.engine.plan(&mut self.plan, |_| true);
            let batch = self.batch.get();
            batch.count = self.plan.len();
            batch.takes[..self.plan.len()].copy_from_slice(&self.plan);
            self.mover.take(batch, false, drop);
            self.engine.absorb(&self.plan, batch);
        }
    }

    /// Maps a page. An error means that its bytes cannot be had.
    pub fn serve(&mut self, access: Access) -> Result<(), Error> {
        // Another thread's fault may have brought it in already.
        if self.engine.table().get(access.address).is_mapped() {
            return Ok(());
        }
        let due = self.engine.request(access);
        self.settle();
        // The batch is idle once all is settled, and its first page is in the cache.
        let incoming = &mut self.batch.get().pages[0];
        self.engine.fetch(due.address, incoming)?;
        let mut mapped = Err(Errno(libc::EAGAIN));
        while mapped == Err(Errno(libc::EAGAIN)) {
            mapped = self.mover.put(due.address, incoming);
        }
        mapped
            .doing("map a page")
            .inspect_err(|error| self.engine.fail(error.clone()))?;
        self.engine.served(due, now_ns());
        Ok(())
    }
}

impl Core {
    pub fn range(&self) -> Range<usize> {
        self.memory.range()
    }

    /// Serves a real fault at any byte, and says whether its thread may go on.
    pub fn fault(&self, access: Access) -> bool {
        let access = Access {
            address: access.address & !(PAGE - 1),
            ..access
        };
        let mut state = lock(&self.state);
        let served = state.serve(access);
        let health = state.engine.health();
        self.faults.store(self.faults.load(Relaxed) + 1, Relaxed);
        self.awaits_end_of_access
            .store(state.engine.awaits_end_of_access(), Relaxed);
        drop(state);
        let Err(error) = health else { return true };
        match (&*lock(&self.alarm), served) {
            (Some(alarm), _) => drop(alarm.try_send(error)),
            (None, Ok(())) => return true,
            // A plain load cannot return an error, and must not return wrong bytes.
            (None, Err(lost)) => {
                eprintln!("error: pagewarden: a page of a region is lost: {lost}");
                std::process::abort();
            }
        }
        false
    }
}
