//! Starts the agent in a process that is running already, by borrowing one of its threads.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use libc::*;
use nix::unistd::Pid;

use pagewarden_sys::Errno;
use pagewarden_sys::arch::{Lifeline, Registers};
use pagewarden_sys::attach::{AttachedAnnex, CLONE};
use pagewarden_sys::wire::errand;

use crate::program::bpf::{Probe, allows};
use crate::program::image;
use crate::program::procfs;
use crate::program::ptrace::{Pace, Report, Stop, Tracee};

const PATIENCE: Duration = Duration::from_secs(5);
const ENDED: &str = "it has ended";
const MAPPING: i32 = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK;

/// What the borrowed thread and the agent do, with the arguments that filters commonly test.
const CALLS: [Probe; 30] = [
    (
        SYS_mmap,
        [
            0,
            AttachedAnnex::BYTES as i64,
            (PROT_READ | PROT_EXEC) as i64,
            MAPPING as i64,
        ],
    ),
    (SYS_mprotect, [0, 0, (PROT_READ | PROT_WRITE) as i64, 0]),
    (SYS_rt_sigprocmask, [SIG_SETMASK as i64, 0, 0, 8]),
    (SYS_clone, [CLONE as i64, 0, 0, 0]),
    (
        SYS_socketpair,
        [AF_UNIX as i64, (SOCK_SEQPACKET | SOCK_CLOEXEC) as i64, 0, 0],
    ),
    (SYS_prctl, [PR_SET_NAME as i64, 0, 0, 0]),
    (SYS_madvise, [0, 0, MADV_DONTFORK as i64, 0]),
    (SYS_madvise, [0, 0, MADV_DONTNEED_LOCKED as i64, 0]),
    (
        SYS_futex,
        [0, (FUTEX_WAKE_OP | FUTEX_PRIVATE_FLAG) as i64, 0, 0],
    ),
    (SYS_ioctl, [3, 0xAA00, 0, 0]),
    (SYS_ioctl, [3, 0xC020_AA00, 0, 0]),
    (SYS_ioctl, [3, 0xC028_AA03, 0, 0]),
    (SYS_ioctl, [3, 0xC028_AA05, 0, 0]),
    (SYS_ioctl, [3, 0xC018_AA06, 0, 0]),
    (SYS_clock_gettime, [CLOCK_MONOTONIC as i64, 0, 0, 0]),
    (SYS_close_range, [0; 4]),
    (SYS_dup3, [0; 4]),
    (SYS_chdir, [0; 4]),
    (SYS_poll, [0; 4]),
    (SYS_close, [0; 4]),
    (SYS_read, [3, 0, 0, 0]),
    (SYS_pread64, [3, 0, 0, 0]),
    (SYS_recvmsg, [0; 4]),
    (SYS_sendmsg, [0; 4]),
    (SYS_sendto, [0; 4]),
    (SYS_shutdown, [0; 4]),
    (SYS_mincore, [0; 4]),
    (SYS_nanosleep, [0; 4]),
    (SYS_munmap, [0; 4]),
    (SYS_exit, [0; 4]),
];

/// An agent that has been started.
pub struct Entered {
    pub annex: AttachedAnnex,
    pub lifeline: Lifeline,
}

/// Why it could not be done, in words.
type Refusal = String;

fn because(what: &'static str) -> impl Fn(Errno) -> Refusal {
    move |Errno(cause)| match cause {
        ESRCH => ENDED.into(),
        _ => format!("{what}: {}", io::Error::from_raw_os_error(cause)),
    }
}

/// Room at the end of the vDSO, or else of the program's or the loader's code, none of which is
/// ever unmapped. An earlier lifeline may have been left there.
fn find_room(thread: Pid, bytes: &File, any: Registers) -> Option<Lifeline> {
    let program = std::fs::read_link(format!("/proc/{thread}/exe")).ok()?;
    let mut ends = Vec::new();
    procfs::mappings(thread, |range, words| match words {
        ["r-xp", .., "[vdso]"] => ends.insert(0, range.end),
        ["r-xp", _, _, _, path @ ..]
            if program.to_str() == Some(&path.join(" ")) || path.concat().contains("/ld-") =>
        {
            ends.push(range.end)
        }
        _ => {}
    });
    let has_room = |end: &usize| {
        const MARGIN: usize = 64;
        let mut tail = [1; MARGIN + Lifeline::BYTES];
        let _ = bytes.read_exact_at(&mut tail, (end - MARGIN - Lifeline::BYTES) as u64);
        tail.iter().all(|&byte| byte == 0)
            || tail[MARGIN..].starts_with(&Lifeline::bytes(any)[..Lifeline::CODE_BYTES])
    };
    Some(Lifeline(ends.into_iter().find(has_room)? - Lifeline::BYTES))
}

