//! The thread that carries out the supervisor's orders inside the process.

use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::mover::Mover;
use pagewarden_sys::uffd::Uffd;
use pagewarden_sys::wire::{Shared, incoming, order};
use pagewarden_sys::{Errno, now_ns, raw_syscall, syscall};

/// How long to spin for the supervisor: some tens of microseconds.
const SPINS: u32 = 2000;

pub struct Agent {
    pub shared: &'static Shared,
    pub mover: Mover,
    pub uffd: Uffd,
    /// The eventfd that wakes this thread.
    pub orders: i32,
    /// The eventfd that wakes the supervisor.
    pub reports: i32,
}

fn signal(eventfd: i32) {
    let one = 1u64;
    // SAFETY: the kernel reads 8 bytes.
    let _ = unsafe { syscall!(SYS_write, eventfd, &raw const one, 8) };
}

fn die_of(signal: usize) -> Result<usize, Errno> {
    let (default_action, only_it) = ([0u64; 4], 1u64 << (signal - 1));
    // SAFETY: the kernel reads an action and a set. The program has no thread left to mind.
    unsafe {
        let _ = syscall!(SYS_rt_sigaction, signal, &raw const default_action, 0, 8);
        let _ = syscall!(
            SYS_rt_sigprocmask,
            libc::SIG_UNBLOCK,
            &raw const only_it,
            0,
            8
        );
        let _ = syscall!(SYS_gettid).and_then(|thread| syscall!(SYS_tkill, thread, signal));
        syscall!(SYS_exit, 128 + signal)
    }
}

fn spin_until(ready: impl Fn() -> bool) {
    for _ in (0..SPINS).take_while(|_| !ready()) {
        core::hint::spin_loop();
    }
}

impl Agent {
    pub fn serve(mut self) -> ! {
        let Shared { order, signals, .. } = self.shared;
        loop {
            self.await_order();
            let [first, rest @ ..] = order.args.each_ref().map(|arg| arg.load(Relaxed));
            let (kind, count) = (order.kind.load(Relaxed), rest[2]);
            let result = match kind {
                order::EXCHANGE => self
                    .take(false)
                    .and_then(|takes| self.put(first, count, takes)),
                order::TAKE => self.take(first != 0),
                // SAFETY: the supervisor answers for the call.
                order::SYSCALL => unsafe { raw_syscall(first as i64, rest) },
                order::DIE_OF => die_of(first),
                _ => Ok(0),
            };
            order.result.store(Errno::encode(result), Relaxed);
            order.done.fetch_add(1, SeqCst);
            // Waking comes last, because the woken thread may take this core for a long time.
            if signals.supervisor_asleep.swap(false, SeqCst) || result.is_err() {
                signal(self.reports);
            }
            if kind == order::EXCHANGE && result.is_ok() {
                self.uffd.wake(first..first + count * PAGE_SIZE);
            }
        }
    }

    /// Gives the size of the batch, if all of it has moved.
    fn take(&mut self, by_copy: bool) -> Result<usize, Errno> {
        let (Shared { order, signals, .. }, reports) = (self.shared, self.reports);
        // SAFETY: the batch is the agent's until it counts the order as done.
        let batch = unsafe { &mut *self.shared.batch.get() };
        let before_drop = |range: core::ops::Range<usize>| {
            order.dropping[0].store(range.start, SeqCst);
            order.dropping[1].store(range.end, SeqCst);
            if !signals.expects_event.load(SeqCst) {
                signal(reports);
            }
        };
        let may_go_on = || order.args[2].load(SeqCst) == 0;
        // SAFETY: the supervisor names only paged memory, and keeps what is taken.
        let has_moved_all = unsafe { self.mover.take(batch, by_copy, before_drop, may_go_on) };
        has_moved_all
            .then_some(batch.count)
            .ok_or(Errno(libc::EAGAIN))
    }

    fn put(&mut self, start: usize, count: usize, takes: usize) -> Result<usize, Errno> {
        let Shared { order, signals, .. } = self.shared;
        let has_come = || order.args[1].load(SeqCst) != incoming::COMING;
        spin_until(has_come);
        while !has_come() {
            self.sleep_unless(has_come, false);
        }
        if order.args[1].swap(incoming::CLAIMED, SeqCst) != incoming::READY {
            return Err(Errno(libc::EAGAIN));
        }
        // SAFETY: the pages are claimed, so the supervisor leaves them alone.
        let pages = unsafe { &*self.shared.incoming.get() };
        // SAFETY: they have the right bytes.
        let (earlier, last) =
            unsafe { self.uffd.fill_all(start, &pages[..count.min(pages.len())]) };
        order.earlier_puts.store(earlier, Relaxed);
        let is_new = last?;
        // With no library to help, reading the clock is a system call. After takes or a run, the
        // supervisor is too busy to note the time.
        let is_spinning = signals.listen.load(Relaxed) && !signals.supervisor_asleep.load(Relaxed);
        let is_watched = is_spinning && count + takes == 1;
        order
            .mapped_ns
            .store(if is_watched { 0 } else { now_ns() }, Relaxed);
        Ok(is_new.into())
    }

    fn has_order(&self) -> bool {
        self.shared.order.posted.load(SeqCst) != self.shared.order.done.load(Relaxed)
    }

    fn await_order(&mut self) {
        let signals = &self.shared.signals;
        // It heeds one fault for each order: the fault stays readable until the supervisor reads it.
        let mut may_listen = true;
        while !self.has_order() {
            // The supervisor posts its order and then withdraws the alert, so they are read in reverse.
            let is_wanted = || signals.alert.load(SeqCst) || self.has_order();
            let faulted = self.sleep_unless(is_wanted, may_listen && signals.listen.load(Acquire));
            if signals.alert.swap(false, SeqCst) || faulted && signals.listen.load(Acquire) {
                may_listen = false;
                self.mover.tidy();
                spin_until(|| self.has_order());
            }
        }
    }

    fn sleep_unless(&self, ready: impl Fn() -> bool, listen: bool) -> bool {
        let asleep = &self.shared.signals.agent_asleep;
        // The supervisor makes `ready` true and then reads this flag, so one side sees the other.
        asleep.store(true, SeqCst);
        let faulted = !ready() && self.sleep(listen);
        asleep.store(false, SeqCst);
        faulted
    }

    /// Sleeps until signalled or, if listening, until a fault; says whether it was a fault.
    fn sleep(&self, listen: bool) -> bool {
        let wanted = |fd| libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        };
        let (mut files, mut count) = ([wanted(self.orders), wanted(self.uffd.as_raw())], 0u64);
        // SAFETY: the kernel writes two `pollfd`s, and 8 bytes of count.
        unsafe {
            if listen {
                let _ = syscall!(SYS_poll, files.as_mut_ptr(), 2, -1isize);
            }
            if !listen || files[0].revents != 0 {
                let _ = syscall!(SYS_read, self.orders, &raw mut count, 8);
            }
        }
        files[1].revents != 0
    }
}
