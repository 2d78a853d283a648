//! Work for the stores.
//!
//! A page has at most one job at a time, which keeps the page's slot from being reused. The page
//! may be put, taken again, moved or forgotten meanwhile, so the job's end looks at it afresh.

use std::collections::VecDeque;

use pagewarden_page::{PAGE_SIZE, PageBytes};

use crate::frames::Frame;
use crate::print::Print;
use crate::space::{Location, Place};
use crate::vault::{Likeness, Slot};
use crate::{Engine, Error, SpaceId};

/// One call of a store.
#[must_use = "its outcome must be reported"]
pub struct Job {
    ticket: u64,
    slot: Slot,
    work: Work,
}

enum Work {
    Read(Frame),
    /// With the frame's print, if that has been computed already.
    Write(Frame, Option<Print>),
    Compare(Frame),
    Discard,
}

/// What a [`Job`] asks of its slot.
pub enum Task<'a> {
    /// Fill these bytes from it.
    Read(&'a mut PageBytes),
    /// Keep these bytes in it.
    Write(&'a PageBytes),
    /// Say whether it holds these bytes. Only a store that lends its pages is asked.
    Compare(&'a PageBytes),
    /// Nothing will be read from it before the next write.
    Discard,
}

/// What became of a [`Job`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobOutcome {
    /// It was done. For a comparison, the bytes are equal.
    Done,
    /// The write was done, and the store can lend the page for comparing.
    Lent,
    /// The bytes differ, or could not be compared.
    Different,
    /// The store failed. The engine halts, and after a read it gives up on that page's threads.
    Failed,
}

impl Job {
    /// The index of the store: 0 for the light one, 1 for the heavy one.
    pub fn store(&self) -> usize {
        self.slot.store()
    }

    /// The slot in that store.
    pub fn slot(&self) -> u32 {
        self.slot.index()
    }

    /// Whether it is a read.
    pub fn is_read(&self) -> bool {
        matches!(self.work, Work::Read(_))
    }

    /// What to do.
    pub fn task(&mut self) -> Task<'_> {
        match &mut self.work {
            Work::Read(frame) => Task::Read(frame.bytes_mut()),
            Work::Write(frame, _) => Task::Write(frame),
            Work::Compare(frame) => Task::Compare(frame),
            Work::Discard => Task::Discard,
        }
    }
}

#[derive(Default)]
pub(crate) struct Jobs {
    /// Pages that may have to be written back, and whether each is known to have changed.
    pub unwritten: Vec<(Location, bool)>,
    /// Prefetched pages that may have to be read.
    pub unread: VecDeque<Location>,
    /// Slots that no page uses. Each is free once its store has heard of that.
    discards: Vec<Slot>,
    /// The tickets of the jobs under way, with their pages. A forgotten page is taken out.
    pub under_way: Vec<(u64, Location)>,
    last_ticket: u64,
}

impl Engine {
    /// Has a page written back, if by then it is in a frame and is not resident.
    #[inline]
    pub(crate) fn write_back(&mut self, at: Location) {
        if self.must_go(at) {
            self.jobs.unwritten.push((at, false));
        }
    }

    #[inline]
    fn must_go(&self, at: Location) -> bool {
        let entry = self.spaces.entry(at);
        let stays = || entry.is_ballast || self.budget.holds(entry.page()) || self.is_awaited(at);
        entry.place() == Place::Held && !stays()
    }

    pub(crate) fn release(&mut self, slot: Option<Slot>) {
        self.jobs
            .discards
            .extend(slot.filter(|&slot| self.vault.release(slot)));
    }

    fn start_job(&mut self, at: Location, slot: Slot, work: Work) -> Job {
        self.spaces[at.space].table.entry(at.address).has_job = true;
        self.jobs.last_ticket += 1;
        let ticket = self.jobs.last_ticket;
        self.jobs.under_way.push((ticket, at));
        Job { ticket, slot, work }
    }

    /// Gives a page its first bytes, as if it had been evicted with them.
    pub fn preload(&mut self, space: SpaceId, address: usize, bytes: &PageBytes) {
        self.spaces[space]
            .table
            .hold(address, self.frames.copy_of(bytes));
        self.write_back(Location { space, address });
    }

    /// The slot that a page has to be read from, unless that is under way.
    #[inline]
    fn slot_to_read(&self, at: Location) -> Option<Slot> {
        let entry = self.spaces.entry(at);
        let is_due = entry.place() == Place::Stored && !entry.has_job;
        entry.slot.filter(|_| is_due)
    }

    /// The reads that are due: those of threads which wait, and then those of prefetched pages.
    pub fn reads(&mut self) -> impl Iterator<Item = Job> {
        let mut passed = 0;
        std::iter::from_fn(move || {
            loop {
                let awaited = self.waiters.get(passed).map(|waiter| waiter.at);
                passed += 1;
                let at = awaited.or_else(|| self.jobs.unread.pop_front())?;
                let is_wanted =
                    |at| !self.is_halted && self.budget.holds(self.spaces.entry(at).page());
                if let Some(slot) = self.slot_to_read(at)
                    && (awaited.is_some() || is_wanted(at))
                {
                    let frame = self.frames.take();
                    return Some(self.start_job(at, slot, Work::Read(frame)));
                }
            }
        })
    }

