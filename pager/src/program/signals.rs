//! Keeps the supervisor out of the way of signals that are meant for the program.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use libc::*;
use nix::poll::{PollFd, PollFlags, poll};
use nix::unistd::Pid;
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::WithOrigin;

use super::procfs;
use crate::Error;
use crate::error::Doing;

/// Signals that would stop the supervisor while the program's handler for them still needs pages.
pub const STOPS: [i32; 3] = [SIGTSTP, SIGTTIN, SIGTTOU];
const KEYS: [i32; 5] = [SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGWINCH];

/// The signals that we catch. The others are about this process's own faults, children and files.
fn passed_on() -> impl Iterator<Item = i32> {
    let common = [
        SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH,
    ];
    let rare = [SIGIO, SIGPWR, SIGURG, SIGVTALRM, SIGXCPU];
    common
        .into_iter()
        .chain(rare)
        .chain(STOPS)
        .chain(SIGRTMIN()..=SIGRTMAX())
}

fn changed() -> impl Iterator<Item = i32> {
    passed_on().chain([SIGPIPE, SIGCHLD])
}

/// The signals that this process was started ignoring, as under `nohup`; a bit for each.
static IGNORED: AtomicU64 = AtomicU64::new(0);
/// Likewise, the standard descriptors that it was started without.
static CLOSED: AtomicU8 = AtomicU8::new(0);
static HEARD_CTRL_C: AtomicBool = AtomicBool::new(false);

// Before `main`, by when the Rust runtime ignores SIGPIPE and has opened all three descriptors.
#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_INHERITANCE: extern "C" fn() = note_inheritance;

/// Notes what a program is to inherit. An interpreter that changes dispositions as it starts can put
/// them back, and call this again.
pub extern "C" fn note_inheritance() {
    IGNORED.store(0, Relaxed);
    for signal in changed() {
        // SAFETY: zeros are a valid `sigaction`, and the call only reads the disposition.
        let ignored = unsafe {
            let mut action: sigaction = std::mem::zeroed();
            sigaction(signal, std::ptr::null(), &raw mut action);
            action.sa_sigaction == SIG_IGN
        };
        IGNORED.fetch_or(u64::from(ignored) << (signal - 1), Relaxed);
    }
    for file in 0..3 {
        // SAFETY: asking for a descriptor's flags changes nothing.
        CLOSED.fetch_or(
            u8::from(unsafe { fcntl(file, F_GETFD) } < 0) << file,
            Relaxed,
        );
    }
}

/// Whether this process was started ignoring a signal.
pub fn was_ignored(number: i32) -> bool {
    IGNORED.load(Relaxed) >> (number - 1) & 1 == 1
}

/// Whether the terminal has sent SIGINT while a program ran.
pub fn heard_ctrl_c() -> bool {
    HEARD_CTRL_C.load(Relaxed)
}

/// Gives a child that is about to exec the dispositions and descriptors that it would have had
/// without us.
pub fn restore_inheritance() {
    for number in changed() {
        let action = if was_ignored(number) {
            SIG_IGN
        } else {
            SIG_DFL
        };
        // SAFETY: no handler is installed, and `signal` may be called between a fork and an exec.
        unsafe { signal(number, action) };
    }
    for file in (0..3).filter(|file| CLOSED.load(Relaxed) >> file & 1 == 1) {
        // SAFETY: it stays open until the exec.
        unsafe { fcntl(file, F_SETFD, FD_CLOEXEC) };
    }
}

/// As `kill`, which in `nix` cannot send a real-time signal.
pub fn send(target: i32, number: i32) {
    // SAFETY: the call takes no pointer.
    unsafe { kill(target, number) };
}

/// Where a signal came from.
pub enum Sender {
    Outsider,
    /// It signals our whole process group.
    Terminal,
    /// The kernel, or the program when it signals its group.
    Other,
}

/// While it lives, those signals are caught.
pub struct Signals {
    delivery: SignalDelivery<UnixStream, WithOrigin>,
    caught: Vec<i32>,
}

impl Signals {
    pub(super) fn catch() -> Result<Self, Error> {
        let caught: Vec<_> = passed_on().filter(|&number| !was_ignored(number)).collect();
        let (read, write) = UnixStream::pair().doing("make a socket")?;
        let delivery = SignalDelivery::with_pipe(read, write, WithOrigin::default(), &caught);
        Ok(Self {
            delivery: delivery.doing("catch signals")?,
            caught,
        })
    }

    /// Waits for signals, or for `bell`.
    pub(super) fn wait(&mut self, bell: BorrowedFd<'_>, milliseconds: u16) -> Vec<(i32, Sender)> {
        let files = [self.delivery.get_read().as_fd(), bell];
        let _ = poll(
            &mut files.map(|file| PollFd::new(file, PollFlags::POLLIN)),
            milliseconds,
        );
        let from_outside =
            |sender| procfs::lineage(Pid::from_raw(sender)).all(|one| one != Pid::this());
        self.delivery
            .pending()
            .map(|origin| match origin.process {
                Some(sender) if from_outside(sender.pid) => (origin.signal, Sender::Outsider),
                None if KEYS.contains(&origin.signal) => {
                    HEARD_CTRL_C.fetch_or(origin.signal == SIGINT, Relaxed);
                    (origin.signal, Sender::Terminal)
                }
                _ => (origin.signal, Sender::Other),
            })
            .collect()
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        for &signal in &self.caught {
            let _ = signal_hook::flag::register_conditional_default(signal, Arc::new(true.into()));
        }
    }
}
