//! Carries out the engine's jobs on real stores, on the caller's thread or on workers.

mod handles;
mod inbox;
mod open;
mod pace;
mod pool;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use pagewarden_engine::{Job, JobOutcome, Task, Vault};
use pagewarden_store::{Store, StoreError};

use self::handles::Asker;
pub(crate) use self::inbox::Inbox;
use self::open::OpenStore;
use crate::{Error, Stats, random};

/// How long a drop waits for calls under way. A handle that is busy for longer goes with its worker.
const DROPPING: Duration = Duration::from_secs(2);

/// Where victims go.
pub struct Stores {
    /// For light pages, and for all if there is no other.
    pub light: Box<dyn Store>,
    /// For heavy pages.
    pub heavy: Option<Box<dyn Store>>,
}

/// A job that has been carried out.
pub(crate) struct Done {
    pub job: Job,
    /// With the nanoseconds of the store's call, per page.
    pub worked: Result<(JobOutcome, u64), StoreError>,
}

/// Only jobs of one kind share a call.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Read,
    Compare,
    Write,
    Discard,
}

impl Kind {
    #[inline]
    fn of(job: &mut Job) -> Self {
        // Asking for the task of a read touches its frame.
        if job.is_read() {
            return Self::Read;
        }
        match job.task() {
            Task::Read(_) => Self::Read,
            Task::Compare(_) => Self::Compare,
            Task::Write(_) => Self::Write,
            Task::Discard => Self::Discard,
        }
    }
}

/// The stores of a region, or of all the processes of a program.
pub(crate) struct OpenStores {
    pub vault: Arc<Vault>,
    pub stores: Vec<Arc<OpenStore>>,
}

impl OpenStores {
    pub fn new(Stores { light, heavy }: Stores) -> Result<Arc<Self>, Error> {
        let vault = Arc::new(Vault::new(heavy.is_some(), &random()?));
        let stores = std::iter::once(light).chain(heavy).map(OpenStore::new);
        let stores = stores.map(Arc::new).collect();
        Ok(Arc::new(Self { vault, stores }))
    }

    pub fn names(&self) -> Vec<String> {
        self.stores.iter().map(|store| store.name.clone()).collect()
    }

    /// Whether the store says that it is slow, or has been so lately.
    #[inline]
    pub fn is_slow(&self, store: usize) -> bool {
        self.stores[store].pace.is_slow()
    }

    /// Does all of `jobs` on this thread, reads first, and appends them to `done`.
    #[inline]
    pub fn work_many(&self, jobs: &mut Vec<Job>, done: &mut Vec<Done>) {
        work_all(jobs, done, |store, kind, batch| {
            self.stores[store].work_batch(Asker::Caller, kind, batch);
        });
    }

    /// Hands all of `jobs` to workers, which deliver each to `inbox` exactly once.
    ///
    /// This never calls the inbox's `notify`. If no thread can be started, it does the jobs itself
    /// and leaves them in the inbox, so the caller must look there before it sleeps.
    pub fn submit(self: &Arc<Self>, jobs: &mut Vec<Job>, inbox: &Arc<Inbox>) {
        while let Some(store) = jobs.first().map(Job::store) {
            let own = jobs.extract_if(.., |job| job.store() == store);
            pool::submit(&self.stores[store], own, inbox);
        }
    }

    /// What each store says of its compression, unless calls keep it busy beyond `patience`.
    pub fn compression_ratios(&self, patience: Duration) -> [Option<f64>; 2] {
        [0, 1].map(|index| self.stores.get(index)?.compression_ratio(patience))
    }

    /// Adds what the stores say of themselves.
    pub fn report(&self, patience: Duration, stats: &mut Stats) {
        for (store, ratio) in stats
            .stores
            .iter_mut()
            .zip(self.compression_ratios(patience))
        {
            store.compression_ratio = ratio;
        }
    }

    /// Any job that has not begun fails, and the workers end.
    pub fn close(&self, patience: Duration) {
        for store in &self.stores {
            store.handles.refuse();
            pool::close(store);
        }
        for store in &self.stores {
            store.handles.close(patience);
        }
    }
}

impl Drop for OpenStores {
    fn drop(&mut self) {
        let was_closed = self.stores[0].handles.is_closed();
        self.close(if was_closed { Duration::ZERO } else { DROPPING });
    }
}

/// Moves `jobs` to `done`, and has `work` fill in the results of each store's jobs of each kind.
#[inline]
fn work_all(
    jobs: &mut Vec<Job>,
    done: &mut Vec<Done>,
    mut work: impl FnMut(usize, Kind, &mut [Done]),
) {
    let class = |job: &mut Job| (Kind::of(job), job.store());
    let begin = |job| Done {
        job,
        worked: Ok((JobOutcome::Done, 0)),
    };
    while let Some((kind, store)) = jobs.iter_mut().map(class).min() {
        let start = done.len();
        match jobs.len() {
            1 => done.extend(jobs.pop().map(begin)),
            _ => done.extend((jobs.extract_if(.., |job| class(job) == (kind, store))).map(begin)),
        }
        // A store can then join neighbouring slots.
        done[start..].sort_unstable_by_key(|it| it.job.slot());
        work(store, kind, &mut done[start..]);
    }
}
