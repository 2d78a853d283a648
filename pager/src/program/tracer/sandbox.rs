//! Keeps out of the way of a program's own seccomp filters.
//!
//! Our code in a process is bound by them too, and one that we broke would kill the process. So each
//! new filter is tried on the calls that we make, before it is installed.

use libc::*;
use pagewarden_sys::Errno;
use pagewarden_sys::arch::Registers;
use pagewarden_sys::wire::{AGENT_CLONE, AGENT_MAPPING, Annex};

use super::filter;
use super::task::{Flow, Task};
use crate::program::bpf::{Probe, allows};

const WRITABLE: i64 = (PROT_READ | PROT_WRITE) as i64;

/// What an agent does, with the arguments that filters commonly test.
const SERVING: [Probe; 19] = [
    (SYS_ioctl, [3, 0xC028_AA05, 0, 0]),
    (SYS_ioctl, [3, 0xC028_AA03, 0, 0]),
    (SYS_ioctl, [3, 0xC018_AA06, 0, 0]),
    (SYS_madvise, [0, 0, MADV_DONTNEED as i64, 0]),
    (SYS_madvise, [0, 0, MADV_POPULATE_WRITE as i64, 0]),
    (SYS_pkey_mprotect, [0, 0, WRITABLE, -1]),
    (SYS_clock_gettime, [CLOCK_MONOTONIC as i64, 0, 0, 0]),
    (SYS_read, [3, 0, 0, 0]),
    (SYS_write, [3, 0, 0, 0]),
    (SYS_pread64, [3, 0, 0, 0]),
    (SYS_process_vm_readv, [0; 4]),
    (SYS_mincore, [0; 4]),
    (SYS_msync, [0; 4]),
    (SYS_munlock, [0; 4]),
    (SYS_poll, [0; 4]),
    (SYS_gettid, [0; 4]),
    (SYS_exit, [0; 4]),
    (SYS_open, [0, (O_RDONLY | O_CLOEXEC) as i64, 0, 0]),
    (SYS_close, [3, 0, 0, 0]),
];

/// What starting one takes.
const STARTING: [Probe; 14] = [
    (
        SYS_mmap,
        [
            0,
            Annex::BYTES as i64,
            (PROT_READ | PROT_EXEC) as i64,
            0x24022,
        ],
    ),
    (SYS_mmap, [0, 0, WRITABLE, AGENT_MAPPING as i64]),
    (SYS_mprotect, [0, 0, WRITABLE, 0]),
    (SYS_munmap, [1, 0, 0, 0]),
    (SYS_brk, [0; 4]),
    (
        SYS_socketpair,
        [AF_UNIX as i64, (SOCK_SEQPACKET | SOCK_CLOEXEC) as i64, 0, 0],
    ),
    (SYS_madvise, [0, 0, MADV_WIPEONFORK as i64, 0]),
    (SYS_madvise, [0, 0, MADV_DONTFORK as i64, 0]),
    (SYS_clone, [AGENT_CLONE as i64, 0, 0, 0]),
    (SYS_close_range, [0; 4]),
    (SYS_prctl, [PR_SET_NAME as i64, 0, 0, 0]),
    (SYS_chdir, [0; 4]),
    (SYS_recvmsg, [3, 0, 0, 0]),
    (SYS_sendmsg, [3, 0, 0, 0]),
];

impl Task {
    pub async fn install_filter(&self, call: Registers) -> Flow {
        let ([first, second, program, ..], space) = (call.args(), self.space());
        let (is_strict, flags) = match (call.call() == SYS_prctl, first as u32, second as u32) {
            (true, _, SECCOMP_MODE_STRICT) | (false, SECCOMP_SET_MODE_STRICT, 0) => (true, 0),
            (true, _, SECCOMP_MODE_FILTER) => (false, 0),
            (false, SECCOMP_SET_MODE_FILTER, flags) => (false, flags),
            _ => return Ok(()),
        };
        if is_strict {
            return self.become_strict(call).await;
        }
        let steps = match space.read_words(program).await {
            Some([count, start]) => space.read(start, usize::from(count as u16) * 8).await,
            None => None,
        };
        let Some(steps) = steps.filter(|steps| !steps.is_empty()) else {
            return Ok(());
        };
        let (steps, binds_all) = (
            steps.as_chunks().0,
            u64::from(flags) & SECCOMP_FILTER_FLAG_TSYNC != 0,
        );
        let may_serve = allows(steps, &SERVING);
        if binds_all && !may_serve {
            space
                .release("its seccomp filter forbade the pager's system calls")
                .await;
        }
        let opening = match self.tracer.run.privilege.device() {
            Some(_) => (SYS_ioctl, [3, 0xAA00, 0, 0]),
            None => (SYS_userfaultfd, [0; 4]),
        };
        let may_start = may_serve && allows(steps, &STARTING) && allows(steps, &[opening]);
        if !may_start && self.finish_call().await?.result().is_ok() {
            let is_bound =
                |task: &Task| task.id() == self.id() || binds_all && task.process == self.process;
            for task in self.tracer.tasks().iter().filter(|task| is_bound(task)) {
                task.is_sandboxed.set(true);
            }
        }
        Ok(())
    }

    /// The kernel refuses strict mode to a thread that has a filter, so a filter stands in for it.
    async fn become_strict(&self, call: Registers) -> Flow {
        let (space, program) = (self.space(), filter::strict(self.tracer.mark));
        let program = program.or_else(|error| self.fail(error))?;
        let (_stack, mut thread) = (
            space.errands.lock().await,
            self.borrow(call.answered(Ok(0)))?,
        );
        let mut installed = self.write_filter(&mut thread, &program).await?;
        thread.conceal().await?;
        if let Ok(place) = installed {
            installed =
                (thread.install_filter([SECCOMP_SET_MODE_FILTER as usize, 0, place])).await?;
        }
        thread.give_back().await?;
        self.is_sandboxed
            .set(self.is_sandboxed.get() || installed.is_ok());
        self.set_registers(call.answered(installed.map_err(|_| Errno(EINVAL))))
    }
}
