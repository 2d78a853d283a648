//! The workers of one store, and the jobs that wait for them.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use nix::sys::signal::SigmaskHow;
use pagewarden_engine::Job;

use super::handles::{Asker, contain};
use super::open::OpenStore;
use super::{Done, Inbox, Kind, work_all};
use crate::{deferrable_signals, lock};

const MOST_WRITES_IN_A_BATCH: usize = 64;

pub struct Pool {
    queue: Mutex<Queue>,
    stirred: Condvar,
}

/// Jobs whose results go to one inbox.
struct Parcel {
    jobs: Vec<Job>,
    inbox: Arc<Inbox>,
}

#[derive(Default)]
struct Queue {
    /// A parcel for each submission.
    reads: VecDeque<Parcel>,
    /// With comparisons and discards. A parcel for each inbox, and they take turns.
    writes: VecDeque<Parcel>,
    most_workers: usize,
    workers: usize,
    /// Workers that will look at the queue before they do anything else.
    idle: usize,
    /// Workers with a batch of writes.
    writing: usize,
    is_closed: bool,
}

impl Pool {
    pub fn new(most_workers: usize) -> Self {
        Self {
            queue: Mutex::new(Queue {
                most_workers,
                ..Queue::default()
            }),
            stirred: Condvar::new(),
        }
    }
}

impl Queue {
    /// Half of the workers are kept for reads.
    fn room_for_writers(&self) -> usize {
        let most = self.most_workers.div_ceil(2);
        most.saturating_sub(self.writing)
    }

    /// How many batches could begin now.
    fn batches(&self) -> usize {
        let each = |parcel: &Parcel| parcel.jobs.len().div_ceil(MOST_WRITES_IN_A_BATCH);
        let writes: usize = self.writes.iter().map(each).sum();
        self.reads.len() + writes.min(self.room_for_writers())
    }

    fn next_writes(&mut self, most: usize) -> Option<Parcel> {
        if self.room_for_writers() == 0 && !self.is_closed {
            return None;
        }
        let mut parcel = self.writes.pop_front()?;
        if parcel.jobs.len() > most {
            self.writes.push_back(Parcel {
                jobs: parcel.jobs.split_off(most),
                inbox: Arc::clone(&parcel.inbox),
            });
        }
        self.writing += 1;
        Some(parcel)
    }
}

pub fn submit(store: &Arc<OpenStore>, jobs: impl Iterator<Item = Job>, inbox: &Arc<Inbox>) {
    let parcel = |jobs| Parcel {
        jobs,
        inbox: Arc::clone(inbox),
    };
    let (mut reads, mut writes) = (Vec::new(), Vec::new());
    for mut job in jobs {
        match Kind::of(&mut job) {
            Kind::Read => reads.push(job),
            _ => writes.push(job),
        }
    }
    let mut queue = lock(&store.pool.queue);
    let before = queue.batches();
    if !reads.is_empty() {
        queue.reads.push_back(parcel(reads));
    }
    let is_own = |it: &&mut Parcel| Arc::ptr_eq(&it.inbox, inbox);
    match queue.writes.iter_mut().find(is_own) {
        Some(own) => own.jobs.append(&mut writes),
        None if writes.is_empty() => {}
        None => queue.writes.push_back(parcel(writes)),
    }
    if queue.is_closed {
        return wind_up(store, queue);
    }
    // The idle workers that the earlier batches needed have been woken already.
    let (wanted, idle) = (queue.batches(), queue.idle);
    let starting = (wanted.saturating_sub(idle)).min(queue.most_workers - queue.workers);
    start(store, queue, starting);
    for _ in before..wanted.min(idle) {
        store.pool.stirred.notify_one();
    }
}

/// Has the workers fail what is queued, and end. The store must refuse leases already.
pub fn close(store: &Arc<OpenStore>) {
    let mut queue = lock(&store.pool.queue);
    queue.is_closed = true;
    wind_up(store, queue);
}

fn wind_up(store: &Arc<OpenStore>, queue: MutexGuard<'_, Queue>) {
    // Each busy worker may be stuck.
    let is_stranded = queue.idle == 0 && !(queue.reads.is_empty() && queue.writes.is_empty());
    start(store, queue, usize::from(is_stranded));
    store.pool.stirred.notify_all();
}

fn start(store: &Arc<OpenStore>, mut queue: MutexGuard<'_, Queue>, count: usize) {
    // The lock is kept, so that no other submission counts on a thread that fails to start.
    let started = (0..count).take_while(|_| spawn(Arc::clone(store))).count();
    queue.workers += started;
    queue.idle += started;
    if queue.workers > 0 {
        return;
    }
    let Queue { reads, writes, .. } = &mut *queue;
    let parcels: Vec<Parcel> = reads.drain(..).chain(writes.drain(..)).collect();
    drop(queue);
    for mut parcel in parcels {
        let mut done = Vec::new();
        carry_out(store, Asker::Caller, &mut parcel.jobs, &mut done);
        parcel.inbox.add(&mut done);
    }
}

fn spawn(store: Arc<OpenStore>) -> bool {
    // The thread inherits this mask, so it has no moment in which to take a signal.
    let Ok(mask) = deferrable_signals().thread_swap_mask(SigmaskHow::SIG_SETMASK) else {
        return false;
    };
    let thread = std::thread::Builder::new().name("pagewarden-io".into());
    let spawned = thread.stack_size(8 << 20).spawn(move || serve(&store));
    let _ = mask.thread_set_mask();
    spawned.is_ok()
}

fn carry_out(store: &OpenStore, asker: Asker, jobs: &mut Vec<Job>, done: &mut Vec<Done>) {
    work_all(jobs, done, |_, kind, batch| {
        store.work_batch(asker, kind, batch);
    });
}

fn serve(store: &OpenStore) {
    crate::roam();
    let (pool, mut done) = (&store.pool, Vec::new());
    let mut queue = lock(&pool.queue);
    loop {
        let is_read = !queue.reads.is_empty();
        let most = MOST_WRITES_IN_A_BATCH.min(store.most_in_a_call(Kind::Write));
        let next = queue.reads.pop_front().or_else(|| queue.next_writes(most));
        let Some(Parcel { mut jobs, inbox }) = next else {
            if queue.is_closed {
                queue.idle -= 1;
                queue.workers -= 1;
                return;
            }
            queue = (pool.stirred.wait(queue)).unwrap_or_else(PoisonError::into_inner);
            continue;
        };
        queue.idle -= 1;
        drop(queue);
        carry_out(store, Asker::Worker, &mut jobs, &mut done);
        inbox.add(&mut done);
        // The inbox may go here, and with it the last owner of the stores.
        contain(move || inbox.notify());
        queue = lock(&pool.queue);
        queue.idle += 1;
        queue.writing -= usize::from(!is_read);
        // Room for a writer has come free, and this worker is about to read.
        if !is_read && queue.batches() > 1 && queue.idle > 1 {
            pool.stirred.notify_one();
        }
    }
}
