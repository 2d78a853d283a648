//! The socket at which `swap` asks for changes.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, Backlog, MsgFlags, Shutdown, SockFlag, SockType, UnixAddr, sockopt,
};
use nix::sys::time::TimeVal;
use nix::unistd::Uid;

use super::run::Run;
use super::swap;
use crate::error::Doing;
use crate::{Error, kernel, random};

/// Starts the name of the listening thread, from which `swap` learns that of the socket.
pub const NAME_PREFIX: &str = "pw-swap-";
/// Seconds that a caller gets to make its request.
const PATIENCE: i64 = 1;

/// Lets callers in until it is dropped.
pub struct Listener(Arc<OwnedFd>);

pub fn new_socket() -> Result<OwnedFd, Error> {
    socket::socket(
        AddressFamily::Unix,
        SockType::SeqPacket,
        SockFlag::SOCK_CLOEXEC,
        None,
    )
    .doing("make a socket")
}

/// An abstract address has no file to leave behind.
pub fn address(name: &str) -> Result<UnixAddr, Error> {
    UnixAddr::new_abstract(format!("pagewarden/{name}").as_bytes()).doing("name a socket")
}

pub fn listen_at(address: &UnixAddr) -> Result<OwnedFd, Error> {
    let listener = new_socket()?;
    socket::bind(listener.as_raw_fd(), address).doing("bind a socket")?;
    socket::listen(&listener, Backlog::MAXCONN).doing("listen on a socket")?;
    Ok(listener)
}

impl Listener {
    pub fn open(run: &Arc<Run>) -> Result<Self, Error> {
        // A thread's name has 15 bytes.
        let name = format!("{NAME_PREFIX}{:07x}", u32::from_ne_bytes(random()?) >> 4);
        let listener = Arc::new(listen_at(&address(&name)?)?);
        let handle = Self(Arc::clone(&listener));
        run.spawn(&name, move |run| {
            loop {
                match kernel::accept(&listener) {
                    Err(Errno::EINTR | Errno::ECONNABORTED) => {}
                    Err(Errno::EINVAL) => return Ok(()),
                    accepted => greet(&accepted.doing("accept a request to swap")?, run),
                }
            }
        })?;
        Ok(handle)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = socket::shutdown(self.0.as_raw_fd(), Shutdown::Both);
    }
}

/// Anyone can connect to an abstract socket, but only our own user is heard.
fn greet(socket: &OwnedFd, run: &Run) {
    let peer = socket::getsockopt(socket, sockopt::PeerCredentials);
    let is_our_user = peer.is_ok_and(|peer| Uid::from_raw(peer.uid()) == Uid::effective());
    let _ = socket::setsockopt(socket, sockopt::ReceiveTimeout, &TimeVal::new(PATIENCE, 0));
    let mut message = vec![0; swap::LONGEST_MESSAGE];
    if let Ok(length) = socket::recv(socket.as_raw_fd(), &mut message, MsgFlags::empty()) {
        let answer = swap::answer(run, &message[..length], is_our_user);
        let _ = socket::send(
            socket.as_raw_fd(),
            answer.as_bytes(),
            MsgFlags::MSG_NOSIGNAL,
        );
    }
}
