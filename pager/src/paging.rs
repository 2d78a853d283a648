//! What both drivers share: an engine with one space, its stores, and the ledger that it fills.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use pagewarden_engine::{
    self as engine, Access, Arrival, Engine, Inheritance, Job, JobOutcome, Numbering, Put,
    PutOutcome, Request, Space, SpaceId, Task,
};
use pagewarden_page::PageBytes;
use pagewarden_policy::Recipe;
use pagewarden_sys::mover::{self, Batch, Take, Taken};
use pagewarden_trace::{Change, Fault, pwt};

use crate::calls::Calls;
use crate::ledger::Ledger;
use crate::places::Around;
use crate::recorder::Item;
use crate::stats::record;
use crate::stores::OpenStores;
use crate::{Error, FaultKind, Settings, Stats, now_ns};

const _: () =
    assert!(engine::MOST_TAKES <= mover::BATCH && engine::WIDEST_RUN <= mover::WIDEST_RUN);

/// How a space begins.
pub enum Origin {
    /// Empty, with pages numbered in order of first request.
    Program,
    /// As a forked child.
    Fork(Inheritance),
    /// As a region. If it is stepped, each access touches one page and announces its end.
    Region {
        numbering: Numbering,
        is_stepped: bool,
    },
}

pub struct Paging {
    /// For changes to the space's memory. Faults and jobs go through this type, which counts them.
    pub engine: Engine,
    pub space: SpaceId,
    pub policy_calls: Calls,
    settings: Settings,
    stores: Arc<OpenStores>,
    ledger: Arc<Ledger>,
    started_ns: u64,
}

