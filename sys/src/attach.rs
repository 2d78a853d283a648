//! What the supervisor and the agent in a process that was running already say to each other.
//!
//! That agent serves the faults itself, and keeps each watched page in a *bay* of the process's own
//! memory. The supervisor only offers it mappings and reads its notes, so it may die at any moment.

use core::ops::Range;

use pagewarden_page::PAGE_SIZE;

use crate::lottery::Lottery;
use crate::wire::Annex;

/// The most pages in the sample.
pub const BAYS: usize = 16_384;
/// The most offers in an [`Order`].
pub const MOST_OFFERS: usize = 128;
/// The most notes in a message.
pub const MOST_NOTES: usize = 256;
/// The agent's flags for `clone`.
pub const CLONE: i32 =
    libc::CLONE_VM | libc::CLONE_SIGHAND | libc::CLONE_THREAD | libc::CLONE_UNTRACED;
/// The supervisor's end of their socket, in the agent's own table of descriptors.
pub const SOCKET: usize = 1;

/// The address of the pager's memory in an attached process.
#[derive(Clone, Copy, Debug)]
pub struct AttachedAnnex(pub usize);

impl AttachedAnnex {
    const STACK_BYTES: usize = 16 * PAGE_SIZE;
    /// The room for the agent's tables.
    pub const STATE_BYTES: usize = 256 * PAGE_SIZE;
    /// Its size.
    pub const BYTES: usize =
        Annex::CODE_BYTES + Self::STACK_BYTES + Self::STATE_BYTES + (BAYS + 2) * PAGE_SIZE;

    /// All of it.
    pub fn range(self) -> Range<usize> {
        self.0..self.0 + Self::BYTES
    }

    /// The writable part. Its first words are a set of all signals, room for another set, and a
    /// word that the agent sets to 1 once it has its [`SOCKET`].
    pub fn data(self) -> Range<usize> {
        self.0 + Annex::CODE_BYTES..self.range().end
    }

    /// That word.
    pub fn readiness(self) -> usize {
        self.data().start + 16
    }

    /// The top of the agent's stack, and the start of its tables.
    pub fn state(self) -> usize {
        self.data().start + Self::STACK_BYTES
    }

    /// A page for each of the sample's.
    pub fn bays(self) -> Range<usize> {
        self.state() + Self::STATE_BYTES..self.post()
    }

    /// A page that belongs to the main userfaultfd, so that a fork comes to that one first.
    pub fn post(self) -> usize {
        self.gate() - PAGE_SIZE
    }

    /// A page that belongs to a second userfaultfd, at which a fork then waits.
    pub fn gate(self) -> usize {
        self.range().end - PAGE_SIZE
    }
}

/// The first message. It carries the agent's `pagemap` and `smaps`, which the process may not be
/// allowed to open, and perhaps `/dev/userfaultfd`. The agent answers with 0 and both userfaultfds,
/// or with an error as a system call returns it.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Welcome {
    /// Which pages are in which sample.
    pub lottery: Lottery,
}

/// Every later message. When the socket closes, the agent puts all pages back and ends.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Order {
    /// The sample from now on.
    pub one_in: u64,
    /// Its window.
    pub window: u64,
    /// Not 0 if a [`note::ROUND`] is to follow this order.
    pub ends_round: u64,
    /// The unused ones are empty.
    pub offers: [Offer; MOST_OFFERS],
}

/// A mapping to watch, or the stretch of addresses around those that were offered since the last one.
///
/// The agent registers only whole stretches. They end at files, since a mapping may have changed by
/// the time it is offered, and one that is registered in part can no longer be given to `mremap`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Offer {
    /// The start and the end.
    pub span: [usize; 2],
    /// Not 0 for a stretch.
    pub is_stretch: usize,
}

/// Something that the agent has to tell.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Note {
    /// One of [`note`].
    pub kind: u32,
    /// The faulting thread.
    pub thread: u32,
    /// The page's number. None is used twice.
    pub page: u64,
    /// As its kind says.
    pub value: u64,
}

/// Kinds of note.
pub mod note {
    /// A page that was in memory has joined the sample. The value is its rank.
    pub const FOUND: u32 = 0;
    /// A page has joined at its first touch, which is told next. The value is its rank.
    pub const NEW: u32 = 1;
    /// A fault for reading. The value is its time.
    pub const READ: u32 = 2;
    /// A fault for writing, likewise.
    pub const WRITE: u32 = 3;
    /// The page is gone.
    pub const FREE: u32 = 4;
    /// The sample is now of one page in the value.
    pub const RATE: u32 = 5;
    /// The last note of each message. The page is the number in the sample, the thread the number
    /// that cannot be watched, and the value all the time that the agent has spent on faults.
    pub const STATUS: u32 = 6;
    /// The offers so far have been dealt with.
    pub const ROUND: u32 = 7;
    /// The agent has no room for more pages, and leaves.
    pub const FULL: u32 = 8;
    /// The kernel has refused to register a stretch.
    pub const REFUSED: u32 = 9;
}
