//! What `/proc` says of other processes. Any of them may be gone at any moment.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;

use nix::unistd::Pid;

/// A field of a process's `status` file, such as `VmHWM`.
pub fn status_field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    line?.split_whitespace().next()
}

/// The `status` file of a thread of a process.
pub fn status(process: Pid, thread: Pid) -> Option<String> {
    let bytes = fs::read(format!("/proc/{process}/task/{thread}/status")).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// A field of a thread's `stat` file, numbered as in proc(5) and after the name.
fn stat_field(process: Pid, thread: Pid, field: usize) -> Option<String> {
    let bytes = fs::read(format!("/proc/{process}/task/{thread}/stat")).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    Some(
        text.rsplit_once(") ")?
            .1
            .split(' ')
            .nth(field - 3)?
            .to_owned(),
    )
}

/// One letter: `T` if stopped, `Z` if dead and not yet waited for.
pub fn state(process: Pid) -> Option<String> {
    stat_field(process, process, 3)
}

/// Whether a thread may be asleep in the kernel, as against runnable or stopped.
pub fn may_be_waiting(process: Pid, thread: Pid) -> bool {
    stat_field(process, thread, 3).is_none_or(|state| state == "S" || state == "D")
}

/// The exit status of a process's first thread, if that has exited.
pub fn first_thread_status(process: Pid) -> Option<u8> {
    state(process).filter(|state| state == "Z")?;
    Some(
        (stat_field(process, process, 52)?
            .trim()
            .parse::<u32>()
            .ok()?
            >> 8) as u8,
    )
}

/// The core that a thread last ran on.
pub fn core(process: Pid, thread: Pid) -> Option<usize> {
    stat_field(process, thread, 39)?.parse().ok()
}

/// A process, its parent, and so on.
pub fn lineage(process: Pid) -> impl Iterator<Item = Pid> {
    let parent = |&process: &Pid| {
        stat_field(process, process, 4)?
            .parse()
            .ok()
            .filter(|&id| id > 0)
    };
    std::iter::successors(Some(process), move |process| {
        parent(process).map(Pid::from_raw)
    })
}

pub fn command(process: Pid) -> Vec<OsString> {
    let bytes = fs::read(format!("/proc/{process}/cmdline")).unwrap_or_default();
    let end = bytes
        .iter()
        .rposition(|&byte| byte != 0)
        .map_or(0, |last| last + 1);
    bytes[..end]
        .split(|&byte| byte == 0)
        .map(|word| OsString::from_vec(word.to_vec()))
        .collect()
}

pub fn threads(process: Pid) -> Vec<Pid> {
    let entries = fs::read_dir(format!("/proc/{process}/task"))
        .into_iter()
        .flatten()
        .flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .map(Pid::from_raw)
        .collect()
}

/// The processes that one thread started.
pub fn children(process: Pid, thread: Pid) -> Vec<Pid> {
    let list =
        fs::read_to_string(format!("/proc/{process}/task/{thread}/children")).unwrap_or_default();
    list.split_whitespace()
        .filter_map(|id| id.parse().ok())
        .map(Pid::from_raw)
        .collect()
}

/// Every process below this one.
pub fn descendants() -> Vec<Pid> {
    let (mut found, mut next) = (vec![Pid::this()], 0);
    while let Some(&process) = found.get(next) {
        found.extend(
            threads(process)
                .into_iter()
                .flat_map(|thread| children(process, thread)),
        );
        next += 1;
    }
    found.split_off(1)
}
