//! Sets the kernel's figures for a process's memory and time beside ours.

use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::uffd::feature;
use pagewarden_trace::pwt::Entry;

use super::{Process, Step};
use crate::program::coverage::Coverage;
use crate::program::findings::Finding;
use crate::program::procfs::{self, Usage};
use crate::program::timing::Times;
use crate::{Error, lock, now_ns};

/// Fewer requests than this are those of a lock, and not of a cache.
const NOTABLE_FINDS: u64 = 16;

/// The peaks of the memory of a process.
#[derive(Default)]
pub struct Footprint {
    coverage: Coverage,
    user_ns: u64,
    peak_rss: u64,
    /// The most shared memory that it had mapped and we watched.
    watched: u64,
    kept_pages: usize,
    /// The requests that were found by a look, and not by a fault.
    pub found_by_looks: u64,
}

impl Process {
    /// One more page stays mapped for good.
    pub(super) fn note_kept_page(&mut self) {
        self.footprint.kept_pages += 1;
        let text = format!(
            "{} pages stayed mapped beside the k, and their hits are not in the trace: they \
             hold a futex that the kernel writes to, such as a robust or priority-inheriting mutex",
            self.footprint.kept_pages
        );
        self.run
            .findings
            .note(Finding::Kept, &self.record.owner.command, text);
    }

    /// Reads the kernel's figures, and stops the run if a device could write to a copied page.
    pub(super) fn sample_memory(&mut self) -> Step {
        // The agent's file, since the first thread may have exited, or exec'd by now.
        let agent = self.link.agent().ok();
        let Some(usage) = agent.and_then(|it| Usage::of(it.thread(), self.run.records_only)) else {
            return Ok(());
        };
        self.note_usage(usage);
        if self.run.has(feature::MOVE) || self.refrains {
            return Ok(());
        }
        let (owner, has_ring) = (&self.record.owner, self.desk.state().layout.has_ring);
        let cause = match has_ring && procfs::has_direct_io(owner.pid) {
            true => "it has opened a file with O_DIRECT through io_uring",
            false if usage.pinned > 0 => "a driver has pinned some of its memory",
            false => return Ok(()),
        };
        Err(Error::Unsupported(format!(
            "{}: {cause}, so a device's writes may have been lost; that is safe only where pages \
             are moved, which `pagewarden doctor` shows",
            owner.command
        ))
        .into())
    }

    /// Must be called before pages are freed.
    pub(super) fn note_peak(&mut self) {
        let bytes = self.paging.pages().share().pages_in_use * self.one_in() * PAGE_SIZE as u64;
        let coverage = &mut self.footprint.coverage;
        coverage.paged = coverage.paged.max(bytes);
    }

    pub(super) fn note_usage(&mut self, mut usage: Usage) {
        lock(&self.record.facts).peak_rss = Some(usage.peak);
        let pages = self.paging.pages();
        let mapped = pages
            .mapped_pages()
            .saturating_sub(self.sharing.mapped_pages());
        let (mapped, held) = (mapped as u64, pages.held_pages() as u64);
        let watched: usize = self
            .desk
            .state()
            .layout
            .shared
            .iter()
            .map(|it| it.0.len())
            .sum();
        // The figures may be from before some was unmapped.
        self.footprint.watched = self.footprint.watched.max(watched as u64);
        usage.shared = usage.shared.saturating_sub(self.footprint.watched);
        // Beside each page of a sample, mapped or not, there are others that we leave mapped.
        let ours = (mapped + (self.one_in() - 1) * (mapped + held)) * PAGE_SIZE as u64;
        self.footprint.coverage.note(usage, ours);
        (self.footprint.user_ns, self.footprint.peak_rss) = (usage.user_ns, usage.peak);
    }

    pub(super) fn stalled_ns(&self) -> u64 {
        self.timing.stalled_ns(self.record.ledger.stats().fault_ns)
    }

    fn times(&self) -> Times {
        Times {
            wall: now_ns(),
            stalled: self.stalled_ns(),
            user: self.footprint.user_ns,
        }
    }

    /// Ends start-up, if its time has come.
    pub(super) fn mind_clock(&mut self, now_ns: u64) -> Step {
        if self.timing.is_due(now_ns) {
            self.sample_memory()?;
            self.warm_up();
        }
        Ok(())
    }

    fn warm_up(&mut self) {
        self.timing.warm_up(self.times());
        self.paging.note_entry(Entry::WarmedUp);
    }

    /// Gives the books their last figures, and warns if most of the memory was not paged.
    pub(super) fn sum_up(&mut self) {
        self.note_peak();
        if self.timing.is_start_up() {
            self.warm_up();
        }
        let (mut coverage, times) = (self.footprint.coverage, self.timing.figures(self.times()));
        if !self.is_forked {
            let mapped = self.paging.stats().peak_resident * self.one_in() * PAGE_SIZE as u64;
            coverage.allow_for_peak(self.footprint.peak_rss, mapped);
        }
        if let Some(sampling) = &self.sampling {
            self.record.ledger.stats().widest_window = Some(sampling.pace.widest_window());
        }
        if self.paging.is_shared() {
            let (share, mut stats) = (self.paging.pages().share(), self.record.ledger.stats());
            (stats.misses, stats.observed_hits) = (share.misses, share.requests - share.misses);
        }
        if self.footprint.found_by_looks >= NOTABLE_FINDS {
            let text = "its System V or read-only shared memory sends no faults, and was looked at \
                        once a millisecond at best: misses there are at least those shown";
            (self.run.findings).note(Finding::Looked, &self.record.owner.command, text.into());
        }
        let mut facts = lock(&self.record.facts);
        facts.sample = self.sampling.as_ref().map(|it| it.pace.one_in);
        (facts.coverage, facts.times) = (coverage, self.run.records_only.then_some(times));
        coverage.warn_of_escape(&self.run.findings, &self.record.owner.command);
    }
}
