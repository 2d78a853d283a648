//! The supervisor's end of the link to an agent.
//!
//! The two take turns with the memory that they share. Only an [`Idle`] agent lends its batch or
//! takes an order, and only a [`Done`] one shows the results.
#![allow(unsafe_code)]

use std::cmp::Reverse;
use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use memmap2::MmapRaw;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use nix::unistd::Pid;
use pagewarden_engine::Put;
use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::mover::Batch;
use pagewarden_sys::uffd::feature;
use pagewarden_sys::wire::{Shared, Signals, incoming, order, welcome};
use pagewarden_sys::{Errno, syscall};

use super::memory::{Current, Memory};
use super::procfs;
use super::run::Run;
use crate::Error;
use crate::error::Doing;
use crate::{kernel, now_ns};

pub struct Agent {
    /// It reads as closed once the agent has gone, as when the process has exited or exec'd.
    socket: OwnedFd,
    pid: Pid,
    thread: Pid,
    /// Its id in its own PID namespace, by which faults name it.
    local_id: u32,
    memory: MmapRaw,
    orders: EventFd,
    /// Orders posted. The program could overwrite the shared count.
    posted: u32,
    /// The order whose results have not been taken in.
    order: Option<Order>,
    /// The pages that it is to map, by falling address.
    puts: Vec<Put>,
    /// The end of its latest drop whose event has been seen to, or 0.
    dropped_until: usize,
}

/// An order that has been posted.
#[derive(Default)]
pub struct Order {
    pub is_syscall: bool,
    /// Whether it has a batch whose results have not been taken in.
    pub has_takes: bool,
}

/// An agent with no order.
pub struct Idle<'a>(&'a mut Agent);

/// An agent that takes its batch, and then waits for the pages to put.
#[must_use]
pub struct Expecting<'a> {
    agent: &'a mut Agent,
    run: Range<usize>,
}

/// An order that has been carried out.
pub struct Done<'a> {
    pub order: Order,
    /// As a system call returns it. That of an exchange is for the last page that it tried, and is
    /// `EAGAIN` if it did not get to any.
    pub result: Result<usize, Errno>,
    /// How many pages it mapped before that one.
    pub earlier_puts: usize,
    pub mapped_ns: u64,
    /// The range that the agent last dropped with `madvise`. It is empty if its event has been seen to.
    pub dropped: Option<Range<usize>>,
    pub batch: &'a Batch,
}

/// A time that the agent has noted, or else the present.
fn stamp(noted: &AtomicU64) -> u64 {
    match noted.load(Relaxed) {
        0 => now_ns(),
        then => then.min(now_ns()),
    }
}

impl Agent {
    /// Equips a new agent, and gets the userfaultfd that it makes. The inner error is the
    /// agent's: the process has died, or cannot be paged.
    pub fn welcome(
        socket: OwnedFd,
        pid: Pid,
        run: &Run,
        bell: &EventFd,
    ) -> Result<Result<(Self, Memory), Errno>, Error> {
        let file = File::from(
            memfd_create("pagewarden", MFdFlags::MFD_CLOEXEC).doing("make a memory file")?,
        );
        file.set_len(size_of::<Shared>() as u64)
            .doing("size a memory file")?;
        let memory = MmapRaw::map_raw(&file).doing("map a memory file")?;
        let orders = EventFd::from_flags(EfdFlags::EFD_CLOEXEC).doing("make an eventfd")?;

        let device = run.privilege.device().map(File::as_raw_fd);
        let bit = |is_set: bool, bit: u8| u8::from(is_set) * bit;
        let answer = [bit(device.is_some(), welcome::HAS_DEVICE)
            | bit(run.has(feature::MOVE), welcome::CAN_MOVE)];
        let files = [file.as_raw_fd(), orders.as_raw_fd(), bell.as_raw_fd()];
        let files: Vec<_> = files.into_iter().chain(device).collect();
        let (data, rights) = ([IoSlice::new(&answer)], [ControlMessage::ScmRights(&files)]);
        // If the agent has given up, its answer says why.
        let _ = sendmsg::<()>(
            socket.as_raw_fd(),
            &data,
            &rights,
            MsgFlags::MSG_NOSIGNAL,
            None,
        );
        Ok(hear_hello(&socket)?.map(|(local_id, uffd)| {
            let agent = Self {
                socket,
                pid,
                thread: other_thread(pid, local_id),
                local_id,
                memory,
                orders,
                posted: 0,
                order: None,
                puts: Vec::new(),
                dropped_until: 0,
            };
            (agent, Memory::new(uffd))
        }))
    }

