//! Does what the tracer and `swap` ask for.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::uffd::Fault;

use super::{Process, Step, Stop};
use crate::program::desk::{Call, Departure, Keeping, Mail};
use crate::program::findings::Finding;
use crate::program::layout::{pages, parts};
use crate::program::procfs;
use crate::{lock, now_ns};

/// How long a thread that has exited may take to be gone.
const PARTING: Duration = Duration::from_secs(1);

impl Process {
    pub(super) fn open_mail(&mut self) -> Step {
        self.postponed.extend(self.inbox.try_iter());
        for _ in 0..self.postponed.len() {
            self.finish()?;
            match self.postponed.pop_front() {
                Some(mail) if self.must_wait(&mail) => self.postponed.push_back(mail),
                Some(mail) => self.open(mail)?,
                None => {}
            }
        }
        if !self.on_release.is_empty() && self.call.is_none() && !self.link.has_lost_pages() {
            return self.release();
        }
        Ok(())
    }

    fn must_wait(&self, mail: &Mail) -> bool {
        match (mail, &self.call) {
            (Mail::Keep(..) | Mail::Read(..), Some((Call::Emptying(_), _))) => true,
            (Mail::Keep(..) | Mail::Read(..), Some(_)) => !self.may_load(),
            // If the last call ended after this step began, what waited for it goes first.
            (Mail::Pause(..), call) => call.is_some() || !self.on_release.is_empty(),
            _ => false,
        }
    }

    fn open(&mut self, mail: Mail) -> Step {
        let (space, command) = (self.paging.space, &self.record.owner.command);
        match mail {
            Mail::Swap(k, policy, reply) => {
                let changed = self.paging.change(k, policy);
                self.finish()?;
                let _ = reply.send(changed);
            }
            Mail::Pause(call, reply) => {
                let mut state = self.desk.state();
                let pause = self.desk.begin(&mut state, call);
                self.call = state.call.clone();
                drop(state);
                self.permit_takes();
                let _ = reply.send(pause);
            }
            Mail::Keep(range, why, _done) => self.keep(range, why)?,
            Mail::Adopt(pages) => self.adopt(pages),
            Mail::Read(range, reply) => _ = reply.send(self.read_bytes(range)?),
            Mail::Fork(reply) => {
                let heirloom = (
                    self.paging.engine.fork(space),
                    self.paging.settings().clone(),
                    self.sampling.as_ref().map(|it| it.pace.forked()),
                );
                if let Err((pages, ..)) = reply.send(heirloom) {
                    self.paging.engine.drop_inheritance(pages);
                }
            }
            Mail::Disinherit(pages) => self.paging.engine.drop_inheritance(pages),
            Mail::Forget(range, _done) => self.paging.forget(range, false),
            Mail::Unmap(range, _done) => {
                self.note_peak();
                self.unmap(range);
            }
            Mail::Look(thread, _done) => self.look(thread)?,
            Mail::Unlock(_done) => {
                let data = self.annex.data();
                self.syscall(libc::SYS_munlock, &[data.start, data.len()])?
                    .ok();
            }
            Mail::Refrain(cause, _done) => {
                let text = format!(
                    "k did not hold, and hits and misses went unseen, after {cause}: a write to \
                     a page that was being copied out would be lost"
                );
                self.run.findings.note(Finding::Refrained, command, text);
                self.refrains = true;
                self.permit_takes();
            }
            Mail::Release(cause, reply) => {
                let text = format!("its figures end early: it was no longer paged after {cause}");
                self.run.findings.note(Finding::Released, command, text);
                lock(&self.record.facts).was_released = true;
                self.on_release.push(reply);
            }
            Mail::Deserted(departure) => self.dismiss_agent(departure)?,
            Mail::Usage(usage) => self.note_usage(usage),
            Mail::Title(title) => lock(&self.record.facts).title = Some(title),
            Mail::End(outcome) => {
                lock(&self.record.facts).outcome = outcome;
                self.refuse_mail();
                return Err(Stop::Ended);
            }
        }
        Ok(())
    }

    /// Nobody waits for an answer from now on.
    pub(super) fn refuse_mail(&mut self) {
        self.inbox = crossbeam_channel::unbounded().1;
        self.postponed.clear();
    }

