//! Follows a small process until it needs an agent.
//!
//! It stays small only through the calls with which a program starts, grows a little and ends. At
//! any other that the filter stops, it is paged first. Among those are the calls after which an
//! agent might not start, such as a change of user or of a limit.

use std::ops::Range;

use futures_channel::oneshot;
use libc::*;
use pagewarden_sys::arch::Registers;
use pagewarden_sys::wire::Annex;

use super::mappings::{at_stake, is_paged_mapping, overlaps, page_after};
use super::task::{Flow, Task};
use crate::Settings;
use crate::program::layout::{Layout, pages};
use crate::program::process::birth::Youth;
use crate::program::procfs;
use crate::program::small::{Small, Summons, Whom};

impl Task {
    /// `None` if an address space that begins with this layout needs an agent at once.
    pub fn begin_small(&self, layout: &Layout, settings: &Settings) -> Option<Small> {
        let is_plain_child = !self.is_of_first_process() && !self.is_sandboxed.get();
        (self.tracer.needs.allows_small && is_plain_child).then_some(())?;
        Small::new(&self.tracer.run, self.owner(), layout, settings)
    }

    /// Interrupts a small process that a summons is for.
    pub fn serve(&self, summons: &Summons) {
        if (self.space().small.borrow_mut().as_mut()).is_some_and(|it| it.hear(summons)) {
            let _ = self.tracee.interrupt();
        }
    }

    /// Has the process that a call names paged, if it is small. Another thread does the waiting,
    /// since that must end even if the process is frozen.
    pub async fn have_grown(&self, id: usize) -> Flow {
        let mut others = self.tracer.named_by(self, id);
        others.retain(|other| other.space().is_small());
        let processes: Vec<_> = others.into_iter().map(|other| other.id()).collect();
        for process in processes {
            let (done, is_done) = oneshot::channel::<()>();
            let started = self.tracer.run.employ(Box::new(move |run| {
                run.small.summon(Whom::One(process));
                drop(done);
                Ok(())
            }));
            started.or_else(|error| self.fail(error))?;
            let _ = is_done.await;
        }
        Ok(())
    }

    pub fn is_summoned(&self) -> bool {
        (self.space().small.borrow().as_ref()).is_some_and(Small::is_summoned)
    }

    /// Says whether the call has been seen to. If not, it is still to be made.
    pub async fn handle_if_small(&self, call: Registers) -> Flow<bool> {
        let space = self.space();
        if !space.is_small() {
            return Ok(false);
        }
        if call.call() == SYS_brk && space.heap_end.get().is_none() {
            space.heap_end.set(procfs::first_break(self.id()));
        }
        let growth = (space.small.borrow().as_ref()).and_then(|it| {
            self.growth(it, call)
                .filter(|&bytes| it.has_room_for(bytes))
        });
        if growth.is_none() {
            self.grow_up(call).await?;
            return Ok(false);
        }
        let is_brk = call.call() == SYS_brk;
        if !is_brk && !is_paged_mapping(call) {
            return Ok(false);
        }
        let Ok(result) = self.make_lazily(call).await else {
            return Ok(true);
        };
        let added = match space.heap_end.get().filter(|_| is_brk) {
            Some(end) => page_after(end)..page_after(result),
            None => pages(result, call.args()[1]),
        };
        if is_brk {
            space.heap_end.set(Some(result));
        }
        if let Some(small) = space
            .small
            .borrow_mut()
            .as_mut()
            .filter(|_| !added.is_empty())
        {
            small.layout.heap.extend(is_brk.then(|| added.clone()));
            small.layout.paged.insert(added);
        }
        Ok(true)
    }

    /// The bytes that a call may add to the paged memory. `None` if it needs a server.
    fn growth(&self, small: &Small, call: Registers) -> Option<usize> {
        let ([address, length, ..], space) = (call.args(), self.space());
        let ours = (space.annex.get()).map_or(pages(space.entry.get(), 1), Annex::range);
        let spares = |range: &Range<usize>| {
            range.is_empty() || !overlaps(range, &ours) && !small.layout.paged.overlaps(range)
        };
        at_stake(call, &space).iter().all(spares).then_some(())?;
        #[allow(non_upper_case_globals, reason = "they are the kernel's names")]
        match call.call() {
            SYS_mmap if is_paged_mapping(call) => Some(pages(0, length).len()),
            SYS_brk => page_after(address).checked_sub(page_after(space.heap_end.get()?)),
            SYS_madvise => spares(&pages(address, length)).then_some(0),
            SYS_mmap | SYS_munmap | SYS_execve | SYS_execveat => Some(0),
            SYS_set_tid_address | SYS_set_robust_list | SYS_rseq => Some(0),
            SYS_sched_getaffinity => Some(0),
            _ => None,
        }
    }

    /// Has the process paged, if it is small. The thread is left with these registers, in a call
    /// that the filter has stopped.
    pub async fn grow_up(&self, registers: Registers) -> Flow {
        let space = self.space();
        if !space.is_small() {
            return Ok(());
        }
        let _turn = space.turn.lock().await;
        let Some(small) = space.small.take() else {
            return Ok(());
        };
        self.is_hurried.set(small.is_summoned());
        let (mut thread, layout) = (self.borrow(registers)?, small.layout.clone());
        let entering = self.enter(&mut thread, layout, Youth::Small(Box::new(small)));
        if let Err(cause) = Box::pin(entering).await? {
            self.note_unpaged(cause);
        }
        thread.give_back().await?;
        self.is_hurried.set(false);
        // Job control has it stopped, which it will report again.
        if self.owes_stop.take() {
            self.steer()?.interrupt()?;
        }
        Ok(())
    }
}
