//! Sends each call that the filter has stopped to its handler.

use libc::*;
use pagewarden_sys::arch::Registers;
use pagewarden_sys::capability::Holding;

use super::filter::UFFDIO_REGISTER;
use super::task::{Flow, Task};
use crate::program::desk::Mail;
use crate::program::layout::pages;

impl Task {
    /// The thread is left stopped, before or after its call.
    pub async fn handle(&self, call: Registers) -> Flow {
        if self.handle_if_small(call).await? {
            return Ok(());
        }
        let (space, args) = (self.space(), call.args());
        #[allow(non_upper_case_globals, reason = "they are the kernel's names")]
        match (call.call(), args[0] as i32) {
            (SYS_clone | SYS_clone3 | SYS_fork | SYS_vfork, _) => self.give_birth(call).await?,
            (SYS_execve | SYS_execveat, _) => self.exec(call).await?,
            (SYS_ptrace, _) => self.yield_to_tracer(call).await?,
            (SYS_seccomp, _) | (SYS_prctl, PR_SET_SECCOMP) => self.install_filter(call).await?,
            (SYS_capset, _) if self.tracer.needs.guards_capability => {
                let after = self.finish_call().await?;
                self.hold_capability(after.going_on(), Holding::DORMANT)
                    .await?;
            }
            (SYS_mmap | SYS_munmap | SYS_mremap | SYS_brk, _) => self.reshape(call).await?,
            (SYS_shmat, _) => self.attach_segment(call).await?,
            (SYS_shmdt, _) => self.detach_segment(call).await?,
            (SYS_madvise, _) => self.advise(call).await?,
            (SYS_process_madvise, _) => self.advise_by_list().await?,
            (SYS_mlockall, _) => self.lock_all(call).await?,
            (SYS_set_tid_address | SYS_set_robust_list | SYS_rseq, _) => {
                self.note_thread_block(call).await
            }
            (SYS_futex, _) => self.keep_futexes(call).await,
            (SYS_prlimit64, other @ 1..) => self.have_grown(other as usize).await?,
            (SYS_sched_setattr, other @ 1..) => {
                self.have_grown(other as usize).await?;
                self.unpin(other);
            }
            (SYS_sched_getaffinity | SYS_sched_setaffinity | SYS_sched_setattr, thread) => {
                self.unpin(thread);
            }
            (SYS_prctl, PR_SET_MM) => space.heap_end.set(None),
            (SYS_prctl, PR_SET_THP_DISABLE) if args[1] == 0 || args[2] != 0 => {
                self.set_registers(call.answered(Ok(0)))?;
            }
            (SYS_unshare | SYS_setns, _) if self.needs_to_be_alone(call) => {
                space
                    .release("it entered a namespace that a process with threads cannot")
                    .await;
            }
            (SYS_ioctl, _) if args[1] as u32 == UFFDIO_REGISTER => {
                let range = space.read_words(args[2]).await;
                if range.is_some_and(|[start, length]| space.pages_any(&pages(start, length))) {
                    space.release("it used userfaultfd on its own memory").await;
                }
            }
            (SYS_ioctl | SYS_io_uring_register, _) if self.tracer.needs.sees_pins => {
                space
                    .ask(|done| Mail::Refrain("it pinned memory for a device", done))
                    .await;
            }
            _ if self.tracer.needs.sees_pins => self.guard_copies(call).await?,
            _ => {}
        }
        Ok(())
    }

    /// Before a call that would show a thread's pin, or fail for it.
    fn unpin(&self, thread: i32) {
        self.tracer.run.huddle.end();
        let other = self.tracer.task(nix::unistd::Pid::from_raw(thread));
        let space = other.map_or(self.space(), |other| other.space());
        if let Some(desk) = space.paged() {
            desk.pinning.hold_off();
        }
    }

    /// If the exec succeeds, this future is dropped for a new one.
    async fn exec(&self, call: Registers) -> Flow {
        let _unpinned = self.space().paged().map(|desk| desk.pinning.hold());
        if self.seat_is(|seat| !seat.is_guest) {
            self.look_at_silent_memory().await;
            self.sample_memory();
        }
        // A thread that is not the first changes its id.
        if self.id() != self.process.get() {
            self.tracer.run.huddle.end();
        }
        self.hold_capability(call, Holding::CROSSING).await?;
        let after = self.finish_call().await?;
        self.hold_capability(after.going_on(), Holding::DORMANT)
            .await
    }

    /// Whether the kernel would refuse the call because of the agent's thread.
    fn needs_to_be_alone(&self, call: Registers) -> bool {
        let [first, kinds, ..] = call.args();
        let link = std::fs::read_link(format!("/proc/{}/fd/{}", self.id(), first as i32));
        let link = link.unwrap_or_default().display().to_string();
        let is_picky = match call.call() {
            number if number == SYS_unshare => first as i32 & CLONE_NEWUSER != 0,
            _ if kinds as i32 == 0 => link.starts_with("user:") || link.starts_with("time:"),
            _ => kinds as i32 & (CLONE_NEWUSER | CLONE_NEWTIME) != 0,
        };
        is_picky && self.seat_is(|seat| seat.is_last_host())
    }
}
