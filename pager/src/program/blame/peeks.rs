//! Gets a waiting thread's registers, which only the tracer can read.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use nix::unistd::Pid;
use pagewarden_sys::arch::Registers;

use crate::lock;

const PATIENCE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Peeks {
    /// The threads that the tracer is to interrupt.
    asked: Mutex<Vec<(Pid, Sender<Registers>)>>,
    /// Wakes the tracer.
    pub bell: OnceLock<Arc<UnixStream>>,
}

impl Peeks {
    /// The thread must wait in a fault of its own code, which it takes again afterwards.
    pub(super) fn ask(&self, thread: Pid) -> Option<Registers> {
        let (reply, answer) = bounded(1);
        lock(&self.asked).push((thread, reply));
        let _ = (&**self.bell.get()?).write(&[0]);
        let registers = answer.recv_timeout(PATIENCE).ok();
        // Once its page is put, the thread could be in a system call.
        lock(&self.asked).retain(|it| it.0 != thread);
        registers
    }

    /// For the tracer. No question is withdrawn while `interrupt` runs.
    pub fn answer(&self, mut interrupt: impl FnMut(Pid, Sender<Registers>)) {
        (lock(&self.asked).drain(..)).for_each(|(thread, reply)| interrupt(thread, reply));
    }
}
