//! Finds out whether a program could be followed, without running one.

use nix::sys::signal::{SigSet, Signal, kill};

use super::filter::{self, Needs};
use super::launch::Launch;
use super::ptrace::{self, Pace, Tracee};
use crate::kernel::Kernel;
use crate::program::StartError;
use crate::program::privilege::Privilege;

/// What a program that is paged by this user can do.
#[derive(Clone, Copy, Debug)]
pub struct Abilities {
    /// Whether a setuid program keeps its privilege.
    pub keeps_setuid: bool,
    /// Whether a process is still paged after it has changed its user and exec'd.
    pub follows_other_users: bool,
}

/// Traces a child and puts it under the filter. This process must have no other children.
pub fn rehearse() -> Result<Abilities, StartError> {
    let privilege = Privilege::find(&Kernel::probe()?)?;
    let filter = filter::following(Needs {
        allows_small: false,
        sees_shared_memory: false,
        sees_pins: false,
        guards_capability: false,
    })?;
    let child = Launch::start(&["/".into()], &filter, false, SigSet::all())?;
    let _ = kill(child.pid, Signal::SIGKILL);
    while let Ok(Some((thread, _))) = ptrace::next_change(true) {
        let _ = Tracee(thread).resume(Pace::Free, 0);
    }
    Ok(Abilities {
        keeps_setuid: !child.forswears_privilege,
        follows_other_users: privilege.outlasts_change_of_user(),
    })
}
