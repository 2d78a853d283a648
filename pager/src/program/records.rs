//! The books of a run's address spaces. One that has ended keeps only its figures in memory.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::unistd::Pid;
use pagewarden_page::PAGE_SIZE;
use pagewarden_trace::pwt::{Ending, Entry, Figures, Outcome};

use super::ProcessReport;
use super::coverage::Coverage;
use super::desk::Desk;
use crate::error::Doing;
use crate::ledger::Ledger;
use crate::recorder::Item;
use crate::{Error, Settings, Spool, Stats, lock};

/// Whose an address space is.
#[derive(Clone)]
pub struct Owner {
    pub pid: Pid,
    pub command: String,
    /// Whether it is the process that the run began with.
    pub is_first: bool,
    /// The space's place in the order of starts, and the time of its own.
    pub number: u64,
    pub started: Instant,
}

/// The books of an address space that is being served.
pub struct Record {
    pub owner: Owner,
    pub ledger: Arc<Ledger>,
    /// `None` if it has ended without ever having a server.
    pub desk: Option<Arc<Desk>>,
    pub facts: Mutex<Facts>,
    settings: Settings,
    trace: Spool,
}

#[derive(Default)]
pub struct Facts {
    pub ended: Option<Instant>,
    pub peak_rss: Option<u64>,
    /// The name that it had given itself at its end.
    pub title: Option<String>,
    pub outcome: Option<Outcome>,
    /// Whether it went on unpaged.
    pub was_released: bool,
    pub coverage: Coverage,
    pub sample: Option<u64>,
    /// For a recording.
    pub times: Option<[(&'static str, u64); 3]>,
}

#[derive(Default)]
struct Shelves {
    live: BTreeMap<u64, Arc<Record>>,
    closed: BTreeMap<u64, ProcessReport>,
    closed_faults: u64,
    /// The number of the first process's latest record.
    leader: Option<u64>,
}

/// The books of a k that all processes share.
struct Whole {
    command: String,
    settings: Settings,
    ledger: Arc<Ledger>,
    trace: Spool,
    started: Instant,
}

pub struct Records {
    whole: Option<Whole>,
    shelves: Mutex<Shelves>,
    folder: PathBuf,
    /// The traces of the closed records, end to end.
    archive: Spool,
}

/// The entries that end a trace.
pub fn last_entries(
    figures: impl Iterator<Item = (&'static str, u64)>,
    outcome: Option<Outcome>,
    wall: Duration,
) -> impl Iterator<Item = Entry> {
    let values = figures
        .map(|(name, value)| (name.to_owned(), value))
        .collect();
    let (space, time_ns) = (None, wall.as_nanos() as u64);
    let ending = outcome.map(|outcome| {
        Entry::Ending(Ending {
            space,
            time_ns,
            outcome,
        })
    });
    std::iter::once(Entry::Figures(Figures { space, values })).chain(ending)
}

fn end_trace(ledger: &Ledger, last: impl Iterator<Item = Entry>) -> (Stats, Result<(), Error>) {
    let mut last = last.map(|it| Item::Entry(Box::new(it)));
    let noted = ledger.enter(
        |_| (),
        |recorder, ()| last.try_for_each(|it| recorder.push(it)),
    );
    let (stats, closed) = ledger.close();
    (stats, noted.and(closed))
}

impl Records {
    pub fn new(folder: PathBuf) -> Self {
        Self {
            whole: None,
            shelves: Mutex::default(),
            archive: Spool::new(&folder),
            folder,
        }
    }

    /// From now on there is one trace, and the ledger of a process only counts.
    pub fn open_whole(
        &mut self,
        command: String,
        settings: Settings,
        stores: &[String],
    ) -> Result<Arc<Ledger>, Error> {
        let (trace, header) = (Spool::new(&self.folder), settings.header(&command));
        let ledger = Ledger::open(stores, Some(Box::new(trace.clone())), header, Duration::MAX)?;
        self.whole = Some(Whole {
            command,
            settings,
            ledger: Arc::clone(&ledger),
            trace,
            started: Instant::now(),
        });
        Ok(ledger)
    }

    /// Ends the one trace, if there is one. Its report is kept even after an error.
    pub fn close_whole(
        &self,
        processes: &[ProcessReport],
        outcome: Outcome,
        failure: Option<Error>,
    ) -> Option<(ProcessReport, Result<(), Error>)> {
        let whole = self.whole.as_ref()?;
        failure
            .into_iter()
            .for_each(|error| whole.ledger.fail(error));
        let (paged, wall) = (
            whole.ledger.stats().footprint * PAGE_SIZE as u64,
            whole.started.elapsed(),
        );
        let coverage = Coverage {
            paged,
            ..Coverage::of_all(processes)
        };
        let last = last_entries(coverage.figures().into_iter(), Some(outcome), wall);
        let (stats, closed) = end_trace(&whole.ledger, last);
        let report = ProcessReport {
            pid: processes.first().map_or(0, |it| it.pid),
            command: whole.command.clone(),
            outcome: Some(outcome),
            was_released: processes.iter().any(|it| it.was_released),
            coverage,
            sample: None,
            started: whole.started,
            settings: whole.settings.clone(),
            stats: stats.pack(),
            trace: whole.trace.clone(),
            wall,
            peak_rss: None,
        };
        Some((report, closed))
    }

    pub fn open(
        &self,
        owner: Owner,
        settings: Settings,
        stores: &[String],
        desk: Option<&Arc<Desk>>,
    ) -> Result<Arc<Record>, Error> {
        let (trace, header) = (Spool::new(&self.folder), settings.header(&owner.command));
        let out = self.whole.is_none().then(|| Box::new(trace.clone()) as _);
        let ledger = Ledger::open(stores, out, header, Duration::MAX)?;
        let mut shelves = lock(&self.shelves);
        let number = owner.number;
        shelves.leader = owner.is_first.then_some(number).or(shelves.leader);
        let record = Arc::new(Record {
            owner,
            ledger,
            desk: desk.cloned(),
            facts: Mutex::default(),
            settings,
            trace,
        });
        shelves.live.insert(number, Arc::clone(&record));
        Ok(record)
    }

    /// Ends a record's trace. Its report is kept even after an error.
    pub fn close(&self, record: &Record) -> Result<(), Error> {
        let (
            facts,
            Owner {
                number, started, ..
            },
        ) = (lock(&record.facts), &record.owner);
        let wall = (facts.ended.unwrap_or_else(Instant::now)).saturating_duration_since(*started);
        let figures = facts
            .coverage
            .figures()
            .into_iter()
            .chain(facts.times.into_iter().flatten());
        let (stats, closed) = end_trace(&record.ledger, last_entries(figures, facts.outcome, wall));
        let (faults, stats) = (stats.requests(), stats.pack());
        let has_row = stats.has_used_pages();
        let shelved = has_row.then(|| record.trace.append_to(&self.archive));
        let (trace, shelved) = match shelved.transpose() {
            Ok(Some(part)) => (part, Ok(())),
            other => (record.trace.clone(), other.map(drop)),
        };

        let report = ProcessReport {
            pid: record.owner.pid.as_raw() as u32,
            command: (facts.title.as_ref().unwrap_or(&record.owner.command)).clone(),
            outcome: facts.outcome,
            was_released: facts.was_released,
            coverage: facts.coverage,
            sample: facts.sample,
            started: *started,
            settings: record.settings.clone(),
            stats,
            trace,
            wall,
            peak_rss: facts.peak_rss,
        };
        let mut shelves = lock(&self.shelves);
        if shelves.live.remove(number).is_some() && (has_row || record.owner.is_first) {
            shelves.closed.insert(*number, report);
            shelves.closed_faults += faults;
        }
        closed.and(shelved.doing("keep a trace"))
    }

    pub fn live(&self) -> Vec<Arc<Record>> {
        lock(&self.shelves).live.values().cloned().collect()
    }

    pub fn faults(&self) -> u64 {
        if let Some(whole) = &self.whole {
            return whole.ledger.stats().requests();
        }
        let shelves = lock(&self.shelves);
        let live = shelves.live.values();
        shelves.closed_faults + live.map(|it| it.ledger.stats().requests()).sum::<u64>()
    }

    /// What the first process ran last, then the others that faulted or could use inherited pages
    /// unseen, in order of their start.
    pub fn take_reports(&self) -> Vec<ProcessReport> {
        let mut shelves = lock(&self.shelves);
        let mut closed = std::mem::take(&mut shelves.closed);
        let leader = shelves.leader.and_then(|number| closed.remove(&number));
        let others = closed.into_values().filter(|it| it.stats.has_used_pages());
        leader.into_iter().chain(others).collect()
    }
}