    /// The address space can be gone before the tracer has said how it went.
    pub(super) fn read_last_mail(&mut self) {
        let space = self.paging.space;
        self.paging.engine.excuse(space);
        while self.on_release.is_empty()
            && let Some(mail) = (self.postponed.pop_front())
                .or_else(|| self.paging.away(|| self.inbox.recv_timeout(PARTING).ok()))
        {
            if let Mail::Usage(_) | Mail::Title(_) | Mail::End(_) = mail {
                let _ = self.open(mail);
            }
        }
    }

    /// Maps a page without counting a request. If it `leaves`, it is taken again when that may be.
    pub(super) fn load(&mut self, address: usize, leaves: bool) -> Step {
        let space = self.paging.space;
        if !self.link.has_lost_pages() {
            self.paging.engine.load(space, address, leaves);
        }
        self.finish()?;
        while self.paging.engine.awaits(self.paging.space, address) {
            if self.paging.is_held_up() {
                self.sleep(false, 1)?;
            }
            self.paging.await_reads();
            self.finish()?;
        }
        Ok(())
    }

    fn paged_pages(&self, bytes: &Range<usize>) -> impl Iterator<Item = usize> + use<> {
        let paged = parts(
            &self.desk.state().layout.paged,
            &pages(bytes.start, bytes.len()),
        );
        paged.into_iter().flat_map(|part| part.step_by(PAGE_SIZE))
    }

    pub(super) fn keep(&mut self, bytes: Range<usize>, why: Keeping) -> Step {
        for address in self.paged_pages(&bytes) {
            self.load(address, false)?;
            if self.shared_at(address).is_some() {
                let _ = self.map_shared(address)?;
            }
            let space = self.paging.space;
            if self.paging.engine.keep(space, address) && why == Keeping::Futex {
                self.note_kept_page();
            }
            if self.paging.pages().is_mapped(address) {
                (self.desk.state().layout.kept).insert(address..address + PAGE_SIZE);
            }
        }
        Ok(())
    }

    /// Each is served as a first touch, whose put finds the page and leaves it.
    fn adopt(&mut self, strays: Vec<usize>) {
        let (pages, now) = (self.paging.pages(), now_ns());
        let is_unknown = |&address: &usize| !pages.is_mapped(address) && !pages.is_away(address);
        let fault = |address| Fault {
            address,
            thread: 0,
            write: true,
        };
        let faults = strays.into_iter().filter(is_unknown).map(fault);
        self.memory.faults.extend(faults.map(|fault| (fault, now)));
    }

    fn read_bytes(&mut self, range: Range<usize>) -> Step<Option<Vec<u8>>> {
        let space = self.paging.space;
        self.paging.engine.allow_takes(space, false);
        let loaded = (self.paged_pages(&range)).try_for_each(|address| self.load(address, true));
        self.permit_takes();
        let mut bytes = vec![0; range.len()];
        let read = self
            .desk
            .bytes
            .read_exact_at(&mut bytes, range.start as u64);
        loaded.map(|()| read.ok().map(|()| bytes))
    }

    fn dismiss_agent(&mut self, departure: Departure) -> Step {
        let ended = match departure {
            Departure::Exit(status) => self.syscall(libc::SYS_exit, &[status]),
            Departure::Filtered => (self.link.idle(self.placement.spins()))
                .map(|agent| agent.die_of(libc::SIGSYS))
                .and_then(|()| self.collect()),
        };
        match ended {
            Err(Stop::AgentGone) => self.lose_agent(),
            other => _ = other?,
        }
        Ok(())
    }

    /// Ends with every page mapped. Once the userfaultfd is closed, the others rightly read as zeros.
    fn release(&mut self) -> Step {
        self.unpin();
        self.refrains = true;
        self.permit_takes();
        for address in self.paging.pages().known_pages() {
            if self.paging.pages().is_away(address) {
                self.load(address, false)?;
            }
        }
        self.dismiss_agent(Departure::Exit(0))?;
        let (agent, began) = (self.link.any_agent(), Instant::now());
        while procfs::core(agent.pid(), agent.thread()).is_some() && began.elapsed() < PARTING {
            (self.paging).away(|| std::thread::sleep(Duration::from_micros(50)));
        }
        Err(Stop::Ended)
    }
}
