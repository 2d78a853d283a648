//! Takes the call stacks of a sample of the faults.

mod dice;
mod modules;
mod names;
mod peeks;

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64};
use framehop::{FrameAddress, Unwinder};
use nix::unistd::Pid;
use pagewarden_engine::Space;
use pagewarden_page::{PAGE_SIZE, PageBytes};
use pagewarden_trace::pwt::Entry;

use self::dice::Dice;
pub use self::modules::Atlas;
use self::modules::{Code, Modules};
use self::names::Namer;
pub use self::peeks::Peeks;
use super::procfs;
use crate::{lock, now_ns};

const DEEPEST: usize = 64;
/// Stands for a frame pointer that we have not asked for. No stack is near it.
const NO_FRAME_POINTER: u64 = 1 << 62;

/// A thread that waits for a page.
pub struct Suspect<'a> {
    pub process: Pid,
    pub thread: Pid,
    /// `/proc/PID/mem`.
    pub bytes: &'a File,
    pub pages: &'a Space,
}

#[derive(Default)]
struct Stacks {
    modules: Modules,
    rules: CacheX86_64,
    /// Each is innermost first, and has its id.
    known: HashMap<Vec<Code>, u32>,
    namer: Option<Namer>,
}

/// What the servers of a run share.
#[derive(Default)]
pub struct Blame {
    dice: Mutex<Dice>,
    stacks: Mutex<Stacks>,
    /// When a process last mapped code.
    loaded_ns: AtomicU64,
    pub peeks: Peeks,
}

impl Blame {
    /// The code may have taken the place of another library's.
    pub fn note_new_code(&self) {
        self.loaded_ns.store(now_ns(), Relaxed);
    }

    /// If the fault is drawn, gives its stack's id and the number of faults that it stands for.
    pub fn sample(&self, suspect: &Suspect<'_>, atlas: &mut Atlas) -> Option<(u32, u32)> {
        let began_ns = now_ns();
        let one_in = lock(&self.dice).roll(began_ns)?;
        atlas.doubt(self.loaded_ns.load(Relaxed));
        let mut stack = Vec::new();
        if let Some(wait) = procfs::Wait::of(suspect.process, suspect.thread) {
            let walk = |atlas: &mut Atlas, bp| {
                let registers = UnwindRegsX86_64::new(wait.instruction, wait.stack, bp);
                lock(&self.stacks).walk(suspect, atlas, registers)
            };
            let lacks_frame_pointer;
            (stack, lacks_frame_pointer) = walk(atlas, NO_FRAME_POINTER);
            // To interrupt a system call could change its result.
            if lacks_frame_pointer
                && !wait.is_in_call
                && let Some(registers) = self.peeks.ask(suspect.thread)
                && (registers.0.rip, registers.0.rsp) == (wait.instruction, wait.stack)
            {
                stack = walk(atlas, registers.0.rbp).0;
            }
        }
        let id = lock(&self.stacks).id(stack);
        lock(&self.dice).charge(now_ns() - began_ns);
        Some((id, one_in))
    }

    /// The entries that declare the stacks and name their frames.
    pub fn entries(&self) -> Vec<Entry> {
        let mut stacks = lock(&self.stacks);
        let namer = stacks.namer.take();
        let mut known: Vec<_> = (stacks.known.iter())
            .map(|(it, &id)| (id, &it[..]))
            .collect();
        known.sort_unstable();
        names::entries(&known, &stacks.modules, namer)
    }
}

impl Stacks {
    fn id(&mut self, stack: Vec<Code>) -> u32 {
        let next = self.known.len() as u32;
        if next == 0 {
            self.namer = Namer::start();
        }
        *self.known.entry(stack).or_insert_with_key(|new| {
            (self.namer.iter_mut()).for_each(|it| it.ask(new, &self.modules));
            next
        })
    }

    /// Also says whether the walk ended for want of the frame pointer.
    fn walk(
        &mut self,
        suspect: &Suspect<'_>,
        atlas: &mut Atlas,
        mut registers: UnwindRegsX86_64,
    ) -> (Vec<Code>, bool) {
        let (mut last, mut lacks_frame_pointer) = (None::<(usize, PageBytes)>, false);
        let mut read = |address: u64| {
            lacks_frame_pointer |= address.abs_diff(NO_FRAME_POINTER) < 1 << 32;
            let (page, offset) = (
                address as usize & !(PAGE_SIZE - 1),
                address as usize % PAGE_SIZE,
            );
            if last.as_ref().is_none_or(|it| it.0 != page) {
                last = suspect.page(page).map(|bytes| (page, bytes));
            }
            let word = last.as_ref().and_then(|it| it.1[offset..].first_chunk());
            word.map(|it| u64::from_ne_bytes(*it)).ok_or(())
        };
        // A return address is just past its call, which may be the last of its function.
        let (mut stack, mut address) = (Vec::new(), Some(registers.ip()));
        while let Some(code) = address
            .filter(|_| stack.len() < DEEPEST)
            .and_then(|it| atlas.find(it, stack.is_empty(), suspect.thread, &mut self.modules))
        {
            stack.push(code);
            let at = match FrameAddress::from_return_address(code.0 + 1) {
                Some(caller) if stack.len() > 1 => caller,
                _ => FrameAddress::from_instruction_pointer(code.0),
            };
            let unwinder = &self.modules.unwinder;
            let next = unwinder.unwind_frame(at, &mut registers, &mut self.rules, &mut read);
            address = next.ok().flatten().and_then(|it| it.checked_sub(1));
        }
        (stack, lacks_frame_pointer)
    }
}

impl Suspect<'_> {
    /// A stack on the heap, as Go's are, may have pages that are watched.
    fn page(&self, address: usize) -> Option<PageBytes> {
        let mut bytes = [0; PAGE_SIZE];
        let read = self.bytes.read_exact_at(&mut bytes, address as u64);
        (read.ok().map(|()| bytes)).or_else(|| self.pages.held(address).copied())
    }
}
