//! One k, one policy and one trace for all the processes of a program.
//!
//! Each process still has its own server. A server holds the one [`Paging`] whenever it is awake,
//! and lets go of it for every wait on its process. So a process that is frozen or slow never holds
//! it. Whoever lets go wakes the servers for which it has left work.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use pagewarden_engine::{Inheritance, SpaceId};
use parking_lot::{ArcMutexGuard, Mutex, RawMutex};

use super::desk::Desk;
use crate::ledger::Ledger;
use crate::paging::{Origin, Paging, Tenant};
use crate::stores::OpenStores;
use crate::{Error, Settings, now_ns};

/// A fault waits this long for other processes to give up their pages.
const PATIENCE_NS: u64 = 200_000_000;

struct Member {
    space: SpaceId,
    desk: Arc<Desk>,
    /// Whether its bell was rung since its server last began a step.
    is_called: AtomicBool,
    /// Whether it had a page to put when it last let go.
    awaits_page: AtomicBool,
}

impl Member {
    fn call(&self) {
        if !self.is_called.swap(true, SeqCst) {
            let _ = self.desk.bell.write(1);
        }
    }
}

type Members = Arc<Mutex<Vec<Arc<Member>>>>;

pub struct Commons {
    paging: Arc<Mutex<Paging>>,
    members: Members,
    joined: AtomicU32,
}

impl Commons {
    pub fn new(
        settings: Settings,
        stores: &Arc<OpenStores>,
        ledger: &Arc<Ledger>,
    ) -> Result<Self, Error> {
        let members = Members::default();
        let all = Arc::clone(&members);
        let notify = Box::new(move || {
            let all = all.lock();
            let waiting = all.iter().filter(|it| it.awaits_page.load(SeqCst));
            waiting.for_each(|it| it.call());
        });
        // Its own space stays empty, and has the turn while no process has.
        let paging = Paging::new(settings, Origin::Program, stores, ledger, notify)?;
        Ok(Self {
            paging: Arc::new(Mutex::new(paging)),
            members,
            joined: AtomicU32::new(0),
        })
    }

    /// Lets the processes that have ended give their room back, or a newcomer would evict for nothing.
    fn await_leavers(&self) {
        let is_leaving = |it: &Arc<Member>| it.desk.has_ended.load(SeqCst);
        let deadline = now_ns() + PATIENCE_NS;
        while self.members.lock().iter().any(is_leaving) && now_ns() < deadline {
            std::thread::sleep(Duration::from_micros(50));
        }
    }

    pub fn join(&self, desk: &Arc<Desk>, inheritance: Option<Inheritance>) -> Lease {
        self.await_leavers();
        let mut paging = self.paging.lock_arc();
        let mut parked = paging.admit(self.joined.fetch_add(1, Relaxed), inheritance);
        let member = Arc::new(Member {
            space: parked.space,
            desk: Arc::clone(desk),
            is_called: false.into(),
            awaits_page: false.into(),
        });
        self.members.lock().push(Arc::clone(&member));
        paging.trade(&mut parked);
        let membership = Some(Membership {
            member,
            members: Arc::clone(&self.members),
            parked,
            held_up_since: None,
        });
        Lease { paging, membership }
    }
}

struct Membership {
    member: Arc<Member>,
    members: Members,
    /// The empty space while this one has the turn, and otherwise this one.
    parked: Tenant,
    held_up_since: Option<u64>,
}

impl Membership {
    fn call_others(&self, paging: &Paging) {
        let all = self.members.lock();
        let others = all.iter().filter(|it| it.space != self.member.space);
        let idle = others.filter(|it| !it.is_called.load(SeqCst));
        (idle.filter(|it| paging.engine.has_work(it.space))).for_each(|it| it.call());
    }
}

/// A server's hold on its [`Paging`], which may be its own.
pub struct Lease {
    paging: ArcMutexGuard<RawMutex, Paging>,
    membership: Option<Membership>,
}

impl From<Paging> for Lease {
    fn from(own: Paging) -> Self {
        Self {
            paging: Arc::new(Mutex::new(own)).lock_arc(),
            membership: None,
        }
    }
}

impl Lease {
    pub fn is_shared(&self) -> bool {
        self.membership.is_some()
    }

    /// Lets the other servers work during a wait. They may evict this space's pages, and finish its
    /// stores' jobs.
    pub fn away<T>(&mut self, wait: impl FnOnce() -> T) -> T {
        let Some(own) = &mut self.membership else {
            return wait();
        };
        let awaits_page = self.paging.awaited().is_some();
        own.member.awaits_page.store(awaits_page, SeqCst);
        if awaits_page && self.paging.has_returns() {
            own.member.call();
        }
        own.call_others(&self.paging);
        self.paging.trade(&mut own.parked);
        let result = ArcMutexGuard::unlocked(&mut self.paging, wait);
        self.paging.trade(&mut own.parked);
        result
    }

    /// As [`away`](Self::away), for one round of a spin.
    #[inline]
    pub fn relax(&mut self) {
        let Some(own) = &mut self.membership else {
            return std::hint::spin_loop();
        };
        own.call_others(&self.paging);
        self.paging.trade(&mut own.parked);
        ArcMutexGuard::bump(&mut self.paging);
        self.paging.trade(&mut own.parked);
    }

    /// Whether another server has left work for this one.
    #[inline]
    pub fn is_called(&self) -> bool {
        (self.membership.as_ref()).is_some_and(|it| it.member.is_called.load(SeqCst))
    }

    /// The server is about to do all the work that there is.
    #[inline]
    pub fn answer(&self) {
        if let Some(own) = &self.membership {
            own.member.is_called.store(false, SeqCst);
        }
    }

    /// Whether an awaited page must wait for other processes. It never does for long.
    #[inline]
    pub fn is_held_up(&mut self) -> bool {
        let Some(own) = &mut self.membership else {
            return false;
        };
        let (space, engine) = (own.member.space, &mut self.paging.engine);
        let must_wait = engine.awaited(space).is_some() && engine.is_held_up(space);
        own.held_up_since = must_wait.then(|| own.held_up_since.unwrap_or_else(now_ns));
        let is_long = |since: &mut u64| now_ns() - *since > PATIENCE_NS;
        if own.held_up_since.take_if(is_long).is_some() {
            engine.lose_patience(space);
        }
        own.held_up_since.is_some()
    }

    /// Gives a shared k its room back. Nothing else may be done with the lease afterwards.
    pub fn leave(&mut self) {
        if let Some(mut own) = self.membership.take() {
            own.members.lock().retain(|it| it.space != own.member.space);
            self.paging.leave();
            self.paging.trade(&mut own.parked);
            own.call_others(&self.paging);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Deref for Lease {
    type Target = Paging;

    #[inline]
    fn deref(&self) -> &Paging {
        &self.paging
    }
}

impl DerefMut for Lease {
    #[inline]
    fn deref_mut(&mut self) -> &mut Paging {
        &mut self.paging
    }
}
