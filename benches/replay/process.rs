//! The time and peak memory of a whole process on one core.

use std::process::{Command, Stdio};
use std::time::Instant;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{UsageWho, getrusage};
use nix::unistd::Pid;

/// The first argument that makes this benchmark measure the rest as a command.
pub const MEASURE: &str = "--measure-command";

pub struct Measured {
    pub seconds: f64,
    pub peak_bytes: f64,
    pub stdout: String,
}

/// The run of median time.
pub fn measure(command: &[&str], runs: usize) -> Measured {
    let mut all: Vec<Measured> = (0..runs).map(|_| once(command)).collect();
    all.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    all.swap_remove(runs / 2)
}

/// A child inherits its parent's peak memory, so a fresh, small process starts it.
fn once(command: &[&str]) -> Measured {
    let mut starter = Command::new(std::env::current_exe().unwrap());
    let output = starter.arg(MEASURE).args(command).output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {complaint}");
    let stdout = String::from_utf8(output.stdout).unwrap();
    let (stdout, figures) = stdout.rsplit_once('\0').unwrap();
    let (seconds, peak_kib) = figures.split_once(' ').unwrap();
    Measured {
        seconds: seconds.parse().unwrap(),
        peak_bytes: peak_kib.parse::<f64>().unwrap() * 1024.0,
        stdout: stdout.to_owned(),
    }
}

pub fn measure_and_print(command: &[String]) {
    let this = Pid::from_raw(0);
    let allowed = sched_getaffinity(this).unwrap();
    let core = (0..CpuSet::count()).rfind(|&core| allowed.is_set(core).unwrap());
    let mut one_core = CpuSet::new();
    one_core.set(core.unwrap()).unwrap();
    sched_setaffinity(this, &one_core).unwrap();

    let started = Instant::now();
    let status = Command::new(&command[0])
        .args(&command[1..])
        .stdin(Stdio::null())
        .status();
    let seconds = started.elapsed().as_secs_f64();
    assert!(status.unwrap().success());
    let peak_kib = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap().max_rss();
    print!("\0{seconds} {peak_kib}");
}
