//! Keeps writes by devices and other processes safe where pages are copied out.
//!
//! Such a write goes to a page that the kernel has pinned, and a copy cannot tell that it is. So
//! files are buffered, and no page is taken while another process of the run writes.

use std::fs::File;
use std::rc::Rc;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::Pid;
use pagewarden_sys::arch::Registers;

use super::filter::IORING_SETUP_NO_MMAP;
use super::launch;
use super::task::{Flow, Task};
use crate::program::desk::{Call, Mail};
use crate::program::procfs::{self, Status};
use crate::program::run::Run;
use crate::program::small::Whom;

/// Sets or clears `O_DIRECT`, and says whether that was a change.
fn set_direct(file: &File, is_direct: bool) -> nix::Result<bool> {
    let before = OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?);
    let mut flags = before;
    flags.set(OFlag::O_DIRECT, is_direct);
    if flags == before || !file.metadata().is_ok_and(procfs::is_on_a_device) {
        return Ok(false);
    }
    fcntl(file, FcntlArg::F_SETFL(flags)).map(|_| true)
}

/// The files that the program inherits with `O_DIRECT`. They get it back afterwards.
pub struct Inherited(Vec<File>);

impl Inherited {
    pub fn buffer() -> Self {
        let mut files = launch::inherited_files();
        files.retain(|file| set_direct(file, false) == Ok(true));
        Self(files)
    }
}

impl Drop for Inherited {
    fn drop(&mut self) {
        self.0.iter().for_each(|file| _ = set_direct(file, true));
    }
}

/// A thread that we no longer trace is about to write to the process that it knows as `id`. We
/// will not see that call end, so the process keeps its pages from now on.
pub fn spare_target(run: &Run, caller: Pid, id: i32) {
    let numbers = |thread, name| Status::of(thread).map_or(vec![], |it| it.numbers(name));
    let (shares_our_ids, target) = (
        numbers(caller, "NSpid").len() == 1,
        numbers(Pid::from_raw(id), "Tgid"),
    );
    run.small.summon(match target[..] {
        [process] if shares_our_ids => Whom::One(Pid::from_raw(process as i32)),
        _ => Whom::All,
    });
    for record in run.records.live() {
        if let Some(desk) = &record.desk
            && (!shares_our_ids || target == [record.owner.pid.as_raw() as u64])
        {
            let cause = "a process that another one traces wrote to it";
            pollster::block_on(desk.ask(|done| Mail::Refrain(cause, done)));
        }
    }
}

impl Task {
    pub async fn guard_copies(&self, call: Registers) -> Flow {
        let (space, args) = (self.space(), call.args());
        match call.call() {
            libc::SYS_process_vm_writev => self.write_to_another(args[0]).await?,
            libc::SYS_io_uring_setup => {
                if let Some(desk) = space.paged() {
                    desk.state().layout.has_ring = true;
                }
                // The flags are the third of the structure's 32-bit fields.
                let params = space.read_words(args[1]).await;
                if params.is_some_and(|[_, flags]| flags as u32 & IORING_SETUP_NO_MMAP != 0) {
                    (space.ask(|done| Mail::Refrain("it gave io_uring its memory", done))).await;
                }
            }
            libc::SYS_openat2 => {
                let how = space.read_words(args[2]).await;
                if how.is_none_or(|[flags]| flags as i32 & libc::O_DIRECT != 0) {
                    self.buffer_file(None).await?;
                }
            }
            libc::SYS_fcntl => self.buffer_file(Some(args[0])).await?,
            libc::SYS_open | libc::SYS_openat | libc::SYS_open_by_handle_at => {
                self.buffer_file(None).await?
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes `O_DIRECT` off the file that a call names, or else opens. The call keeps its errors.
    async fn buffer_file(&self, named: Option<usize>) -> Flow {
        let Ok(opened) = self.finish_call().await?.result() else {
            return Ok(());
        };
        let file = self
            .tracee
            .copy_file(self.process.get(), named.unwrap_or(opened));
        if !file.is_ok_and(|file| set_direct(&file.into(), false).is_ok()) {
            let cause = "it opened a file with O_DIRECT that the pager could not reach";
            self.space().ask(|done| Mail::Refrain(cause, done)).await;
        }
        Ok(())
    }

    async fn write_to_another(&self, process: usize) -> Flow {
        let targets = self.tracer.named_by(self, process).into_iter();
        let mut spaces: Vec<_> = targets.map(|task| task.space()).collect();
        spaces.sort_by_key(Rc::as_ptr);
        spaces.dedup_by_key(|space| Rc::as_ptr(space));
        let mut holds = Vec::new();
        for space in &spaces {
            // A small process waits for its turn before it is paged.
            let turn = space.turn.lock().await;
            let pause = match space.paged() {
                Some(desk) => desk.pause(Call::Writing).await,
                None => None,
            };
            holds.push((pause, turn));
        }
        self.finish_call().await.map(drop)
    }
}
