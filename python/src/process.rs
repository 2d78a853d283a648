//! A Python process that is ours alone: the command, or the worker that does a live run.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pyo3::prelude::*;

use crate::job::Job;
use crate::policy;

/// How long a run gets to save its trace, once its policy has crashed or hangs.
const PATIENCE: Duration = Duration::from_secs(60);

static IS_OURS: AtomicBool = AtomicBool::new(false);
static REPLY: OnceLock<PathBuf> = OnceLock::new();
static FATAL: OnceLock<String> = OnceLock::new();

/// Whether we may take signals over, and end the process.
pub fn is_ours() -> bool {
    IS_OURS.load(Ordering::Relaxed)
}

fn claim() {
    IS_OURS.store(true, Ordering::Relaxed);
    pagewarden::offer_python(|spec| Python::attach(|py| policy::load(py, spec, &Job::new(true))));
}

/// Takes the present dispositions of signals as those that a program is to inherit.
#[pyfunction]
pub fn note_inheritance() {
    pagewarden_pager::program::note_inheritance();
}

/// Runs the command line, and gives its exit status.
#[pyfunction]
pub fn command(py: Python<'_>, launcher: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
    claim();
    py.detach(|| {
        let status = pagewarden::cli::main(launcher, arguments);
        let _ = std::io::stdout().flush();
        status
    })
}

/// Makes this process a worker. A policy that crashes or hangs may keep the interpreter for ever,
/// so then the cause is written to `reply` as plain text.
#[pyfunction]
pub fn work_for(reply: PathBuf) {
    claim();
    REPLY.get_or_init(|| reply);
    pagewarden_plugin::on_fatal(|cause| {
        FATAL.get_or_init(|| cause.to_owned());
        std::thread::sleep(PATIENCE);
        end(cause)
    });
}

pub fn fatal_cause() -> Option<String> {
    FATAL.get().cloned()
}

pub fn end_if_struck() {
    if let Some(cause) = FATAL.get() {
        end(cause);
    }
}

fn end(cause: &str) -> ! {
    let _ = REPLY.get().map(|path| std::fs::write(path, cause));
    signal_hook::low_level::exit(1)
}
