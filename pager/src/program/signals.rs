//! Keeps the supervisor out of the way of signals that are meant for the program.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::WithOrigin;

use super::procfs;
use crate::Error;
use crate::error::Doing;

/// Signals that would end the supervisor, and with it the program.
const FATAL: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
];

/// Signals that would stop the supervisor while the program's handler for them still needs pages.
pub const STOPS: [Signal; 3] = [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU];

/// While it lives, those signals are caught.
pub struct Signals {
    delivery: SignalDelivery<UnixStream, WithOrigin>,
    caught: Vec<i32>,
}

impl Signals {
    pub(super) fn catch() -> Result<Self, Error> {
        // An ignored signal stays so, because that is how the program inherits it from `nohup`.
        let status = procfs::status(Pid::this(), Pid::this()).unwrap_or_default();
        let ignored =
            procfs::status_field(&status, "SigIgn").and_then(|m| u64::from_str_radix(m, 16).ok());
        let numbers = FATAL.iter().chain(&STOPS).map(|&signal| signal as i32);
        let caught: Vec<_> = numbers
            .filter(|n| ignored.unwrap_or(0) >> (n - 1) & 1 == 0)
            .collect();
        let (read, write) = UnixStream::pair().doing("make a socket")?;
        let all = caught.iter().chain(&[libc::SIGCHLD]);
        let delivery = SignalDelivery::with_pipe(read, write, WithOrigin::default(), all);
        Ok(Self {
            delivery: delivery.doing("catch signals")?,
            caught,
        })
    }

    /// Waits for signals, or for a child to change. Each comes with whether it is ours to pass
    /// on: the terminal, and the program itself, signal the whole process group.
    pub(super) fn wait(&mut self, milliseconds: u16) -> Vec<(Signal, bool)> {
        let _ = poll(
            &mut [PollFd::new(
                self.delivery.get_read().as_fd(),
                PollFlags::POLLIN,
            )],
            milliseconds,
        );
        let from_outside =
            |sender| procfs::lineage(Pid::from_raw(sender)).all(|one| one != Pid::this());
        let origins = self
            .delivery
            .pending()
            .filter(|origin| origin.signal != libc::SIGCHLD);
        origins
            .filter_map(|origin| {
                let pass_on = origin
                    .process
                    .is_some_and(|sender| from_outside(sender.pid));
                Some((Signal::try_from(origin.signal).ok()?, pass_on))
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
