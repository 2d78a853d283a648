//! Follows `clone` and its kin, on the parent's side and on the child's.
//!
//! A child's first stop may come before its parent's report, and the parent may be killed before it
//! reports at all. So the parent's call carries a ticket, in an argument that it does not use, and
//! the child finds that in the registers that it inherits.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_channel::oneshot;
use nix::unistd::Pid;
use pagewarden_sys::Errno;
use pagewarden_sys::arch::Registers;

use super::ptrace::{Pace, Stop, Tracee};
use super::space::{Seat, Space};
use super::task::{Flow, Task};
use crate::Error;
use crate::program::desk::{Call, Keeping, Mail};
use crate::program::huddle::Inherited;
use crate::program::layout::Layout;
use crate::program::process::birth::{Bequest, Heirloom, Youth};
use crate::program::procfs;

const TICKET_ARGUMENT: usize = 5;
const FIRST_TICKET: usize = 0x7077 << 48;

enum Memory {
    Shared(Seat),
    /// A copy of this space. If that is paged, the child gets a layout, pages, and the parent's
    /// count of early loads.
    Copied(Rc<Space>, Option<Box<(Layout, Heirloom, u64)>>),
}

struct Birth {
    memory: Memory,
    /// The process that it joins, if it is a thread.
    process: Option<Pid>,
    is_sandboxed: bool,
    exit_word: usize,
    pin: Option<Inherited>,
    /// The parent's signal mask, if we have changed it for the call.
    blocked: Option<u64>,
    /// What the ticket has taken the place of.
    displaced: usize,
    /// Known once the parent has reported.
    child: Option<Pid>,
}

/// Children that have yet to make their first stop, by ticket.
#[derive(Default)]
pub struct Births {
    awaited: RefCell<HashMap<usize, Birth>>,
    issued: Cell<usize>,
}

impl Births {
    fn issue(&self, birth: Birth) -> usize {
        let ticket = FIRST_TICKET + self.issued.replace(self.issued.get() + 1);
        self.awaited.borrow_mut().insert(ticket, birth);
        ticket
    }

    fn claim(&self, ticket: usize) -> Option<Birth> {
        self.awaited.borrow_mut().remove(&ticket)
    }

    fn cancel(&self, ticket: usize) {
        if let Some(Memory::Copied(parent, Some(legacy))) = self.claim(ticket).map(|it| it.memory)
            && let Some(desk) = parent.paged()
        {
            desk.leave(Mail::Disinherit(legacy.1.bequest.pages));
        }
    }

    fn name(&self, ticket: usize, child: Pid) {
        if let Some(birth) = self.awaited.borrow_mut().get_mut(&ticket) {
            birth.child = Some(child);
        }
        if self.awaited.borrow().contains_key(&ticket) && !Tracee(child).is_ours() {
            self.cancel(ticket);
        }
    }

    /// A child can be killed before it has ever stopped.
    pub fn note_end(&self, thread: Pid) {
        let is_its =
            |(&ticket, birth): (_, &Birth)| (birth.child == Some(thread)).then_some(ticket);
        let ticket = self.awaited.borrow().iter().find_map(is_its);
        ticket.into_iter().for_each(|ticket| self.cancel(ticket));
    }

    pub fn clear(&self) {
        self.awaited.take();
    }
}

impl Task {
    /// The call's flags, and the address of the child's id.
    async fn clone_arguments(&self, call: Registers) -> Option<(i32, usize)> {
        let args = call.args();
        Some(match call.call() {
            libc::SYS_fork => (0, 0),
            libc::SYS_vfork => (libc::CLONE_VM | libc::CLONE_VFORK, 0),
            libc::SYS_clone => (args[0] as i32, args[3]),
            _ => {
                let [flags, _, child_id] = self.space().read_words(args[0]).await?;
                // The flag could not be taken out of the program's structure unseen.
                Some((flags as i32, child_id)).filter(|it| it.0 & libc::CLONE_UNTRACED == 0)?
            }
        })
    }

