//! Watches only a sample of a process's pages. The engine never hears of the others.
//!
//! A page joins the sample by the address that it had before its mapping ever moved. The others are
//! filled before their first touch, so after a move they could not join.

use pagewarden_sys::Errno;
use pagewarden_trace::pwt::{self, Entry, Event};

use super::{Process, Step, Stop};
use crate::error::Doing;
use crate::now_ns;
use crate::program::pace::{Pace, Progress};

pub struct Sampling {
    pub pace: Pace,
    /// By page number.
    ranks: Vec<u32>,
    faults: u64,
}

impl Sampling {
    pub fn new(pace: Pace) -> Self {
        Self {
            pace,
            ranks: Vec::new(),
            faults: 0,
        }
    }
}

impl Process {
    /// How many pages each of the engine's stands for.
    pub(super) fn one_in(&self) -> u64 {
        self.sampling.as_ref().map_or(1, |it| it.pace.one_in)
    }

    /// Tells the trace of the rate, and the engine of the window.
    pub(super) fn announce_pace(&mut self, has_new_rate: bool) {
        let Some(Sampling { pace, .. }) = &self.sampling else {
            return;
        };
        let space = self.paging.space;
        self.paging.engine.suspect_strays(space);
        self.paging.engine.resize_window(pace.window as usize);
        if has_new_rate {
            let (one_in, complete, window) = (pace.one_in, false, None);
            self.paging.note_entry(Entry::Sample(pwt::Sample {
                one_in,
                complete,
                window,
            }));
        }
    }

    /// Serves the fault on a page that is not in the sample, and says whether it is one.
    pub(super) fn passes_over(&mut self, address: usize, began_ns: u64) -> Step<bool> {
        let ticket = self.sampling.is_some().then(|| self.ticket(address));
        let Some((sampling, ticket)) = self.sampling.as_mut().zip(ticket) else {
            return Ok(false);
        };
        sampling.faults += 1;
        let (space, engine) = (self.paging.space, &mut self.paging.engine);
        let rank = sampling.pace.rank(ticket);
        match engine.page_at(space, address) {
            Some((_, true)) => return Ok(false),
            // A freed page that had moved here leaves neither its rank nor its number to the next.
            Some((page, false)) if Some(sampling.ranks[page as usize].into()) != rank => {
                engine.let_go(space, address);
            }
            _ => {}
        }
        if rank.is_some() {
            return Ok(false);
        }
        if self.paging.pages().is_away(address) {
            self.let_go(address)?;
        } else {
            self.fill_with_zeros(address)?;
        }
        self.timing.add_stall(now_ns().saturating_sub(began_ns));
        Ok(true)
    }

    fn let_go(&mut self, address: usize) -> Step {
        self.load(address, false)?;
        let space = self.paging.space;
        self.paging.engine.let_go(space, address);
        self.sharing.forget(&(address..address + 1));
        Ok(())
    }

    fn fill_with_zeros(&mut self, address: usize) -> Step {
        self.apply_events();
        if let Some((range, shared)) = self.shared_at(address) {
            return self.pass_shared(address, range, &shared);
        }
        let private = self.desk.state().layout.private_around(address);
        let (engine, space) = (&self.paging.engine, self.paging.space);
        let (pages, pace) = (
            engine.space(space),
            self.sampling.as_ref().map(|it| &it.pace),
        );
        let is_unknown = |at| !pages.is_mapped(at) && !pages.is_away(at);
        let ticket = |at| self.desk.state().layout.first_address(at);
        let is_left_out = |at| pace.is_some_and(|it| it.rank(ticket(at)).is_none());
        let may_fill = |at| private.contains(&at) && is_unknown(at) && is_left_out(at);
        // An event may just have moved a page of the sample here. The thread then faults again.
        if is_unknown(address) {
            match self.memory.current()?.zero_around(address, may_fill) {
                Ok(()) | Err(Errno(libc::ENOENT)) => {}
                Err(Errno(libc::EEXIST)) => _ = self.memory.unprotect(address),
                Err(Errno(libc::EAGAIN)) => self.await_events()?,
                Err(Errno(libc::ESRCH)) => return Err(Stop::Ended),
                failed => failed.doing("map a page")?,
            }
        }
        self.memory.wake_page(address);
        Ok(())
    }

    /// Gives the page of a request its rank, if it has none yet.
    pub(super) fn note_rank(&mut self, address: usize) {
        if let Some(Sampling { pace, ranks, .. }) = &self.sampling
            && let Some((page, _)) = self.paging.engine.page_at(self.paging.space, address)
            && page as usize == ranks.len()
        {
            let rank = pace.lottery.rank(self.ticket(address));
            if let Some(sampling) = &mut self.sampling {
                sampling.ranks.push(rank as u32);
            }
            self.paging
                .note_entry(Entry::Event(Event::Rank { page, rank }));
        }
    }

    /// Follows the pace. No call may be under way, since pages may be loaded.
    pub(super) fn review_sample(&mut self) -> Step {
        if !self
            .sampling
            .as_ref()
            .is_some_and(|it| it.pace.is_due(it.faults))
        {
            return Ok(());
        }
        self.note_peak();
        let (before, stalled_ns) = (self.one_in(), self.stalled_ns());
        if let Some(Sampling { pace, faults, .. }) = &mut self.sampling {
            let pages = self.paging.engine.figures().pages_in_use;
            pace.review(Progress {
                now_ns: now_ns(),
                stalled_ns,
                faults: *faults,
                pages,
            });
        }
        let one_in = self.one_in();
        self.announce_pace(one_in != before);
        if one_in == before {
            return Ok(());
        }
        self.finish()?;
        for address in self.paging.pages().known_pages() {
            let page = self.paging.engine.page_at(self.paging.space, address);
            if let (Some((page, true)), Some(Sampling { ranks, .. })) = (page, &self.sampling)
                && u64::from(ranks[page as usize]) < one_in
            {
                self.let_go(address)?;
            }
        }
        Ok(())
    }
}
