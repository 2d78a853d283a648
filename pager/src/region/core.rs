//! Serves a region's faults, on whichever thread gets them.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use crossbeam_channel::Sender;
use pagewarden_engine::{self as engine, Access, Put, PutOutcome};
use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::Errno;
use pagewarden_sys::probe::Probe;
use pagewarden_trace::pwt::MappingKind;

use super::Delivery;
use super::courier::Courier;
use super::deputy::Deputy;
use super::memory::{Memory, Pages};
use super::watchdog;
use crate::error::Doing;
use crate::kernel::Moving;
use crate::ledger::Ledger;
use crate::paging::Paging;
use crate::places::Around;
use crate::stores::OpenStores;
use crate::{Error, lock, now_ns};

/// What decides on one fault at a time.
pub struct State {
    pub paging: Paging,
    pub pages: Pages,
    pub moving: Moving,
    /// A panic that left the engine in no known state.
    pub wreck: Option<Error>,
    /// Whether the policy or a store is, or has been, a user's own code.
    pub has_user_code: bool,
    /// Whether another thread could fault while one waits for a store.
    pub may_overlap: bool,
    pub last_thread: Option<u32>,
}

pub struct Core {
    pub state: Mutex<State>,
    pub ledger: Arc<Ledger>,
    pub stores: Arc<OpenStores>,
    pub memory: Memory,
    pub delivery: Delivery,
    /// With [`Delivery::Signal`], the thread that runs a user's code.
    pub deputy: OnceLock<Arc<Deputy>>,
    pub courier: Arc<Courier>,
    /// How long a call of a user's code may take.
    pub patience: Duration,
    /// Tells `Region::run` of a failure.
    pub alarm: Mutex<Option<Sender<Error>>>,
    /// Whether to time a sample of whole faults.
    pub samples_stalls: bool,
    /// Held for each change of k or of the policy, which may take long and outlive the region.
    pub steering: Mutex<()>,
    /// Whether the region is gone. A worker or a change may hold on to this for longer.
    pub is_dropped: AtomicBool,
    /// Faults served so far.
    pub faults: AtomicU64,
    /// Whether the policy waits to watch a page that the last access was using.
    pub awaits_end_of_access: AtomicBool,
}

impl State {
    /// Runs a step, unless an earlier one has panicked. Threads wait, so a panic becomes an error.
    pub fn guarded<T>(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.wreck.clone().map_or(Ok(()), Err)?;
        catch_unwind(AssertUnwindSafe(|| step(self))).unwrap_or_else(|payload| {
            let text = payload.downcast_ref::<String>().map(String::as_str);
            let text = text.or(payload.downcast_ref::<&str>().copied());
            let error = Error::System(format!(
                "something panicked while serving a fault: {}",
                text.unwrap_or("no message")
            ));
            // Its drop could panic again.
            std::mem::forget(payload);
            Err(self.wreck.insert(self.paging.fail(error)).clone())
        })
    }

    /// Unmaps all that the engine has decided to, and gives the victims to `write`.
    fn take_owed(&mut self, write: impl Fn(&mut Paging)) {
        write(&mut self.paging);
        while self.paging.owes() {
            if let Err(error) = self.moving.check() {
                self.paging.fail(error);
                return;
            }
            self.pages.take(&mut self.paging);
            self.paging.check_absences();
            write(&mut self.paging);
        }
    }

    /// Unmaps and writes back all that the engine has decided to.
    pub fn settle(&mut self) {
        self.take_owed(Paging::write_back);
    }

    pub fn awaits(&self, address: usize) -> bool {
        self.paging.engine.awaits(self.paging.space, address)
    }

    /// Maps a page, or starts a slow read of it. An error means that its bytes cannot be had.
    fn serve(&mut self, access: Access, mapped: impl FnMut(usize)) -> Result<(), Error> {
        let last = self.last_thread.replace(access.thread);
        self.may_overlap |= last.is_some_and(|last| last != access.thread);
        if !self.paging.fault(access, || {
            Around::private(self.pages.range(), MappingKind::Anonymous)
        }) {
            // Usually another thread's fault has brought it in.
            if Probe::default().is_present(access.address) == Some(false) {
                return Err(self
                    .paging
                    .fail(engine::Error::Vanished(access.address).into()));
            }
            return Ok(());
        }
        self.settle();
        self.paging.read(self.may_overlap)?;
        self.paging.catch_up();
        self.put_ready(mapped)
    }

    fn next_put(&mut self) -> Option<Put> {
        loop {
            let put = self.paging.engine.puts(self.paging.space).next();
            let around = |_| Around::private(self.pages.range(), MappingKind::Anonymous);
            if put.is_some() || !self.paging.renew_late_request(around) {
                return put;
            }
            self.take_owed(|paging| _ = paging.start_writes());
        }
    }

