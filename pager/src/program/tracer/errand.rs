//! Borrows a stopped thread to run code of ours.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::Errno;
use pagewarden_sys::arch::{self, END_OF_ERRAND, Registers};
use pagewarden_sys::capability::Holding;
use pagewarden_sys::wire::{Annex, errand};

use super::ptrace::{Pace, Stop};
use super::task::{Flow, Task};
use crate::program::image;

pub type Answer = Result<usize, Errno>;

pub fn errno(cause: io::Error) -> Errno {
    Errno(cause.raw_os_error().unwrap_or(libc::EIO))
}

/// A thread with every signal blocked, which must be given back.
#[must_use]
pub struct Borrowed<'a> {
    task: &'a Task,
    registers: Registers,
    blocked: u64,
    /// Whether we have made its process dumpable, in order to reach into it.
    is_exposed: bool,
}

impl Task {
    /// It will go on with these registers. Those of a call that the filter has stopped make that
    /// call go ahead.
    pub fn borrow(&self, registers: Registers) -> Flow<Borrowed<'_>> {
        Ok(Borrowed {
            task: self,
            registers,
            blocked: self.steer()?.block(u64::MAX)?,
            is_exposed: false,
        })
    }

    /// Changes its hold on our capability, in a run that lends it.
    pub async fn hold_capability(&self, registers: Registers, holding: Holding) -> Flow {
        let space = self.space();
        if self.tracer.needs.guards_capability && space.annex.get().is_some() {
            let (_stack, thread) = (space.errands.lock().await, self.borrow(registers)?);
            thread.hold_capability(holding).await?;
            thread.give_back().await?;
        }
        Ok(())
    }
}

impl Borrowed<'_> {
    async fn run(&self, registers: Registers) -> Flow<Result<Registers, Errno>> {
        let (task, mark) = (self.task, self.task.tracer.mark);
        task.set_registers(registers.with_mark(mark))?;
        loop {
            // A signal that gets through was raised by our code, and is not delivered.
            if task.run(Pace::Free, 0).await? != Stop::Call {
                return Ok(Err(Errno(libc::EPERM)));
            }
            let now = task.tracee.registers()?;
            if now.call() == END_OF_ERRAND && now.args()[0] == mark {
                return Ok(Ok(now));
            }
        }
    }

    /// Puts our code into a process that has just one thread. Gives the end of its heap too.
    pub async fn build_annex(&self, bytes: &File) -> Flow<Result<(Annex, usize), Errno>> {
        let (place, stub) = (
            self.task.space().entry.get() & !(PAGE_SIZE - 1),
            arch::stub(),
        );
        let mut original = stub;
        let placed = (bytes.read_exact_at(&mut original, place as u64))
            .and_then(|()| bytes.write_all_at(&stub, place as u64));
        if let Err(cause) = placed {
            return Ok(Err(errno(cause)));
        }
        let after = self.run(self.registers.for_stub(place)).await?;
        bytes.write_all_at(&original, place as u64).map_err(errno)?;
        Ok(after.and_then(|after| {
            let annex = Annex(after.answer()?);
            bytes
                .write_all_at(&image::at(annex.0), annex.0 as u64)
                .map_err(errno)?;
            Ok((annex, after.heap_end()))
        }))
    }

    pub async fn errand(&self, args: [usize; 5]) -> Flow<Answer> {
        let annex = self.task.space().annex.get();
        let Some(annex) = annex.filter(|_| !self.task.is_sandboxed.get()) else {
            return Ok(Err(Errno(libc::EPERM)));
        };
        let after = self
            .run(self.registers.for_errand(annex, image::ENTRY, args))
            .await?;
        Ok(after.and_then(|after| after.answer()))
    }

    pub async fn syscall(&self, number: i64, [a, b, c]: [usize; 3]) -> Flow<Answer> {
        self.errand([errand::SYSCALL, number as usize, a, b, c])
            .await
    }

    pub async fn hold_capability(&self, holding: Holding) -> Flow {
        if self.task.tracer.needs.guards_capability {
            self.errand([errand::HOLD_CAPABILITY, holding.0, 0, 0, 0])
                .await?
                .ok();
        }
        Ok(())
    }

    /// Opens the process's memory. One that is not dumpable is closed even to its tracer, so it is
    /// made dumpable until the thread is given back.
    pub async fn reach(&mut self) -> Flow<Result<File, Errno>> {
        let open = || crate::program::procfs::bytes(self.task.id()).map_err(errno);
        match open() {
            Err(Errno(libc::EACCES)) => {
                self.is_exposed = self.set_dumpable(1).await?.is_ok();
                Ok(open())
            }
            opened => Ok(opened),
        }
    }

    async fn set_dumpable(&self, value: usize) -> Flow<Answer> {
        (self.syscall(libc::SYS_prctl, [libc::PR_SET_DUMPABLE as usize, value, 0])).await
    }

    /// Undoes what [`reach`](Self::reach) did.
    pub async fn conceal(&mut self) -> Flow {
        if std::mem::take(&mut self.is_exposed) {
            self.set_dumpable(0).await?.ok();
        }
        Ok(())
    }

    pub async fn give_back(mut self) -> Flow {
        self.conceal().await?;
        self.task.set_registers(self.registers)?;
        self.task.tracee.block(self.blocked)?;
        Ok(())
    }
}
