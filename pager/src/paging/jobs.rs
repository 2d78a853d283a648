//! Gives the engine's jobs to the stores.
//!
//! A fast store is called on the spot. A slow one is written to by workers, in batches, and is
//! read by them too if another thread could fault meanwhile.

use std::sync::Arc;

use pagewarden_engine::{Job, JobOutcome, Put, Task};
use pagewarden_page::PageBytes;

use super::Paging;
use crate::stats::record;
use crate::stores::{Done, Inbox};
use crate::{Error, now_ns};

/// So many writes go to a store together.
const BATCH: usize = 32;
/// With this many writes unfinished, faults wait. Each holds a frame.
const MOST_WRITES: usize = 256;

pub struct Jobs {
    inbox: Arc<Inbox>,
    /// For this thread to do.
    own: Vec<Job>,
    slow_reads: Vec<Job>,
    /// They wait for a batch to fill.
    slow_writes: Vec<Job>,
    /// Whether a page was wanted back from among them. So few may take turns that no batch fills.
    is_batch_due: bool,
    /// Reads that no miss has been set against.
    spare_reads: u64,
    done: Vec<Done>,
    /// Those that have been started and not finished.
    reads: usize,
    writes: usize,
    peak: usize,
    /// Whether a worker's read has been taken in since the driver last caught up.
    has_read: bool,
    has_used_workers: bool,
    is_counted: bool,
}

impl Jobs {
    /// A worker calls `notify` when it has finished some.
    pub fn new(notify: Box<dyn Fn() + Send + Sync>) -> Self {
        Self {
            inbox: Inbox::new(notify),
            own: Vec::new(),
            slow_reads: Vec::new(),
            slow_writes: Vec::new(),
            is_batch_due: false,
            spare_reads: 0,
            done: Vec::new(),
            reads: 0,
            writes: 0,
            peak: 0,
            has_read: false,
            has_used_workers: false,
            is_counted: true,
        }
    }

    /// A miss that took no read was on a victim whose write is unfinished.
    pub fn note_store_miss(&mut self) {
        self.is_batch_due |= self.spare_reads == 0;
        self.spare_reads = self.spare_reads.saturating_sub(1);
    }
}

impl Paging {
    /// An error means that the page of a waiting thread is lost.
    fn finish_job(&mut self, Done { mut job, worked }: Done) -> Result<(), Error> {
        let (store, awaited) = (job.store(), self.engine.awaited_pages());
        match job.is_read() {
            true => self.jobs.reads -= 1,
            false => self.jobs.writes -= 1,
        }
        let outcome = match (&worked, job.task()) {
            // A store that fails here fails again where it matters.
            (_, Task::Discard) => JobOutcome::Done,
            (Err(_), _) => JobOutcome::Failed,
            (&Ok((outcome, time)), Task::Read(_)) => {
                record(&mut self.ledger.stats().stores[store].reads, time);
                outcome
            }
            (&Ok((outcome, time)), Task::Write(_)) if self.jobs.is_counted => {
                let mut stats = self.ledger.stats();
                stats.write_backs += 1;
                record(&mut stats.stores[store].writes, time);
                outcome
            }
            (&Ok((outcome, _)), _) => outcome,
        };
        let error = match (self.engine.finish_job(job, outcome), worked) {
            (Err(error), _) => self.fail_in_engine(error),
            (_, Err(error)) if outcome == JobOutcome::Failed => self.fail(error.into()),
            _ => return Ok(()),
        };
        match self.engine.awaited_pages() < awaited {
            true => Err(error),
            false => Ok(()),
        }
    }

    fn finish_jobs(&mut self) -> Result<(), Error> {
        let mut result = Ok(());
        while let Some(done) = self.jobs.done.pop() {
            result = result.and(self.finish_job(done));
        }
        result
    }

    fn note_flight(&mut self) {
        let (jobs, stats) = (&mut self.jobs, || self.ledger.stats());
        if jobs.reads + jobs.writes > jobs.peak && jobs.is_counted {
            jobs.peak = jobs.reads + jobs.writes;
            stats().peak_in_flight = jobs.peak as u64;
        }
    }

    fn do_own_jobs(&mut self) -> Result<(), Error> {
        if self.jobs.own.is_empty() {
            return Ok(());
        }
        self.note_flight();
        self.stores
            .work_many(&mut self.jobs.own, &mut self.jobs.done);
        self.finish_jobs()
    }

    /// Whether [`catch_up`](Self::catch_up) may let a page be put.
    #[inline]
    pub fn has_news(&self) -> bool {
        self.jobs.has_read || self.jobs.inbox.has_any()
    }

    /// Whether workers have finished jobs that nobody has taken in.
    pub fn has_returns(&self) -> bool {
        self.jobs.inbox.has_any()
    }

    /// Whether a worker may be in a call of a store.
    pub fn has_used_workers(&self) -> bool {
        self.jobs.has_used_workers
    }