struct Borrowed<'a> {
    tracee: Tracee,
    bytes: &'a File,
    /// As they were when it stopped.
    registers: Registers,
    deadline: Instant,
}

impl<'a> Borrowed<'a> {
    fn next_stop(tracee: Tracee, deadline: Instant) -> Result<Stop, Refusal> {
        loop {
            match tracee.change() {
                Ok(Some(Report::Stopped(stop))) => return Ok(stop),
                Ok(Some(Report::Ended(_))) | Err(_) => return Err(ENDED.into()),
                Ok(None) if Instant::now() > deadline => {
                    return Err(
                        "its thread does not stop; it may be waiting for a disk or a child".into(),
                    );
                }
                Ok(None) => std::thread::sleep(Duration::from_micros(20)),
            }
        }
    }

    /// Stops a thread that is running, somewhere that it can go back to.
    fn stop(tracee: Tracee, bytes: &'a File, deadline: Instant) -> Result<Self, Refusal> {
        let lost = because("it cannot be stopped");
        loop {
            tracee.interrupt().map_err(&lost)?;
            let stop = Self::next_stop(tracee, deadline)?;
            let mut registers = tracee.registers().map_err(&lost)?;
            // Our stop has interrupted a call that no signal would have.
            if stop == Stop::Idle
                && registers.call() >= 0
                && registers.call() != SYS_close
                && registers.result() == Err(Errno(EINTR))
            {
                registers = registers.repeating_unless_handled();
                tracee.set_registers(registers).map_err(&lost)?;
            }
            let thread = Self {
                tracee,
                bytes,
                registers,
                deadline,
            };
            match stop {
                Stop::Job => return Err("it is stopped; send it SIGCONT".into()),
                Stop::Signal(signal) => tracee.resume(Pace::Free, signal),
                _ if thread.is_in_sequence() => tracee.resume(Pace::Free, 0),
                _ => return Ok(thread),
            }
            .map_err(&lost)?;
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    /// Whether it is in a restartable sequence, which the kernel must get to abort.
    fn is_in_sequence(&self) -> bool {
        let word = |address: usize| {
            let mut word = [0; 8];
            self.bytes
                .read_exact_at(&mut word, address as u64)
                .ok()
                .map(|()| usize::from_ne_bytes(word))
        };
        let sequence = || {
            let about = word(self.tracee.rseq_area().ok()? + 8)?;
            Some((word(about.wrapping_add(8))?, word(about.wrapping_add(16))?))
        };
        sequence().is_some_and(|(start, length)| {
            self.registers.instruction().wrapping_sub(start) < length
        })
    }

    /// A filter that we broke could kill the process.
    fn check_sandbox(&self, has_device: bool) -> Result<(), Refusal> {
        let field = |thread, name| procfs::status_number(thread, name).unwrap_or(0);
        let count = field(self.tracee.0, "Seccomp_filters");
        let filters: Result<Vec<_>, _> = (0..count as usize)
            .map(|at| self.tracee.filter(at))
            .collect();
        let opening = [(SYS_userfaultfd, [0; 4])];
        match filters {
            _ if field(self.tracee.0, "Seccomp") == u64::from(SECCOMP_MODE_STRICT) => {}
            Ok(all)
                if all
                    .iter()
                    .all(|it| allows(it, &CALLS) && (has_device || allows(it, &opening))) =>
            {
                return Ok(());
            }
            // It is in our own container, and has added nothing to that.
            Err(_) if count == field(Pid::this(), "Seccomp_filters") => return Ok(()),
            Err(_) => {
                return Err(
                    "it has a seccomp filter, which only root outside any sandbox can read".into(),
                );
            }
            Ok(_) => {}
        }
        Err("its seccomp filter forbids the pager's system calls; start it under `pagewarden size` instead".into())
    }

    /// Runs from `start` through so many calls, and gives the result of each.
    fn run<const N: usize>(
        &mut self,
        lifeline: Lifeline,
        start: usize,
        number: i64,
        args: [usize; 6],
    ) -> Result<[Result<usize, Errno>; N], Refusal> {
        let (tracee, lost) = (self.tracee, because("it cannot be steered"));
        let (mut results, mut stops, mut signal) = ([Ok(0); N], 0, 0);
        while stops < 2 * N {
            if stops == 0 {
                let code = Lifeline::bytes(self.registers.going_on());
                (self.bytes.write_all_at(&code, lifeline.0 as u64))
                    .map_err(|cause| format!("its code cannot be written to: {cause}"))?;
                tracee
                    .set_registers(self.registers.for_call(start, number, args))
                    .map_err(&lost)?;
            }
            tracee
                .resume(Pace::Stepping, std::mem::take(&mut signal))
                .map_err(&lost)?;
            match Self::next_stop(tracee, self.deadline)? {
                Stop::Step => {
                    results[stops / 2] = tracee.registers().map_err(&lost)?.result();
                    stops += 1;
                }
                // Nothing is done yet, so the thread takes its signal as if we had never come.
                Stop::Signal(signal) if stops == 0 => {
                    tracee
                        .set_registers(self.registers)
                        .and_then(|()| tracee.resume(Pace::Free, signal))
                        .map_err(&lost)?;
                    *self = Self::stop(tracee, self.bytes, self.deadline)?;
                }
                Stop::Signal(unblockable) => signal = unblockable,
                _ => {}
            }
        }
        tracee
            .set_registers(self.registers.going_on())
            .map_err(&lost)?;
        Ok(results)
    }

    fn start_agent(&mut self, has_device: bool) -> Result<Entered, Refusal> {
        if !self.registers.is_native() {
            return Err("it is a 32-bit program".into());
        }
        self.check_sandbox(has_device)?;
        let lifeline = find_room(self.tracee.0, self.bytes, self.registers)
            .ok_or("its code has no room for the 256 bytes that a start takes")?;
        let (code, data) = (
            (PROT_READ | PROT_EXEC) as usize,
            (PROT_READ | PROT_WRITE) as usize,
        );
        let mapping = [
            0,
            AttachedAnnex::BYTES,
            code,
            MAPPING as usize,
            usize::MAX,
            0,
        ];
        let [mapped] = self.run(lifeline, lifeline.call(), SYS_mmap, mapping)?;
        let annex = AttachedAnnex(
            mapped.map_err(because("it cannot map the 66 MiB that the pager needs"))?,
        );
        let (first, stack) = (annex.data().start, annex.state() - 32);

        let [opened] = self.run(
            lifeline,
            lifeline.call(),
            SYS_mprotect,
            [first, annex.data().len(), data, 0, 0, 0],
        )?;
        let start = [
            errand::BE_ATTACHED,
            annex.0,
            lifeline.0,
            annex.0 + image::ENTRY,
        ]
        .map(usize::to_ne_bytes)
        .concat();
        let parts = [
            (annex.0, image::at(annex.0)),
            (first, vec![0xff; 8]),
            (stack, start),
        ];
        let mut started = opened.and_then(|_| {
            let written = parts
                .iter()
                .try_for_each(|(at, part)| self.bytes.write_all_at(part, *at as u64));
            written.map_err(|cause| Errno(cause.raw_os_error().unwrap_or(EIO)))
        });
        if started.is_ok() {
            let masking = [SIG_SETMASK as usize, first, first + 8, 8, stack, 0];
            let [_, cloned, _] =
                self.run(lifeline, lifeline.spawn(), SYS_rt_sigprocmask, masking)?;
            started = cloned.map(drop);
        }
        if started.is_err() {
            let [_] = self.run(
                lifeline,
                lifeline.call(),
                SYS_munmap,
                [annex.0, AttachedAnnex::BYTES, 0, 0, 0, 0],
            )?;
        }
        started.map_err(because("the pager's thread cannot start in it"))?;
        Ok(Entered { annex, lifeline })
    }
}

/// Holds up the thread for five system calls.
pub fn enter(thread: Pid, bytes: &File, has_device: bool) -> Result<Entered, Refusal> {
    let borrow = || {
        let tracee = Tracee(thread);
        tracee.seize_briefly().map_err(because(
            "it cannot be traced, as when a debugger or another pagewarden has it",
        ))?;
        let entered = Borrowed::stop(tracee, bytes, Instant::now() + PATIENCE)
            .and_then(|mut it| it.start_agent(has_device));
        let _ = tracee.detach();
        entered
    };
    // A thread that never stops can be let go only by the end of its tracer.
    std::thread::scope(|scope| scope.spawn(borrow).join())
        .unwrap_or_else(|_| Err("the pager panicked".into()))
}
