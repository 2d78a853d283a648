//! The thread that serves one address space: what it waits for, and how it ends.

pub mod birth;
mod exchange;
mod footprint;
mod link;
mod mail;
mod puts;
mod sampling;
mod sharing;

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use nix::poll::{PollFd, PollFlags, poll};
use nix::unistd::Pid;
use pagewarden_engine::{self as engine, Access};
use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::Errno;
use pagewarden_sys::uffd::{Fault, MOST_MESSAGES};
use pagewarden_sys::wire::Annex;

use self::footprint::Footprint;
use self::link::Link;
use self::puts::Puts;
use self::sampling::Sampling;
use self::sharing::Sharing;
use super::blame::{Atlas, Suspect};
use super::commons::Lease;
use super::desk::{Call, Desk, Mail, Reply};
use super::memory::{Event, Memory};
use super::placement::Placement;
use super::records::Record;
use super::run::Run;
use super::timing::Timing;
use crate::{Error, lock, now_ns};

/// How long to spin for the next fault before going to sleep.
const SPIN_NS: u64 = 200_000;
/// The faults on a sample come in bursts, and a nap between two would end the spinning for long.
const SAMPLE_SPIN_NS: u64 = 10_000_000;
const REVIEW_EVERY_NS: u64 = 100_000_000;
/// Faults wait no longer for a fork or a change of mappings, which may itself need one served.
const CALL_PATIENCE_NS: u64 = 50_000_000;
/// Each thread can bring one old fault on a mapped page, and 16 faults are read together. So this
/// many mean that the page is gone.
const MOST_VAIN_WAKES: u32 = 2000;
/// An address space outlives its agent only briefly: during an exit or an exec.
const OUTLIVES_AGENT: Duration = Duration::from_secs(5);

/// Why serving cannot go on as it was.
enum Stop {
    /// The process has exited or exec'd.
    AgentGone,
    /// The address space no longer exists.
    Ended,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

type Step<T = ()> = Result<T, Stop>;

struct Process {
    run: Arc<Run>,
    record: Arc<Record>,
    desk: Arc<Desk>,
    inbox: Receiver<Mail>,
    /// Mail that has to wait for the end of a call.
    postponed: VecDeque<Mail>,
    /// The call that was under way when this step began, or that it has let begin.
    call: Option<(Call, u64)>,
    paging: Lease,
    annex: Annex,
    memory: Memory,
    link: Link,
    puts: Puts,
    placement: Placement,
    footprint: Footprint,
    timing: Timing,
    /// `None` if every page is watched.
    sampling: Option<Sampling>,
    sharing: Sharing,
    atlas: Atlas,
    is_forked: bool,
    /// Whether pages are no longer taken, because that would not be safe.
    refrains: bool,
    /// Who waits for the process to be left to itself.
    on_release: Vec<Reply>,
    /// Threads woken for a page that was mapped already, since a page was last loaded.
    vain_wakes: u32,
    last_review: u64,
}

impl Process {
    /// Serves the address space to its end, after a `first` step.
    fn serve(mut self, first: impl FnOnce(&mut Self) -> Step) {
        let mut step = first(&mut self);
        loop {
            match step {
                Ok(()) => {}
                Err(Stop::AgentGone) => self.lose_agent(),
                Err(Stop::Ended) => break,
                Err(Stop::Failed(error)) => {
                    self.abort(error);
                    break;
                }
            }
            step = self.step();
        }
        self.unpin();
        self.note_end();
        self.read_last_mail();
        self.sum_up();
        self.paging.flush();
        if self.paging.is_shared() {
            self.paging.leave();
            self.run.close(&self.record);
        } else {
            self.run.close(&self.record);
            self.paging.close();
        }
    }

    fn note_end(&self) {
        lock(&self.record.facts)
            .ended
            .get_or_insert_with(Instant::now);
    }

    fn unpin(&mut self) {
        self.placement.unpin(self.link.any_agent());
    }