    /// Takes in what workers have done. If they have lost a page, `check` gives the error.
    #[inline]
    pub fn catch_up(&mut self) {
        if self.jobs.inbox.has_any() {
            self.take_in();
        }
        self.jobs.has_read = false;
    }

    fn take_in(&mut self) {
        self.jobs.inbox.take(&mut self.jobs.done);
        self.jobs.has_read |= self.jobs.done.iter().any(|done| done.job.is_read());
        let _ = self.finish_jobs();
    }

    /// Waits until workers have finished some of the jobs that they have.
    fn await_workers(&mut self) {
        self.send_writes();
        self.jobs.inbox.wait();
        self.take_in();
    }

    /// Whether any read would go to a worker, if reads may overlap.
    #[inline]
    pub fn has_slow_store(&self) -> bool {
        (0..self.stores.stores.len()).any(|store| self.stores.is_slow(store))
    }

    /// Reads the pages that are awaited or prefetched. If it `may_overlap`, it only starts the slow
    /// reads. An error means that an awaited page is lost.
    pub fn read(&mut self, may_overlap: bool) -> Result<(), Error> {
        // After a failure, the thread that asks must be the one to hear of the next.
        let may_overlap = may_overlap && self.check().is_ok();
        for job in self.engine.reads() {
            self.jobs.reads += 1;
            self.jobs.spare_reads += 1;
            match may_overlap && self.stores.is_slow(job.store()) {
                true => self.jobs.slow_reads.push(job),
                false => self.jobs.own.push(job),
            }
        }
        if !self.jobs.slow_reads.is_empty() {
            self.note_flight();
            self.jobs.has_used_workers = true;
            self.stores
                .submit(&mut self.jobs.slow_reads, &self.jobs.inbox);
        }
        self.do_own_jobs()
    }

    /// An awaited page, once no take is owed. An error means that it is lost.
    pub fn fetch(&mut self) -> Result<Put, Error> {
        self.read(false)?;
        let stalled = || Error::System("the pager has lost track of a fault".into());
        let put = self.engine.puts(self.space).next();
        put.ok_or_else(|| self.fail(stalled()))
    }

    /// Waits until no worker reads.
    pub fn await_reads(&mut self) {
        while self.jobs.reads > 0 {
            self.await_workers();
        }
    }

    /// Starts the writes that are due, and says whether that was all of them. It never waits for
    /// a worker.
    pub fn start_writes(&mut self) -> bool {
        if std::mem::take(&mut self.jobs.is_batch_due) {
            self.send_writes();
        }
        while self.jobs.writes < MOST_WRITES {
            // A page that its store refuses stays in its frame, and `check` gives the error.
            let Some(job) = self.engine.write().unwrap_or_else(|error| {
                self.fail_in_engine(error);
                None
            }) else {
                if self.jobs.own.is_empty() {
                    return true;
                }
                let _ = self.do_own_jobs();
                continue;
            };
            self.jobs.writes += 1;
            match self.stores.is_slow(job.store()) {
                true => self.jobs.slow_writes.push(job),
                false => self.jobs.own.push(job),
            }
            if self.jobs.slow_writes.len() == BATCH {
                self.send_writes();
            } else if self.jobs.own.len() == BATCH {
                let _ = self.do_own_jobs();
            }
        }
        let _ = self.do_own_jobs();
        false
    }

    /// Gives the victims that wait in frames to their stores, or to the workers.
    #[inline]
    pub fn write_back(&mut self) {
        while !self.start_writes() {
            if self.jobs.writes >= MOST_WRITES {
                self.await_workers();
            }
        }
    }

    /// Hands over the writes that wait for a batch to fill.
    pub fn send_writes(&mut self) {
        if !self.jobs.slow_writes.is_empty() {
            self.note_flight();
            self.jobs.has_used_workers = true;
            self.stores
                .submit(&mut self.jobs.slow_writes, &self.jobs.inbox);
        }
    }

    /// Waits until every victim is in its store.
    pub fn flush(&mut self) {
        self.write_back();
        while self.jobs.writes > 0 {
            self.await_workers();
            self.write_back();
        }
    }

    /// Puts pages in their stores before the run, uncounted.
    pub fn preload(
        &mut self,
        addresses: impl Iterator<Item = usize>,
        mut contents: impl FnMut(usize) -> PageBytes,
    ) -> Result<(), Error> {
        self.jobs.is_counted = false;
        for address in addresses {
            self.engine.preload(self.space, address, &contents(address));
            self.write_back();
            self.check()?;
        }
        self.flush();
        (self.jobs.is_counted, self.started_ns) = (true, now_ns());
        self.check()
    }

    /// The address space is gone, and its slots go back to the stores.
    pub fn close(&mut self) {
        self.engine.close(self.space);
        self.await_reads();
        self.flush();
    }
}
