//! The decisions of the pager, apart from any kernel, store or clock.
//!
//! An [`Engine`] is one *budget* of k pages and the address *spaces* that share it. A *driver*
//! tells it of faults and of changes to memory, asks it for actions, carries them out, and reports
//! back whenever each is done:
//!
//! | Action | Asked for with | Reported with |
//! |---|---|---|
//! | Take pages from their addresses | [`Engine::takes`] | [`Engine::finish_takes`] |
//! | Put a page at its address | [`Engine::puts`] | [`Engine::finish_put`] |
//! | Read a page from a store | [`Engine::reads`] | [`Engine::finish_job`] |
//! | Write, compare or discard one | [`Engine::write`] | [`Engine::finish_job`] |
//!
//! Any number of faults and store jobs may be under way. A driver keeps to three rules:
//!
//! 1. It carries out a put only after the takes of that space which were handed out before it.
//! 2. It reports a space's takes and puts before a change to that space's memory.
//! 3. It carries out no take or put that was handed out before a change which it has since heard
//!    of. The kernel sees to the rest, by refusing both while an event is unread.
//!
//! Once its tables have grown to fit the pages in use, serving a fault allocates nothing.
#![forbid(unsafe_code)]

mod ballast;
mod budget;
mod debts;
mod error;
mod faults;
mod frames;
mod jobs;
mod layout;
mod print;
mod runs;
mod space;
mod takes;
mod vault;
mod walks;

use std::collections::VecDeque;
use std::sync::Arc;

use pagewarden_policy::{Recipe, Setup};

use self::ballast::Ballast;
use self::budget::Budget;
pub use self::budget::{Figures, Heavy, Numbering, Rules, Thrift};
pub use self::error::Error;
use self::faults::Waiter;
pub use self::faults::{Access, Arrival, FaultKind, Prefetched, Put, PutOutcome, Request, Served};
use self::frames::Frames;
use self::jobs::Jobs;
pub use self::jobs::{Job, JobOutcome, Task};
pub use self::layout::Inheritance;
pub use self::print::Secret;
use self::runs::Runs;
use self::space::{Location, Place, Spaces};
pub use self::space::{Share, Space, SpaceId};
pub use self::takes::{MOST_TAKES, Take, Taken, WIDEST_RUN};
pub use self::vault::Vault;

/// One budget and its spaces.
pub struct Engine {
    budget: Budget,
    spaces: Spaces,
    /// The pages that threads wait for, oldest first.
    waiters: VecDeque<Waiter>,
    jobs: Jobs,
    runs: Runs,
    ballast: Ballast,
    frames: Frames,
    vault: Arc<Vault>,
    is_halted: bool,
    /// The most pages that other spaces owed when one was put.
    peak_debts: usize,
    freed: Vec<u64>,
    failure_to_free: Option<Error>,
}

impl Engine {
    /// An engine with no space yet. Engines between which spaces fork must share a vault.
    pub fn new(rules: Rules, vault: Arc<Vault>) -> Result<Self, Error> {
        Ok(Self {
            budget: Budget::new(rules)?,
            spaces: Spaces::default(),
            waiters: VecDeque::new(),
            jobs: Jobs::default(),
            runs: Runs::default(),
            ballast: Ballast::default(),
            frames: Frames::default(),
            vault,
            is_halted: false,
            peak_debts: 0,
            freed: Vec::new(),
            failure_to_free: None,
        })
    }

    /// What is known of a space.
    #[inline]
    pub fn space(&self, space: SpaceId) -> &Space {
        &self.spaces[space]
    }

    /// The figures so far that only the engine knows.
    #[inline]
    pub fn figures(&self) -> Figures {
        let figures = self.budget.figures();
        let has_hidden_more = self.runs.presumed > 0 || self.peak_debts > 0;
        let may_differ = has_hidden_more && self.budget.residency.has_evicted();
        let is_overdrawn = self.peak_debts > self.slack() && self.budget.residency.has_evicted();
        Figures {
            resident: figures.resident + self.ballast.count as u64,
            inherited: self.ballast.inherited,
            presumed: self.runs.presumed,
            doubtful: self.runs.doubtful(figures.distinct_pages),
            widest_window: figures.widest_window.map(|it| it + self.peak_debts),
            overdraft: if is_overdrawn {
                self.peak_debts as u64
            } else {
                0
            },
            is_exact: figures.is_exact && !may_differ,
            ..figures
        }
    }

    /// From now on pages still come in, but nothing is counted, taken or written, so that no more
    /// are at risk. Each error of the engine's own has this effect, unless it says otherwise.
    pub fn halt(&mut self) {
        self.is_halted = true;
    }

    fn halted_by(&mut self, error: Error) -> Error {
        self.halt();
        error
    }

    /// Changes the policy and k. After an error nothing has changed, and the engine goes on.
    pub fn change(&mut self, policy: &Recipe, setup: &Setup) -> Result<(), Error> {
        self.budget.change(policy, setup)?;
        self.follow_budget();
        self.spaces.iter_mut().for_each(Space::retry_stuck);
        Ok(())
    }

    /// Fixes the size of the window, at 1 or more.
    pub fn resize_window(&mut self, pages: usize) {
        self.budget.residency.resize_window(pages);
    }

    /// Says whether a lone take costs a fault no trip of its own. If so, scattered pages leave an
    /// automatic window one by one, and each is written back while the program runs.
    pub fn note_cheap_takes(&mut self, are_cheap: bool) {
        self.budget.residency.note_cheap_takes(are_cheap);
    }

    /// The number of the page at an address, and whether it is in use.
    pub fn page_at(&self, space: SpaceId, address: usize) -> Option<(u64, bool)> {
        let entry = self.spaces[space].table.get(address);
        Some((self.budget.catalog.number(entry.page()?), entry.is_in_use))
    }

    /// Whether the policy waits to watch a page that the last access was using.
    #[inline]
    pub fn awaits_end_of_access(&self) -> bool {
        self.budget.residency.has_asked()
    }

    /// No instruction is under way, so the pages that the policy asked for can be watched.
    pub fn between_accesses(&mut self) {
        self.budget.residency.between_accesses();
        self.follow_budget();
    }

    /// Has a page taken although the policy has not asked, so that its next use is seen.
    pub fn watch(&mut self, space: SpaceId, address: usize) {
        self.spaces[space].owe(address);
    }

    /// Notes the pages that the budget wants unmapped, and the victims that are so already.
    fn follow_budget(&mut self) {
        while let Some((at, is_victim)) = self.budget.next_to_leave() {
            if let Some(waiter) = self.waiters.iter_mut().find(|waiter| waiter.at == at) {
                waiter.dismiss(is_victim, self.spaces[at.space].is_being_read(at.address));
            } else if self.spaces.entry(at).place() == Place::Mapped {
                self.spaces[at.space].owe(at.address);
            } else if is_victim {
                self.write_back(at);
            }
        }
        self.make_room_in_ballast();
    }

    /// Notes where a page now is, and frees its frame if it had one.
    #[inline]
    fn place(&mut self, at: Location, place: Place) {
        if let Some(frame) = self.spaces[at.space].table.place(at.address, place) {
            self.frames.give_back(frame);
        }
    }
}
