//! A child whose paged memory is so small that all of it fits in k needs no agent and no faults.
//!
//! The kernel's page table tells which pages it has touched. They are entered in its books when it
//! ends, or when it has grown and gets a server.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use nix::unistd::Pid;
use pagewarden_page::PAGE_SIZE;
use pagewarden_policy::Recipe;
use pagewarden_trace::Window;
use pagewarden_trace::pwt::{Beginning, Outcome};

use super::layout::Layout;
use super::placement::Pinning;
use super::process::birth::{Bequest, open_pages};
use super::procfs::{self, Usage};
use super::records::{Facts, Owner};
use super::run::Run;
use super::{Coverage, ptrace};
use crate::paging::Paging;
use crate::{Error, Settings, lock};

/// The most pages that it may have mapped. They are also at most half of k.
const MOST_PAGES: usize = 256;
/// One that is frozen is waited for no longer.
const PATIENCE: Duration = Duration::from_secs(1);

/// The small processes of a run.
#[derive(Default)]
pub struct Census {
    /// Those that have no record yet, ended ones among them.
    unrecorded: AtomicUsize,
    summonses: Mutex<Vec<Summons>>,
}

/// Which small processes are to get a server.
#[derive(Clone)]
pub enum Whom {
    One(Pid),
    All,
    /// All take this k and this policy, and those that are then not small get one.
    Unfit(Option<usize>, Option<Recipe>),
}

#[derive(Clone)]
pub struct Summons {
    whom: Whom,
    /// Dropped once they have one.
    _done: Sender<()>,
}

impl Census {
    pub fn has_unrecorded(&self) -> bool {
        self.unrecorded.load(SeqCst) > 0
    }

    /// Waits until they have servers.
    pub fn summon(&self, whom: Whom) {
        if self.has_unrecorded() {
            let (_done, is_done) = bounded(0);
            lock(&self.summonses).push(Summons { whom, _done });
            ptrace::end_wait();
            let _ = is_done.recv_timeout(PATIENCE);
        }
    }

    /// For the tracer, which serves them.
    pub fn take_summonses(&self) -> Vec<Summons> {
        std::mem::take(&mut lock(&self.summonses))
    }
}

pub struct Small {
    run: Arc<Run>,
    pub owner: Owner,
    pub settings: Settings,
    /// Its `kept` pages are yet to be kept.
    pub layout: Layout,
    /// `None` unless it was forked.
    pub bequest: Option<Bequest>,
    summonses: Vec<Summons>,
    pagemap: File,
    /// As of the latest look.
    touched: Vec<usize>,
    usage: Option<Usage>,
    pub title: Option<String>,
}

fn fits(layout: &Layout, more_bytes: usize, settings: &Settings) -> bool {
    let k = settings.limit.as_ref().map_or(0, |(k, _)| *k);
    let mapped: usize = layout.paged.iter().map(|it| it.len()).sum();
    mapped.saturating_add(more_bytes) <= MOST_PAGES.min(k / 2) * PAGE_SIZE
}

impl Small {
    /// Whether a run has any. A capability that is lent must be put to sleep from inside.
    pub fn are_allowed(run: &Run) -> bool {
        let counts_only = !run.records_only && run.commons.is_none() && run.blame.is_none();
        counts_only && lock(&run.settings).window == Window::Auto && !run.privilege.is_capability()
    }

    /// For an address space that has just begun, unless it needs a server at once.
    pub fn new(run: &Arc<Run>, owner: Owner, layout: &Layout, settings: &Settings) -> Option<Self> {
        fits(layout, 0, settings).then_some(())?;
        let pagemap = procfs::pagemap(owner.pid).ok()?;
        run.small.unrecorded.fetch_add(1, SeqCst);
        Some(Self {
            run: Arc::clone(run),
            owner,
            settings: settings.clone(),
            layout: layout.clone(),
            bequest: None,
            summonses: Vec::new(),
            pagemap,
            touched: Vec::new(),
            usage: None,
            title: None,
        })
    }