    fn permit_takes(&mut self) {
        let (space, is_able) = (
            self.paging.space,
            !self.refrains && self.link.agent().is_ok(),
        );
        (self.paging.engine).allow_takes(space, is_able && self.call.is_none());
        match is_able {
            true => self.paging.engine.recall(space),
            false => self.paging.engine.excuse(space),
        }
    }

    fn step(&mut self) -> Step {
        let has_read = self.wait()?;
        let began_ns = (!has_read).then(now_ns);
        self.paging.answer();
        self.call = {
            let mut state = self.desk.state();
            state.is_busy = true;
            state.call.clone()
        };
        self.permit_takes();
        self.finish()?;
        began_ns.map(|it| self.read(it)).transpose()?;
        self.apply_events();
        // Serving a fault can read more of them. Those must not keep the mail waiting.
        for _ in 0..self.memory.faults.len() {
            if self.may_load()
                && let Some((fault, began_ns)) = self.memory.faults.pop_front()
            {
                self.finish()?;
                self.handle(fault, began_ns)?;
            }
        }
        self.open_mail()?;
        self.paging.check()?;
        if self.call.is_none() && self.link.agent().is_ok() {
            self.review_sample()?;
            self.review_shared()?;
        }
        self.review()?;
        if self.placement.spins() && !self.link.has_order() {
            // The agent heeds one fault for each order.
            self.link.idle(true)?.nudge();
        }
        // With work in hand, the next call has to ask, and so waits its turn.
        let has_work = self.link.has_order() || self.paging.awaited().is_some();
        self.desk.state().is_busy = has_work || self.has_put_off();
        Ok(())
    }

    fn may_load(&self) -> bool {
        match self.call {
            None | Some((Call::Writing, _)) => true,
            Some((Call::Reshaping, began_ns)) if now_ns() - began_ns > CALL_PATIENCE_NS => {
                self.desk.state().early_loads += 1;
                true
            }
            Some(_) => false,
        }
    }

    fn has_put_off(&self) -> bool {
        // During a call, nobody tells of the pages that other processes evict.
        let awaits_call = !self.on_release.is_empty()
            || self.paging.awaited().is_some()
            || self.paging.is_shared();
        awaits_call && self.call.is_some()
            || !self.memory.faults.is_empty()
            || !self.postponed.is_empty()
    }

    fn handle(&mut self, fault: Fault, began_ns: u64) -> Step {
        let Fault {
            address: byte,
            thread,
            write,
        } = fault;
        let address = byte & !(PAGE_SIZE - 1);
        if self.link.has_lost_pages() {
            return Ok(());
        }
        if self.annex.range().contains(&address) {
            // The program is reading all of its memory, as a checker of leaks does.
            return self.wake_without_load(address, true);
        }
        if self.paging.pages().is_mapped(address) && self.shared_at(address).is_some() {
            // The kernel or the program has unmapped it.
            self.apply_events();
            let _ = self.map_shared(address)?;
            self.memory.wake_page(address);
            return Ok(());
        }
        if self.paging.pages().is_mapped(address) {
            let may_be_zeros = self.paging.pages().may_be_zeros(address);
            return self.wake_without_load(address, may_be_zeros);
        }
        self.vain_wakes = 0;
        if let Ok(agent) = self.link.agent() {
            self.placement
                .note_fault(agent, &self.run, thread, began_ns);
            self.follow_placement();
            self.request(Access {
                address,
                thread,
                mark: byte as u64,
                write,
                began_ns,
            })?;
        } else {
            let space = self.paging.space;
            self.paging.engine.load(space, address, false);
        }
        self.advance()
    }

    fn follow_placement(&mut self) {
        let spins = self.placement.spins();
        self.paging.engine.note_cheap_takes(spins);
        if spins != self.timing.spins {
            self.timing.turn(self.record.ledger.stats().fault_ns);
        }
    }