    pub fn local_id(&self) -> u32 {
        self.local_id
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    pub fn thread(&self) -> Pid {
        self.thread
    }

    fn shared(&self) -> &Shared {
        // SAFETY: the mapping has the type's size and alignment, and any bytes are valid for it.
        unsafe { &*self.memory.as_ptr().cast() }
    }

    pub fn signals(&self) -> &Signals {
        &self.shared().signals
    }

    pub fn order(&self) -> Option<&Order> {
        self.order.as_ref()
    }

    /// `None` while there is an order. If it is to `listen`, the agent watches for faults after
    /// the next one.
    pub fn idle(&mut self, listen: bool) -> Option<Idle<'_>> {
        self.signals().listen.store(listen, Relaxed);
        self.order.is_none().then_some(Idle(self))
    }

    pub fn is_done(&self) -> bool {
        self.shared().order.done.load(SeqCst) == self.posted
    }

    /// Ends the order, if there is one and it has been carried out.
    pub fn done(&mut self) -> Option<Done<'_>> {
        let is_done = self.is_done();
        let (order, shared) = (self.order.take_if(|_| is_done)?, self.shared());
        Some(Done {
            order,
            result: Errno::decode(shared.order.result.load(Relaxed)),
            earlier_puts: shared.order.earlier_puts.load(Relaxed),
            mapped_ns: stamp(&shared.order.mapped_ns),
            dropped: self
                .dropping()
                .or((self.dropped_until != 0).then_some(0..0)),
            // SAFETY: between orders the agent leaves the batch alone, and it is plain numbers.
            batch: unsafe { &*shared.batch.get() },
        })
    }

    /// The batch of an exchange that has gone on to its puts. It is given only once.
    pub fn taken_early(&mut self) -> Option<&Batch> {
        let is_put = !self.puts.is_empty() && self.incoming().load(SeqCst) == incoming::CLAIMED;
        let order = self.order.as_mut().filter(|it| is_put && it.has_takes)?;
        order.has_takes = false;
        // SAFETY: the agent has done with the batch, and it is plain numbers.
        Some(unsafe { &*self.shared().batch.get() })
    }

    /// The addresses that the order is to map.
    pub fn run(&self) -> Option<Range<usize>> {
        Some(self.puts.last()?.address()..self.puts.first()?.address() + PAGE_SIZE)
    }

    /// The lowest page that is left of an order which has ended.
    pub fn next_put(&mut self) -> Option<Put> {
        self.puts.pop()
    }

    fn incoming(&self) -> &AtomicUsize {
        &self.shared().order.args[1]
    }

    /// Gives up the order of an agent that has died.
    pub fn abandon(&mut self) -> Option<Order> {
        self.order.take()
    }

    /// Keeps the agent from putting the order's pages, and says whether that was in time.
    pub fn withdraw_put(&self) -> bool {
        self.puts.is_empty() || self.incoming().swap(incoming::WITHDRAWN, SeqCst) == incoming::READY
    }

    /// The range that the agent has set out to drop with `madvise`, until its event is seen to.
    pub fn dropping(&self) -> Option<Range<usize>> {
        let [start, end] = &self.shared().order.dropping;
        let end = end.load(SeqCst);
        (end != self.dropped_until).then(|| start.load(SeqCst)..end)
    }

    /// The event of the drop that ends here has been read, and no other.
    pub fn note_drop(&mut self, end: usize) {
        self.dropped_until = end;
    }

    /// Has the batch end with its present run. That must come before any other event is read.
    pub fn halt_takes(&self) {
        if self.order.as_ref().is_some_and(|it| it.has_takes) {
            self.shared().order.args[2].store(1, SeqCst);
        }
    }

    fn post(&mut self, kind: u32, args: &[usize], own: Order) {
        (self.posted, self.order) = (self.posted.wrapping_add(1), Some(own));
        self.dropped_until = 0;
        let order = &self.shared().order;
        order.kind.store(kind, Relaxed);
        order.dropping[1].store(0, Relaxed);
        order.earlier_puts.store(0, Relaxed);
        let slots = order.args.iter().zip(args);
        slots.for_each(|(slot, &arg)| slot.store(arg, Relaxed));
        order.posted.store(self.posted, SeqCst);
        // An alert that still stands has roused it.
        if !self.signals().alert.swap(false, SeqCst) {
            self.rouse();
        }
    }

    /// Has the agent stay awake for an order that is about to come.
    pub fn alert(&self) {
        self.signals().alert.store(true, SeqCst);
        self.rouse();
    }

    fn rouse(&self) {
        if self.signals().agent_asleep.load(SeqCst) {
            let _ = self.orders.write(1);
        }
    }

    fn set_incoming(&mut self, puts: impl Iterator<Item = Put>) {
        self.puts.extend(puts);
        self.puts.sort_unstable_by_key(|put| Reverse(put.address()));
        // SAFETY: the agent leaves the pages alone until it is told that they are ready.
        let pages = unsafe { &mut *self.shared().incoming.get() };
        for (page, put) in pages.iter_mut().zip(self.puts.iter().rev()) {
            page.copy_from_slice(put.bytes());
        }
    }
}

