//! The seccomp filter that stops the few calls which matter. All others run at full speed.

use std::collections::BTreeMap;

use libc::*;
use pagewarden_sys::PASS;
use pagewarden_sys::arch::END_OF_ERRAND;
use pagewarden_sys::wire::{AGENT_CLONE, AGENT_MAPPING};
use seccompiler::SeccompCmpArgLen::{Dword, Qword};
use seccompiler::SeccompCmpOp::{MaskedEq, Ne};
use seccompiler::{BpfProgram, SeccompAction, SeccompCondition, SeccompFilter, SeccompRule};

use crate::Error;

pub const MADV_GUARD_INSTALL: i32 = 102;
const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;
pub const UFFDIO_REGISTER: u32 = 0xC020_AA00;
pub const IORING_SETUP_NO_MMAP: u32 = 1 << 14;
/// Of the flags of `mmap`, these decide whether the memory is paged.
pub const KIND_OF_MAPPING: i32 = MAP_TYPE | MAP_ANONYMOUS | MAP_STACK | MAP_GROWSDOWN | MAP_HUGETLB;
pub const PAGED_MAPPING: i32 = MAP_PRIVATE | MAP_ANONYMOUS;

const ADVICE: [i32; 8] = [
    MADV_DONTNEED,
    MADV_DONTNEED_LOCKED,
    MADV_FREE,
    MADV_DONTFORK,
    MADV_DOFORK,
    MADV_WIPEONFORK,
    MADV_KEEPONFORK,
    MADV_GUARD_INSTALL,
];

/// In these the kernel writes to a futex, and cannot wait for a fault.
const FUTEX_WRITES: [i32; 7] = [
    FUTEX_WAKE_OP,
    FUTEX_LOCK_PI,
    FUTEX_LOCK_PI2,
    FUTEX_TRYLOCK_PI,
    FUTEX_UNLOCK_PI,
    FUTEX_WAIT_REQUEUE_PI,
    FUTEX_CMP_REQUEUE_PI,
];

/// Operations of `io_uring_register` that pin memory: on buffers, buffer rings and regions.
const RING_PINS: [i32; 7] = [0, 15, 16, 22, 32, 33, 34];
/// `RDMA_VERBS_IOCTL` and `VFIO_IOMMU_MAP_DMA`.
const DRIVER_PINS: [i32; 2] = [0xC018_1B01_u32 as i32, 0x3B71];

/// A test of one argument.
#[derive(Clone, Copy)]
enum Test {
    /// Under a mask, it has a value.
    Has(u8, i32, i32),
    IsNot(u8, usize),
}

/// What a run needs to see beyond the usual.
#[derive(Clone, Copy)]
pub struct Needs {
    /// Pages are copied, so the pager must know of every way to pin one.
    pub sees_pins: bool,
    pub guards_capability: bool,
    pub sees_shared_memory: bool,
    /// An agent may start late, so the pager must know of all that could keep it from starting.
    pub allows_small: bool,
}

