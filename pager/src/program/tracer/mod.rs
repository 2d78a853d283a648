//! Follows every thread of a program with ptrace, and acts on the calls that the filter stops.
//!
//! The kernel lets only one thread trace, and that one must never wait for any one party. So each
//! traced thread has a future, which reads as a plain sequence of steps and is polled whenever
//! that thread stops or an answer comes for it.

mod births;
mod caller;
mod calls;
mod direct_io;
mod entry;
mod errand;
mod filter;
mod futexes;
mod growth;
mod handover;
mod launch;
mod mappings;
mod rehearsal;
mod restarts;
mod sandbox;
mod sharing;
mod space;
mod task;

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, ThreadId};
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender, unbounded};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::Pid;
use pagewarden_sys::arch::Registers;
use pagewarden_sys::uffd::feature;
use pagewarden_sys::wire::AGENT_CLONE;
use pagewarden_trace::pwt::Outcome;

use self::births::Births;
use self::filter::Needs;
use self::launch::Launch;
pub use self::rehearsal::{Abilities, rehearse};
use self::task::{Origin, Task};
use super::StartError;
use super::procfs::{self, Status};
use super::ptrace::{self, Pace, Report, Stop, Tracee};
use super::run::Run;
use super::small::Small;
use crate::error::Doing;
use crate::{Error, kernel, now_ns};

/// Stops come in bursts, and waking on an idle core costs more than most of them.
const SPIN_NS: u64 = 60_000;

/// What the futures share.
struct Tracer {
    run: Arc<Run>,
    needs: Needs,
    /// The first argument of the call that ends an errand. It is no page's address, and tells this
    /// run from one that it may be inside.
    mark: usize,
    forswears_privilege: bool,
    /// The first process, until it has ended.
    first: Cell<Option<Pid>>,
    refusals: Sender<StartError>,
    tasks: RefCell<HashMap<Pid, Rc<Task>>>,
    /// Set by a future that has nothing to do until its thread stops.
    awaits_stop: Cell<bool>,
    births: Births,
    /// How many pieces of anonymous shared memory have been made.
    segments: Cell<u64>,
    /// How many address spaces have begun.
    spaces: Cell<u64>,
}

/// Says which futures have something to do, and wakes the tracer.
struct Alarm {
    thread: Pid,
    due: Sender<Pid>,
    bell: Arc<UnixStream>,
    tracer: ThreadId,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        let _ = self.due.send(self.thread);
        if thread::current().id() != self.tracer {
            let _ = (&*self.bell).write(&[0]);
        }
    }
}

type Following = Pin<Box<dyn Future<Output = ()>>>;

struct Executor {
    tracer: Rc<Tracer>,
    futures: HashMap<Pid, (Following, Waker)>,
    /// The threads whose futures wait for something other than their next stop.
    askers: HashSet<Pid>,
    /// These are traced only to keep them going through a stop. A thread that waits for a page, or
    /// for the server, cannot stop without its agent.
    agents: HashSet<Pid>,
    /// The threads whose registers a server waits for.
    peeks: HashMap<Pid, Sender<Registers>>,
    due: (Sender<Pid>, Receiver<Pid>),
    /// SIGCHLD and the alarms write to the second end.
    bell: (UnixStream, Arc<UnixStream>),
}

/// Starts the program and its tracer. What comes through the channel says why it did not run.
pub fn start(run: &Arc<Run>, command: Vec<OsString>) -> Result<Receiver<StartError>, Error> {
    let blocked = SigSet::thread_get_mask().doing("read the signal mask")?;
    let (refusals, refused) = unbounded();
    run.spawn("pagewarden-ptrace", move |run| {
        if let Err(refusal) = trace(run, &command, blocked, refusals.clone()) {
            let _ = refusals.send(refusal);
        }
        run.tell(|news| news.is_over = true);
        Ok(())
    })?;
    Ok(refused)
}

