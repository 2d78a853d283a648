//! Starts an agent in a process that has no descriptor to spare for a pair of sockets.

use std::os::fd::{AsRawFd, OwnedFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::socket::{self, Backlog, UnixAddr, sockopt};
use nix::unistd::Pid;
use pagewarden_sys::Errno;
use pagewarden_sys::wire::{Annex, errand};

use super::errand::Borrowed;
use super::task::{Flow, Task};
use crate::program::listener::new_socket;
use crate::program::procfs::Status;
use crate::{kernel, random};

const IS_FULL: Errno = Errno(libc::EMFILE);

/// With the bytes of its abstract address.
fn listen() -> Option<(OwnedFd, usize)> {
    let (listener, name) = (new_socket().ok()?, random().ok()?);
    let address = UnixAddr::new_abstract(&name).ok()?;
    socket::bind(listener.as_raw_fd(), &address).ok()?;
    socket::listen(&listener, Backlog::MAXCONN).ok()?;
    fcntl(&listener, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).ok()?;
    Some((listener, usize::from_ne_bytes(name)))
}

fn filters(thread: Pid) -> Option<u64> {
    Status::of(thread)?.numbers("Seccomp_filters").pop()
}

impl Task {
    /// Gives the socket to the agent, which is running by then.
    pub async fn have_agent_call(
        &self,
        thread: &Borrowed<'_>,
        annex: Annex,
    ) -> Flow<Result<OwnedFd, Errno>> {
        // A filter of the program's has not been tried on these calls, and might kill for them.
        let has_only_our_filter = filters(self.id()) == filters(Pid::this()).map(|it| it + 1);
        let Some((listener, name)) = listen().filter(|_| has_only_our_filter) else {
            return Ok(Err(IS_FULL));
        };
        let has_capability = self.tracer.needs.guards_capability.into();
        let errand = [errand::START_CALLER, annex.0, name, has_capability, 0];
        // Anyone can connect to an abstract address.
        let mut callers = std::iter::from_fn(|| kernel::accept(&listener).ok());
        let is_agent = |socket: &OwnedFd| {
            let peer = socket::getsockopt(socket, sockopt::PeerCredentials);
            peer.is_ok_and(|peer| peer.pid() == self.id().as_raw())
        };
        Ok(match thread.errand(errand).await? {
            Ok(_) => callers.find(is_agent).ok_or(IS_FULL),
            // It has another network namespace.
            Err(Errno(libc::ECONNREFUSED)) => Err(IS_FULL),
            Err(cause) => Err(cause),
        })
    }
}
