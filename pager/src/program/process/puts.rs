//! Maps pages from the supervisor, neighbours in one call.
//!
//! From a core of its own, it wakes the thread after the head of a run, and maps the rest while the
//! thread uses that. A thread that catches up only faults and is woken again.

use std::ops::Range;
use std::sync::LazyLock;

use pagewarden_engine::{Put, PutOutcome};
use pagewarden_page::{PAGE_SIZE, PageBytes};
use pagewarden_sys::Errno;
use pagewarden_sys::wire::MOST_INCOMING;

use super::{Process, Step, Stop};
use crate::error::Doing;
use crate::now_ns;

pub const INTERRUPTED: Result<bool, Errno> = Err(Errno(libc::EAGAIN));
/// A shorter run is not worth a second call.
const SHORTEST_SPLIT: usize = 12;

/// Enough for the longest run and the page that faulted.
static ZEROS: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; MOST_INCOMING * PAGE_SIZE]);

/// Buffers that are kept from one fault to the next.
#[derive(Default)]
pub struct Puts {
    /// By falling address.
    ready: Vec<Put>,
    /// The bytes of a run, side by side.
    bytes: Vec<PageBytes>,
    /// When a thread was last woken for a run, and how long that run took to map.
    woken_ns: u64,
    run_ns: u64,
}

impl Puts {
    /// How many neighbours the lowest page has above it, itself included.
    fn next_run(&self) -> usize {
        let pairs = self.ready.windows(2).rev();
        1 + (pairs.take_while(|it| it[0].address() == it[1].address() + PAGE_SIZE)).count()
    }

    /// The bytes of the next so many pages.
    fn bytes_of_run(&mut self, count: usize) -> &[PageBytes] {
        let run = self.ready.iter().rev().take(count);
        if let Some(zeros) = ZEROS.as_chunks().0.get(..count)
            && run.clone().all(Put::is_blank)
        {
            return zeros;
        }
        (self.bytes).resize(self.bytes.len().max(count), [0; PAGE_SIZE]);
        for (page, put) in self.bytes.iter_mut().zip(run) {
            page.copy_from_slice(put.bytes());
        }
        &self.bytes[..count]
    }

    fn is_one_long_run(&self) -> bool {
        self.ready.len() >= SHORTEST_SPLIT && self.next_run() == self.ready.len()
    }

    /// If the one run begins at `awaited`, has its head come next, and gives that and the time.
    /// At its latest pace, the thread takes twice as long over the head as the rest takes to map.
    fn split(&mut self, awaited: usize) -> Option<(Range<usize>, u64)> {
        let (count, now) = (self.ready.len(), now_ns());
        let both_ns = self.run_ns + (now - self.woken_ns) / 2;
        let head = (2 + count * self.run_ns as usize / both_ns.max(1) as usize).min(count);
        match awaited {
            lowest if lowest == self.ready[count - 1].address() => {}
            highest if highest == self.ready[0].address() => self.ready.rotate_left(head),
            _ => return None,
        }
        let start = self.ready[count - 1].address();
        Some((start..start + head * PAGE_SIZE, now))
    }
}

impl Process {
    /// Maps the awaited pages whose bytes are at hand, and says whether there were any.
    pub(super) fn put_directly(&mut self) -> Step<bool> {
        let may_overlap = self.may_overlap();
        self.paging.read(may_overlap)?;
        let (space, engine) = (self.paging.space, &mut self.paging.engine);
        let ready = &mut self.puts.ready;
        ready.extend(engine.puts(space));
        ready.sort_unstable_by_key(|put| std::cmp::Reverse(put.address()));
        let (has_any, mut is_interrupted) = (!ready.is_empty(), false);
        for index in (0..ready.len()).rev() {
            if let Some((_, shared)) = self.shared_at(self.puts.ready[index].address()) {
                let put = self.puts.ready.remove(index);
                is_interrupted |= self.put_shared(put, &shared)?;
            }
        }
        let may_split = self.placement.spins() && self.puts.is_one_long_run();
        let awaited = may_split.then(|| self.paging.awaited()).flatten();
        let split = awaited.and_then(|it| self.puts.split(it));
        if let Some((head, _)) = &split {
            is_interrupted = self.put_run(head.start, head.len() / PAGE_SIZE, is_interrupted)?;
            self.puts.woken_ns = now_ns();
            self.memory.wake(head.clone());
        }
        while let Some(start) = self.puts.ready.last().map(Put::address) {
            let count = self.puts.next_run();
            is_interrupted = self.put_run(start, count, is_interrupted)?;
            self.memory.wake(start..start + count * PAGE_SIZE);
        }
        if let Some((_, began_ns)) = split {
            self.puts.run_ns = now_ns() - began_ns;
        }
        if is_interrupted {
            self.await_events()?;
        }
        Ok(has_any)
    }

    /// Says whether the kernel has begun to refuse, until an event is read.
    fn put_run(&mut self, start: usize, count: usize, mut is_interrupted: bool) -> Step<bool> {
        let mut mapped = 0;
        if count > 1 && !is_interrupted {
            let bytes = self.puts.bytes_of_run(count);
            mapped = self.memory.current()?.fill_run(start, bytes);
        }
        let run_ns = (mapped > 0).then(now_ns);
        for index in 0..count {
            let Some(put) = self.puts.ready.pop() else {
                break;
            };
            let result = match index < mapped {
                true => Ok(true),
                false if is_interrupted => INTERRUPTED,
                false => self.memory.current()?.fill(put.address(), put.bytes()),
            };
            is_interrupted = result == INTERRUPTED;
            self.finish_put(put, result, run_ns.unwrap_or_else(now_ns))?;
        }
        Ok(is_interrupted)
    }

    pub(super) fn finish_put(
        &mut self,
        put: Put,
        result: Result<bool, Errno>,
        mapped_ns: u64,
    ) -> Step {
        let outcome = match result {
            Ok(true) => PutOutcome::Mapped,
            Ok(false) => PutOutcome::Found,
            INTERRUPTED => PutOutcome::Again,
            Err(_) => PutOutcome::GivenUp,
        };
        self.paging.finish_put(put, outcome, mapped_ns);
        match result {
            // With ENOENT it was unmapped meanwhile, which the thread finds out for itself.
            Err(Errno(libc::EAGAIN | libc::ENOENT)) => Ok(()),
            Err(Errno(libc::ESRCH)) => Err(Stop::Ended),
            _ => Ok(result.map(drop).doing("map a page")?),
        }
    }
}
