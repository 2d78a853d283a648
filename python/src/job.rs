//! One call's work. It runs on a thread of its own, so that the caller's can hear Ctrl-C.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::pthread::{Pthread, pthread_self};
use pagewarden::{Observer, RunError};
use pyo3::exceptions::PySystemExit;
use pyo3::prelude::*;

use crate::error::{Error, exception};
use crate::{process, threads};

const TICK: Duration = Duration::from_millis(20);
/// Work that has not ended so long after Ctrl-C, such as a read from a pipe, is left to itself.
const GRACE: Duration = Duration::from_secs(1);
/// A live run has a program to end and a trace to save.
const GRACE_WHEN_LIVE: Duration = Duration::from_secs(4);
/// As for Python's own threads.
const STACK_BYTES: usize = 8 << 20;

/// The jobs that may still be at work.
static JOBS: Mutex<Vec<Weak<Job>>> = Mutex::new(Vec::new());

#[derive(Default)]
pub struct Job {
    /// Whether a policy's traceback goes into the message, in place of being raised again.
    pub quotes_tracebacks: bool,
    stopped: AtomicBool,
    runs_python: AtomicBool,
    is_done: AtomicBool,
    /// The first exception of a policy.
    raised: Mutex<Option<PyErr>>,
    /// The thread that built each living instance of a policy.
    threads: Mutex<Vec<Pthread>>,
}

/// No Python code runs under these locks, so a thread that waits for one may stay attached.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Job {
    pub fn new(quotes_tracebacks: bool) -> Arc<Self> {
        Arc::new(Self {
            quotes_tracebacks,
            ..Self::default()
        })
    }

    #[inline]
    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }

    /// Has Ctrl-C interrupt this thread's Python code, until [`leave`](Self::leave).
    pub fn enter(&self) -> Pthread {
        self.runs_python.store(true, Ordering::Relaxed);
        lock(&self.threads).push(pthread_self());
        pthread_self()
    }

    pub fn leave(&self, thread: Pthread) {
        let mut threads = lock(&self.threads);
        if let Some(at) = threads.iter().position(|&it| it == thread) {
            threads.swap_remove(at);
        }
    }

    fn interrupt(&self, py: Python<'_>) {
        self.stopped.store(true, Ordering::Relaxed);
        let busy = lock(&self.threads).clone();
        busy.into_iter().for_each(|it| threads::interrupt(py, it));
    }

    pub fn keep(&self, raised: PyErr) {
        // Dropping an exception can run Python code, so a later one outlives the lock.
        let mut later = Some(raised);
        let mut first = lock(&self.raised);
        if first.is_none() {
            *first = later.take();
        }
    }

    /// The exception of a policy, if one raised any, with `cause` as a note.
    pub fn raised(&self, py: Python<'_>, cause: &str) -> Option<PyErr> {
        let raised = lock(&self.raised).take()?;
        let _ = raised.value(py).call_method1("add_note", (cause,));
        Some(raised)
    }

    pub fn exception(&self, py: Python<'_>, error: impl Into<RunError>) -> PyErr {
        let error = error.into();
        let raised = self.raised(py, &error.to_string());
        raised.unwrap_or_else(|| exception(error))
    }

    /// Does `work` with the interpreter released, and stops it if a signal's handler raises.
    pub fn carry_out<T: Send + 'static>(
        self: &Arc<Self>,
        py: Python<'_>,
        work: impl FnOnce(&Self) -> Result<T, RunError> + Send + 'static,
    ) -> PyResult<T> {
        let ((sender, mut receiver), job) = (mpsc::channel(), Arc::clone(self));
        let mut jobs = lock(&JOBS);
        jobs.retain(|it| it.strong_count() > 0);
        jobs.push(Arc::downgrade(self));
        drop(jobs);
        let builder = thread::Builder::new().stack_size(STACK_BYTES);
        builder.spawn(move || {
            let outcome = work(&job);
            process::end_if_struck();
            job.is_done.store(true, Ordering::Relaxed);
            let _ = sender.send(outcome);
        })?;
        let mut wait = || {
            let receiver = &mut receiver;
            py.detach(move || receiver.recv_timeout(TICK))
        };
        let signal = loop {
            match wait() {
                // Only the interpreter's exit stops a job behind its caller's back.
                _ if self.is_stopped() => return Err(PySystemExit::new_err(())),
                Ok(outcome) => return outcome.map_err(|error| self.exception(py, error)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::new_err(
                        "pagewarden panicked; standard error says where",
                    ));
                }
            }
            if let Err(signal) = py.check_signals() {
                break signal;
            }
        };
        self.interrupt(py);
        let grace = if process::is_ours() {
            GRACE_WHEN_LIVE
        } else {
            GRACE
        };
        let began = Instant::now();
        while began.elapsed() < grace && matches!(wait(), Err(RecvTimeoutError::Timeout)) {}
        Err(signal)
    }
}

/// Stops the policies that are still running, as the interpreter is about to exit. Before 3.14 it
/// ends a thread that it finds in Python by unwinding it, which Rust answers with an abort.
#[pyfunction]
pub fn stop_policies(py: Python<'_>) {
    let jobs = Vec::from_iter(lock(&JOBS).iter().filter_map(Weak::upgrade));
    let is_busy = |job: &&Arc<Job>| {
        job.runs_python.load(Ordering::Relaxed) && !job.is_done.load(Ordering::Relaxed)
    };
    let began = Instant::now();
    while began.elapsed() < GRACE && jobs.iter().any(|job| is_busy(&job)) {
        jobs.iter()
            .filter(is_busy)
            .for_each(|job| job.interrupt(py));
        py.detach(|| thread::sleep(Duration::from_millis(1)));
    }
}

impl Observer for Job {
    fn stop(&self) -> Option<String> {
        process::fatal_cause().or_else(|| self.is_stopped().then(|| "interrupted".into()))
    }
}
