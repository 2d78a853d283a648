use std::io;

use pagewarden_policy::PolicyError;
use pagewarden_store::StoreError;
use pagewarden_sys::Errno;

/// Why the pager could not start or could not go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings cannot work. The text holds the remedy.
    #[error("{0}")]
    Settings(String),
    /// This kernel or user cannot do what is needed. The text holds the remedy.
    #[error("{0}")]
    Unsupported(String),
    /// The policy failed.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// A store failed, or returned other bytes than it was given.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The trace could not be written.
    #[error("cannot write the trace: {0}")]
    Trace(String),
    /// The system refused something.
    #[error("{0}")]
    System(String),
}

impl From<pagewarden_engine::Error> for Error {
    fn from(error: pagewarden_engine::Error) -> Self {
        match error {
            pagewarden_engine::Error::Rules(text) => Self::Settings(text),
            pagewarden_engine::Error::Policy(cause) => Self::Policy(cause),
            other => Self::System(other.to_string()),
        }
    }
}

/// Names what was being done when a system call failed.
pub(crate) trait Doing<T> {
    fn doing(self, what: &str) -> Result<T, Error>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, what: &str) -> Result<T, Error> {
        self.map_err(|cause| {
            let remedy = match cause.raw_os_error() {
                Some(libc::EMFILE) => "; raise the limit with `ulimit -n`",
                Some(libc::EFBIG) => "; raise the limit with `ulimit -f`",
                _ => "",
            };
            Error::System(format!("cannot {what}: {cause}{remedy}"))
        })
    }
}

impl<T> Doing<T> for nix::Result<T> {
    fn doing(self, what: &str) -> Result<T, Error> {
        self.map_err(io::Error::from).doing(what)
    }
}

impl<T> Doing<T> for Result<T, Errno> {
    fn doing(self, what: &str) -> Result<T, Error> {
        self.map_err(|Errno(number)| io::Error::from_raw_os_error(number))
            .doing(what)
    }
}
