//! A child whose paged memory is so small that all of it fits in k needs no agent and no faults.
//!
//! The kernel's page table tells which pages it has touched. They are entered in its books when it
//! ends, or when it has grown and gets a server.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use pagewarden_page::PAGE_SIZE;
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
/// One that is stopped or frozen is waited for no longer.
const PATIENCE: Duration = Duration::from_secs(1);

/// The small processes of a run.
#[derive(Default)]
pub struct Census {
    /// Those that have no record yet, ended ones among them.
    unrecorded: AtomicUsize,
    is_over: AtomicBool,
}

impl Census {
    pub fn has_unrecorded(&self) -> bool {
        self.unrecorded.load(SeqCst) > 0
    }

    /// Whether every process is to have a server from now on.
    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    /// Has every process get a server, and waits for that.
    pub fn end(&self) {
        if !self.is_over.swap(true, SeqCst) && self.has_unrecorded() {
            ptrace::end_wait();
            let began = Instant::now();
            while self.has_unrecorded() && began.elapsed() < PATIENCE {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

pub struct Small {
    run: Arc<Run>,
    pub owner: Owner,
    /// Those under which it is small.
    settings: Settings,
    /// Its `kept` pages are yet to be kept.
    pub layout: Layout,
    /// `None` unless it was forked.
    pub bequest: Option<Bequest>,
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
    pub fn new(run: &Arc<Run>, owner: Owner, layout: &Layout) -> Option<Self> {
        let settings = Some(lock(&run.settings).clone()).filter(|it| fits(layout, 0, it))?;
        let pagemap = procfs::pagemap(owner.pid).ok()?;
        // It counts before it asks, so that whoever ends the census waits for it.
        run.small.unrecorded.fetch_add(1, SeqCst);
        let small = Self {
            run: Arc::clone(run),
            owner,
            settings,
            layout: layout.clone(),
            bequest: None,
            pagemap,
            touched: Vec::new(),
            usage: None,
            title: None,
        };
        Some(small).filter(|it| it.has_room_for(0))
    }

    /// Whether it stays small with so many more bytes mapped.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        fits(&self.layout, bytes, &self.settings) && !self.run.small.is_over()
    }

    /// Finds the pages that it has touched.
    pub fn find_pages(&mut self) -> io::Result<()> {
        let mut touched = Vec::new();
        for range in self.layout.paged.iter() {
            procfs::each_page_in(&self.pagemap, range.clone(), |it| touched.push(it))?;
        }
        self.touched = touched;
        Ok(())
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