/// Each call, with tests that must all hold. A call may be listed more than once.
fn calls(needs: Needs) -> Vec<(i64, Vec<Test>)> {
    use Test::{Has, IsNot};
    let is = |index, value| Has(index, -1, value);
    let has = |index, flag| Has(index, flag, flag);
    let not_ours = IsNot(5, PASS);
    let mut calls = vec![
        (SYS_mmap, vec![Has(3, KIND_OF_MAPPING, PAGED_MAPPING)]),
        (SYS_mmap, vec![has(3, MAP_FIXED)]),
        (SYS_brk, vec![IsNot(0, 0)]),
        (SYS_shmat, vec![has(2, SHM_REMAP)]),
        (SYS_clone, vec![IsNot(0, AGENT_CLONE as usize)]),
        (SYS_unshare, vec![has(0, CLONE_NEWUSER)]),
        (SYS_ioctl, vec![is(1, UFFDIO_REGISTER as i32), not_ours]),
    ];
    let always = [
        [SYS_munmap, SYS_mremap, SYS_process_madvise, SYS_mlockall],
        [SYS_clone3, SYS_fork, SYS_vfork, SYS_setns],
        [
            SYS_execve,
            SYS_execveat,
            SYS_sched_getaffinity,
            SYS_sched_setaffinity,
        ],
        [
            SYS_set_tid_address,
            SYS_set_robust_list,
            SYS_rseq,
            SYS_seccomp,
        ],
    ];
    calls.extend(always.concat().into_iter().map(|call| (call, vec![])));
    calls.push((SYS_sched_setattr, vec![]));
    calls.extend(ADVICE.map(|it| (SYS_madvise, vec![is(2, it), not_ours])));
    calls.extend(FUTEX_WRITES.map(|it| (SYS_futex, vec![Has(1, FUTEX_CMD_MASK, it)])));
    let requests = [PTRACE_TRACEME, PTRACE_ATTACH, PTRACE_SEIZE];
    calls.extend(requests.map(|it| (SYS_ptrace, vec![is(0, it as i32)])));
    let options = [PR_SET_SECCOMP, PR_SET_MM, PR_SET_THP_DISABLE];
    calls.extend(options.map(|it| (SYS_prctl, vec![is(0, it)])));
    if needs.allows_small {
        let users = [SYS_setuid, SYS_setreuid, SYS_setresuid, SYS_setfsuid];
        let groups = [SYS_setgid, SYS_setregid, SYS_setresgid, SYS_setfsgid];
        let files = [SYS_chroot, SYS_pivot_root, SYS_landlock_restrict_self];
        let others = [
            SYS_setrlimit,
            SYS_capset,
            SYS_personality,
            SYS_io_uring_setup,
        ];
        let all = [&users[..], &groups, &files, &others].concat();
        calls.extend(all.into_iter().map(|call| (call, vec![])));
        calls.extend([
            (SYS_prlimit64, vec![IsNot(2, 0)]),
            (SYS_unshare, vec![IsNot(0, 0)]),
            (SYS_prctl, vec![is(0, PR_SET_DUMPABLE)]),
            (SYS_prctl, vec![is(0, PR_SET_SYSCALL_USER_DISPATCH)]),
        ]);
    }
    if needs.sees_shared_memory {
        calls.retain(|it| it.0 != SYS_shmat);
        calls.extend([
            (
                SYS_mmap,
                vec![has(3, MAP_SHARED), IsNot(3, AGENT_MAPPING as usize)],
            ),
            (SYS_shmat, vec![]),
            (SYS_shmdt, vec![]),
        ]);
    }
    if needs.sees_pins {
        calls.extend([
            (SYS_open, vec![has(1, O_DIRECT)]),
            (SYS_openat, vec![has(2, O_DIRECT)]),
            (SYS_open_by_handle_at, vec![has(2, O_DIRECT)]),
            (SYS_fcntl, vec![is(1, F_SETFL), has(2, O_DIRECT)]),
            (SYS_openat2, vec![]),
            (SYS_process_vm_writev, vec![]),
            (SYS_io_uring_setup, vec![]),
        ]);
        calls.extend(RING_PINS.map(|it| (SYS_io_uring_register, vec![Has(1, i32::MAX, it)])));
        calls.extend(DRIVER_PINS.map(|it| (SYS_ioctl, vec![is(1, it)])));
    }
    calls.extend(
        needs
            .guards_capability
            .then(|| (SYS_capset, vec![not_ours])),
    );
    calls
}

fn compile(calls: Vec<(i64, Vec<Test>)>, action: u32, otherwise: u32) -> Result<BpfProgram, Error> {
    let build = || {
        let mut rules = BTreeMap::<_, Vec<_>>::new();
        for (call, tests) in calls {
            let conditions = tests.iter().map(|test| match *test {
                Test::Has(index, mask, value) => SeccompCondition::new(
                    index,
                    Dword,
                    MaskedEq(mask as u32 as _),
                    value as u32 as _,
                ),
                Test::IsNot(index, value) => SeccompCondition::new(index, Qword, Ne, value as _),
            });
            let own = rules.entry(call).or_default();
            if !tests.is_empty() {
                own.push(SeccompRule::new(conditions.collect::<Result<_, _>>()?)?);
            }
        }
        let arch = std::env::consts::ARCH.try_into()?;
        SeccompFilter::new(rules, SeccompAction::Allow, SeccompAction::Trap, arch)?.try_into()
    };
    let mut program: BpfProgram = build().map_err(|cause: seccompiler::BackendError| {
        Error::System(format!("cannot build the seccomp filter: {cause}"))
    })?;
    // The crate has no action that notifies, and would kill a 32-bit program.
    for step in program
        .iter_mut()
        .filter(|it| u32::from(it.code) == BPF_RET | BPF_K)
    {
        step.k = if step.k == SECCOMP_RET_TRAP {
            action
        } else {
            otherwise
        };
    }
    Ok(program)
}

/// The filter that every process of the program has.
pub fn following(needs: Needs) -> Result<BpfProgram, Error> {
    compile(calls(needs), SECCOMP_RET_TRACE, SECCOMP_RET_ALLOW)
}

/// A second filter, for a thread that we stop tracing. With no tracer a stopped call would fail, so
/// this one outranks the first and sends the same calls to a listener. It leaves out the end of an
/// errand, which has `mark` as its argument.
pub fn overriding(needs: Needs, mark: usize) -> Result<BpfProgram, Error> {
    let mut calls = calls(needs);
    for (_, tests) in calls.iter_mut().filter(|(call, _)| *call == END_OF_ERRAND) {
        tests.push(Test::IsNot(0, mark));
    }
    compile(calls, SECCOMP_RET_USER_NOTIF, SECCOMP_RET_ALLOW)
}

/// Allows what strict seccomp does, and the end of an errand.
pub fn strict(mark: usize) -> Result<BpfProgram, Error> {
    let allowed = [SYS_read, SYS_write, SYS_exit, SYS_rt_sigreturn].map(|call| (call, vec![]));
    let end = (END_OF_ERRAND, vec![Test::Has(0, -1, mark as i32)]);
    compile(
        [&allowed[..], &[end]].concat(),
        SECCOMP_RET_ALLOW,
        SECCOMP_RET_KILL_THREAD,
    )
}