fn trace(
    run: &Arc<Run>,
    command: &[OsString],
    blocked: SigSet,
    refusals: Sender<StartError>,
) -> Result<(), StartError> {
    let needs = Needs {
        sees_pins: !run.has(feature::MOVE),
        guards_capability: run.privilege.is_capability(),
        sees_shared_memory: run.records_only,
        allows_small: Small::are_allowed(run),
    };
    let (listener, ringer) = UnixStream::pair().doing("make a socket")?;
    ringer.set_nonblocking(true).doing("set up a socket")?;
    let hook = ringer.try_clone();
    let hook = hook.and_then(|it| signal_hook::low_level::pipe::register(libc::SIGCHLD, it));
    let hook = hook.doing("catch signals")?;
    let _ = SigSet::from(Signal::SIGCHLD).thread_unblock();
    let _buffered = needs.sees_pins.then(direct_io::Inherited::buffer);

    let filter = filter::following(needs)?;
    let mut launch = Launch::start(command, &filter, needs.guards_capability, blocked)?;
    // Only now, so that the program has the limit that it would have had without us.
    kernel::allow_more_files(u64::MAX);
    run.tell(|news| news.first = Some(launch.pid));
    let mut executor = Executor {
        tracer: Rc::new(Tracer {
            run: Arc::clone(run),
            needs,
            mark: (std::process::id() as usize) << 1 | 1,
            forswears_privilege: launch.forswears_privilege,
            first: Cell::new(Some(launch.pid)),
            refusals,
            tasks: RefCell::default(),
            awaits_stop: Cell::default(),
            births: Births::default(),
            segments: Cell::default(),
            spaces: Cell::default(),
        }),
        futures: HashMap::new(),
        askers: HashSet::new(),
        agents: HashSet::new(),
        peeks: HashMap::new(),
        due: unbounded(),
        bell: (listener, Arc::new(ringer)),
    };
    if let Some(blame) = &run.blame {
        let _ = blame.peeks.bell.set(Arc::clone(&executor.bell.1));
    }
    executor.adopt(launch.pid, Origin::Launch, None);
    executor.until_all_have_ended();
    signal_hook::low_level::unregister(hook);
    launch.failure().map_or(Ok(()), Err)
}

impl Executor {
    fn until_all_have_ended(&mut self) {
        let (mut last_work_ns, mut are_stops_announced) = (0, true);
        loop {
            for summons in self.tracer.run.small.take_summonses() {
                (self.tracer.tasks().iter()).for_each(|task| task.serve(&summons));
            }
            while let Ok(thread) = self.due.1.try_recv() {
                self.poll(thread);
                last_work_ns = now_ns();
            }
            self.interrupt_for_peeks();
            let sleeps = self.tracer.run.huddle.is_on() || now_ns() - last_work_ns >= SPIN_NS;
            // A wait for children hears of nothing else, but it spares each stop a signal.
            let needs_bell = !self.askers.is_empty() || self.tracer.run.blame.is_some();
            if (sleeps || !needs_bell) && are_stops_announced != needs_bell {
                are_stops_announced = needs_bell;
                ptrace::announce_stops(needs_bell);
            }
            match ptrace::next_change(sleeps && !needs_bell) {
                Ok(Some((thread, Report::Stopped(stop)))) => self.note_stop(thread, stop),
                Ok(Some((thread, Report::Ended(outcome)))) => self.note_end(thread, outcome),
                Ok(None) | Err(nix::Error::EINTR) => {
                    match sleeps && needs_bell {
                        true if self.bury_leaders() => {}
                        true => _ = self.bell.0.read(&mut [0; 256]),
                        false => thread::yield_now(),
                    }
                    continue;
                }
                Err(_) => break,
            }
            last_work_ns = now_ns();
        }
        ptrace::announce_stops(true);
        self.futures.clear();
        self.tracer.tasks.take();
        self.tracer.births.clear();
    }

    /// A thread that is killed in a stop goes on to its last one, and we may resume it from there
    /// unawares. A first thread's death is told only after those of the others, which may wait for
    /// the call that it was in. Says whether there was such a thread.
    fn bury_leaders(&mut self) -> bool {
        let waiting = self.askers.iter().filter_map(|&it| self.tracer.task(it));
        let leader = (waiting.filter(|it| it.is_exiting()))
            .filter_map(|it| self.tracer.task(it.process.get()))
            .find(|it| it.seat_is(|_| true) && !it.is_exiting() && procfs::is_zombie(it.id()));
        if let Some(leader) = &leader {
            leader.note(Stop::Exit);
            self.poll(leader.id());
        }
        leader.is_some()
    }

    fn interrupt_for_peeks(&mut self) {
        if let Some(blame) = &self.tracer.run.blame {
            blame.peeks.answer(|thread, reply| {
                if self.tracer.task(thread).is_some() && Tracee(thread).interrupt().is_ok() {
                    self.peeks.insert(thread, reply);
                }
            });
        }
    }

