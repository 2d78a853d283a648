//! One open store, and how jobs become its calls.

use std::time::Duration;

use pagewarden_engine::{Job, JobOutcome, Task};
use pagewarden_store::{Store, StoreError, is_self_contained};

use super::handles::{Asker, Handles};
use super::pace::Pace;
use super::pool::Pool;
use super::{Done, Kind};
use crate::calls::Calls;
use crate::now_ns;

/// What `Store::read_many` and `Store::write_many` must be able to take.
const MOST_IN_A_CALL: usize = 256;

pub(crate) struct OpenStore {
    /// Asked for once, since a store that has just panicked may do so again.
    pub name: String,
    pub calls: Calls,
    pub(super) handles: Handles,
    pub(super) pace: Pace,
    pub(super) pool: Pool,
    /// A built-in store that keeps its pages in memory. A list of pages would gain it nothing.
    is_in_memory: bool,
}

impl OpenStore {
    pub(super) fn new(store: Box<dyn Store>) -> Self {
        let (name, pace) = (store.name(), Pace::new(store.is_slow()));
        let is_built_in = is_self_contained(&*store);
        let handles = Handles::new(store);
        Self {
            name,
            calls: handles.calls.clone(),
            pace,
            pool: Pool::new(handles.siblings().max(1)),
            is_in_memory: is_built_in && handles.siblings() == 0,
            handles,
        }
    }

    pub fn error(&self, cause: impl std::fmt::Display) -> StoreError {
        StoreError::new(format!("store `{}`: {cause}", self.name))
    }

    pub(super) fn compression_ratio(&self, patience: Duration) -> Option<f64> {
        let mut lease = self.handles.lease_within(patience)?;
        lease.call(|store| store.compression_ratio()).ok()?
    }

    /// The most reads, or other jobs, that should share a call now.
    #[inline]
    pub(super) fn most_in_a_call(&self, kind: Kind) -> usize {
        if self.is_in_memory || self.handles.siblings() > 0 {
            return MOST_IN_A_CALL;
        }
        MOST_IN_A_CALL.min(self.pace.pages_in_a_turn(kind == Kind::Read))
    }

    /// Does jobs of one kind. After a failure the rest fail too, in place of each waiting its turn.
    #[inline]
    pub(super) fn work_batch(&self, asker: Asker, kind: Kind, mut batch: &mut [Done]) {
        while !batch.is_empty() {
            let count = match batch.len() {
                1 => 1,
                all => all.min(self.most_in_a_call(kind)),
            };
            let called = (self.handles.lease(asker)).and_then(|mut lease| {
                lease.call(|store| self.call(store, kind, &mut batch[..count]))
            });
            if let Err(error) = called.unwrap_or_else(|why| Err(self.error(why))) {
                return (batch.iter_mut()).for_each(|it| it.worked = Err(error.clone()));
            }
            batch = &mut batch[count..];
        }
    }

    #[inline]
    fn call(
        &self,
        store: &mut dyn Store,
        kind: Kind,
        batch: &mut [Done],
    ) -> Result<(), StoreError> {
        let moves_pages = matches!(kind, Kind::Read | Kind::Write);
        let began = moves_pages.then(now_ns);
        if batch.len() == 1 || self.is_in_memory || !moves_pages {
            (batch.iter_mut()).try_for_each(|it| call_one(store, &mut it.job))?;
        } else {
            call_many(store, kind, batch)?;
        }
        let time = began.map_or(0, |began| (now_ns() - began) / batch.len() as u64);
        if moves_pages {
            self.pace.note(kind == Kind::Read, time);
        }
        if kind == Kind::Read {
            (batch.iter_mut()).for_each(|it| it.worked = Ok((JobOutcome::Done, time)));
        } else {
            (batch.iter_mut()).for_each(|it| it.worked = Ok((outcome(store, &mut it.job), time)));
        }
        Ok(())
    }
}

#[inline]
fn call_one(store: &mut dyn Store, job: &mut Job) -> Result<(), StoreError> {
    let slot = job.slot();
    match job.task() {
        Task::Read(page) => store.read(slot, page)?,
        Task::Write(page) => store.write(slot, page)?,
        Task::Discard => store.discard(slot),
        Task::Compare(_) => {}
    }
    Ok(())
}

fn call_many(store: &mut dyn Store, kind: Kind, batch: &mut [Done]) -> Result<(), StoreError> {
    let (mut reads, mut writes) = (Vec::new(), Vec::new());
    match kind {
        Kind::Read => reads.reserve_exact(batch.len()),
        _ => writes.reserve_exact(batch.len()),
    }
    for Done { job, .. } in batch {
        match (job.slot(), job.task()) {
            (slot, Task::Read(page)) => reads.push((slot, page)),
            (slot, Task::Write(page)) => writes.push((slot, page)),
            _ => {}
        }
    }
    match kind {
        Kind::Read => store.read_many(&mut reads),
        _ => store.write_many(&writes),
    }
}

/// Of a job whose call has returned.
#[inline]
fn outcome(store: &dyn Store, job: &mut Job) -> JobOutcome {
    match (job.slot(), job.task()) {
        (slot, Task::Write(_)) if store.peek(slot).is_some() => JobOutcome::Lent,
        (slot, Task::Compare(page)) if store.peek(slot) != Some(page) => JobOutcome::Different,
        _ => JobOutcome::Done,
    }
}
