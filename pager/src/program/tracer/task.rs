//! One traced thread, from its first stop to its end.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use nix::unistd::Pid;
use pagewarden_sys::Errno;
use pagewarden_sys::arch::Registers;
use pagewarden_text::program_of;
use pagewarden_trace::pwt::Outcome;

use super::Tracer;
use super::ptrace::{Pace, Stop, Tracee};
use super::space::{Seat, Space};
use crate::program::desk::{Departure, Mail, Reply};
use crate::program::procfs::{self, Usage};

/// Why a thread can no longer be steered.
pub enum Gone {
    Exiting,
    /// We have let go of it.
    Detached,
}

/// A call on a stopped thread fails only once that has been killed.
impl From<Errno> for Gone {
    fn from(_: Errno) -> Self {
        Self::Exiting
    }
}

pub type Flow<T = ()> = Result<T, Gone>;

pub enum Origin {
    /// The first process, before its exec.
    Launch,
    Exec(Past),
    Birth,
}

/// What a thread takes through an exec.
#[derive(Default)]
pub struct Past {
    pub is_launch: bool,
    pub is_sandboxed: bool,
}

pub struct Task {
    pub tracer: Rc<Tracer>,
    pub tracee: Tracee,
    pub process: Cell<Pid>,
    /// Kept until the thread is dead, so that its absent pages never read as zeros.
    space: RefCell<Rc<Space>>,
    seat: RefCell<Option<Seat>>,
    /// A stop that its future has yet to take in.
    stop: Cell<Option<Stop>>,
    is_launch: Cell<bool>,
    /// Whether a seccomp filter of the program's would refuse our calls in this thread.
    pub is_sandboxed: Cell<bool>,
    /// The word that the kernel clears when it exits, and the head of its robust mutexes.
    pub exit_word: Cell<usize>,
    pub robust_list: Cell<usize>,
    /// Whether its errands go on through a stop for job control, and whether they have passed one.
    pub is_hurried: Cell<bool>,
    pub owes_stop: Cell<bool>,
    /// When the wait that we have restarted is to end.
    pub deadline_ns: Cell<Option<u64>>,
    /// Whether the rest of a transfer has raised a SIGPIPE that the whole would not have.
    pub has_stray_sigpipe: Cell<bool>,
    /// Tracers within the program that wait for us to let go of it.
    pub claimants: RefCell<Vec<Reply>>,
}

impl Task {
    pub fn new(tracer: &Rc<Tracer>, thread: Pid) -> Self {
        Self {
            tracer: Rc::clone(tracer),
            tracee: Tracee(thread),
            process: Cell::new(thread),
            space: RefCell::default(),
            seat: RefCell::default(),
            stop: Cell::default(),
            is_launch: Cell::default(),
            is_sandboxed: Cell::default(),
            exit_word: Cell::default(),
            robust_list: Cell::default(),
            is_hurried: Cell::default(),
            owes_stop: Cell::default(),
            deadline_ns: Cell::default(),
            has_stray_sigpipe: Cell::default(),
            claimants: RefCell::default(),
        }
    }

    pub fn id(&self) -> Pid {
        self.tracee.0
    }

    pub fn space(&self) -> Rc<Space> {
        Rc::clone(&self.space.borrow())
    }

    pub fn sit(&self, seat: Seat) {
        self.space.replace(Rc::clone(&seat.space));
        self.seat.replace(Some(seat));
    }

    pub fn seat_is(&self, test: impl FnOnce(&Seat) -> bool) -> bool {
        self.seat.borrow().as_ref().is_some_and(test)
    }

    pub fn is_of_first_process(&self) -> bool {
        self.tracer.first.get() == Some(self.process.get())
    }

    /// The thread has exec'd.
    pub fn past(&self) -> Past {
        if self.seat_is(|seat| !seat.is_guest) {
            self.space().outcome.set(Some(Outcome::Replaced));
        }
        Past {
            is_launch: self.is_launch.get(),
            is_sandboxed: self.is_sandboxed.get(),
        }
    }

    pub fn note(&self, stop: Stop) {
        self.stop.set(Some(stop));
    }

    pub fn is_exiting(&self) -> bool {
        self.stop.get() == Some(Stop::Exit)
    }

    /// The thread, unless it has gone on to its exit since we last looked.
    pub fn steer(&self) -> Flow<Tracee> {
        if self.is_exiting() {
            Err(Gone::Exiting)
        } else {
            Ok(self.tracee)
        }
    }

    pub fn set_registers(&self, registers: Registers) -> Flow {
        Ok(self.steer()?.set_registers(registers)?)
    }

    pub fn resume(&self, pace: Pace, signal: i32) -> Flow {
        // A first stop is still to be taken in.
        if self.stop.get().is_none() {
            self.tracee.resume(pace, signal)?;
        }
        Ok(())
    }