    /// Maps the awaited pages whose bytes are at hand.
    fn put_ready(&mut self, mut each: impl FnMut(usize)) -> Result<(), Error> {
        while let Some(put) = self.next_put() {
            let (address, mut mapped) = (put.address(), Err(Errno(libc::EAGAIN)));
            while mapped == Err(Errno(libc::EAGAIN)) {
                mapped = self.pages.put(&put);
            }
            let outcome = match mapped {
                Ok(true) => PutOutcome::Mapped,
                Ok(false) => PutOutcome::Found,
                Err(_) => PutOutcome::GivenUp,
            };
            self.paging.finish_put(put, outcome, now_ns());
            each(address);
            (mapped.doing("map a page")).map_err(|error| self.paging.fail(error))?;
            if self.paging.awaited().is_none() {
                break;
            }
            // A page that was evicted on its way in has to leave before the next can come.
            self.take_owed(|paging| _ = paging.start_writes());
        }
        Ok(())
    }
}

/// What has become of a fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// Its thread may go on.
    Served,
    /// A worker is reading its page.
    Pending,
    /// Its thread must never go on.
    Stopped,
}

impl Core {
    pub fn range(&self) -> Range<usize> {
        self.memory.range()
    }

    /// Gets ready for a user's policy or store: no signal handler may run it, and it may hang.
    pub fn admit_user_code(self: &Arc<Self>, state: &mut State) -> Result<(), Error> {
        if !state.has_user_code {
            if self.delivery == Delivery::Signal && self.deputy.get().is_none() {
                let _ = self.deputy.set(Deputy::start(Arc::downgrade(self))?);
            }
            watchdog::enrol(self, &state.paging.policy_calls)?;
            state.has_user_code = true;
        }
        Ok(())
    }

    /// Lets the threads that wait for these pages try again.
    fn wake(&self, pages: Range<usize>) {
        if self.delivery == Delivery::Thread {
            self.memory.uffd.calls().wake(pages);
        }
        self.courier.announce();
    }

    /// Takes in what workers have done, and maps what can be. It never waits for a worker.
    pub fn catch_up(&self, state: &mut State) {
        let _ = state.guarded(|state| {
            state.paging.catch_up();
            state.take_owed(|paging| _ = paging.start_writes());
            state.put_ready(|page| self.wake(page..page + PAGE_SIZE))
        });
        // A thread whose page was lost faults again, and then hears of that.
        if self.ledger.check().is_err() {
            self.wake(self.range());
        }
    }

    /// Maps a page, or starts a slow read of it. An error means that its bytes cannot be had.
    pub fn load(&self, state: &mut State, access: Access) -> Result<(), Error> {
        let (own, was_awaited) = (access.address, state.awaits(access.address));
        let wake_others = |page| {
            if page != own || was_awaited {
                self.wake(page..page + PAGE_SIZE);
            }
        };
        state.guarded(|state| state.serve(access, wake_others))
    }

    /// Serves a real fault at any byte.
    pub fn fault(&self, access: Access) -> Verdict {
        self.serve(lock(&self.state), access)
    }

    /// The same, from a signal handler. Says whether the thread may go on.
    pub fn fault_in_handler(&self, access: Access) -> bool {
        let state = lock(&self.state);
        // Only under the lock is it certain that no user's policy is about to be put in.
        let verdict = match self.deputy.get() {
            None => self.serve(state, access),
            Some(deputy) => {
                drop(state);
                deputy.fault(access)
            }
        };
        if verdict == Verdict::Pending {
            self.courier
                .await_page(self, access.address & !(PAGE_SIZE - 1));
        }
        verdict != Verdict::Stopped
    }

    fn serve(&self, mut state: MutexGuard<'_, State>, access: Access) -> Verdict {
        let access = Access {
            address: access.address & !(PAGE_SIZE - 1),
            ..access
        };
        let served = self.load(&mut state, access);
        self.faults.store(self.faults.load(Relaxed) + 1, Relaxed);
        self.awaits_end_of_access
            .store(state.paging.engine.awaits_end_of_access(), Relaxed);
        let verdict = match state.awaits(access.address) {
            true => Verdict::Pending,
            false => Verdict::Served,
        };
        drop(state);
        let Err(first) = self.ledger.check() else {
            return verdict;
        };
        if served.is_ok() && lock(&self.alarm).is_none() {
            return verdict;
        }
        self.stop(served.err().unwrap_or(first));
        Verdict::Stopped
    }

    /// Gives up on the threads that wait in faults. A plain load cannot return an error, and must
    /// not return wrong bytes, so the process ends unless `Region::run` is there to hear.
    pub fn stop(&self, cause: Error) {
        self.ledger.fail(cause.clone());
        if let Some(alarm) = &*lock(&self.alarm) {
            let _ = alarm.try_send(self.ledger.check().err().unwrap_or(cause));
            return;
        }
        // Not `eprintln!`, whose lock a thread in a fault may hold.
        let message = format!("error: pagewarden: a region cannot go on: {cause}\n");
        let _ = nix::unistd::write(std::io::stderr(), message.as_bytes());
        std::process::abort();
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        self.courier.dismiss();
        if let Some(deputy) = self.deputy.get() {
            deputy.dismiss();
        }
    }
}
