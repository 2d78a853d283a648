//! Maps pages from the supervisor, neighbours in one call.

use pagewarden_engine::{Put, PutOutcome};
use pagewarden_page::{PAGE_SIZE, PageBytes};
use pagewarden_sys::Errno;

use super::{Process, Step, Stop};
use crate::error::Doing;
use crate::now_ns;

const INTERRUPTED: Result<bool, Errno> = Err(Errno(libc::EAGAIN));

/// Buffers that are kept from one fault to the next.
#[derive(Default)]
pub struct Puts {
    /// By falling address.
    ready: Vec<Put>,
    /// The bytes of a run, side by side.
    bytes: Vec<PageBytes>,
}

impl Puts {
    /// How many neighbours the lowest page has above it, itself included.
    fn next_run(&self) -> usize {
        let pairs = self.ready.windows(2).rev();
        1 + (pairs.take_while(|it| it[0].address() == it[1].address() + PAGE_SIZE)).count()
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
        while let Some(start) = self.puts.ready.last().map(Put::address) {
            let count = self.puts.next_run();
            is_interrupted = self.put_run(start, count, is_interrupted)?;
            self.memory.wake(start..start + count * PAGE_SIZE);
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
            let Puts { ready, bytes } = &mut self.puts;
            bytes.resize(bytes.len().max(count), [0; PAGE_SIZE]);
            for (page, put) in bytes[..count].iter_mut().zip(ready.iter().rev()) {
                page.copy_from_slice(put.bytes());
            }
            mapped = self.memory.current()?.fill_run(start, &bytes[..count]);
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
