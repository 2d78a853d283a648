//! The supervisor's end of the socket to the agent of an attached process.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, Shutdown};
use nix::unistd::Pid;
use pagewarden_sys::Errno;
use pagewarden_sys::attach::{
    AttachedAnnex, MOST_NOTES, MOST_OFFERS, Note, Offer, Order, SOCKET, Welcome,
};
use pagewarden_sys::uffd::feature;
use pagewarden_sys::wire::AGENT_NAME;

use crate::kernel::{self, OwnedUffd};
use crate::program::pace::Pace;
use crate::program::procfs;
use crate::program::ptrace::Tracee;

const PATIENCE: Duration = Duration::from_secs(4);

pub struct Link {
    socket: OwnedFd,
    pub agent: Pid,
}

/// # Safety
/// `T` must have no padding.
unsafe fn bytes_of<T>(value: &T) -> &[u8] {
    // SAFETY: the same contract.
    unsafe { std::slice::from_raw_parts(std::ptr::from_ref(value).cast(), size_of::<T>()) }
}

/// The thread of a process that has an agent's name.
pub fn agent_of(process: Pid) -> Option<Pid> {
    procfs::threads(process).into_iter().find(|&thread| {
        let name = std::fs::read(format!("/proc/{process}/task/{thread}/comm"));
        thread != process && name.is_ok_and(|name| name.trim_ascii_end() == AGENT_NAME.to_bytes())
    })
}

fn os_error(Errno(cause): Errno) -> io::Error {
    io::Error::from_raw_os_error(cause)
}

impl Link {
    /// Equips an agent that has just been started.
    pub fn open(
        process: Pid,
        bytes: &File,
        annex: AttachedAnnex,
        pace: &Pace,
        device: Option<&File>,
    ) -> io::Result<Self> {
        let (began, mut readiness) = (Instant::now(), [0]);
        while readiness == [0] && began.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_micros(100));
            bytes.read_exact_at(&mut readiness, annex.readiness() as u64)?;
        }
        let agent = agent_of(process)
            .filter(|_| readiness == [1])
            .ok_or(io::ErrorKind::TimedOut)?;
        // There is no falling back on the process here, whose descriptors are the program's.
        let socket = Tracee(agent).copy_file(agent, SOCKET).map_err(os_error)?;
        let open = |name| File::open(format!("/proc/{process}/task/{agent}/{name}"));
        let (own, welcome) = (
            [open("pagemap")?, open("smaps")?],
            Welcome {
                lottery: pace.lottery,
            },
        );
        let files: Vec<_> = own.iter().chain(device).map(File::as_raw_fd).collect();
        // SAFETY: it is two words.
        let data = [IoSlice::new(unsafe { bytes_of(&welcome) })];
        socket::sendmsg::<()>(
            socket.as_raw_fd(),
            &data,
            &[ControlMessage::ScmRights(&files)],
            MsgFlags::MSG_NOSIGNAL,
            None,
        )?;

        let link = Self { socket, agent };
        if !link.wait(PATIENCE) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let features =
            feature::LAYOUT_EVENTS | feature::FORK_EVENTS | feature::THREAD_ID | feature::MOVE;
        for uffd in link.userfaultfds()? {
            uffd.calls().enable(features).map_err(os_error)?;
        }
        Ok(link)
    }

    fn userfaultfds(&self) -> io::Result<Vec<OwnedUffd>> {
        let (mut answer, mut space) = (usize::MAX.to_ne_bytes(), nix::cmsg_space!([i32; 2]));
        let mut data = [IoSliceMut::new(&mut answer)];
        let message = socket::recvmsg::<()>(
            self.socket.as_raw_fd(),
            &mut data,
            Some(&mut space),
            MsgFlags::MSG_CMSG_CLOEXEC,
        )?;
        let files = message.cmsgs()?.flat_map(|part| match part {
            ControlMessageOwned::ScmRights(files) => files,
            _ => Vec::new(),
        });
        // SAFETY: the message has just made these descriptors for us.
        let files = files
            .map(|file| unsafe { kernel::own(file) }.into())
            .collect();
        Errno::decode(usize::from_ne_bytes(answer))
            .map(|_| files)
            .map_err(os_error)
    }

    fn wait(&self, time: Duration) -> bool {
        let mut files = [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)];
        poll(&mut files, time.as_millis() as u16).is_ok_and(|ready| ready > 0)
    }

    /// Says whether the agent will get it.
    pub fn order(&self, pace: &Pace, offers: &[Offer], ends_round: bool) -> bool {
        let mut order = Order {
            one_in: pace.one_in,
            window: pace.window,
            ends_round: ends_round.into(),
            offers: [Offer::default(); MOST_OFFERS],
        };
        order.offers[..offers.len()].copy_from_slice(offers);
        let flags = MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT;
        // SAFETY: it is all words.
        socket::send(self.socket.as_raw_fd(), unsafe { bytes_of(&order) }, flags).is_ok()
    }

    /// Has the agent put all pages back and end.
    pub fn dismiss(&self) {
        let _ = socket::shutdown(self.socket.as_raw_fd(), Shutdown::Write);
    }

    /// The notes that come within a time. `None` once the agent has no more to tell.
    pub fn notes(&self, time: Duration) -> Option<Vec<Note>> {
        let mut bytes = [0; MOST_NOTES * size_of::<Note>()];
        self.wait(time);
        let length = match socket::recv(self.socket.as_raw_fd(), &mut bytes, MsgFlags::MSG_DONTWAIT)
        {
            // An agent that ends with orders unread leaves this error ahead of its last notes.
            Err(nix::Error::EAGAIN | nix::Error::EINTR | nix::Error::ECONNRESET) => 0,
            Ok(0) | Err(_) => return None,
            Ok(length) => length,
        };
        let notes = bytes[..length]
            .as_chunks::<{ size_of::<Note>() }>()
            .0
            .iter();
        // SAFETY: any bytes are a note.
        Some(
            notes
                .map(|note| unsafe { note.as_ptr().cast::<Note>().read_unaligned() })
                .collect(),
        )
    }
}