    async fn next_stop(&self) -> Flow<Stop> {
        let next = |_: &mut std::task::Context<'_>| {
            self.tracer.awaits_stop.set(self.stop.get().is_none());
            match self.stop.get() {
                Some(Stop::Exit) => Poll::Ready(Err(Gone::Exiting)),
                _ => self.stop.take().map(Ok).map_or(Poll::Pending, Poll::Ready),
            }
        };
        poll_fn(next).await
    }

    /// Waits for a thread that has been killed to reach its last stop.
    pub async fn until_exiting(&self) {
        while self.next_stop().await.is_ok() {}
    }

    /// Lets the thread run to its next stop. Job control and SIGSTOP take their course on the way.
    pub async fn run(&self, pace: Pace, signal: i32) -> Flow<Stop> {
        self.resume(pace, signal)?;
        loop {
            match self.next_stop().await? {
                Stop::Signal(libc::SIGSTOP) => self.resume(pace, libc::SIGSTOP)?,
                // Its next tracer is waiting. The kernel stops it again when we let go.
                Stop::Job if self.is_claimed() => self.resume(pace, 0)?,
                Stop::Job if self.is_hurried.get() => {
                    self.owes_stop.set(true);
                    self.resume(pace, 0)?;
                }
                stop @ (Stop::Job | Stop::Idle) => self.follow_job(stop, pace)?,
                stop => return Ok(stop),
            }
        }
    }

    /// Lets a call that the filter has stopped be made, and gives the registers after it.
    pub async fn finish_call(&self) -> Flow<Registers> {
        self.run(Pace::Stepping, 0).await?;
        Ok(self.tracee.registers()?)
    }

    fn follow_job(&self, stop: Stop, pace: Pace) -> Flow {
        let (is_stopped, run) = (stop == Stop::Job, &self.tracer.run);
        if self.is_of_first_process() && run.news().is_stopped != is_stopped {
            run.tell(|news| {
                news.is_stopped = is_stopped;
                news.continuations += u64::from(!is_stopped);
                news.stops_itself &= is_stopped;
            });
        }
        match is_stopped {
            true => Ok(self.tracee.listen()?),
            false => self.resume(pace, 0),
        }
    }

    /// A shell must get its terminal back from a program that stops itself.
    fn note_signal(&self, signal: i32) {
        if [libc::SIGSTOP, libc::SIGTSTP].contains(&signal) && self.is_of_first_process() {
            let is_own = self.tracee.sender() == Ok(self.process.get());
            self.tracer.run.tell(|news| news.stops_itself = is_own);
        }
    }

    fn is_claimed(&self) -> bool {
        !self.claimants.borrow().is_empty()
    }

    pub async fn live(&self, origin: Origin) {
        if let Err(Gone::Detached) = self.follow(origin).await {
            return;
        }
        self.until_exiting().await;
        self.prepare_exit().await;
        let _ = self.tracee.resume(Pace::Free, 0);
        // Only its death is left to come.
        self.stop.take();
        self.until_exiting().await;
    }

    async fn follow(&self, origin: Origin) -> Flow {
        match origin {
            Origin::Launch => self.is_launch.set(true),
            Origin::Exec(past) => self.enter_after_exec(past).await?,
            Origin::Birth => self.enter_after_birth().await?,
        }
        let mut is_stopped = !self.is_launch.get();
        let mut signal = 0;
        loop {
            if self.is_claimed() || self.is_summoned() {
                self.steer()?.interrupt()?;
            }
            if std::mem::replace(&mut is_stopped, true) {
                self.resume(Pace::Free, std::mem::take(&mut signal))?;
            }
            match self.next_stop().await? {
                Stop::Call => {
                    self.join_huddle();
                    self.handle(self.tracee.registers()?).await?;
                }
                Stop::Signal(number) => {
                    self.note_signal(number);
                    signal = self.deliver(number).await?;
                }
                stop @ (Stop::Job | Stop::Idle) if self.is_summoned() && !self.is_claimed() => {
                    self.answer_summons(stop).await?;
                }
                stop @ (Stop::Job | Stop::Idle) => {
                    if self.is_claimed() {
                        self.hand_over(self.tracee.registers()?.going_on()).await?;
                    }
                    self.follow_job(stop, Pace::Free)?;
                    is_stopped = false;
                }
                _ => {}
            }
        }
    }

    fn join_huddle(&self) {
        let (space, run) = (self.space(), &self.tracer.run);
        let served = space
            .paged()
            .map(|desk| &desk.pinning)
            .zip(space.agent.get());
        if run
            .huddle
            .note_stop((self.id(), self.process.get()), served)
        {
            run.tell(|_| ());
        }
    }

    /// Tells the server the kernel's figures, while there still is an address space to ask about.
    pub fn sample_memory(&self) {
        let space = self.space();
        if let Some(small) = &mut *space.small.borrow_mut() {
            small.look();
        } else if let Some(desk) = space.paged()
            && let Some(usage) = Usage::of(self.id(), self.tracer.run.records_only)
        {
            desk.leave(Mail::Usage(usage));
        }
    }

    /// A server tells its children apart by writing titles over their arguments.
    fn note_title(&self) {
        let space = self.space();
        if self.is_of_first_process() || space.paged().is_none() && !space.is_small() {
            return;
        }
        let (describe, program) = (self.tracer.run.describe, program_of(&space.command));
        if let words @ [title] = &procfs::command(self.id())[..]
            && describe(words) != space.command
        {
            let title = title.to_string_lossy();
            let title = describe(&title.split_whitespace().map(Into::into).collect::<Vec<_>>());
            let title = match program_of(&title) == program {
                true => title,
                false => format!("{}: {title}", describe(&[program.into()])),
            };
            if let Some(small) = &mut *space.small.borrow_mut() {
                small.title = Some(title);
            } else if let Some(desk) = space.paged() {
                desk.leave(Mail::Title(title));
            }
        }
    }

    async fn prepare_exit(&self) {
        let registers = self.tracee.registers().ok();
        let own_exit = registers.filter(|it| it.call() == libc::SYS_exit);
        let departure = match self.tracee.exit_code() {
            Ok(libc::SIGSYS) => Some(Departure::Filtered),
            _ => own_exit.map(|it| Departure::Exit(it.args()[0])),
        };
        if self.seat_is(|seat| !seat.is_guest) {
            self.space().departure.set(departure);
        }
        if self.seat_is(Seat::is_last_host) {
            self.look_at_silent_memory().await;
            self.sample_memory();
            self.note_title();
        }
        self.keep_exit_words().await;
        self.claimants.take();
        self.seat.take();
    }
}