    /// The next job that no thread waits for. Victims stay in frames until these are done.
    pub fn write(&mut self) -> Result<Option<Job>, Error> {
        loop {
            if let Some(slot) = self.jobs.discards.pop() {
                let (ticket, work) = (0, Work::Discard);
                return Ok(Some(Job { ticket, slot, work }));
            }
            let Some((at, has_changed)) = self.jobs.unwritten.pop() else {
                return Ok(None);
            };
            if !self.is_halted && self.must_go(at) && !self.spaces.entry(at).has_job {
                let job = self.start_write_back(at, has_changed);
                if let Some(job) = job.map_err(|error| self.halted_by(error))? {
                    return Ok(Some(job));
                }
            }
        }
    }

    /// `None` if the page needs no store, or its store is known to have these bytes.
    fn start_write_back(&mut self, at: Location, has_changed: bool) -> Result<Option<Job>, Error> {
        let (table, entry) = (&self.spaces[at.space].table, self.spaces.entry(at));
        let frame = table.frame(at.address);
        if !has_changed && **frame == [0; PAGE_SIZE] {
            self.spaces[at.space].table.entry(at.address).slot = None;
            self.release(entry.slot);
            self.place(at, Place::Stored);
            return Ok(None);
        }
        let was_heavy = entry.slot.is_some_and(|slot| slot.store() == 1);
        let is_heavy = self.budget.is_heavy(at.address, entry.page());
        let store = self.vault.store_for(is_heavy.unwrap_or(was_heavy));
        let (old, mut print) = (entry.slot.filter(|slot| slot.store() == store), None);
        if let Some(old) = old.filter(|_| !has_changed) {
            match self.vault.compare(old, frame) {
                Likeness::Equal => {
                    self.place(at, Place::Stored);
                    return Ok(None);
                }
                Likeness::AskTheStore => {
                    return Ok(Some(self.start_job(at, old, Work::Compare(frame.clone()))));
                }
                Likeness::Different(new) => print = Some(new),
            }
        }
        let work = Work::Write(frame.clone(), print);
        // The slot is the job's until the write is done, so that no fork shares it half written.
        self.spaces[at.space].table.entry(at.address).slot = None;
        let slot = match old.filter(|&old| !self.vault.is_shared(old)) {
            Some(own) => own,
            None => {
                self.release(entry.slot);
                self.vault.allocate(store)?
            }
        };
        Ok(Some(self.start_job(at, slot, work)))
    }

    /// Takes in the outcome of a job. After an error the page that was to be read is lost, and
    /// the engine gives up on its threads.
    pub fn finish_job(&mut self, job: Job, outcome: JobOutcome) -> Result<(), Error> {
        let Job { ticket, slot, work } = job;
        let (frame, is_read, written) = match work {
            Work::Discard => {
                // A store that fails here fails again where it matters.
                self.vault.free(slot);
                return Ok(());
            }
            Work::Read(frame) => (frame, true, None),
            Work::Write(frame, print) => (frame, false, Some(print)),
            Work::Compare(frame) => (frame, false, None),
        };
        let has_failed = outcome == JobOutcome::Failed;
        self.is_halted |= has_failed;
        let under_way = &mut self.jobs.under_way;
        let Some(index) = under_way.iter().rposition(|job| job.0 == ticket) else {
            // The page was forgotten, and left its slot to this job.
            self.release(Some(slot));
            self.frames.give_back(frame);
            return Ok(());
        };
        let (_, at) = under_way.swap_remove(index);
        self.spaces[at.space].table.entry(at.address).has_job = false;
        if is_read {
            return self.finish_read(at, slot, frame, has_failed);
        }
        match written {
            Some(_) if has_failed => self.release(Some(slot)),
            Some(print) => {
                self.vault
                    .note_write(slot, &frame, print, outcome == JobOutcome::Lent);
                self.spaces[at.space].table.entry(at.address).slot = Some(slot);
            }
            None => {}
        }
        let table = &self.spaces[at.space].table;
        let must_go = !has_failed && self.must_go(at);
        let is_current = must_go && table.frame(at.address).is(&frame);
        self.frames.give_back(frame);
        if is_current && outcome != JobOutcome::Different {
            self.place(at, Place::Stored);
        } else if must_go {
            self.jobs.unwritten.push((at, is_current));
        }
        Ok(())
    }

    fn finish_read(
        &mut self,
        at: Location,
        slot: Slot,
        frame: Frame,
        has_failed: bool,
    ) -> Result<(), Error> {
        if !has_failed && self.vault.verifies(slot, &frame) {
            self.spaces[at.space].table.hold(at.address, frame);
            // The page may have moved away from the threads that wanted it.
            self.write_back(at);
            return Ok(());
        }
        self.waiters.retain(|waiter| waiter.at != at);
        match has_failed {
            true => Ok(()),
            false => Err(self.halted_by(Error::Damaged(slot.store()))),
        }
    }
}