    /// Counts an access, unless its page is outside the sample.
    fn request(&mut self, mut access: Access) -> Step {
        let address = access.address;
        self.mind_clock(access.began_ns)?;
        if self.passes_over(address, access.began_ns)? {
            return Ok(());
        }
        let blamed = self.take_stack(&mut access);
        self.paging
            .fault(access, || self.desk.state().layout.around(address));
        self.note_rank(address);
        if let Some((first, stack, one_in)) = blamed {
            self.paging.blame(first, stack, one_in);
        }
        Ok(())
    }

    /// If the access is drawn, gives the position of its request, its stack and its weight. The
    /// time that this takes is left out of its latency.
    fn take_stack(&mut self, access: &mut Access) -> Option<(u64, u32, u32)> {
        let (blame, began_ns) = (self.run.blame.as_ref()?, now_ns());
        let suspect = Suspect {
            process: self.record.owner.pid,
            thread: Pid::from_raw(access.thread as i32),
            bytes: &self.desk.bytes,
            pages: self.paging.pages(),
        };
        let (stack, one_in) = blame.sample(&suspect, &mut self.atlas)?;
        access.began_ns += now_ns() - began_ns;
        Some((self.paging.stats().requests(), stack, one_in))
    }

    /// Serves a fault for which there is nothing to load. Usually another thread's fault has
    /// brought the page in, or it was left write-protected. If it has vanished, the thread comes
    /// back at once, for ever.
    fn wake_without_load(&mut self, address: usize, may_be_zeros: bool) -> Step {
        if may_be_zeros {
            let _ = self.memory.zero(address);
        }
        // The scratch range cannot be write-protected.
        let is_writable =
            self.memory.unprotect(address).is_ok() || self.annex.range().contains(&address);
        // Faults that were read together may all be old ones, so only the last counts.
        let is_last = self.memory.faults.is_empty() || self.link.has_order();
        self.vain_wakes += u32::from(is_writable && is_last && !may_be_zeros);
        if self.vain_wakes > MOST_VAIN_WAKES {
            return Err(Error::from(engine::Error::Vanished(address)).into());
        }
        self.memory.wake_page(address);
        Ok(())
    }

    /// The agent has touched a page that is not there, and cannot wait its turn.
    fn agent_fault(&mut self, address: usize) -> Step {
        let (pages, events) = (self.paging.pages(), self.memory.events());
        let was_just_dropped = events.iter().any(|event| match event {
            Event::Remove(range) | Event::Unmap(range) => range.contains(&address),
            _ => false,
        });
        let may_be_zeros = if self.annex.range().contains(&address) {
            // The kernel may drop a page that the program has freed, even once it has been moved.
            pages.may_have_strays() || !events.is_empty()
        } else {
            pages.may_be_zeros(address)
        };
        self.wake_without_load(address, may_be_zeros || was_just_dropped)
    }

    fn has_mail(&self) -> bool {
        let must_look = self.call.is_none() && self.sharing.rest_ns() == Some(0);
        !self.inbox.is_empty() || self.paging.has_news() || self.paging.is_called() || must_look
    }

    /// Waits for something to do, and says whether it has just read the kernel's messages.
    fn wait(&mut self) -> Step<bool> {
        // A wait for the agent may have silenced the bell.
        if self.has_mail() {
            return Ok(false);
        }
        let has_put_off = self.has_put_off();
        if has_put_off {
            let mut state = self.desk.state();
            state.awaits_end = state.call.is_some();
            if !state.awaits_end || self.call.is_none() {
                return Ok(false);
            }
        } else if self.placement.spins()
            && let Some(has_read) = self.spin()?
        {
            return Ok(has_read);
        }
        let is_restless = has_put_off
            || self.link.agent().is_err()
            || self.placement.is_pinned()
            || self.paging.is_held_up();
        let rest_ms = self
            .sharing
            .rest_ns()
            .map_or(100, |it| it.div_ceil(1_000_000));
        self.sleep(
            true,
            rest_ms.clamp(1, if is_restless { 20 } else { 100 }) as u8,
        )?;
        Ok(false)
    }

