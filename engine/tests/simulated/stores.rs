//! Stores that work, and answer, in any order and after any delay.

use std::collections::BTreeMap;

use pagewarden_engine::{Error, Job, JobOutcome, Task};
use rand::Rng;

use crate::kernel::{Word, bytes, word};
use crate::world::{Trouble, World};

#[derive(Default)]
pub struct Stores {
    pub slots: BTreeMap<(usize, u32), Word>,
    /// Each job with its budget, and its outcome once the store has done it.
    pub jobs: Vec<(usize, Job, Option<JobOutcome>)>,
    pub lends: [bool; 2],
}

impl World {
    pub fn start_job(&mut self, budget: usize) {
        let engine = &mut self.budgets[budget].engine;
        let job = match self.random.random() {
            true => engine.reads().next(),
            false => engine.write().unwrap(),
        };
        self.stores.jobs.extend(job.map(|job| (budget, job, None)));
        self.note("several store jobs", self.stores.jobs.len() > 2);
    }

    /// Has the store do a job, or else reports it.
    pub fn advance_job(&mut self) {
        let Some(index) = self.pick(0..self.stores.jobs.len()) else {
            return;
        };
        let (budget, mut job, outcome) = self.stores.jobs.swap_remove(index);
        let Some(outcome) = outcome else {
            let outcome = self.work(&mut job);
            return self.stores.jobs.push((budget, job, Some(outcome)));
        };
        self.budgets[budget].is_halted |= outcome == JobOutcome::Failed;
        let finished = self.budgets[budget].engine.finish_job(job, outcome);
        if let Err(error) = &finished {
            assert!(matches!(error, Error::Damaged(_)) && self.trouble == Trouble::Damage);
            self.budgets[budget].is_halted = true;
            self.note("a damaged page", true);
        }
        if finished.is_err() || outcome == JobOutcome::Failed {
            // A real driver ends the run. These threads ask again, and must still get no wrong byte.
            self.processes
                .iter_mut()
                .for_each(|it| it.wake(0..usize::MAX));
        }
    }

    fn work(&mut self, job: &mut Job) -> JobOutcome {
        let (key, lends) = ((job.store(), job.slot()), self.stores.lends[job.store()]);
        let is_troubled = self.is_unruly(25);
        let fails = is_troubled && self.trouble == Trouble::StoreErrors;
        let damages = is_troubled && self.trouble == Trouble::Damage;
        self.note("a store error", fails);
        let slots = &mut self.stores.slots;
        match job.task() {
            Task::Discard => drop(slots.remove(&key)),
            // A write that fails may have done anything to its slot.
            Task::Write(_) if fails => {
                slots.insert(key, 13);
                return JobOutcome::Failed;
            }
            _ if fails => return JobOutcome::Failed,
            Task::Read(page) => {
                *page = bytes(*slots.get(&key).expect("an empty slot was read"));
                page[77] ^= u8::from(damages);
            }
            Task::Write(page) => {
                slots.insert(key, word(page));
                if lends {
                    return JobOutcome::Lent;
                }
            }
            Task::Compare(page) => {
                assert!(lends, "a store that does not lend was asked to compare");
                if slots[&key] != word(page) {
                    return JobOutcome::Different;
                }
            }
        }
        JobOutcome::Done
    }
}
