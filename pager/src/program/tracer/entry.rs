//! Has a new address space paged: before its first instruction, or once it is no longer small.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use nix::sys::statvfs::{FsFlags, statvfs};
use pagewarden_sys::Errno;
use pagewarden_sys::capability::Holding;
use pagewarden_sys::wire::{Annex, errand};

use super::errand::Borrowed;
use super::ptrace;
use super::space::{Seat, Space};
use super::task::{Flow, Gone, Past, Task};
use crate::program::desk::Desk;
use crate::program::findings::Finding;
use crate::program::layout::Layout;
use crate::program::process::birth::{Newcomer, Youth, admit};
use crate::program::procfs::{self, Status};
use crate::program::records::Owner;
use crate::{Error, lock};

const SANDBOXED: &str = "a seccomp filter of the program's forbids the pager's system calls";
const SETUID_REMEDY: &str = "to keep that, run pagewarden as root and the program as yourself: \
    sudo pagewarden run ... -- runuser -u $USER -- PROGRAM";

/// Why a process has no agent.
fn explain(Errno(cause): Errno) -> String {
    let hint = match cause {
        libc::EPERM => {
            "; after a change of user or user namespace it needs /dev/userfaultfd, and \
            a sandbox must allow that and ptrace"
        }
        libc::EACCES => "; its file may not be readable",
        libc::EAGAIN => "; it may be at its limit on processes, or under SCHED_DEADLINE",
        libc::EINVAL => "; it may have left its PID namespace",
        libc::EMFILE => "; it needs 12 descriptors",
        libc::ENOMEM => "; it needs 33 MiB of address space",
        _ => "",
    };
    let cause = io::Error::from_raw_os_error(cause);
    format!("the pager's thread could not start in it: {cause}{hint}")
}

impl Task {
    /// Kills the process.
    pub fn condemn<T>(&self) -> Flow<T> {
        let _ = kill(self.id(), Signal::SIGKILL);
        Err(Gone::Exiting)
    }

    fn refuse(&self, cause: &str) -> Flow {
        let text = format!("cannot page {}: {cause}", self.space().command);
        let _ = self.tracer.refusals.send(Error::Unsupported(text).into());
        self.condemn()
    }

    pub fn note_unpaged(&self, cause: Errno) {
        let cause = if self.is_sandboxed.get() {
            SANDBOXED.into()
        } else {
            explain(cause)
        };
        self.report(Finding::Unpaged, format!("not paged: {cause}"));
    }

    pub fn report(&self, finding: Finding, text: String) {
        (self.tracer.run.findings).note(finding, &self.space().command, text);
    }

    pub async fn enter_after_exec(&self, past: Past) -> Flow {
        let space = Space::new(
            self.id(),
            (self.tracer.run.describe)(&procfs::command(self.id())),
        );
        self.sit(Seat::new(&space, false));
        self.is_sandboxed.set(past.is_sandboxed);
        if self.tracer.forswears_privilege && self.has_lost_privilege() {
            let cause = "it is setuid, setgid or has capabilities, and an ordinary user can trace \
                it only without that privilege";
            if past.is_launch {
                return self.refuse(&format!("{cause}; {SETUID_REMEDY}"));
            }
            self.report(Finding::Unprivileged, format!("{cause}; {SETUID_REMEDY}"));
        }
        let registers = self.tracee.registers()?.answered(Ok(0));
        let cause = match registers.is_native() {
            _ if past.is_sandboxed => SANDBOXED.into(),
            false => "it is a 32-bit program; use a build for x86-64".into(),
            true => {
                let mut layout = Layout::default();
                layout.statics.extend(procfs::static_data(self.id()));
                layout.paged = layout.statics.clone();
                space.entry.set(registers.instruction());
                // With the settings locked, a swap either comes first or finds it counted.
                let small = self.begin_small(&layout, &lock(&self.tracer.run.settings));
                if let Some(small) = small {
                    space.small.replace(Some(small));
                    return Ok(());
                }
                let mut thread = self.borrow(registers)?;
                let entered = self.enter(&mut thread, layout, Youth::None).await?;
                thread.give_back().await?;
                match entered {
                    Ok(()) => return Ok(()),
                    Err(cause) => explain(cause),
                }
            }
        };
        if past.is_launch {
            return self.refuse(&cause);
        }
        if self.tracer.needs.guards_capability
            && space.annex.get().is_none()
            && self.has_capability()
        {
            self.tracer.run.fail(Error::Unsupported(format!(
                "{} would inherit CAP_SYS_PTRACE, because {cause}; give pagewarden the sysctl or \
                 /dev/userfaultfd instead, as `pagewarden doctor` says",
                space.command
            )));
            return self.condemn();
        }
        self.report(Finding::Unpaged, format!("not paged: {cause}"));
        Ok(())
    }

