//! Serves faults on a thread of the region's own, which lets system calls wait for pages.

use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

use pagewarden_engine::Access;
use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::uffd::{Fault, Message};

use super::core::{Core, Verdict};
use crate::error::Doing;
use crate::{Error, deferrable_signals, now_ns};

/// Starts the thread. It ends at a fault on the page after the region.
pub fn start(core: Arc<Core>) -> Result<JoinHandle<()>, Error> {
    Builder::new()
        .name("pagewarden".into())
        .spawn(move || serve(&core))
        .doing("start a thread")
}

fn serve(core: &Core) {
    let _ = deferrable_signals().thread_block();
    let (uffd, stop_page) = (core.memory.uffd.calls(), core.range().end);
    let mut running = true;
    while running {
        let mut read_ns = None;
        let read = uffd.read(|message| {
            let Message::Fault(Fault {
                address,
                thread,
                write,
            }) = message
            else {
                return;
            };
            let began_ns = *read_ns.get_or_insert_with(now_ns);
            let page = address & !(PAGE_SIZE - 1);
            if address >= stop_page {
                // `mlockall` comes here too, for pages that hold nothing.
                running &= address != stop_page || !core.memory.is_closing();
                core.memory.fill_own_page(page);
            } else if core.fault(Access {
                address,
                thread,
                mark: address as u64,
                write,
                began_ns,
            }) != Verdict::Served
            {
                return;
            }
            uffd.wake(page..page + PAGE_SIZE);
        });
        if let Err(error) = read.doing("read a region's faults") {
            return core.stop(error);
        }
    }
}