impl Paging {
    pub fn new(
        settings: Settings,
        origin: Origin,
        stores: &Arc<OpenStores>,
        ledger: &Arc<Ledger>,
    ) -> Result<Self, Error> {
        let (mut rules, mut inheritance) = (settings.rules(), None);
        match origin {
            Origin::Program => {}
            Origin::Fork(pages) => inheritance = Some(pages),
            Origin::Region {
                numbering,
                is_stepped,
            } => {
                (rules.numbering, rules.is_stepped) = (Some(numbering), is_stepped);
            }
        }
        let mut engine = Engine::new(rules, Arc::clone(&stores.vault))?;
        let space = match inheritance {
            Some(pages) => engine.open_child(pages),
            None => engine.open(),
        };
        Ok(Self {
            engine,
            space,
            policy_calls: Calls::default(),
            settings,
            stores: Arc::clone(stores),
            ledger: Arc::clone(ledger),
            started_ns: now_ns(),
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    #[inline]
    pub fn pages(&self) -> &Space {
        self.engine.space(self.space)
    }

    /// From now on pages still come in, but nothing is recorded or evicted.
    pub fn fail(&mut self, error: Error) -> Error {
        self.engine.halt();
        self.ledger.fail(error.clone());
        error
    }

    fn fail_in_engine(&mut self, error: engine::Error) -> Error {
        self.fail(match error {
            engine::Error::Damaged(store) | engine::Error::Full(store) => {
                self.stores.stores[store].error(error).into()
            }
            other => other.into(),
        })
    }

    /// The first failure.
    #[inline]
    pub fn check(&self) -> Result<(), Error> {
        self.ledger.check()
    }

    fn note(&mut self, item: Item) {
        if let Err(error) = self
            .ledger
            .enter(|_| (), |recorder, ()| recorder.push(item))
        {
            self.fail(error);
        }
    }

    /// Adds an entry to the trace.
    pub fn note_entry(&mut self, entry: pwt::Entry) {
        self.note(Item::Entry(Box::new(entry)));
    }

    /// Records the pages that the engine has freed. That must come before the next request.
    #[inline]
    fn note_frees(&mut self) {
        if !self.engine.has_freed() {
            return;
        }
        let noted = self.engine.freed().map(|mut pages| {
            self.ledger.enter(
                |_| (),
                |recorder, ()| pages.try_for_each(|page| recorder.push(Item::Free(page))),
            )
        });
        match noted {
            Ok(Ok(())) => {}
            Ok(Err(error)) => _ = self.fail(error),
            Err(error) => _ = self.fail_in_engine(error),
        }
    }

    /// The contents of a range are gone. If the kernel drops them `later`, they may linger.
    pub fn forget(&mut self, range: Range<usize>, later: bool) {
        match later {
            true => self.engine.forget_lazily(self.space, range),
            false => self.engine.forget(self.space, range),
        }
        self.note_frees();
    }

    /// The pages of `from` are now at `to`.
    pub fn remap(&mut self, from: Range<usize>, to: usize) {
        self.engine.remap(self.space, from, to);
        self.note_frees();
    }

    /// Tells the trace whose space this is. That must come before the first request.
    pub fn introduce(&mut self, pid: u32, program: &str, beginning: pwt::Beginning) {
        self.note_entry(pwt::Entry::Space(pwt::Space {
            id: 0,
            pid,
            program: program.to_owned(),
            beginning,
            parent: None,
            unpaged: None,
        }));
    }

    /// Counts and records a fault, and says whether its page has to be put.
    pub fn fault(&mut self, access: Access, mapping: impl FnOnce() -> Around) -> bool {
        let arrival = self
            .policy_calls
            .during(|| self.engine.fault(self.space, access));
        match arrival {
            Ok(Arrival::Mapped) => return false,
            Ok(Arrival::Uncounted) => {}
            Ok(Arrival::Request(request)) => self.enter(access, request, mapping),
            Err(error) => _ = self.fail_in_engine(error),
        }
        true
    }

    fn enter(&mut self, access: Access, request: Request, mapping: impl FnOnce() -> Around) {
        let (page, address, figures) = (request.page, access.address, self.engine.figures());
        let count = |stats: &mut Stats| {
            if request.is_hit {
                stats.observed_hits += 1;
            } else {
                stats.misses += 1;
                stats.cost += request.weight;
                stats.cold_misses += u64::from(request.is_cold);
            }
            stats.update(figures);
        };
        let fault = Fault {
            page,
            time_ns: access.began_ns.saturating_sub(self.started_ns),
            thread: access.thread,
            write: access.write,
            hit: request.is_hit,
            heavy: request.is_heavy,
        };
        let entered = self.ledger.enter(count, |recorder, ()| {
            if request.is_newly_placed {
                let mapping = mapping();
                recorder.push(Item::Place {
                    page,
                    address,
                    mapping,
                })?;
            }
            recorder.push(Item::Fault(fault))
        });
        if let Err(error) = entered {
            self.fail(error);
        }
    }

    /// The range is no longer mapped.
    pub fn unmap(&mut self, range: Range<usize>) {
        self.engine.unmap(self.space, range.clone());
        self.note_frees();
        self.note(Item::Unmap(range));
    }

    #[inline]
    pub fn owes(&self) -> bool {
        self.engine.owes(self.space)
    }

    /// Fills a batch with pages to take, and says whether there are any. `is_paged` says whether
    /// a gap between two of them is paged memory throughout.
    pub fn plan(&mut self, batch: &mut Batch, is_paged: impl Fn(Range<usize>) -> bool) -> bool {
        let takes = self.engine.takes(self.space, is_paged);
        for (slot, take) in batch.takes.iter_mut().zip(takes) {
            *slot = Take {
                address: take.address,
                joined: take.is_joined.into(),
                taken: Taken::NOT_YET,
            };
        }
        batch.count = takes.len();
        !takes.is_empty()
    }

    /// Takes in what became of the last batch that was planned.
    pub fn absorb(&mut self, batch: &Batch) {
        let stuck_before = self.engine.figures().peak_stuck;
        self.engine
            .finish_takes(self.space, |at| match batch.takes[at].taken {
                Taken::YES => engine::Taken::Bytes(&batch.pages[at]),
                Taken::ABSENT => engine::Taken::Absent,
                Taken::STUCK => engine::Taken::Stuck,
                _ => engine::Taken::NotYet,
            });
        let figures = self.engine.figures();
        if figures.peak_stuck > stuck_before {
            self.ledger.stats().update(figures);
        }
    }

    /// Fails if a page to take was not there. Every event that was read must have been applied.
    pub fn check_absences(&mut self) {
        if let Err(error) = self.engine.check_absences(self.space) {
            self.fail_in_engine(error);
        }
        self.note_frees();
    }

    fn work(&mut self, mut job: Job, is_counted: bool) -> Result<(), Error> {
        let worked = self.stores.stores[job.store()].work(&mut job);
        let (store, task) = (job.store(), job.task());
        let outcome = match (&worked, task) {
            // A store that fails here fails again where it matters.
            (_, Task::Discard) => JobOutcome::Done,
            (Err(_), _) => JobOutcome::Failed,
            (&Ok((outcome, time)), Task::Read(_)) => {
                record(&mut self.ledger.stats().stores[store].reads, time);
                outcome
            }
            (&Ok((outcome, time)), Task::Write(_)) if is_counted => {
                let mut stats = self.ledger.stats();
                stats.write_backs += 1;
                record(&mut stats.stores[store].writes, time);
                outcome
            }
            (&Ok((outcome, _)), _) => outcome,
        };
        match (self.engine.finish_job(job, outcome), worked) {
            (Err(error), _) => Err(self.fail_in_engine(error)),
            (_, Err(error)) if outcome == JobOutcome::Failed => Err(self.fail(error.into())),
            _ => Ok(()),
        }
    }

    fn write(&mut self, is_counted: bool) {
        loop {
            // A page that its store refuses stays in its frame, and `check` gives the error.
            match self.engine.write() {
                Ok(None) => return,
                Ok(Some(job)) => _ = self.work(job, is_counted),
                Err(error) => _ = self.fail_in_engine(error),
            }
        }
    }

    /// Gives the victims that wait in frames to their stores.
    pub fn write_back(&mut self) {
        self.write(true);
    }

    /// Puts a page in its store before the run, uncounted.
    pub fn preload(&mut self, address: usize, bytes: &PageBytes) -> Result<(), Error> {
        self.engine.preload(self.space, address, bytes);
        self.write(false);
        self.started_ns = now_ns();
        self.check()
    }

    /// The address that a thread waits for.
    #[inline]
    pub fn awaited(&self) -> Option<usize> {
        self.engine.awaited(self.space)
    }

    /// The page that a thread waits for, once no take is owed. An error means that it is lost.
    pub fn fetch(&mut self) -> Result<Put, Error> {
        while let Some(job) = self.engine.read() {
            self.work(job, true)?;
        }
        let stalled = || Error::System("the pager has lost track of a fault".into());
        self.engine
            .put(self.space)
            .ok_or_else(|| self.fail(stalled()))
    }

    /// Takes in the outcome of a put that ended at `ended_ns`.
    pub fn finish_put(&mut self, put: Put, outcome: PutOutcome, ended_ns: u64) {
        let Some(served) = self.engine.finish_put(put, outcome) else {
            return;
        };
        let (mut stats, time) = (
            self.ledger.stats(),
            ended_ns.saturating_sub(served.began_ns),
        );
        record(&mut stats.latencies[served.kind as usize], time);
        stats.fault_ns += time;
        if served.kind != FaultKind::Hit {
            stats.miss_time += Duration::from_nanos(time);
        }
        if let Some(store) = served.store {
            record(&mut stats.stores[store].misses, time);
        }
    }

    /// Changes k, the policy or both, and returns what is now in force. Pages may then be owed.
    pub fn change(&mut self, k: Option<usize>, policy: Option<Recipe>) -> Result<Change, Error> {
        self.check()?;
        let mut settings = self.settings.clone();
        settings.change(k, policy);
        let Some((policy, setup)) = settings.rules().limit else {
            return Err(Error::Settings(
                "a recording evicts nothing, so it has no policy to change".into(),
            ));
        };
        self.policy_calls
            .during(|| self.engine.change(&policy, &setup))?;
        self.settings = settings;
        let count = |stats: &mut Stats| {
            stats.update(self.engine.figures());
            stats.was_changed = true;
            Change {
                at: stats.requests(),
                k: setup.k,
                policy: policy.name().to_owned(),
            }
        };
        let recorded = self.ledger.enter(count, |recorder, change| {
            recorder.push(Item::Entry(Box::new(pwt::Entry::Change(change.clone()))))?;
            recorder.send()
        });
        recorded.map_err(|error| self.fail(error))
    }

    /// The address space is gone, and its slots go back to the stores.
    pub fn close(&mut self) {
        self.engine.close(self.space);
        self.write_back();
    }
}