    fn has_capability(&self) -> bool {
        let has = |set: &str| u64::from_str_radix(set, 16).is_ok_and(|set| set >> 19 & 1 == 1);
        Status::of(self.id()).is_none_or(|status| status.words("CapAmb").any(has))
    }

    /// Whether the file that it runs would have given it more than it has.
    fn has_lost_privilege(&self) -> bool {
        const SETGID: u32 = libc::S_ISGID | libc::S_IXGRP;
        let path = format!("/proc/{}/exe", self.id());
        let Ok(file) = fs::metadata(&path) else {
            return false;
        };
        let lacks = |ids, id: u32| {
            Status::of(self.id()).is_some_and(|it| it.numbers(ids).get(1) != Some(&id.into()))
        };
        let would_gain = file.mode() & libc::S_ISUID != 0 && lacks("Uid", file.uid())
            || file.mode() & SETGID == SETGID && lacks("Gid", file.gid())
            || CString::new(&*path).is_ok_and(|path| ptrace::grants_capabilities(&path));
        would_gain && !statvfs(&*path).is_ok_and(|it| it.flags().contains(FsFlags::ST_NOSUID))
    }

    /// For a space that begins now.
    pub fn owner(&self) -> Owner {
        self.tracer.spaces.update(|count| count + 1);
        Owner {
            pid: self.id(),
            command: self.space().command.clone(),
            is_first: self.is_of_first_process(),
            number: self.tracer.spaces.get(),
            started: Instant::now(),
        }
    }

    /// Has a process paged that has all its pages.
    pub async fn enter(
        &self,
        thread: &mut Borrowed<'_>,
        layout: Layout,
        youth: Youth,
    ) -> Flow<Result<(), Errno>> {
        let space = self.space();
        let bytes = match thread.reach().await? {
            Ok(bytes) => space.bytes.get_or_init(|| Arc::new(bytes)),
            Err(cause) => return Ok(Err(cause)),
        };
        let annex = match space.annex.get() {
            Some(inherited) => inherited,
            None => match thread.build_annex(bytes).await? {
                Ok((annex, heap_end)) => {
                    space.annex.set(Some(annex));
                    space.heap_end.set(Some(heap_end));
                    annex
                }
                Err(cause) => return Ok(Err(cause)),
            },
        };
        let started = self
            .start_paging(thread, (annex, bytes), layout, youth)
            .await?;
        thread.hold_capability(Holding::DORMANT).await?;
        Ok(started)
    }

    /// Starts the agent and the server. If that cannot be done, the process has all its pages.
    pub async fn start_paging(
        &self,
        thread: &Borrowed<'_>,
        (annex, bytes): (Annex, &Arc<File>),
        layout: Layout,
        youth: Youth,
    ) -> Flow<Result<(), Errno>> {
        let (space, run) = (self.space(), &self.tracer.run);
        let (desk, inbox) = match Desk::new(layout, Arc::clone(bytes)) {
            Ok(made) => made,
            Err(error) => return self.fail(error),
        };
        run.huddle.invite(self.id(), &desk.pinning);
        let pin = run.huddle.legacy(self.id());
        let ends = thread.errand([errand::OPEN_SOCKET, 0, 0, 0, 0]).await?;
        let ends = ends.map(|both| [both & u32::MAX as usize, both >> 32]);
        let socket = match ends {
            Err(Errno(libc::EMFILE)) => self.have_agent_call(thread, annex).await?,
            _ => ends.and_then(|[_, ours]| self.tracee.copy_file(self.id(), ours)),
        };
        let newcomer = Newcomer {
            owner: match &youth {
                Youth::Small(small) => small.owner.clone(),
                _ => self.owner(),
            },
            annex,
            desk: Arc::clone(space.desk.get_or_init(|| desk)),
            inbox,
            socket,
            youth,
        };
        let (admission, mut started) = (admit(run, newcomer), Ok(0));
        if let Ok([agents, ours]) = ends {
            let has_capability = self.tracer.needs.guards_capability.into();
            started = (thread.errand([errand::START_AGENT, annex.0, agents, ours, has_capability]))
                .await?;
        }
        match admission.await {
            Ok(Ok(agent)) => {
                space.agent.set(Some(agent));
                pin.into_iter()
                    .for_each(|pin| run.huddle.adopt(agent, self.id(), pin));
            }
            Ok(Err(cause)) => {
                self.steer()?.check_alive()?;
                return Ok(Err(started.err().unwrap_or(cause)));
            }
            Err(_) => return self.condemn(),
        }
        Ok(Ok(()))
    }

    /// Stops the run.
    pub fn fail<T>(&self, error: Error) -> Flow<T> {
        self.tracer.run.fail(error);
        self.condemn()
    }
}
