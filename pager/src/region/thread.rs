//! Serves faults on a thread of the region's own, which lets system calls wait for pages.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pagewarden_engine::Access;
use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::uffd::{Fault, Message};

use super::core::{Core, Verdict};
use crate::error::Doing;
use crate::{Error, deferrable_signals, now_ns};

/// While faults come closer together than this, the thread spins for the next one. To be woken on
/// an idle core costs more than a fault.
const SPIN_NS: u64 = 60_000;

/// Starts the thread. It ends at a fault on the page after the region.
pub fn start(core: Arc<Core>) -> Result<JoinHandle<()>, Error> {
    fcntl(&core.memory.uffd, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).doing("set up a userfaultfd")?;
    Builder::new()
        .name("pagewarden".into())
        .spawn(move || serve(&core))
        .doing("start a thread")
}

fn serve(core: &Core) {
    let _ = deferrable_signals().thread_block();
    let uffd = &core.memory.uffd;
    let has_other_core = std::thread::available_parallelism().is_ok_and(|it| it.get() > 1);
    let (mut last_ns, mut spins) = (0, false);
    loop {
        match serve_waiting(core) {
            Ok(Found::Faults(read_ns)) => {
                spins = has_other_core && read_ns - last_ns < SPIN_NS;
                last_ns = now_ns();
            }
            // The thread that was woken may be waiting for this very core.
            Ok(Found::Nothing) if spins && now_ns() - last_ns < SPIN_NS => std::thread::yield_now(),
            Ok(Found::Nothing) => {
                let _ = poll(
                    &mut [PollFd::new(uffd.as_fd(), PollFlags::POLLIN)],
                    PollTimeout::NONE,
                );
            }
            Ok(Found::End) => return,
            Err(error) => return core.stop(error),
        }
    }
}

enum Found {
    Nothing,
    /// With the time when they were read.
    Faults(u64),
    End,
}

fn serve_waiting(core: &Core) -> Result<Found, Error> {
    let (uffd, stop_page) = (core.memory.uffd.calls(), core.range().end);
    let (mut read_ns, mut has_ended) = (None, false);
    let read = uffd.read(|message| {
        let Message::Fault(Fault {
            address,
            thread,
            write,
        }) = message
        else {
            return;
        };
        let access = Access {
            address,
            thread,
            mark: address as u64,
            write,
            began_ns: *read_ns.get_or_insert_with(now_ns),
        };
        let page = address & !(PAGE_SIZE - 1);
        if address >= stop_page {
            // `mlockall` comes here too, for pages that hold nothing.
            has_ended |= address == stop_page && core.memory.is_closing();
            core.memory.fill_own_page(page);
        } else if core.fault(access) != Verdict::Served {
            return;
        }
        uffd.wake(page..page + PAGE_SIZE);
    });
    read.doing("read a region's faults")?;
    Ok(match has_ended {
        true => Found::End,
        false => read_ns.map_or(Found::Nothing, Found::Faults),
    })
}
