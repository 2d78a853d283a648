//! Moves pages in and out of a process, by orders to its agent.
//!
//! The last order for a fault both takes the victims and maps the pages, and the agent wakes the
//! thread itself. So a miss costs no trip back to the supervisor.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use pagewarden_engine::PutOutcome;
use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::Errno;
use pagewarden_sys::uffd::feature;
use pagewarden_sys::wire::MOST_INCOMING;

use super::puts::INTERRUPTED;
use super::{Process, Step};
use crate::now_ns;
use crate::program::agent::Done;
use crate::program::desk::Call;
use crate::program::memory::Event;
use crate::program::procfs;

/// An agent that takes longer than this may be waiting in a fault of its own.
const OVERDUE_MS: u8 = 10;
/// How long to spin for an agent on another core: for a call, and for a batch of takes.
const SPIN_NS: u64 = 20_000;
const BATCH_SPIN_NS: u64 = 200_000;

impl Process {
    /// Has the agent make a system call. Its events have been applied when this returns.
    pub(super) fn syscall(&mut self, number: i64, args: &[usize]) -> Step<Result<usize, Errno>> {
        self.link
            .idle(self.placement.spins())?
            .syscall(number, args);
        self.collect()
    }

    /// Completes all that is owed and awaited, but for what waits for a slow store or a call.
    pub(super) fn finish(&mut self) -> Step {
        loop {
            self.collect()?.ok();
            self.advance()?;
            if !self.link.has_order() {
                return Ok(());
            }
        }
    }

    /// Works off what is owed and awaited. The order that maps the page may be left under way.
    pub(super) fn advance(&mut self) -> Step {
        while !self.link.has_order() {
            self.apply_events();
            self.paging.catch_up();
            self.paging.check()?;
            let awaited = self.paging.awaited().filter(|_| self.may_load());
            if awaited.is_some() && self.may_overlap() && self.paging.has_slow_store() {
                self.paging.read(true)?;
            }
            let around = |address| self.desk.state().layout.around(address);
            if awaited.is_some() && self.paging.renew_late_request(around) {
                continue;
            }
            self.set_shared_aside();
            let is_held_up = self.paging.is_held_up();
            let run = awaited
                .filter(|_| !is_held_up)
                .and_then(|_| self.run_for_agent());
            // Mapping from another core would wake the thread by an interrupt, which is slow.
            if self.paging.owes() || run.is_some() && self.placement.spins() {
                self.post_batch(run, false)?;
            } else if awaited.is_none() || !self.put_directly()? {
                break;
            }
        }
        self.paging.write_back();
        Ok(())
    }

    /// The awaited pages, if the agent should be the one to map them. With nothing to take or read,
    /// a run is better mapped from here, while the thread uses its head.
    fn run_for_agent(&self) -> Option<Range<usize>> {
        let run = self.paging.engine.awaited_run(self.paging.space)?;
        let most = match self.placement.spins() {
            true if self.paging.owes() || self.paging.pages().is_away(run.start) => MOST_INCOMING,
            _ => 1,
        };
        let is_private = |it| self.shared_at(it).is_none();
        let is_fit =
            run.len() <= most * PAGE_SIZE && run.clone().step_by(PAGE_SIZE).all(is_private);
        is_fit.then_some(run)
    }

    pub(super) fn may_overlap(&self) -> bool {
        self.desk.is_threaded.load(Relaxed) || self.paging.is_shared()
    }

