//! The supervisor's end of the link to an agent.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use memmap2::MmapRaw;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use nix::unistd::Pid;
use pagewarden_sys::PageBytes;
use pagewarden_sys::mover::Batch;
use pagewarden_sys::uffd::feature;
use pagewarden_sys::wire::{Hello, Shared, incoming, welcome};

use super::run::Run;
use crate::Error;
use crate::error::Doing;
use crate::kernel::{self, OwnedUffd};

/// An agent that has said hello.
pub struct Caller {
    pub socket: OwnedFd,
    pub pid: Pid,
    pub hello: Hello,
}

pub struct Agent {
    /// Closing it kills the process. It reads as closed once the process has exited or exec'd.
    pub socket: OwnedFd,
    pub pid: Pid,
    pub thread: Pid,
    memory: MmapRaw,
    orders: EventFd,
    /// Orders posted. The program could overwrite the shared count.
    posted: u32,
}

impl Agent {
    /// Answers a hello, handing over `uffd` if the process was born with one. Otherwise the agent
    /// makes one, which is returned. `None` if the process has died or could not do that.
    pub fn welcome(
        caller: Caller,
        run: &Run,
        bell: &EventFd,
        uffd: Option<&OwnedUffd>,
    ) -> Result<Option<(Self, Option<OwnedUffd>)>, Error> {
        let file = File::from(
            memfd_create("pagewarden", MFdFlags::MFD_CLOEXEC).doing("make a memory file")?,
        );
        file.set_len(size_of::<Shared>() as u64)
            .doing("size a memory file")?;
        let memory = MmapRaw::map_raw(&file).doing("map a memory file")?;
        let orders = EventFd::from_flags(EfdFlags::EFD_CLOEXEC).doing("make an eventfd")?;

        let (extra, bit) = match (uffd, &run.device) {
            (Some(uffd), _) => (Some(uffd.calls().0), welcome::HAS_UFFD),
            (None, Some(device)) => (Some(device.as_raw_fd()), welcome::HAS_DEVICE),
            (None, None) => (None, 0),
        };
        let answer = [bit
            | if run.has(feature::MOVE) {
                welcome::CAN_MOVE
            } else {
                0
            }];
        let files: Vec<_> = [file.as_raw_fd(), orders.as_raw_fd(), bell.as_raw_fd()]
            .into_iter()
            .chain(extra)
            .collect();
        let (data, rights) = ([IoSlice::new(&answer)], [ControlMessage::ScmRights(&files)]);
        if sendmsg::<()>(
            caller.socket.as_raw_fd(),
            &data,
            &rights,
            MsgFlags::MSG_NOSIGNAL,
            None,
        )
        .is_err()
        {
            return Ok(None);
        }
        let made = if uffd.is_none() {
            receive_file(&caller.socket)?
        } else {
            None
        };
        let Caller { socket, pid, hello } = caller;
        let agent = Self {
            socket,
            pid,
            thread: Pid::from_raw(hello.agent as i32),
            memory,
            orders,
            posted: 0,
        };
        Ok((uffd.is_some() || made.is_some()).then(|| (agent, made.map(OwnedUffd::from))))
    }

    pub fn shared(&self) -> &Shared {
        // SAFETY: the mapping has the type's size and alignment, and any bytes are valid for it.
        unsafe { &*self.memory.as_ptr().cast() }
    }

    /// The batch. It must not be used while the agent is carrying out an order.
    pub fn batch(&mut self) -> &mut Batch {
        // SAFETY: between orders the agent leaves the batch alone, and it is plain numbers.
        unsafe { &mut *self.shared().batch.get() }
    }

    pub fn post(&mut self, kind: u32, args: &[usize]) {
        self.posted = self.posted.wrapping_add(1);
        let order = &self.shared().order;
        order.kind.store(kind, Relaxed);
        order.dropping[1].store(0, Relaxed);
        order
            .args
            .iter()
            .zip(args)
            .for_each(|(slot, &arg)| slot.store(arg, Relaxed));
        order.posted.store(self.posted, SeqCst);
        self.rouse();
    }

    /// The page to put. It must not be used from when it is ready until the order is done.
    pub fn incoming(&mut self) -> &mut PageBytes {
        // SAFETY: until then the agent leaves it alone.
        unsafe { &mut *self.shared().incoming.get() }
    }

    /// Says that the page which was still coming when its order was posted is now ready.
    pub fn deliver(&self) {
        self.shared().order.args[1].store(incoming::READY, SeqCst);
        self.rouse();
    }

    fn rouse(&self) {
        if self.shared().signals.agent_asleep.load(SeqCst) {
            let _ = self.orders.write(1);
        }
    }

    pub fn is_done(&self) -> bool {
        self.shared().order.done.load(SeqCst) == self.posted
    }

    /// The range that the current order drops with `madvise`, once the agent has got that far.
    pub fn dropping(&self) -> Option<Range<usize>> {
        let [start, end] = &self.shared().order.dropping;
        let end = end.load(SeqCst);
        (end != 0).then(|| start.load(SeqCst)..end)
    }
}

fn receive_file(socket: &OwnedFd) -> Result<Option<OwnedFd>, Error> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(i32));
    let mut data = [IoSliceMut::new(&mut byte)];
    let Ok(message) = recvmsg::<()>(
        socket.as_raw_fd(),
        &mut data,
        Some(&mut space),
        MsgFlags::MSG_CMSG_CLOEXEC,
    ) else {
        return Ok(None);
    };
    // The kernel cuts the message short if we have no descriptor to spare.
    let mut parts = message
        .cmsgs()
        .map_err(|_| nix::Error::EMFILE)
        .doing("take on a new process")?;
    Ok(parts.find_map(|part| match part {
        ControlMessageOwned::ScmRights(files) => files.first().copied().map(kernel::own),
        _ => None,
    }))
}
