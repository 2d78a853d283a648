//! Hides the signals that the program ignores, and our own interruptions.
//!
//! The kernel drops such a signal at once, unless the thread is traced. Then it interrupts the
//! thread. Most calls are restarted, but some fail with EINTR, and some give a short count.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use libc::*;
use nix::poll::{PollFd, PollFlags, PollTimeout};
use nix::sys::socket::{SockType, getsockopt, sockopt};
use pagewarden_sys::Errno;
use pagewarden_sys::arch::Registers;

use super::ptrace::{Pace, Stop};
use super::task::{Flow, Task};
use crate::now_ns;
use crate::program::procfs::Status;

/// `/dev/zero`, `/dev/random` and `/dev/urandom`.
const ENDLESS_DEVICES: [u64; 3] = [makedev(1, 5), makedev(1, 8), makedev(1, 9)];
/// The argument of `epoll_wait` and `epoll_pwait` that holds their milliseconds.
const TIMEOUT: usize = 3;
/// A socket reports each of these once, and after that raises SIGPIPE.
const BREAKS: [i32; 4] = [ECONNRESET, ETIMEDOUT, EHOSTUNREACH, ENETUNREACH];

/// If a call has moved only part of its buffer: how many bytes, and the call for the others.
fn rest_of_transfer(call: Registers) -> Option<(usize, Registers)> {
    #[allow(non_upper_case_globals, reason = "they are the kernel's names")]
    let buffer = match call.call() {
        SYS_getrandom => 0,
        SYS_read | SYS_write | SYS_sendto | SYS_recvfrom => 1,
        _ => return None,
    };
    let (start, length) = (call.args()[buffer], call.args()[buffer + 1]);
    let done = call
        .result()
        .ok()
        .filter(|done| (1..length).contains(done))?;
    let rest = call.with_arg(buffer, start + done);
    Some((done, rest.with_arg(buffer + 1, length - done)))
}

/// Whether a call has failed for a signal, and can be made again. A `close` has still closed.
fn can_repeat(call: Registers) -> bool {
    call.result() == Err(Errno(EINTR)) && call.call() >= 0 && call.call() != SYS_close
}

/// Whether a signal is in one of a thread's sets.
fn holds(status: &Status, set: &str, signal: i32) -> bool {
    let mut masks = (status.words(set)).flat_map(|mask| u64::from_str_radix(mask, 16));
    masks.any(|mask| mask >> (signal - 1) & 1 == 1)
}

impl Task {
    fn file_of(&self, call: Registers) -> Option<File> {
        let file = self.tracee.copy_file(self.process.get(), call.args()[0]);
        file.ok().map(File::from)
    }

    /// Whether a transfer stops short only for a signal, or is none the worse for going on.
    fn would_have_waited(&self, call: Registers) -> bool {
        let flags = call.args()[3] as i32;
        if call.call() == SYS_getrandom {
            return true;
        }
        let file = self.file_of(call);
        let Some((about, file)) = file.and_then(|it| Some((it.metadata().ok()?, it))) else {
            return false;
        };
        let (kind, is_stream) = (
            about.file_type(),
            getsockopt(&file, sockopt::SockType) == Ok(SockType::Stream),
        );
        // Another call would use up the error that the program's next one is to get.
        let trouble = &mut [PollFd::new(file.as_fd(), PollFlags::empty())];
        // A stray SIGPIPE that is blocked would stay pending, where it cannot be held back.
        let may_send = |flags| flags & MSG_NOSIGNAL != 0 || !self.has_in("SigBlk", SIGPIPE);
        #[allow(non_upper_case_globals, reason = "they are the kernel's names")]
        let waits = match call.call() {
            SYS_read => kind.is_char_device() && ENDLESS_DEVICES.contains(&about.rdev()),
            SYS_recvfrom => is_stream && flags & !MSG_NOSIGNAL == MSG_WAITALL,
            SYS_sendto => is_stream && flags & !(MSG_NOSIGNAL | MSG_MORE) == 0 && may_send(flags),
            _ if is_stream => may_send(0),
            _ => kind.is_fifo() || std::io::IsTerminal::is_terminal(&file),
        };
        let _ = nix::poll::poll(trouble, PollTimeout::ZERO);
        waits
            && trouble[0]
                .revents()
                .is_some_and(|it| !it.contains(PollFlags::POLLERR))
    }

    /// Runs the thread to the start of its next call, or gives a signal that comes first and that
    /// it does not ignore.
    async fn reenter(&self) -> Flow<Option<i32>> {
        while let Stop::Signal(signal) = self.run(Pace::Stepping, 0).await? {
            if !self.is_stray(signal) && !self.ignores(signal) {
                return Ok(Some(signal));
            }
        }
        Ok(None)
    }