    /// As [`wait`](Self::wait), or `None` if nothing came in time. It reads a fault while the
    /// thread is still on its way to sleep, and so decides while the agent wakes.
    fn spin(&mut self) -> Step<Option<bool>> {
        let deadline = now_ns() + self.sampling.as_ref().map_or(SPIN_NS, |_| SAMPLE_SPIN_NS);
        loop {
            self.land_takes();
            let (agent, now) = (self.link.agent()?, now_ns());
            let needs_us = agent.is_done() || agent.dropping().is_some();
            if needs_us && agent.order().is_some() {
                // The victim is written back while the program runs.
                self.finish()?;
                if !self.memory.faults.is_empty() {
                    return Ok(Some(false));
                }
            } else if self.has_mail() {
                return Ok(Some(false));
            } else if now > deadline {
                agent.signals().listen.store(false, Relaxed);
                return Ok(None);
            } else if agent.order().is_none() {
                self.read(now)?;
                if !self.memory.faults.is_empty() || !self.memory.events().is_empty() {
                    self.link.agent()?.alert();
                    return Ok(Some(true));
                }
            }
            self.paging.relax();
        }
    }

    /// Sleeps until the bell rings or, if `for_messages`, the kernel has one. Says whether
    /// anything happened in time.
    fn sleep(&mut self, for_messages: bool, milliseconds: u8) -> Step<bool> {
        let (bell, agent) = (&self.desk.bell, self.link.agent().ok());
        let mut files = [
            bell.as_fd(),
            agent.map_or(bell.as_fd(), AsFd::as_fd),
            self.memory.as_fd(),
        ]
        .map(|file| PollFd::new(file, PollFlags::POLLIN));
        let wanted = &mut files[..2 + usize::from(for_messages)];
        let ready = self.paging.away(|| poll(wanted, milliseconds));
        if agent.is_some() && files[1].any() != Some(false) {
            return Err(Stop::AgentGone);
        }
        if files[0].any() != Some(false) {
            let _ = bell.read();
        }
        Ok(ready != Ok(0))
    }

    /// Queues the kernel's waiting messages.
    fn read(&mut self, began_ns: u64) -> Step {
        self.read_up_to::<MOST_MESSAGES>(began_ns)
    }

    fn read_up_to<const N: usize>(&mut self, began_ns: u64) -> Step {
        let id = self.link.any_agent().local_id();
        let agents_own = self.memory.read::<N>(began_ns, id)?;
        agents_own.map_or(Ok(()), |address| self.agent_fault(address))
    }

    fn review(&mut self) -> Step {
        let now = now_ns();
        self.placement.review(self.link.any_agent(), now);
        if self.link.agent().is_err() && self.has_ended() {
            return Err(Stop::Ended);
        }
        if (self.link.gone_since()).is_some_and(|since| since.elapsed() > OUTLIVES_AGENT) {
            let command = &self.record.owner.command;
            let cause = match self.link.has_lost_pages() {
                true => {
                    "the pager's thread in this process died while it took pages, which a \
                         `vfork` child or another thread still needs; the process was killed, or a \
                         seccomp filter killed that thread"
                }
                false => {
                    "the pager's thread in this process has died; a seccomp filter may have killed it"
                }
            };
            return Err(Error::System(format!("{command}: {cause}")).into());
        }
        if now - self.last_review > REVIEW_EVERY_NS {
            self.last_review = now;
            self.finish()?;
            self.paging.send_writes();
            self.sample_memory()?;
            self.mind_clock(now)?;
        }
        Ok(())
    }

    fn has_ended(&self) -> bool {
        // ESRCH means that no thread uses the address space.
        self.memory.unprotect(self.annex.scratch().start) == Err(Errno(libc::ESRCH))
    }

    /// Has the program killed, and keeps the userfaultfd open until this process is dead.
    fn abort(&mut self, error: Error) {
        self.run.fail(self.paging.fail(error));
        self.unpin();
        self.refuse_mail();
        while !self.has_ended() {
            (self.paging).away(|| std::thread::sleep(Duration::from_millis(1)));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.abort(Error::System("the pager panicked".into()));
        }
        self.desk.state().registrar = None;
    }
}
