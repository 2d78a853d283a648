//! Finds the shortest trace on which a plugin crashes.
//!
//! Nothing more of the plugin can run in a process where it has crashed. So each shorter trace is
//! tried by a `compare` of its own.

use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::sys::signal::SigSet;
use pagewarden_policy::shrink_failure;

use crate::Failure;
use crate::cli::input::tell;
use crate::cli::words::with_flags;

/// The plugin's thread gives up on this one after twice as long.
const PATIENCE: Duration = Duration::from_secs(10);

static TRYING: Mutex<Option<Failure>> = Mutex::new(None);

/// Notes the case that is about to be tried.
pub fn trying(case: Failure) {
    *TRYING.lock().unwrap_or_else(PoisonError::into_inner) = Some(case);
}

/// Ends the process, for a plugin that has crashed or hangs.
pub fn end(cause: &str) -> ! {
    // The watchdog's thread blocks every signal, and a child would inherit that.
    let _ = SigSet::empty().thread_set_mask();
    let case = TRYING.lock().unwrap_or_else(PoisonError::into_inner).take();
    let mut message = format!("error: {cause}");
    if let Some(case) = case {
        let deadline = Instant::now() + PATIENCE;
        let case = match is_crash(cause) && crashes(&case) {
            true => shrink_failure(case, &|case| Instant::now() < deadline && crashes(case)),
            false => case,
        };
        // The cause names the k of the first trace that crashed, and the shortest may need less.
        let cause = cause
            .rsplit_once(", with k = ")
            .map_or(cause, |parts| parts.0);
        let advice = message
            .lines()
            .filter(|line| line.contains(":timeout="))
            .collect::<String>();
        let repeat = with_flags(&case.message());
        let repeat: Vec<_> = repeat
            .lines()
            .skip(2)
            .chain(Some(&*advice).filter(|it| !it.is_empty()))
            .collect();
        message = format!("error: {cause}, with k = {}\n{}", case.k, repeat.join("\n"));
    }
    tell(&message);
    signal_hook::low_level::exit(1)
}

fn is_crash(message: &str) -> bool {
    message.contains(": it crashed") || message.contains(": it called exit()")
}

fn crashes(case: &Failure) -> bool {
    let list = |pages: &[u64]| {
        pages
            .iter()
            .map(u64::to_string)
            .collect::<Vec<_>>()
            .join(",")
    };
    let run = || {
        let (program, words) = crate::cli::invocation().launcher.split_first()?;
        let mut command = Command::new(program);
        command.args(words);
        command.args(
            "compare - --format text --trials 1 --threads 1 --no-optimum --outcomes -".split(' '),
        );
        command.args([
            "--policy",
            &case.policy,
            "-k",
            &case.k.to_string(),
            "--seed",
            &case.seed.to_string(),
        ]);
        if !case.heavy.is_empty() {
            command.args([
                "--heavy",
                &list(&case.heavy),
                "--heavy-cost",
                &case.heavy_cost.to_string(),
            ]);
        }
        let command = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().ok()?;
        let written = child.stdin.take()?.write_all(list(&case.trace).as_bytes());
        let output = child.wait_with_output().ok().filter(|_| written.is_ok())?;
        // The outcomes show that the replay ended, and that any crash came in a later probe.
        Some(output.stdout.is_empty() && is_crash(&String::from_utf8_lossy(&output.stderr)))
    };
    run().unwrap_or(false)
}