    fn adopt(&mut self, thread: Pid, origin: Origin, stop: Option<Stop>) {
        let task = Rc::new(Task::new(&self.tracer, thread));
        stop.into_iter().for_each(|stop| task.note(stop));
        (self.tracer.tasks.borrow_mut()).insert(thread, Rc::clone(&task));
        let alarm = Alarm {
            thread,
            due: self.due.0.clone(),
            bell: Arc::clone(&self.bell.1),
            tracer: thread::current().id(),
        };
        let future = Box::pin(async move { task.live(origin).await });
        (self.futures).insert(thread, (future, Arc::new(alarm).into()));
        self.poll(thread);
    }

    fn poll(&mut self, thread: Pid) {
        let Some((future, waker)) = self.futures.get_mut(&thread) else {
            return;
        };
        self.tracer.awaits_stop.set(false);
        match future.as_mut().poll(&mut Context::from_waker(waker)) {
            Poll::Ready(()) => _ = self.forget(thread),
            Poll::Pending if self.tracer.awaits_stop.get() => _ = self.askers.remove(&thread),
            Poll::Pending => _ = self.askers.insert(thread),
        }
    }

    fn forget(&mut self, thread: Pid) -> Option<Rc<Task>> {
        self.askers.remove(&thread);
        self.futures.remove(&thread);
        self.tracer.tasks.borrow_mut().remove(&thread)
    }

    fn note_stop(&mut self, thread: Pid, stop: Stop) {
        if let Some(reply) = self.peeks.remove(&thread) {
            let _ = Tracee(thread).registers().map(|it| reply.send(it).ok());
        }
        if stop == Stop::Exec {
            // The thread now has the id of its process, and the others are gone.
            let former = Tracee(thread).other_party().unwrap_or(thread);
            let past = self.forget(former).map(|task| task.past());
            self.forget(thread);
            self.tracer.run.huddle.dismiss(thread, false);
            return self.adopt(thread, Origin::Exec(past.unwrap_or_default()), None);
        }
        if let Some(task) = self.tracer.task(thread) {
            task.note(stop);
            self.poll(thread);
        } else if self.is_agent(thread) {
            let signal = if let Stop::Signal(signal) = stop {
                signal
            } else {
                0
            };
            let _ = Tracee(thread).resume(Pace::Free, signal);
        } else {
            self.adopt(thread, Origin::Birth, Some(stop));
        }
    }

    /// Takes in a new one at its first stop.
    fn is_agent(&mut self, thread: Pid) -> bool {
        let was_cloned_so =
            |it: Registers| it.call() == libc::SYS_clone && it.args()[0] == AGENT_CLONE as usize;
        if !self.agents.contains(&thread) && Tracee(thread).registers().is_ok_and(was_cloned_so) {
            let _ = Tracee(thread).follow_signals_only();
            self.agents.insert(thread);
        }
        self.agents.contains(&thread)
    }

    fn note_end(&mut self, thread: Pid, outcome: Outcome) {
        let space = self.forget(thread).map(|task| task.space());
        if let Some(own) = space.filter(|space| space.process == Some(thread)) {
            own.outcome.set(Some(outcome));
        }
        self.agents.remove(&thread);
        self.tracer.births.note_end(thread);
        self.tracer.run.huddle.dismiss(thread, true);
        if self.tracer.first.get() == Some(thread) {
            self.tracer.first.set(None);
            let status = match outcome {
                Outcome::Exited(status) => status,
                Outcome::Killed(signal) => 128 + signal,
                _ => 0,
            };
            self.tracer.run.tell(|news| {
                news.ended = Some((status as u8, Instant::now()));
                news.was_killed = matches!(outcome, Outcome::Killed(_));
            });
        }
    }
}

impl Tracer {
    fn task(&self, thread: Pid) -> Option<Rc<Task>> {
        self.tasks.borrow().get(&thread).cloned()
    }

    fn tasks(&self) -> Vec<Rc<Task>> {
        self.tasks.borrow().values().cloned().collect()
    }

    /// The threads that `caller` may mean by an id. In another PID namespace there can be several.
    fn named_by(&self, caller: &Task, id: usize) -> Vec<Rc<Task>> {
        let ids = |thread| Status::of(thread).map_or(vec![], |it| it.numbers("NSpid"));
        let (depth, id) = (ids(caller.id()).len(), id as u32);
        if depth <= 1 {
            return self.task(Pid::from_raw(id as i32)).into_iter().collect();
        }
        let mut tasks = self.tasks();
        tasks.retain(|task| ids(task.id()).get(depth - 1) == Some(&id.into()));
        tasks.sort_by_key(|task| task.id());
        tasks
    }
}