impl AsFd for Agent {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl<'a> Idle<'a> {
    pub fn batch(&mut self) -> &mut Batch {
        // SAFETY: between orders the agent leaves the batch alone, and it is plain numbers.
        unsafe { &mut *self.0.shared().batch.get() }
    }

    fn with_batch(&mut self) -> Order {
        Order {
            is_syscall: false,
            has_takes: self.batch().count > 0,
        }
    }

    /// Only has the agent look again whether it is to listen.
    pub fn nudge(self) {
        self.0.post(order::NOTHING, &[], Order::default());
    }

    pub fn syscall(self, number: i64, args: &[usize]) {
        let mut all = [number as usize, 0, 0, 0, 0, 0, 0];
        all[1..=args.len()].copy_from_slice(args);
        let own = Order {
            is_syscall: true,
            ..Order::default()
        };
        self.0.post(order::SYSCALL, &all, own);
    }

    /// Has the process ended by a signal.
    pub fn die_of(self, signal: i32) {
        (self.0).post(order::DIE_OF, &[signal as usize], Order::default());
    }

    /// Has the batch taken. `by_copy` is only for a process that has yet to run.
    pub fn take(mut self, by_copy: bool, _: Current<'_>) {
        let own = self.with_batch();
        self.0.post(order::TAKE, &[by_copy.into(), 0, 0], own);
    }

    /// Has the batch taken and, if all of it moves, a page put.
    pub fn exchange(mut self, put: Put, _: Current<'_>) {
        let (args, own) = ([put.address(), incoming::READY, 0, 1], self.with_batch());
        self.0.set_incoming(std::iter::once(put));
        self.0.post(order::EXCHANGE, &args, own);
    }

    /// The same for a run of at most `MOST_INCOMING` pages, before they have been fetched.
    pub fn exchange_early(mut self, run: Range<usize>, _: Current<'a>) -> Expecting<'a> {
        let args = [run.start, incoming::COMING, 0, run.len() / PAGE_SIZE];
        let own = self.with_batch();
        self.0.post(order::EXCHANGE, &args, own);
        Expecting { agent: self.0, run }
    }
}

impl Expecting<'_> {
    /// The agent is told nothing unless these are just the pages that it expects.
    pub fn deliver(self, puts: impl Iterator<Item = Put>) -> Result<(), Error> {
        let Self { agent, run } = self;
        agent.set_incoming(puts);
        if !(agent.puts.iter().rev().map(Put::address)).eq(run.step_by(PAGE_SIZE)) {
            return Err(Error::System("the pager has lost track of a fault".into()));
        }
        agent.incoming().store(incoming::READY, SeqCst);
        agent.rouse();
        Ok(())
    }
}

/// The agent's id in our PID namespace. Its process has one other thread, which is stopped.
fn other_thread(process: Pid, local_id: u32) -> Pid {
    let guess = Pid::from_raw(local_id as i32);
    // SAFETY: signal 0 only asks whether the process has such a thread.
    let exists = unsafe { syscall!(SYS_tgkill, process.as_raw(), local_id, 0) }.is_ok();
    if exists && guess != process {
        return guess;
    }
    let mut threads = procfs::threads(process).into_iter();
    threads.find(|&thread| thread != process).unwrap_or(guess)
}

/// The agent's id and its userfaultfd, or its error.
fn hear_hello(socket: &OwnedFd) -> Result<Result<(u32, OwnedFd), Errno>, Error> {
    let (mut hello, mut space) = (0usize.to_ne_bytes(), nix::cmsg_space!(i32));
    let mut data = [IoSliceMut::new(&mut hello)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let Ok(message) = recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut space), flags) else {
        return Ok(Err(Errno(libc::ECONNRESET)));
    };
    // The kernel cuts the message short if we have no descriptor to spare.
    let parts = message.cmsgs().map_err(|_| nix::Error::EMFILE);
    let uffd = parts
        .doing("take on a new process")?
        .find_map(|part| match part {
            // SAFETY: the message has just made this descriptor for us.
            ControlMessageOwned::ScmRights(files) => Some(unsafe { kernel::own(*files.first()?) }),
            _ => None,
        });
    Ok(Errno::decode(usize::from_ne_bytes(hello))
        .and_then(|id| Ok((id as u32, uffd.ok_or(Errno(libc::ECONNRESET))?))))
}