    /// Has the next batch taken. If it is the last, the same order maps the `awaited` run.
    /// `by_copy` is only for a process that has yet to run.
    pub(super) fn post_batch(&mut self, awaited: Option<Range<usize>>, by_copy: bool) -> Step {
        self.run.moving.check()?;
        let (spins, desk) = (self.placement.spins(), &self.desk);
        let (mut agent, current) = (self.link.idle(spins)?, self.memory.current()?);
        let has_takes = self
            .paging
            .plan(agent.batch(), |gap| desk.state().layout.may_span(&gap));
        match awaited.filter(|_| !self.paging.owes() && self.run.has(feature::MOVE)) {
            // On its own core, the supervisor fetches the pages while the agent takes the victims.
            Some(run) if spins => {
                let expecting = agent.exchange_early(run, current);
                self.paging.read(false)?;
                let space = self.paging.space;
                expecting.deliver(self.paging.engine.puts(space))?;
            }
            Some(_) if has_takes => agent.exchange(self.paging.fetch()?, current),
            None if has_takes => {
                agent.take(by_copy, current);
                if spins {
                    let may_overlap = self.may_overlap();
                    self.paging.read(may_overlap)?;
                }
                self.collect()?.ok();
                if self.paging.owes() {
                    self.paging.write_back();
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The kernel said EAGAIN: some thread is changing the layout, and waits for us to read that.
    pub(super) fn await_events(&mut self) -> Step {
        self.read(now_ns())?;
        if self.memory.events().is_empty() {
            // We have read it, and that thread has yet to run.
            (self.paging).away(|| std::thread::sleep(std::time::Duration::from_micros(20)));
        }
        self.apply_events();
        Ok(())
    }

    /// Waits for the order under way, if there is one, and returns its result.
    pub(super) fn collect(&mut self) -> Step<Result<usize, Errno>> {
        let Some(order) = self.link.any_agent().order() else {
            return Ok(Ok(0));
        };
        // Reading an event lets its thread go on, and outdates the order. So nothing is read until
        // the agent itself waits for that.
        let mut reading = order.is_syscall;
        let spin_ns = if order.has_takes {
            BATCH_SPIN_NS
        } else {
            SPIN_NS
        };
        let agent = self.link.agent()?;
        if self.placement.spins() && !agent.is_done() {
            let deadline = now_ns() + spin_ns;
            while !agent.is_done() && agent.dropping().is_none() && now_ns() < deadline {
                std::hint::spin_loop();
            }
        }
        // Without MOVE the agent's own event is the next thing to happen, and can wake us.
        let mut expecting = !self.run.has(feature::MOVE);
        while let agent = self.link.agent()?
            && !agent.is_done()
        {
            agent.signals().supervisor_asleep.store(true, SeqCst);
            let listens = reading || expecting || agent.dropping().is_some();
            agent.signals().expects_event.store(listens, SeqCst);
            let listens = listens || agent.dropping().is_some();
            if agent.is_done() {
                break;
            }
            let in_time = self.sleep(listens, OVERDUE_MS)?;
            expecting = false;
            let agent = self.link.agent()?;
            if reading {
                self.read(now_ns())?;
            } else if let Some(own) = agent.dropping() {
                expecting = self.read_for_drop(own)?;
                reading = !self.memory.events().is_empty();
            } else if !in_time && procfs::may_be_waiting(agent.pid(), agent.thread()) {
                reading = agent.withdraw_put();
            }
            if reading {
                self.link.agent()?.halt_takes();
            }
        }
        self.land()
    }

    /// Reads one message, and says whether it was the event of the agent's `own` drop. The agent
    /// waits for that, so after any other event there is still time to halt its batch.
    fn read_for_drop(&mut self, own: Range<usize>) -> Step<bool> {
        self.read_up_to::<1>(now_ns())?;
        let events = self.memory.events();
        let is_own = events.len() == 1 && matches!(&events[0], Event::Remove(it) if *it == own);
        if is_own {
            self.memory.next_event();
            self.link.note_drop(own.end);
        }
        Ok(is_own)
    }

    /// Takes in the results of an order that is done, and then the events that came meanwhile.
    fn land(&mut self) -> Step<Result<usize, Errno>> {
        let Some(Done {
            order,
            result,
            earlier_puts,
            mapped_ns,
            dropped,
            batch,
        }) = self.link.done()
        else {
            return Ok(Ok(0));
        };
        if order.has_takes {
            self.paging.absorb(batch);
        }
        let is_interrupted = !order.is_syscall && result == Err(Errno(libc::EAGAIN));
        self.land_puts(earlier_puts, result.map(|is_new| is_new != 0), mapped_ns)?;
        match dropped {
            Some(own) => self.memory.pass_over_drop(own),
            None if is_interrupted => self.await_events()?,
            None => {}
        }
        self.apply_events();
        self.paging.check_absences();
        Ok(result)
    }

    /// The agent has mapped some `earlier` pages, and stopped after the next. After an error it has
    /// woken nobody.
    fn land_puts(&mut self, earlier: usize, last: Result<bool, Errno>, mapped_ns: u64) -> Step {
        let mut results = std::iter::repeat_n(Ok(true), earlier).chain([last]);
        let mut step = Ok(());
        while let Some(put) = self.link.next_put() {
            let (address, result) = (put.address(), results.next().unwrap_or(INTERRUPTED));
            step = step.and(self.finish_put(put, result, mapped_ns));
            if last.is_err() && result != INTERRUPTED {
                self.memory.wake_page(address);
            }
        }
        step
    }

    /// Writes the victims back while the agent maps the pages.
    pub(super) fn land_takes(&mut self) {
        if let Some(batch) = self.link.taken_early() {
            self.paging.absorb(batch);
            self.paging.write_back();
        }
    }

    pub(super) fn apply_events(&mut self) {
        while let Some(event) = self.memory.next_event() {
            self.note_peak();
            match event {
                Event::Unmap(range) => self.unmap(range),
                Event::Remap(from, to) => {
                    let (target, had_waiter) =
                        (to..to + from.len(), self.paging.awaited().is_some());
                    self.sharing.forget(&from);
                    self.sharing.forget(&target);
                    self.paging.remap(from.clone(), to);
                    if had_waiter {
                        self.memory.wake(from);
                        self.memory.wake(target);
                    }
                }
                Event::Remove(range) if self.annex.range().contains(&range.start) => {}
                // Shared memory keeps its pages.
                Event::Remove(range) if self.shared_at(range.start).is_some() => {}
                Event::Remove(range) => match &self.call {
                    Some((Call::Emptying(all), _))
                        if all.start <= range.start && range.end <= all.end =>
                    {
                        self.paging.forget(range, false);
                    }
                    // It may be a `MADV_FREE` through io_uring, which leaves the pages where they are.
                    _ => self.paging.forget(range, true),
                },
            }
        }
    }

    pub(super) fn unmap(&mut self, range: Range<usize>) {
        self.sharing.forget(&range);
        self.paging.unmap(range);
    }

    /// From here on only a `vfork` child can still use the address space.
    pub(super) fn lose_agent(&mut self) {
        // The agent may have died between its puts and waking the threads.
        let awaited = self.link.any_agent().run();
        let _ = self.land();
        self.link.lose();
        while let Some(put) = self.link.next_put() {
            self.paging.finish_put(put, PutOutcome::GivenUp, now_ns());
        }
        awaited.into_iter().for_each(|run| self.memory.wake(run));
        self.permit_takes();
        self.unpin();
        self.note_end();
    }
}