    /// Whether it stays small with so many more bytes mapped.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        fits(&self.layout, bytes, &self.settings) && !self.is_summoned()
    }

    /// Takes a summons, and says whether it was for this process.
    pub fn hear(&mut self, summons: &Summons) -> bool {
        let is_meant = match &summons.whom {
            Whom::One(process) => *process == self.owner.pid,
            Whom::All => true,
            Whom::Unfit(k, policy) => {
                self.settings.change(*k, policy.clone());
                !fits(&self.layout, 0, &self.settings)
            }
        };
        self.summonses.extend(is_meant.then(|| summons.clone()));
        is_meant
    }

    pub fn is_summoned(&self) -> bool {
        !self.summonses.is_empty()
    }

    /// Finds the pages that it has touched.
    pub fn find_pages(&mut self) -> io::Result<&[usize]> {
        let mut touched = Vec::new();
        for range in self.layout.paged.iter() {
            procfs::each_page_in(&self.pagemap, range.clone(), |it| touched.push(it))?;
        }
        self.touched = touched;
        Ok(&self.touched)
    }

    /// Takes its figures, while there still is an address space to ask about.
    pub fn look(&mut self) {
        let _ = self.find_pages();
        self.usage = Usage::of(self.owner.pid, false).or(self.usage);
    }

    /// Enters the pages that were found, as requests at its start.
    pub fn enter_pages(&self, paging: &mut Paging) {
        let (thread, age) = (self.owner.pid.as_raw() as u32, self.owner.started.elapsed());
        paging.engine.start(paging.space);
        paging.find(&self.touched, thread, age, |it| self.layout.around(it));
    }

    /// It has ended. Another thread keeps its books, since they run the policy.
    pub fn close(self, outcome: Option<Outcome>) {
        let (run, ended) = (Arc::clone(&self.run), Instant::now());
        let started = run.employ(Box::new(move |_| self.keep_books(outcome, ended)));
        started.unwrap_or_else(|error| run.fail(error));
    }

    fn keep_books(mut self, outcome: Option<Outcome>, ended: Instant) -> Result<(), Error> {
        // The thread may be in the huddle of the process that it served last.
        Pinning::default().follow();
        let (title, bequest) = (self.title.take(), self.bequest.take());
        let beginning = bequest
            .as_ref()
            .map_or(Beginning::Fresh, |_| Beginning::Forked);
        let (run, owner, settings) = (&self.run, &self.owner, &self.settings);
        let names = run.stores.names();
        let record = (run.records).open(owner.clone(), settings.clone(), &names, None)?;
        let mut paging = open_pages(run, settings.clone(), bequest, &record.ledger, Weak::new())?;
        let program = pagewarden_text::program_of(&owner.command);
        paging.introduce(owner.pid.as_raw() as u32, program, beginning);
        self.enter_pages(&mut paging);

        let paged = paging.pages().share().pages_in_use * PAGE_SIZE as u64;
        let mut coverage = Coverage {
            paged,
            ..Coverage::default()
        };
        if let Some(usage) = self.usage {
            coverage.note(usage, (self.touched.len() * PAGE_SIZE) as u64);
            if beginning == Beginning::Fresh {
                coverage.allow_for_peak(usage.peak, paged);
            }
        }
        coverage.warn_of_escape(&run.findings, &owner.command);
        *lock(&record.facts) = Facts {
            ended: Some(ended),
            peak_rss: self.usage.map(|it| it.peak),
            title,
            outcome,
            coverage,
            ..Facts::default()
        };
        let checked = paging.check();
        run.close(&record);
        paging.close();
        checked
    }
}

impl Drop for Small {
    fn drop(&mut self) {
        self.run.small.unrecorded.fetch_sub(1, SeqCst);
    }
}
