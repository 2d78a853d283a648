//! Lets go of a thread that a debugger within the program wants, since it can have only one tracer.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;

use futures_channel::oneshot;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pagewarden_sys::Errno;
use pagewarden_sys::arch::Registers;
use pagewarden_sys::capability::Holding;
use seccompiler::BpfProgram;

use super::errand::{Borrowed, errno};
use super::task::{Flow, Gone, Task};
use super::{direct_io, filter, ptrace};
use crate::Error;
use crate::program::findings::Finding;
use crate::program::run::Run;

const CAUSE: &str = "another process took it over with ptrace, and neither were its later children";

/// Lets every call that comes to a listener go ahead, until no thread has its filter.
fn wave_all_through(listener: &OwnedFd, run: &Run) {
    loop {
        let mut files = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
        let _ = poll(&mut files, PollTimeout::NONE);
        match files[0].revents() {
            Some(events) if events.contains(PollFlags::POLLIN) => {
                ptrace::wave_through(listener, |caller, call| {
                    if i64::from(call.nr) == libc::SYS_process_vm_writev {
                        direct_io::spare_target(run, caller, call.args[0] as i32);
                    }
                });
            }
            Some(events) if events.is_empty() => {}
            _ => return,
        }
    }
}

impl Task {
    /// The thread is about to call `ptrace`, to be traced or to attach.
    pub async fn yield_to_tracer(&self, call: Registers) -> Flow {
        let [request, id, ..] = call.args();
        if request as u32 == libc::PTRACE_TRACEME {
            return self.hand_over(call.repeating()).await;
        }
        // An agent that a debugger had stopped could give no page back.
        for space in self.tracer.tasks().iter().map(|task| task.space()) {
            if space
                .agent
                .get()
                .is_some_and(|agent| agent.as_raw() == id as i32)
            {
                space.release(CAUSE).await;
            }
        }
        for target in self.tracer.named_by(self, id) {
            if target.process != self.process
                && !target.is_exiting()
                && target.tracee.interrupt().is_ok()
            {
                let (reply, is_free) = oneshot::channel();
                target.claimants.borrow_mut().push(reply);
                drop(target);
                let _ = is_free.await;
            }
        }
        Ok(())
    }

    /// Detaches, so that the thread goes on with these registers. If that cannot be done, it stays
    /// ours, and the program's `ptrace` fails.
    pub async fn hand_over(&self, registers: Registers) -> Flow {
        let (space, before) = (self.space(), self.steer()?.registers()?);
        self.grow_up(registers).await?;
        space.release(CAUSE).await;
        let (_stack, mut thread) = (space.errands.lock().await, self.borrow(registers)?);
        let overridden = self.override_filter(&mut thread).await?;
        thread.give_back().await?;
        if let Err(Errno(cause)) = overridden {
            let cause = std::io::Error::from_raw_os_error(cause);
            let text = format!(
                "could not be traced by the program, since the pager could not let go of it: {cause}"
            );
            self.report(Finding::Unpaged, text);
            self.claimants.take();
            let is_asking =
                before.call() == libc::SYS_ptrace && before.result() == Err(Errno(libc::ENOSYS));
            return self.set_registers(if is_asking { before } else { registers });
        }
        self.tracer.run.huddle.end();
        self.tracee.detach()?;
        Err(Gone::Detached)
    }

    async fn override_filter(&self, thread: &mut Borrowed<'_>) -> Flow<Result<(), Errno>> {
        let program = match filter::overriding(self.tracer.needs, self.tracer.mark) {
            Ok(program) => program,
            Err(error) => return self.fail(error),
        };
        let place = match self.write_filter(thread, &program).await? {
            Ok(place) => place,
            Err(cause) => return Ok(Err(cause)),
        };
        thread.hold_capability(Holding::GONE).await?;
        let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER
            | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
            | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        let install = [
            libc::SECCOMP_SET_MODE_FILTER as usize,
            flags as usize,
            place,
        ];
        let number = match thread.install_filter(install).await? {
            Ok(number) => number,
            Err(cause) => return Ok(Err(cause)),
        };
        let Ok(listener) = self.tracee.copy_file(self.process.get(), number) else {
            self.tracee.registers()?;
            let command = &self.space().command;
            return self.fail(Error::System(format!(
                "{command}: cannot reach its seccomp listener"
            )));
        };
        let started = self.tracer.run.spawn("pagewarden", move |run| {
            wave_all_through(&listener, run);
            Ok(())
        });
        if let Err(error) = started {
            return self.fail(error);
        }
        Ok(thread
            .syscall(libc::SYS_close, [number, 0, 0])
            .await?
            .map(drop))
    }

    /// Puts a filter into the annex, behind the header that `seccomp` takes.
    pub async fn write_filter(
        &self,
        thread: &mut Borrowed<'_>,
        program: &BpfProgram,
    ) -> Flow<Result<usize, Errno>> {
        let Some(place) = self.space().annex.get().map(|annex| annex.data().start) else {
            return Ok(Err(Errno(libc::EPERM)));
        };
        let header = [program.len(), place + size_of::<libc::sock_fprog>()];
        let mut whole = header.map(usize::to_ne_bytes).concat();
        for step in program {
            whole.extend(
                [
                    &step.code.to_ne_bytes()[..],
                    &[step.jt, step.jf],
                    &step.k.to_ne_bytes(),
                ]
                .concat(),
            );
        }
        let write = |bytes: std::fs::File| bytes.write_all_at(&whole, place as u64).map_err(errno);
        Ok(thread.reach().await?.and_then(write).map(|()| place))
    }
}

impl Borrowed<'_> {
    /// Calls `seccomp`. A thread that has given up `CAP_SYS_ADMIN` must first give up gaining more.
    pub async fn install_filter(&self, args: [usize; 3]) -> Flow<Result<usize, Errno>> {
        let installed = self.syscall(libc::SYS_seccomp, args).await?;
        if installed != Err(Errno(libc::EACCES)) {
            return Ok(installed);
        }
        self.syscall(libc::SYS_prctl, [libc::PR_SET_NO_NEW_PRIVS as usize, 1, 0])
            .await?
            .ok();
        self.syscall(libc::SYS_seccomp, args).await
    }
}
