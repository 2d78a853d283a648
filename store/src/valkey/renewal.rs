//! Keeps the keys of open stores from expiring.
//!
//! Every key expires, so that a crash leaves nothing for ever. One thread for the whole process
//! renews the keys of the stores that are still open, over connections of its own, so that no
//! fault waits for it.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, SystemTime};
use std::{io, process, thread};

use nix::sys::signal::{SigSet, SigmaskHow};

use super::keys::Keys;
use super::link::Link;
use crate::StoreError;

/// Renewals in one expiry time. All but one of them may fail.
const RENEWALS: u32 = 8;

/// A sleep does not count time in which the machine was suspended, but the server's clock does.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

struct Lease {
    keys: Weak<Keys>,
    /// Never connected; it only says where the keys are.
    link: Link,
    renewed: SystemTime,
}

impl Lease {
    fn time_left(&self) -> Duration {
        let age = self.renewed.elapsed().unwrap_or(Duration::MAX);
        (self.link.address.expiry / RENEWALS).saturating_sub(age)
    }
}

/// The thread's queue, and the process that has the thread, which a forked child does not.
static QUEUE: Mutex<Option<(u32, Sender<Lease>)>> = Mutex::new(None);

/// Renews `keys` until they are dropped.
pub(super) fn keep(keys: &Arc<Keys>, link: Link) -> io::Result<()> {
    let lease = Lease {
        keys: Arc::downgrade(keys),
        link,
        renewed: SystemTime::now(),
    };
    let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
    let (_, sender) = match &mut *queue {
        Some(running) if running.0 == process::id() => running,
        absent => absent.insert((process::id(), start()?)),
    };
    sender
        .send(lease)
        .map_err(|_| io::Error::other("its thread has ended"))
}

fn start() -> io::Result<Sender<Lease>> {
    let (sender, receiver) = mpsc::channel();
    // The thread inherits this mask, and so never takes a signal that the host is waiting for.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let spawned = thread::Builder::new()
        .name("valkey-renewal".into())
        .spawn(move || run(&receiver));
    mask.thread_set_mask()?;
    spawned.map(|_| sender)
}

fn run(arrivals: &Receiver<Lease>) {
    let mut leases: Vec<Lease> = Vec::new();
    loop {
        let sleep = leases
            .iter()
            .map(Lease::time_left)
            .fold(LONGEST_SLEEP, Duration::min);
        leases.extend(arrivals.recv_timeout(sleep));
        leases.extend(arrivals.try_iter());
        leases.retain(|lease| lease.keys.strong_count() > 0);

        // Stores on one server share a link, so a server that is down is waited for only once.
        let mut links: Vec<Link> = Vec::new();
        for lease in leases
            .iter_mut()
            .filter(|lease| lease.time_left().is_zero())
        {
            lease.renewed = SystemTime::now();
            let Some(keys) = lease.keys.upgrade() else {
                continue;
            };
            // A failure is not ours to report: the next round tries again, and a read of a page
            // that has expired says so.
            match links
                .iter_mut()
                .find(|link| link.address == lease.link.address)
            {
                Some(link) if link.is_up() => _ = renew(&keys, link),
                Some(_) => {}
                None => _ = renew(&keys, links.push_mut(lease.link.sibling())),
            }
        }
    }
}

fn renew(keys: &Keys, link: &mut Link) -> Result<(), StoreError> {
    let expiry = link.address.expiry.as_millis() as u64;
    // One that arrives late only gives a key more time.
    let request = |key: &str| redis::cmd("PEXPIRE").arg(key).arg(expiry).take();
    keys.current()
        .try_for_each(|group| link.insist_on_each(group, request).map(drop))
}
