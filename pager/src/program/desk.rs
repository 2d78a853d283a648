//! What the tracer shares with the thread that serves one address space.
//!
//! A page that is being copied out is dropped by its address, and a fork must see each page in one
//! place. So no page is taken while the program changes its mappings or forks: the tracer holds a
//! [`Pause`] for the length of such a call. It gets one at once if the server is at rest.

use std::fs::File;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};

use crossbeam_channel::{Receiver, Sender, unbounded};
use futures_channel::oneshot;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd::Pid;
use pagewarden_engine::Inheritance;
use pagewarden_policy::Recipe;
use pagewarden_trace::Change;
use pagewarden_trace::pwt::Outcome;

use super::layout::Layout;
use super::memory::Registrar;
use super::pace::Pace;
use super::placement::Pinning;
use super::procfs::Usage;
use crate::error::Doing;
use crate::{Error, Settings, lock, now_ns};

pub type Reply<T = ()> = oneshot::Sender<T>;

/// A system call during which no page is taken.
#[derive(Clone)]
pub enum Call {
    /// It forks or changes mappings. Faults wait a little for its end, so that k holds.
    Reshaping,
    /// It drops the pages of a range, just after its event. Faults wait for its end.
    Emptying(Range<usize>),
    /// Another process writes to this one, and needs its faults served.
    Writing,
}

/// Why pages must stay mapped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keeping {
    /// They hold a thread's control block, which is no more paged than its stack.
    Thread,
    /// The kernel writes to a futex there, and cannot wait for a fault.
    Futex,
}

/// A message for the server.
pub enum Mail {
    /// Change k or the policy.
    Swap(Option<usize>, Option<Recipe>, Sender<Result<Change, Error>>),
    Pause(Call, Reply<Pause>),
    /// Map these pages for good.
    Keep(Range<usize>, Keeping, Reply),
    /// Threads touched these pages before their mapping was registered.
    Adopt(Vec<usize>),
    /// Read bytes whose pages may not be mapped.
    Read(Range<usize>, Reply<Option<Vec<u8>>>),
    /// Say what a child that is forked during this pause gets.
    Fork(Reply<(Inheritance, Settings, Option<Pace>)>),
    /// The fork failed.
    Disinherit(Inheritance),
    /// This range was unmapped or emptied, and no event has told of it.
    Forget(Range<usize>, Reply),
    /// This range is unmapped, or about to be, with no event.
    Unmap(Range<usize>, Reply),
    /// Look at the shared memory that sends no faults, through this thread.
    Look(Pid, Reply),
    /// `mlockall` has locked the annex too.
    Unlock(Reply),
    /// Take no more pages, for this cause.
    Refrain(&'static str, Reply),
    /// Give the process all its pages and stop paging it, for this cause.
    Release(&'static str, Reply),
    /// The last of the program's own threads has ended. The agent would keep the process alive.
    Deserted(Departure),
    Usage(Usage),
    /// The process has given itself this name.
    Title(String),
    /// No thread is left. Says why, if that is known.
    End(Option<Outcome>),
}

/// How a thread ends without taking its process along.
#[derive(Clone, Copy)]
pub enum Departure {
    /// With this status.
    Exit(usize),
    /// A seccomp filter has killed it.
    Filtered,
}

#[derive(Default)]
pub struct State {
    pub layout: Layout,
    /// `None` unless the space is being paged.
    pub registrar: Option<Registrar>,
    /// The call under way, and when it began.
    pub call: Option<(Call, u64)>,
    /// Counts the faults that could not wait for the end of a call.
    pub early_loads: u64,
    /// The server is at work, or has left an order under way.
    pub is_busy: bool,
    /// The server wants its bell rung when the call ends.
    pub awaits_end: bool,
}

pub struct Desk {
    state: Mutex<State>,
    letters: Sender<Mail>,
    /// Wakes the server. Its agent writes here too.
    pub bell: EventFd,
    /// `/proc/PID/mem`. It never waits for a fault: a page that is not mapped is an error.
    pub bytes: Arc<File>,
    pub pinning: Pinning,
    /// Whether a second thread has ever used the space, and so could fault while one waits.
    pub is_threaded: AtomicBool,
    /// Whether [`Mail::End`] has been sent.
    pub has_ended: AtomicBool,
}

/// While it lives, no page is taken.
pub struct Pause(Arc<Desk>);

impl Drop for Pause {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.call = None;
        if std::mem::take(&mut state.awaits_end) {
            let _ = self.0.bell.write(1);
        }
    }
}

impl Desk {
    pub fn new(layout: Layout, bytes: Arc<File>) -> Result<(Arc<Self>, Receiver<Mail>), Error> {
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        let (letters, inbox) = unbounded();
        let state = State {
            layout,
            is_busy: true,
            ..State::default()
        };
        let desk = Self {
            state: Mutex::new(state),
            letters,
            bell: bell.doing("make an eventfd")?,
            bytes,
            pinning: Pinning::default(),
            is_threaded: false.into(),
            has_ended: false.into(),
        };
        Ok((Arc::new(desk), inbox))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Leaves mail for whenever the server next wakes.
    pub fn leave(&self, mail: Mail) {
        let _ = self.letters.send(mail);
    }

    pub fn send(&self, mail: Mail) {
        self.leave(mail);
        let _ = self.bell.write(1);
    }

    /// `None` if the server has finished.
    pub async fn ask<T>(&self, mail: impl FnOnce(Reply<T>) -> Mail) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.send(mail(reply));
        answer.await.ok()
    }

    /// Only for the server, or while it is at rest.
    pub fn begin(self: &Arc<Self>, state: &mut State, call: Call) -> Pause {
        state.call = Some((call, now_ns()));
        Pause(Arc::clone(self))
    }

    /// There must be no other pause. `None` if the server has finished.
    pub async fn pause(self: &Arc<Self>, call: Call) -> Option<Pause> {
        if let mut state = self.state()
            && !state.is_busy
        {
            return Some(self.begin(&mut state, call));
        }
        self.ask(|reply| Mail::Pause(call, reply)).await
    }
}