    pub async fn give_birth(&self, call: Registers) -> Flow {
        let (space, births) = (self.space(), &self.tracer.births);
        let Some((flags, child_id)) = self.clone_arguments(call).await else {
            // A caller of `clone3` then falls back on `clone`.
            return self.set_registers(call.answered(Err(Errno(libc::ENOSYS))));
        };
        let has = |flag: i32| flags & flag != 0;
        if has(libc::CLONE_CHILD_SETTID | libc::CLONE_CHILD_CLEARTID) {
            space
                .keep(child_id, size_of::<i32>(), Keeping::Thread)
                .await;
        }
        if has(libc::CLONE_THREAD) {
            self.tracer.run.huddle.end();
        }
        if has(libc::CLONE_VM)
            && !has(libc::CLONE_VFORK)
            && let Some(desk) = space.paged()
        {
            desk.is_threaded.store(true, Relaxed);
        }
        let unpinned = space.paged().map(|desk| desk.pinning.hold());
        let (holds_parent, is_registered) = oneshot::channel();
        let (mut turn, mut pause, mut legacy) = (None, None, None);
        if !has(libc::CLONE_VM)
            && let Some(desk) = space.paged()
        {
            turn = Some(space.turn.lock().await);
            pause = desk.pause(Call::Reshaping).await;
            let early_loads = desk.state().early_loads;
            if let Some((pages, settings, pace)) = desk.ask(Mail::Fork).await {
                let mut layout = desk.state().layout.clone();
                let withheld = layout.fork();
                let heirloom = Heirloom {
                    bequest: Bequest { pages, withheld },
                    settings,
                    pace,
                    holds_parent,
                };
                legacy = Some(Box::new((layout, heirloom, early_loads)));
            } else if self.tracer.run.news().failure.is_some() {
                return self.condemn();
            }
        }
        let must_wait = legacy.is_some();
        // A pending signal would have the kernel begin the call again, and us all the work above.
        // Under a timer, that could go on for ever.
        let blocked = must_wait
            .then(|| self.tracee.block(u64::MAX).ok())
            .flatten();
        let is_guest = !has(libc::CLONE_THREAD) || self.seat_is(|seat| seat.is_guest);
        let ticket = births.issue(Birth {
            memory: match has(libc::CLONE_VM) {
                true => Memory::Shared(Seat::new(&space, is_guest)),
                false => Memory::Copied(Rc::clone(&space), legacy),
            },
            process: has(libc::CLONE_THREAD).then(|| self.process.get()),
            is_sandboxed: self.is_sandboxed.get(),
            exit_word: if has(libc::CLONE_CHILD_CLEARTID) {
                child_id
            } else {
                0
            },
            pin: self.tracer.run.huddle.legacy(self.id()),
            blocked,
            displaced: call.args()[TICKET_ARGUMENT],
            child: None,
        });
        let mut marked = call.with_arg(TICKET_ARGUMENT, ticket);
        if call.call() == libc::SYS_clone {
            // A child with no tracer could make none of the calls that the filter stops.
            marked = marked.with_arg(0, call.args()[0] & !(libc::CLONE_UNTRACED as usize));
        }
        let stop = async {
            self.set_registers(marked)?;
            self.run(Pace::Stepping, 0).await
        };
        let stop = stop.await;
        if stop.is_err() {
            self.until_exiting().await;
        }
        let after = self.tracee.registers();
        drop((unpinned, pause, turn));
        match stop {
            Ok(Stop::Birth) => births.name(ticket, self.tracee.other_party()?),
            _ if after.is_ok_and(|it| it.result().is_err()) => births.cancel(ticket),
            _ => {}
        }
        self.set_registers(after?.with_args(call.args()))?;
        blocked.map(|it| self.tracee.block(it)).transpose()?;
        // Until then, the parent could read zeros in its child's memory and leave them there.
        if must_wait {
            let _ = is_registered.await;
        }
        Ok(())
    }

    pub async fn enter_after_birth(&self) -> Flow {
        let registers = self.tracee.registers()?;
        let Some(birth) = self.tracer.births.claim(registers.args()[TICKET_ARGUMENT]) else {
            return self.enter_unannounced(registers);
        };
        let registers = registers.with_arg(TICKET_ARGUMENT, birth.displaced);
        self.process.set(birth.process.unwrap_or(self.id()));
        self.is_sandboxed.set(birth.is_sandboxed);
        self.exit_word.set(birth.exit_word);
        if let Some(pin) = birth.pin {
            self.tracer.run.huddle.adopt(self.id(), self.id(), pin);
        }
        if let Some(blocked) = birth.blocked {
            let _ = self.tracee.block(blocked);
        }
        match birth.memory {
            Memory::Shared(seat) => self.sit(seat),
            Memory::Copied(parent, legacy) => {
                let space = Space::new(self.id(), parent.command.clone());
                space.annex.set(parent.annex.get());
                space.heap_end.set(parent.heap_end.get());
                self.sit(Seat::new(&space, false));
                if let Some((layout, mut heirloom, early_loads)) = legacy.map(|it| *it) {
                    if parent
                        .desk
                        .get()
                        .is_some_and(|it| it.state().early_loads != early_loads)
                    {
                        heirloom.bequest.pages.suspect_strays();
                    }
                    drop(parent);
                    if heirloom.bequest.pages.is_all_mapped()
                        && let Some(mut small) = self.begin_small(&layout, &heirloom.settings)
                    {
                        small.bequest = Some(heirloom.bequest);
                        space.small.replace(Some(small));
                        return self.set_registers(registers);
                    }
                    return self.enter_copy(registers, layout, heirloom).await;
                }
                if let Ok(bytes) = procfs::bytes(self.id()) {
                    space.bytes.get_or_init(|| Arc::new(bytes));
                }
            }
        }
        self.set_registers(registers)
    }

    async fn enter_copy(&self, registers: Registers, layout: Layout, heirloom: Heirloom) -> Flow {
        let (space, mut thread) = (self.space(), self.borrow(registers.answered(Ok(0)))?);
        let (Ok(bytes), Some(annex)) = (thread.reach().await?, space.annex.get()) else {
            self.tracee.registers()?;
            return self.fail(Error::Unsupported(format!(
                "{}: a child that it forked cannot be given its pages, because it is not dumpable \
                 and is in a sandbox; run pagewarden as root",
                space.command
            )));
        };
        let place = (annex, space.bytes.get_or_init(|| Arc::new(bytes)));
        if let Err(cause) = self
            .start_paging(&thread, place, layout, Youth::Forked(Box::new(heirloom)))
            .await?
        {
            self.note_unpaged(cause);
        }
        thread.give_back().await
    }

    /// The filter did not stop its parent's call.
    fn enter_unannounced(&self, registers: Registers) -> Flow {
        let process = procfs::status_number(self.id(), "Tgid");
        self.process
            .set(process.map_or(self.id(), |id| Pid::from_raw(id as i32)));
        self.tracee.check_alive()?;
        if !registers.is_native() {
            return Ok(());
        }
        self.fail(Error::Unsupported(format!(
            "process {} was started by a 32-bit system call, or under a seccomp listener that hid \
             the call from the pager, so it could not be given its pages",
            self.id()
        )))
    }
}
