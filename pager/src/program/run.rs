//! What the supervisor's threads share.

use std::ffi::OsString;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use nix::sys::eventfd::EventFd;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use pagewarden_policy::{PolicyError, Recipe};
use pagewarden_trace::pwt::Outcome;

use super::ProcessReport;
use super::blame::Blame;
use super::commons::Commons;
use super::findings::Findings;
use super::huddle::Huddle;
use super::pace::Pace;
use super::privilege::Privilege;
use super::records::{Record, Records};
use super::small::Census;
use crate::error::Doing;
use crate::kernel::Moving;
use crate::stores::OpenStores;
use crate::{Error, Settings, deferrable_signals, lock};

/// A thread that has had no work for this long ends.
const IDLE: Duration = Duration::from_secs(1);

/// A program that goes on for this long after Ctrl-C or Ctrl-Z has dealt with it.
pub const ANSWER: Duration = Duration::from_secs(5);

pub type Work = Box<dyn FnOnce(&Arc<Run>) -> Result<(), Error> + Send>;

pub struct Run {
    /// For processes that start from now on.
    pub settings: Mutex<Settings>,
    pub stores: Arc<OpenStores>,
    /// Whether nothing is evicted.
    pub records_only: bool,
    /// How each program's sample begins, if only one is watched.
    pub pace: Option<Pace>,
    /// When start-up ends, and when the program is to be told to end.
    pub warm_ns: u64,
    pub deadline_ns: Option<u64>,
    /// The features of each userfaultfd.
    pub features: u64,
    pub moving: Moving,
    pub privilege: Privilege,
    pub describe: fn(&[OsString]) -> String,
    pub resolve: fn(&str) -> Result<Recipe, PolicyError>,
    pub records: Records,
    /// `None` if each process has its own k.
    pub commons: Option<Commons>,
    /// `None` unless stacks are taken.
    pub blame: Option<Blame>,
    pub findings: Findings,
    pub huddle: Huddle,
    pub small: Census,
    pub news: Mutex<News>,
    /// Tells the calling thread that there is news.
    pub bell: EventFd,
    /// It has no room, so only a thread that waits there can be sent work.
    pub idle: (Sender<Option<Work>>, Receiver<Option<Work>>),
}

/// How the run stands.
#[derive(Clone, Default)]
pub struct News {
    pub first: Option<Pid>,
    /// Whether the first process has stopped for job control.
    pub is_stopped: bool,
    /// Whether it sent itself the signal that stops it.
    pub stops_itself: bool,
    /// How often it has gone on after a stop.
    pub continuations: u64,
    /// Its status as a shell gives it, and when it ended.
    pub ended: Option<(u8, Instant)>,
    /// Whether a signal killed it.
    pub was_killed: bool,
    /// The latest signal that asked for an end.
    pub asked_to_end: Option<(Signal, Instant)>,
    /// Whether the time to watch is up, so that we have asked for that end.
    pub is_time_up: bool,
    /// Whether every process has gone.
    pub is_over: bool,
    pub failure: Option<Error>,
}

impl News {
    /// Why a process that ends now does so, if it is not for a reason of its own.
    pub fn early_end(&self) -> Option<Outcome> {
        let stands = |&(signal, when): &(Signal, Instant)| {
            signal == Signal::SIGTERM || when.elapsed() < ANSWER
        };
        match self.asked_to_end.filter(stands) {
            _ if self.failure.is_some() => Some(Outcome::Failed),
            _ if self.is_time_up => Some(Outcome::Detached),
            asked => asked.map(|(signal, _)| Outcome::Interrupted(signal as i32)),
        }
    }

    /// The first process, from its start until its end.
    pub fn living_first(&self) -> Option<Pid> {
        self.first.filter(|_| self.ended.is_none())
    }
}

impl Run {
    pub fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }

    pub fn news(&self) -> News {
        lock(&self.news).clone()
    }

    pub fn tell(&self, change: impl FnOnce(&mut News)) {
        change(&mut lock(&self.news));
        let _ = self.bell.write(1);
    }

    /// Stops the whole run. The first cause is the one reported.
    pub fn fail(&self, error: Error) {
        self.tell(|news| _ = news.failure.get_or_insert(error));
    }

    /// Closes the books of an address space. Its trace says so if the run has failed.
    pub fn close(&self, record: &Record) {
        let news = self.news();
        let mut facts = lock(&record.facts);
        facts.outcome = news
            .early_end()
            .or(facts.outcome)
            .or(facts.was_released.then_some(Outcome::Detached));
        drop(facts);
        if let Some(error) = news.failure {
            record.ledger.fail(error);
        }
        let closed = self.records.close(record);
        closed.unwrap_or_else(|error| self.fail(error));
    }

    /// Closes the books of a shared k, after those of its processes.
    pub fn close_whole(
        &self,
        processes: &[ProcessReport],
        outcome: Outcome,
    ) -> Option<ProcessReport> {
        let (report, closed) = self
            .records
            .close_whole(processes, outcome, self.news().failure)?;
        closed.unwrap_or_else(|error| self.fail(error));
        Some(report)
    }

    /// As [`spawn`](Self::spawn), but on a thread that has done other such work, if one is idle.
    pub fn employ(self: &Arc<Self>, work: Work) -> Result<(), Error> {
        let Err(unsent) = self.idle.0.try_send(Some(work)) else {
            return Ok(());
        };
        self.spawn("pagewarden", |run| {
            let later = std::iter::from_fn(|| run.idle.1.recv_timeout(IDLE).ok()?);
            let mut all = unsent.into_inner().into_iter().chain(later);
            all.try_for_each(|work| work(run))
        })
    }

    /// Waits for the other threads to let go, so that a user's policy is dropped before the process
    /// ends. It may have a file to finish.
    pub fn dismiss(self: Arc<Self>, patience: Duration) {
        let began = Instant::now();
        while Arc::strong_count(&self) > 1 && began.elapsed() < patience {
            let _ = self.idle.0.send_timeout(None, Duration::from_micros(100));
        }
    }

    /// Starts a supervisor thread. Its error or panic ends the run.
    pub fn spawn(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&Arc<Self>) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let run = Arc::clone(self);
        let thread = std::thread::Builder::new().name(name.into());
        let started = thread.stack_size(8 << 20).spawn(move || {
            let _ = deferrable_signals().thread_block();
            crate::roam();
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&run)));
            let panicked = |_| Err(Error::System("the pager panicked".into()));
            outcome
                .unwrap_or_else(panicked)
                .unwrap_or_else(|error| run.fail(error));
        });
        started.map(drop).doing("start a thread")
    }
}
