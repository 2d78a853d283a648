//! What this kernel lets this user do with userfaultfd.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{SockFlag, accept4};
use pagewarden_sys::Errno;
use pagewarden_sys::uffd::{USER_MODE_ONLY, Uffd, feature};

use crate::Error;
use crate::error::Doing;

/// How to get the right to serve faults that happen inside system calls.
pub const PRIVILEGE_REMEDY: &str = "any one of these grants it:
  sudo sysctl vm.unprivileged_userfaultfd=1
  sudo setfacl -m u:$USER:rw /dev/userfaultfd
  run as root, or with CAP_SYS_PTRACE";

/// How to get userfaultfd where a sandbox forbids it.
pub const SANDBOX_REMEDY: &str = "in Docker, whose default profile refuses the call, use
  docker run --security-opt seccomp=unconfined --cap-add SYS_PTRACE ...";

/// Why pages are copied on some kernels that could move them.
pub const SWAP_HAZARD: &str = "this kernel can crash when UFFDIO_MOVE meets a page in swap, \
    which Linux 6.12.37 and 6.15.5 mend";

/// An open userfaultfd.
pub(crate) struct OwnedUffd(OwnedFd);

impl OwnedUffd {
    pub fn calls(&self) -> Uffd {
        // SAFETY: it is a userfaultfd, and no caller keeps the result for longer than `self`.
        unsafe { Uffd::from_raw(self.0.as_raw_fd()) }
    }
}

impl From<OwnedFd> for OwnedUffd {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

impl AsFd for OwnedUffd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Takes over a descriptor.
///
/// # Safety
/// The kernel must have just made it for this process, and nothing else may have seen it.
pub(crate) unsafe fn own(fd: i32) -> OwnedFd {
    // SAFETY: the same contract.
    unsafe { OwnedFd::from_raw_fd(fd) }
}

/// Accepts the next connection to a socket.
pub(crate) fn accept(listener: &OwnedFd) -> nix::Result<OwnedFd> {
    let fd = accept4(listener.as_raw_fd(), SockFlag::SOCK_CLOEXEC)?;
    // SAFETY: the call has just made it.
    Ok(unsafe { own(fd) })
}

/// The way in to userfaultfd that this user has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The system call, with the right to serve faults inside system calls.
    Syscall,
    /// `/dev/userfaultfd`, with the same right.
    Device,
    /// The system call, for faults in user mode only.
    UserModeOnly,
}

/// `/dev/userfaultfd`, if it gives this process a userfaultfd.
pub(crate) fn usable_device() -> Option<File> {
    Route::Device.open().ok().and_then(|_| open_device().ok())
}

fn open_device() -> std::io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .open("/dev/userfaultfd")
}

impl Route {
    pub(crate) fn open(self) -> Result<OwnedUffd, Errno> {
        let device = (self == Self::Device).then(open_device).transpose();
        let device = device.map_err(|error| Errno(error.raw_os_error().unwrap_or(0)))?;
        let flags = if self == Self::UserModeOnly {
            USER_MODE_ONLY
        } else {
            0
        };
        // SAFETY: the file is that device, and the call makes the descriptor for us alone.
        unsafe {
            let made = Uffd::create(device.as_ref().map(File::as_raw_fd), flags)?;
            Ok(own(made.as_raw()).into())
        }
    }
}

/// What the pager may use here.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    /// The best way in.
    pub route: Route,
    features: u64,
    moving: Moving,
}

/// Whether pages are taken with `UFFDIO_MOVE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Moving {
    No,
    Yes,
    /// The kernel has the fault of [`SWAP_HAZARD`], but there is no swap.
    UntilSwap,
    Shunned,
}

impl Moving {
    /// Must be called before each batch of moves.
    #[inline]
    pub fn check(self) -> Result<(), Error> {
        if self == Self::UntilSwap && has_swap() {
            return Err(Error::Unsupported(format!(
                "swap was turned on during the run, and {SWAP_HAZARD}; a new run will copy pages"
            )));
        }
        Ok(())
    }
}

