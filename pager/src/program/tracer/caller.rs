//! Starts an agent in a process that has no descriptor to spare for a pair of sockets.

use std::os::fd::OwnedFd;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::socket::{self, UnixAddr, sockopt};
use nix::unistd::Pid;
use pagewarden_sys::Errno;
use pagewarden_sys::wire::{Annex, errand};

use super::errand::Borrowed;
use super::task::{Flow, Task};
use crate::program::listener::listen_at;
use crate::program::procfs;
use crate::{kernel, random};

const IS_FULL: Errno = Errno(libc::EMFILE);

/// With the bytes of its abstract address.
fn listen() -> Option<(OwnedFd, usize)> {
    let name = random().ok()?;
    let listener = listen_at(&UnixAddr::new_abstract(&name).ok()?).ok()?;
    fcntl(&listener, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).ok()?;
    Some((listener, usize::from_ne_bytes(name)))
}

impl Task {
    /// Gives the socket to the agent, which is running by then.
    pub async fn have_agent_call(
        &self,
        thread: &Borrowed<'_>,
        annex: Annex,
    ) -> Flow<Result<OwnedFd, Errno>> {
        // A filter of the program's has not been tried on these calls, and might kill for them.
        let filters = |thread| procfs::status_number(thread, "Seccomp_filters");
        let has_only_our_filter = filters(self.id()) == filters(Pid::this()).map(|it| it + 1);
        let Some((listener, name)) = has_only_our_filter.then(listen).flatten() else {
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
