//! The calls that reach another process. `nix` has some of them, but fails on real-time signals.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, OwnedFd};

use nix::sched::CloneFlags;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::Pid;
use pagewarden_sys::arch::{AUDIT_ARCH, Registers};
use pagewarden_sys::{Errno, syscall};
use pagewarden_trace::pwt::Outcome;

use crate::kernel::own;

const PIDFD_THREAD: i32 = libc::O_EXCL;
const FOLLOW: i32 = libc::PTRACE_O_TRACESECCOMP
    | libc::PTRACE_O_TRACESYSGOOD
    | libc::PTRACE_O_TRACECLONE
    | libc::PTRACE_O_TRACEFORK
    | libc::PTRACE_O_TRACEVFORK
    | libc::PTRACE_O_TRACEEXEC
    | libc::PTRACE_O_TRACEEXIT
    | libc::PTRACE_O_EXITKILL;

/// Why a thread has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The filter has stopped a call before it is made.
    Call,
    /// A thread that goes [`Pace::Stepping`] enters or leaves a call.
    Step,
    /// Its call has made a thread or a process.
    Birth,
    Exec,
    /// It is about to exit.
    Exit,
    /// It is about to get this signal.
    Signal(i32),
    /// Its process has stopped for job control.
    Job,
    /// It is new, or was continued, or we interrupted it.
    Idle,
}

/// What a wait has found.
pub enum Report {
    Stopped(Stop),
    Ended(Outcome),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    Free,
    /// It also stops on entering and leaving every call.
    Stepping,
}

/// The next thread or child that has changed. An error means that there is none left.
pub fn next_change(waits: bool) -> nix::Result<Option<(Pid, Report)>> {
    change_of(-1, waits)
}

fn change_of(whom: i32, waits: bool) -> nix::Result<Option<(Pid, Report)>> {
    let (mut raw, flags) = (0, libc::__WALL | if waits { 0 } else { libc::WNOHANG });
    // SAFETY: the kernel writes one number.
    let found = unsafe { libc::waitpid(whom, &raw mut raw, flags) };
    let found = Pid::from_raw(nix::Error::result(found)?);
    Ok((found.as_raw() != 0).then(|| (found, decode(raw))))
}

/// Ends another thread's wait for [`next_change`], by means of a child that exits at once. A signal
/// could come just before the wait began.
pub fn end_wait() {
    let (mut stack, flags) = (
        [0; 16 << 10],
        CloneFlags::CLONE_VM | CloneFlags::CLONE_VFORK,
    );
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    // SAFETY: the child only returns, on a stack of its own and with no signal, while we wait.
    let _ = unsafe { nix::sched::clone(Box::new(|| 0), &mut stack, flags, Some(libc::SIGCHLD)) };
    let _ = before.map(|before| before.thread_set_mask());
}

/// Says whether each stop is to raise SIGCHLD.
pub fn announce_stops(is_wanted: bool) {
    // SAFETY: zeros are a valid `sigaction`, and the handler stays what it was.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGCHLD, std::ptr::null(), &raw mut action);
        action.sa_flags &= !libc::SA_NOCLDSTOP;
        action.sa_flags |= if is_wanted { 0 } else { libc::SA_NOCLDSTOP };
        libc::sigaction(libc::SIGCHLD, &raw const action, std::ptr::null_mut());
    }
}

