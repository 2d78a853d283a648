//! What the supervisor and a paged process say to each other.
//!
//! The supervisor sends a stopped thread of the program on *errands*. It gives *orders*, in shared
//! memory, to the agent: a thread in the process that does what the kernel allows only from inside.

use core::cell::UnsafeCell;
use core::ffi::CStr;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use crate::mover::{Batch, WIDEST_RUN, scratch_bytes};
use pagewarden_page::{PAGE_SIZE, PageBytes};

/// The agent's flags for `clone`. It is traced, but its parent reports no birth. The kernel ignores
/// `CLONE_DETACHED`, which is there so that the filter can tell this call from the program's.
pub const AGENT_CLONE: i32 = libc::CLONE_VM
    | libc::CLONE_SIGHAND
    | libc::CLONE_THREAD
    | libc::CLONE_UNTRACED
    | libc::CLONE_PTRACE
    | libc::CLONE_DETACHED;

/// The agent's flags for `mmap`. The kernel ignores `MAP_EXECUTABLE`, which is there for the filter too.
pub const AGENT_MAPPING: i32 = libc::MAP_SHARED | libc::MAP_EXECUTABLE;

/// The name of the agent's thread.
pub const AGENT_NAME: &CStr = c"pagewarden";

/// Kinds of errand.
pub mod errand {
    /// Make a pair of sockets. The answer holds one in each half.
    pub const OPEN_SOCKET: usize = 0;
    /// Start the agent. The arguments are the annex, the agent's socket, the other socket, and
    /// whether `CAP_SYS_PTRACE` is the way to a userfaultfd.
    pub const START_AGENT: usize = 1;
    /// Make the system call of the first argument, with the other three.
    pub const SYSCALL: usize = 2;
    /// Hold `CAP_SYS_PTRACE` as the argument says.
    pub const HOLD_CAPABILITY: usize = 3;
    /// Be the agent of an attached process, on a new thread. The arguments are its annex and its lifeline.
    pub const BE_ATTACHED: usize = 4;
    /// Start an agent that connects to the supervisor, and wait until it has. The arguments are the
    /// annex, the 8 bytes of an abstract address, and the last of [`START_AGENT`].
    pub const START_CALLER: usize = 5;
}

/// Bits of the one byte that welcomes an agent. It carries the descriptors of the [`Shared`]
/// memory, and of the agent's and the supervisor's eventfds. The agent answers with its thread id
/// and a userfaultfd, or with an error as a system call returns it.
pub mod welcome {
    /// `UFFDIO_MOVE` is in use.
    pub const CAN_MOVE: u8 = 1;
    /// A fourth descriptor is `/dev/userfaultfd`.
    pub const HAS_DEVICE: u8 = 2;
}

/// The address of the pager's own memory in a process. A forked child has it at the same address.
#[derive(Clone, Copy, Debug)]
pub struct Annex(pub usize);

impl Annex {
    /// The room for the image, which comes first.
    pub const CODE_BYTES: usize = 16 * PAGE_SIZE;
    const STACK_BYTES: usize = 16 * PAGE_SIZE;
    /// Its size.
    pub const BYTES: usize = Self::CODE_BYTES + 2 * Self::STACK_BYTES + scratch_bytes(WIDEST_RUN);

    /// All of it.
    pub fn range(self) -> Range<usize> {
        self.0..self.0 + Self::BYTES
    }

    /// The writable part. The supervisor may put an errand's input in its first page.
    pub fn data(self) -> Range<usize> {
        self.0 + Self::CODE_BYTES..self.range().end
    }

    /// The top of the stack for errands.
    pub fn errand_stack_top(self) -> usize {
        self.data().start + Self::STACK_BYTES
    }

    /// The top of the agent's stack.
    pub fn agent_stack_top(self) -> usize {
        self.errand_stack_top() + Self::STACK_BYTES
    }

    /// The mover's scratch range.
    pub fn scratch(self) -> Range<usize> {
        self.agent_stack_top()..self.range().end
    }
}

/// Kinds of order.
pub mod order {
    /// Nothing; look at `listen` again.
    pub const NOTHING: u32 = 0;
    /// Take the batch. If all of it moved, put `args[3]` incoming pages from `args[0]` upwards.
    /// `args[1]` is one of [`incoming`](super::incoming).
    pub const EXCHANGE: u32 = 1;
    /// Take the batch. `args[0]` says whether by copy. It goes on after a drop while `args[2]` is 0.
    pub const TAKE: u32 = 2;
    /// Make system call `args[0]` with the other arguments.
    pub const SYSCALL: u32 = 3;
    /// End the process by signal `args[0]`, whatever handler the program has for it.
    pub const DIE_OF: u32 = 4;
}

/// The state of the pages that an exchange is to put. Whoever first replaces `READY` decides.
pub mod incoming {
    /// The agent has done with the batch, all of which has moved.
    pub const CLAIMED: usize = 0;
    /// Their bytes are there.
    pub const READY: usize = 1;
    /// The supervisor is fetching their bytes while the agent takes the batch.
    pub const COMING: usize = 2;
    /// The supervisor does not want them put.
    pub const WITHDRAWN: usize = 3;
}

/// The most pages that an exchange puts: the longest run, and the page that faulted.
pub const MOST_INCOMING: usize = 65;

/// The latest order. Each side writes only while it is its turn.
#[repr(C, align(64))]
pub struct Order {
    /// Counts orders. It is the agent's turn while `done` is behind.
    pub posted: AtomicU32,
    /// One of [`order`].
    pub kind: AtomicU32,
    /// Its arguments.
    pub args: [AtomicUsize; 7],
    /// Counts orders that were carried out.
    pub done: AtomicU32,
    /// As a system call returns it. An exchange tells of the last page that it tried: 1 if it put
    /// that page, 0 if one was there already, and `EAGAIN` if it did not get that far.
    pub result: AtomicUsize,
    /// How many pages the exchange put before that one.
    pub earlier_puts: AtomicUsize,
    /// When the incoming pages were mapped, or 0 if the supervisor was watching for that.
    pub mapped_ns: AtomicU64,
    /// The range that the agent is dropping, whose event is not the program's doing.
    pub dropping: [AtomicUsize; 2],
}

/// Who is asleep.
#[repr(C, align(64))]
pub struct Signals {
    /// The agent needs its eventfd written to see an order.
    pub agent_asleep: AtomicBool,
    /// The supervisor needs its eventfd written to see that the order is done.
    pub supervisor_asleep: AtomicBool,
    /// The supervisor sleeps on the userfaultfd, so the event of a drop will wake it.
    pub expects_event: AtomicBool,
    /// The supervisor spins on another core. The agent then sleeps on the userfaultfd, so that a
    /// fault wakes it on the faulting core, in time for the order.
    pub listen: AtomicBool,
    /// The supervisor has read a fault, which the agent therefore may not see. An order will follow.
    pub alert: AtomicBool,
}

/// The memory that both sides map. All zeros is its first state.
#[repr(C)]
pub struct Shared {
    /// Belongs to the side whose turn it is.
    pub batch: UnsafeCell<Batch>,
    /// The pages to put. They are the agent's once the agent has claimed them.
    pub incoming: UnsafeCell<[PageBytes; MOST_INCOMING]>,
    /// The latest order.
    pub order: Order,
    /// Who is asleep.
    pub signals: Signals,
}

// SAFETY: `order` says whose turn it is to use the two cells, and the rest is atomic.
unsafe impl Sync for Shared {}
