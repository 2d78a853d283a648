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

/// The next piece of a transfer that has stopped short.
struct Piece {
    /// The call that moves it.
    call: Registers,
    bytes: usize,
}

/// Whether a call has failed for a signal, and can be made again. A `close` has still closed.
fn can_repeat(call: Registers) -> bool {
    call.result() == Err(Errno(EINTR)) && call.call() >= 0 && call.call() != SYS_close
}

impl Task {
    /// Whether a transfer stops short only for a signal, or is none the worse for going on.
    fn would_have_waited(&self, call: Registers) -> bool {
        let [number, _, _, flags, ..] = call.args();
        if call.call() == SYS_getrandom {
            return true;
        }
        let file = self.tracee.copy_file(self.process.get(), number);
        let file = file.ok().map(File::from);
        let Some((about, file)) = file.and_then(|it| Some((it.metadata().ok()?, it))) else {
            return false;
        };
        let (kind, is_stream) = (
            about.file_type(),
            getsockopt(&file, sockopt::SockType) == Ok(SockType::Stream),
        );
        // Another call would use up the error that the program's next one is to get.
        let trouble = &mut [PollFd::new(file.as_fd(), PollFlags::empty())];
        #[allow(non_upper_case_globals, reason = "they are the kernel's names")]
        let waits = match call.call() {
            SYS_read => kind.is_char_device() && ENDLESS_DEVICES.contains(&about.rdev()),
            SYS_recvfrom => is_stream && flags as i32 & !MSG_NOSIGNAL == MSG_WAITALL,
            SYS_sendto => is_stream && flags as i32 & !(MSG_NOSIGNAL | MSG_MORE) == 0,
            _ => is_stream || kind.is_fifo() || std::io::IsTerminal::is_terminal(&file),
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
            if !self.ignores(signal) {
                return Ok(Some(signal));
            }
        }
        Ok(None)
    }

    /// The start and the length of each buffer of a call that gathers.
    async fn gathered(&self, call: Registers) -> Option<Vec<[usize; 2]>> {
        let ([_, mut list, mut count, ..], space) = (call.args(), self.space());
        if call.call() == SYS_sendmsg {
            [_, _, list, count] = space.read_words(list).await?;
        }
        let bytes = space.read(list, count.min(UIO_MAXIOV as usize) * size_of::<iovec>());
        let bytes = bytes.await?;
        let pairs = bytes.as_chunks().0.as_chunks::<2>().0.iter();
        Some(pairs.map(|it| it.map(usize::from_ne_bytes)).collect())
    }

    /// `None` unless a call has moved only some of its bytes.
    async fn next_piece(&self, call: Registers) -> Option<Piece> {
        let mut done = call.result().ok().filter(|&done| done > 0)?;
        let args @ [first, second, third, ..] = call.args();
        #[allow(non_upper_case_globals, reason = "they are the kernel's names")]
        let (next, at, buffers) = match call.call() {
            SYS_getrandom => (call, 0, vec![[first, second]]),
            SYS_read | SYS_write | SYS_sendto | SYS_recvfrom => (call, 1, vec![[second, third]]),
            SYS_writev => (
                call.with_call(SYS_write, args),
                1,
                self.gathered(call).await?,
            ),
            SYS_sendmsg => {
                let plain = call.with_call(SYS_sendto, [first, 0, 0, third, 0, 0]);
                (plain, 1, self.gathered(call).await?)
            }
            _ => return None,
        };
        for [start, length] in buffers {
            if done < length {
                let bytes = length - done;
                let call = (next.with_arg(at, start.wrapping_add(done))).with_arg(at + 1, bytes);
                return Some(Piece { call, bytes });
            }
            done -= length;
        }
        None
    }

    /// The thread has entered the call for a piece. Moves that one and those after it, and gives a
    /// signal that came between two of them.
    async fn finish_transfer(&self, mut call: Registers, mut piece: Piece) -> Flow<i32> {
        loop {
            let more = self.finish_call().await?.result().unwrap_or(0);
            call = call.with_result(call.result().unwrap_or(0) + more);
            self.set_registers(call)?;
            let Some(next) = self
                .next_piece(call)
                .await
                .filter(|next| more == piece.bytes && self.would_have_waited(next.call))
            else {
                return Ok(0);
            };
            if let Some(signal) = self.enter_piece(call, &next).await? {
                return Ok(signal);
            }
            piece = next;
        }
    }

    /// As [`reenter`](Self::reenter). After a signal the transfer stays as short as it was.
    async fn enter_piece(&self, call: Registers, piece: &Piece) -> Flow<Option<i32>> {
        self.set_registers(piece.call.repeating())?;
        let signal = self.reenter().await?;
        signal.map(|_| self.set_registers(call)).transpose()?;
        Ok(signal)
    }

    fn ignores(&self, signal: i32) -> bool {
        let Some(status) = Status::of(self.id()) else {
            return false;
        };
        let is_in = |set| {
            let mut masks = status
                .words(set)
                .flat_map(|mask| u64::from_str_radix(mask, 16));
            masks.any(|mask| mask >> (signal - 1) & 1 == 1)
        };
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
        if signal != SIGPIPE
            && let Some(piece) = self.next_piece(call).await
            && self.ignores(signal)
            && self.would_have_waited(piece.call)
        {
            return match self.enter_piece(call, &piece).await? {
                Some(another) => Ok(another),
                None => self.finish_transfer(call, piece).await,
            };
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
    /// the kernel, so that a signal which comes meanwhile still ends it. Gives the signal that the
    /// thread is to be resumed with.
    pub async fn answer_summons(&self, stop: Stop) -> Flow<i32> {
        let (call, is_ours) = (self.tracee.registers()?, stop == Stop::Idle);
        self.owes_stop.set(!is_ours);
        if !self.tracee.has_native_call()? {
            self.grow_up(call.going_on()).await?;
        } else if is_ours && can_repeat(call) {
            self.grow_up(call).await?;
        } else if is_ours
            && let Some(piece) = self.next_piece(call).await
            && self.would_have_waited(piece.call)
        {
            self.grow_up(piece.call).await?;
            return self.finish_transfer(call, piece).await;
        } else {
            self.grow_up(call.going_ahead()).await?;
        }
        Ok(0)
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