    async fn transfer_again(&self, call: Registers, done: usize, rest: Registers) -> Flow<i32> {
        self.set_registers(rest.repeating())?;
        if let Some(another) = self.reenter().await? {
            return self.set_registers(call).map(|()| another);
        }
        self.finish_transfer(call, done).await.map(|()| 0)
    }

    /// The thread has entered the call for the rest of a transfer. That call has moved nothing yet,
    /// so it can fail where the whole would have given a short count.
    async fn finish_transfer(&self, call: Registers, done: usize) -> Flow {
        let more = self.finish_call().await?.result();
        if more == Err(Errno(EPIPE)) && self.has_in("SigPnd", SIGPIPE) {
            let about = self.file_of(call).and_then(|it| it.metadata().ok());
            (self.has_stray_sigpipe).set(about.is_some_and(|it| it.file_type().is_socket()));
        }
        self.set_registers(match more {
            Err(Errno(cause)) if BREAKS.contains(&cause) && call.call() != SYS_recvfrom => {
                call.answered(more)
            }
            _ => call.with_result(done + more.unwrap_or(0)),
        })
    }

    fn is_stray(&self, signal: i32) -> bool {
        signal == SIGPIPE && self.has_stray_sigpipe.take()
    }

    fn has_in(&self, set: &str, signal: i32) -> bool {
        Status::of(self.id()).is_some_and(|status| holds(&status, set, signal))
    }

    fn ignores(&self, signal: i32) -> bool {
        let Some(status) = Status::of(self.id()) else {
            return false;
        };
        let is_in = |set| holds(&status, set, signal);
        is_in("SigIgn")
            || [SIGCHLD, SIGCONT, SIGURG, SIGWINCH].contains(&signal) && !is_in("SigCgt")
    }

    /// The thread is about to get a signal. Gives the signal that it is to be resumed with.
    pub async fn deliver(&self, mut signal: i32) -> Flow<i32> {
        let deadline_ns = self.deadline_ns.take();
        let call = self.tracee.registers()?;
        if !call.is_native() {
            return Ok(signal);
        }
        if self.is_stray(signal) && rest_of_transfer(call).is_some() {
            return Ok(0);
        }
        if let Some((done, rest)) = rest_of_transfer(call)
            && signal != SIGPIPE
            && self.ignores(signal)
            && self.would_have_waited(call)
        {
            return self.transfer_again(call, done, rest).await;
        }
        if !can_repeat(call) || !self.ignores(signal) {
            return Ok(signal);
        }
        self.set_registers(call.repeating_unless_handled())?;
        let milliseconds = call.args()[TIMEOUT] as i32;
        if [SYS_epoll_wait, SYS_epoll_pwait].contains(&call.call()) && milliseconds > 0 {
            // How long it had waited is not known. But a stream of signals must not keep it waiting.
            let deadline_ns = deadline_ns.unwrap_or(now_ns() + milliseconds as u64 * 1_000_000);
            signal = self.wait_again(call, deadline_ns).await?;
        }
        Ok(signal)
    }

    /// Has a small process paged that we have interrupted for that. Its call goes on from inside
    /// the kernel, so that a signal which comes meanwhile still ends it.
    pub async fn answer_summons(&self, stop: Stop) -> Flow {
        let (call, is_ours) = (self.tracee.registers()?, stop == Stop::Idle);
        self.owes_stop.set(!is_ours);
        if !self.tracee.has_native_call()? {
            self.grow_up(call.going_on()).await?;
        } else if is_ours && can_repeat(call) {
            self.grow_up(call).await?;
        } else if let Some((done, rest)) = rest_of_transfer(call)
            && is_ours
            && self.would_have_waited(call)
        {
            self.grow_up(rest).await?;
            self.finish_transfer(call, done).await?;
        } else {
            self.grow_up(call.going_ahead()).await?;
        }
        Ok(())
    }

    async fn wait_again(&self, call: Registers, deadline_ns: u64) -> Flow<i32> {
        if let Some(another) = self.reenter().await? {
            return Ok(another);
        }
        let again = self.tracee.registers()?;
        if again.call() == call.call() && again.args() == call.args() {
            let left = deadline_ns.saturating_sub(now_ns()).div_ceil(1_000_000);
            self.set_registers(again.with_arg(TIMEOUT, left as usize))?;
            let after = self.finish_call().await?;
            self.set_registers(after.with_args(call.args()))?;
            (self.deadline_ns).set((after.result() == Err(Errno(EINTR))).then_some(deadline_ns));
        }
        Ok(0)
    }
}