fn has_swap() -> bool {
    !nix::sys::sysinfo::sysinfo().is_ok_and(|system| system.swap_total() == 0)
}

/// Whether a release has commits c50f8e6053b0 and 0ea148a79919. A distribution may have added
/// them to an older one, but nothing shows that.
fn moves_swapped_pages_safely(release: &str) -> bool {
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit());
    let version = [(); 3].map(|()| {
        numbers
            .next()
            .and_then(|it| it.parse().ok())
            .unwrap_or(0u32)
    });
    version >= [6, 15, 5] || ([6, 12, 37]..[6, 13, 0]).contains(&version)
}

impl Kernel {
    /// Asks the kernel. The error says what is missing and how to get it.
    pub fn probe() -> Result<Self, Error> {
        let try_route = |route: Route| route.open().map(|uffd| (route, uffd));
        let found = try_route(Route::Syscall)
            .or_else(|_| try_route(Route::Device))
            .or_else(|_| try_route(Route::UserModeOnly));
        let unsupported = |text: &str| Err(Error::Unsupported(text.to_owned()));
        let (route, uffd) = match found {
            Err(Errno(libc::ENOSYS)) => {
                return unsupported(&format!(
                    "there is no userfaultfd: the kernel lacks CONFIG_USERFAULTFD, or a sandbox \
                     hides it; {SANDBOX_REMEDY}"
                ));
            }
            Err(Errno(libc::EPERM | libc::EACCES)) => {
                return unsupported(&format!("a sandbox forbids userfaultfd; {SANDBOX_REMEDY}"));
            }
            Err(Errno(libc::EINVAL)) => {
                return unsupported("userfaultfd needs Linux 6.1 or later");
            }
            other => other.doing("open a userfaultfd")?,
        };
        let features = uffd
            .calls()
            .enable(0)
            .doing("ask userfaultfd for its features")?;
        if features & feature::WRITE_PROTECT == 0 {
            return unsupported(
                "this kernel's userfaultfd cannot write-protect; use Linux 6.1 or later",
            );
        }
        let system = nix::sys::utsname::uname().doing("ask for the kernel's release")?;
        let moving = match features & feature::MOVE {
            0 => Moving::No,
            _ if moves_swapped_pages_safely(&system.release().to_string_lossy()) => Moving::Yes,
            _ if has_swap() => Moving::Shunned,
            _ => Moving::UntilSwap,
        };
        Ok(Self {
            route,
            features,
            moving,
        })
    }

    /// Whether a system call can wait for a page. Otherwise it fails or falls short.
    pub fn serves_system_calls(&self) -> bool {
        self.route != Route::UserModeOnly
    }

    /// Whether the kernel has `UFFDIO_MOVE`, and it is safe to use here.
    pub fn can_move(&self) -> bool {
        matches!(self.moving, Moving::Yes | Moving::UntilSwap)
    }

    /// Whether `UFFDIO_MOVE` is left unused for the reason in [`SWAP_HAZARD`].
    pub fn shuns_move(&self) -> bool {
        self.moving == Moving::Shunned
    }

    /// How far pages are moved, if that is wanted at all.
    pub(crate) fn moving(&self, use_move: bool) -> Moving {
        if use_move { self.moving } else { Moving::No }
    }

    /// The features that every descriptor gets.
    pub(crate) fn basic_features(&self, use_move: bool) -> u64 {
        let wanted = feature::THREAD_ID | feature::EXACT_ADDRESS;
        self.features
            & if use_move && self.can_move() {
                wanted | feature::MOVE
            } else {
                wanted
            }
    }
}

/// Lifts the soft limit on open files to the hard one, if half of it is below `in_use`.
pub(crate) fn allow_more_files(in_use: u64) {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        && soft / 2 < in_use
    {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// Has the calling thread run mostly when a core is idle.
#[cfg(feature = "programs")]
pub(crate) fn step_back() {
    // SAFETY: the call takes no pointer. On Linux it affects only this thread.
    unsafe { libc::nice(10) };
}