fn decode(raw: i32) -> Report {
    if libc::WIFEXITED(raw) {
        return Report::Ended(Outcome::Exited(libc::WEXITSTATUS(raw)));
    } else if libc::WIFSIGNALED(raw) {
        return Report::Ended(Outcome::Killed(libc::WTERMSIG(raw)));
    }
    Report::Stopped(match (raw >> 16, libc::WSTOPSIG(raw)) {
        (0, signal) if signal == libc::SIGTRAP | 0x80 => Stop::Step,
        (0, signal) => Stop::Signal(signal),
        (libc::PTRACE_EVENT_SECCOMP, _) => Stop::Call,
        (libc::PTRACE_EVENT_EXEC, _) => Stop::Exec,
        (libc::PTRACE_EVENT_EXIT, _) => Stop::Exit,
        (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => Stop::Idle,
        (libc::PTRACE_EVENT_STOP, _) => Stop::Job,
        _ => Stop::Birth,
    })
}

/// A thread of another process. Only the thread that seized it can use it.
#[derive(Clone, Copy)]
pub struct Tracee(pub Pid);

impl Tracee {
    fn plain(self, request: u32, data: i32) -> Result<(), Errno> {
        // SAFETY: the requests that come here take no pointer.
        unsafe { syscall!(SYS_ptrace, request, self.0.as_raw(), 0, data) }.map(drop)
    }

    /// # Safety
    /// The request must read or write at most one `T`, for which any bytes are valid.
    unsafe fn with<T>(self, request: u32, address: usize, mut data: T) -> Result<T, Errno> {
        // SAFETY: the same contract.
        unsafe { syscall!(SYS_ptrace, request, self.0.as_raw(), address, &raw mut data) }?;
        Ok(data)
    }

    /// Follows it and all that it starts. The kernel kills them all if we die.
    pub fn seize(self) -> Result<(), Errno> {
        self.plain(libc::PTRACE_SEIZE, FOLLOW)
    }

    /// Traces this thread alone, which goes on if we die.
    pub fn seize_briefly(self) -> Result<(), Errno> {
        self.plain(libc::PTRACE_SEIZE, libc::PTRACE_O_TRACESYSGOOD)
    }

    /// Its next change, if there has been one.
    pub fn change(self) -> nix::Result<Option<Report>> {
        Ok(change_of(self.0.as_raw(), false)?.map(|it| it.1))
    }

    /// The steps of one of its seccomp filters.
    pub fn filter(self, index: usize) -> Result<Vec<[u8; 8]>, Errno> {
        const GET_FILTER: u32 = 0x420c;
        let mut steps = vec![[0; 8]; libc::BPF_MAXINSNS as usize];
        // SAFETY: no filter has more steps.
        let count = unsafe {
            syscall!(
                SYS_ptrace,
                GET_FILTER,
                self.0.as_raw(),
                index,
                steps.as_mut_ptr()
            )
        }?;
        steps.truncate(count);
        Ok(steps)
    }

    /// The address of its area for restartable sequences, or 0.
    pub fn rseq_area(self) -> Result<usize, Errno> {
        const GET_RSEQ_CONFIGURATION: u32 = 0x420f;
        // SAFETY: the request writes at most the size that it is given.
        unsafe { self.with(GET_RSEQ_CONFIGURATION, size_of::<usize>(), 0) }
    }

    /// False if it is in a 32-bit system call.
    pub fn has_native_call(self) -> Result<bool, Errno> {
        // SAFETY: the request writes at most the size that it is given.
        let [_kind, arch]: [u32; 2] =
            unsafe { self.with(libc::PTRACE_GET_SYSCALL_INFO, size_of::<[u32; 2]>(), [0; 2]) }?;
        Ok(arch == AUDIT_ARCH)
    }

    pub fn follow_signals_only(self) -> Result<(), Errno> {
        self.plain(libc::PTRACE_SETOPTIONS, libc::PTRACE_O_EXITKILL)
    }

    pub fn resume(self, pace: Pace, signal: i32) -> Result<(), Errno> {
        match pace {
            Pace::Free => self.plain(libc::PTRACE_CONT, signal),
            Pace::Stepping => self.plain(libc::PTRACE_SYSCALL, signal),
        }
    }

    /// Leaves it stopped for job control, until SIGCONT.
    pub fn listen(self) -> Result<(), Errno> {
        self.plain(libc::PTRACE_LISTEN, 0)
    }

    /// Any other stop that comes first takes the place of this one.
    pub fn interrupt(self) -> Result<(), Errno> {
        self.plain(libc::PTRACE_INTERRUPT, 0)
    }

    pub fn detach(self) -> Result<(), Errno> {
        self.plain(libc::PTRACE_DETACH, 0)
    }

    pub fn registers(self) -> Result<Registers, Errno> {
        // SAFETY: the structure is plain numbers, and is the one that the request writes.
        unsafe { self.with(libc::PTRACE_GETREGS, 0, std::mem::zeroed()) }.map(Registers)
    }

    pub fn set_registers(self, registers: Registers) -> Result<(), Errno> {
        // SAFETY: the request reads that structure.
        unsafe { self.with(libc::PTRACE_SETREGS, 0, registers.0) }.map(drop)
    }

    fn message(self) -> Result<i32, Errno> {
        // SAFETY: the request writes one word.
        unsafe { self.with(libc::PTRACE_GETEVENTMSG, 0, 0usize) }.map(|word| word as i32)
    }

    fn cause(self) -> Result<libc::siginfo_t, Errno> {
        // SAFETY: the structure is plain numbers, and is the one that the request writes.
        unsafe { self.with(libc::PTRACE_GETSIGINFO, 0, std::mem::zeroed()) }
    }

    /// Fails if it has been killed. It then leaves the stop that we know of, for that at its exit.
    pub fn check_alive(self) -> Result<(), Errno> {
        match self.cause()?.si_code >> 8 {
            libc::PTRACE_EVENT_EXIT => Err(Errno(libc::ESRCH)),
            _ => Ok(()),
        }
    }

    /// After a birth, the child's id. After an exec, the id that the thread had before.
    pub fn other_party(self) -> Result<Pid, Errno> {
        let id = self.message()?;
        self.check_alive().map(|()| Pid::from_raw(id))
    }

    /// At its exit, its status as a wait gives it.
    pub fn exit_code(self) -> Result<i32, Errno> {
        self.message()
    }

    /// The process that sent the signal that it is about to get, or 0 for the kernel.
    pub fn sender(self) -> Result<Pid, Errno> {
        // SAFETY: every byte of the union is set.
        self.cause().map(|it| Pid::from_raw(unsafe { it.si_pid() }))
    }

    /// Sets its blocked signals, and gives those that were blocked.
    pub fn block(self, signals: u64) -> Result<u64, Errno> {
        // SAFETY: both requests use a set of the size that they are given.
        unsafe {
            let before = self.with(libc::PTRACE_GETSIGMASK, size_of::<u64>(), 0)?;
            self.with(libc::PTRACE_SETSIGMASK, size_of::<u64>(), signals)?;
            Ok(before)
        }
    }

    /// Whether we have yet to hear of its end.
    pub fn is_ours(self) -> bool {
        let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT | libc::__WALL;
        // SAFETY: with no pointer, the call writes nothing.
        unsafe { syscall!(SYS_waitid, libc::P_PID, self.0.as_raw(), 0, flags, 0) }.is_ok()
    }

    /// Our own descriptor for one of its open files. Before Linux 6.9 only a process can be named.
    pub fn copy_file(self, process: Pid, number: usize) -> Result<OwnedFd, Errno> {
        // SAFETY: the calls take no pointer, and each makes a descriptor for us alone.
        unsafe {
            let handle = syscall!(SYS_pidfd_open, self.0.as_raw(), PIDFD_THREAD)
                .or_else(|_| syscall!(SYS_pidfd_open, process.as_raw(), 0))?;
            let handle = own(handle as i32);
            syscall!(SYS_pidfd_getfd, handle.as_raw_fd(), number, 0).map(|file| own(file as i32))
        }
    }
}

/// Lets the next call that waits at a seccomp listener go ahead, after a `look` at it.
pub fn wave_through(listener: &OwnedFd, look: impl FnOnce(Pid, &libc::seccomp_data)) {
    let listener = listener.as_raw_fd();
    // SAFETY: the structures are plain numbers, and are those that the requests use.
    unsafe {
        let mut call: libc::seccomp_notif = std::mem::zeroed();
        if syscall!(
            SYS_ioctl,
            listener,
            libc::SECCOMP_IOCTL_NOTIF_RECV,
            &raw mut call
        )
        .is_ok()
        {
            look(Pid::from_raw(call.pid as i32), &call.data);
            let mut answer: libc::seccomp_notif_resp = std::mem::zeroed();
            (answer.id, answer.flags) = (call.id, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32);
            let _ = syscall!(
                SYS_ioctl,
                listener,
                libc::SECCOMP_IOCTL_NOTIF_SEND,
                &raw mut answer
            );
        }
    }
}

/// Whether a file grants capabilities.
pub fn grants_capabilities(path: &std::ffi::CStr) -> bool {
    // SAFETY: both are C strings, and with a size of 0 nothing is written.
    unsafe {
        syscall!(
            SYS_getxattr,
            path.as_ptr(),
            c"security.capability".as_ptr(),
            0,
            0
        )
    }
    .is_ok()
}

/// Whether [`Tracee::copy_file`] reaches a thread's own descriptors.
pub fn can_name_threads() -> bool {
    // SAFETY: the call takes no pointer, and makes a descriptor for us alone.
    unsafe { syscall!(SYS_pidfd_open, std::process::id(), PIDFD_THREAD).map(|it| own(it as i32)) }
        .is_ok()
}
