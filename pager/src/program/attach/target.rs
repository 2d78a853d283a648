//! What is asked of a running process before and while it is watched.

use std::ops::Range;

use nix::unistd::Pid;
use pagewarden_sys::attach::{BAYS, Offer};
use pagewarden_sys::capability;

use super::link::agent_of;
use crate::kernel::{Kernel, Moving, SWAP_HAZARD};
use crate::program::procfs::{self, Status};
use crate::program::ptrace;

/// A wider mapping is a reservation, such as a sanitizer's, that would take minutes to look through.
const WIDEST: usize = 1 << 40;
const MOST_OFFERS: usize = 4096;
/// A mapping just above a guard is a thread's stack, if neither is wider than this.
const WIDEST_GUARD: usize = 64 << 10;
const WIDEST_STACK: usize = 16 << 20;

/// Refuses what this kernel and this user cannot do.
pub fn check_means(kernel: &Kernel) -> Result<(), String> {
    let instead = "start the program under `pagewarden size` instead";

    match kernel.moving(true) {
        _ if !capability::is_in_use() => Err(format!(
            "that takes CAP_SYS_PTRACE; run as root, or {instead}"
        )),
        Moving::Shunned => Err(format!("there is swap, and {SWAP_HAZARD}; {instead}")),
        Moving::Yes | Moving::UntilSwap if ptrace::can_name_threads() => Ok(()),
        _ => Err(format!("that takes Linux 6.9; {instead}")),
    }
}

/// A thread of the process to borrow, if the process can be watched.
pub fn choose_thread(process: Pid) -> Result<Pid, String> {
    let status = Status::of(process).ok_or("there is no such process")?;
    if let Some(other) = status
        .numbers("Tgid")
        .pop()
        .filter(|&it| it != process.as_raw() as u64)
    {
        return Err(format!("it is a thread of process {other}; give that id"));
    }
    if process == Pid::this() || agent_of(process).is_some() {
        return Err("pagewarden is at work in it already".into());
    }
    let threads = procfs::threads(process).into_iter();
    let mut living = threads
        .filter_map(|thread| Some((thread, Status::of(thread)?)))
        .filter(|(_, it)| !it.numbers("RssAnon").is_empty());
    let (thread, status) = living
        .next()
        .ok_or("it has no memory: it has ended, or is a thread of the kernel")?;
    if status.numbers("VmLck") > status.numbers("RssAnon") {
        return Err("its memory is locked, and a locked page cannot be watched".into());
    }
    Ok(thread)
}

/// Refuses a sample that the agent has no room for.
pub fn check_rate(pages: u64, one_in: u64) -> Result<(), String> {
    match pages.div_ceil(BAYS as u64 * 3 / 4) {
        least if least > one_in => Err(format!(
            "a sample of a running process holds at most {BAYS} pages; take `auto`, or one in {least} or more"
        )),
        _ => Ok(()),
    }
}

/// Anonymous mappings that cannot be registered: those of the vDSO's random numbers, and any that
/// are the program's own userfaultfd's, as long as those can be told from ours.
pub fn refusers(thread: Pid, are_any_ours: bool) -> Vec<Range<usize>> {
    let (mut found, mut latest) = (Vec::new(), 0..0);
    let smaps = std::fs::read(format!("/proc/{thread}/smaps")).unwrap_or_default();
    for line in String::from_utf8_lossy(&smaps).lines() {
        let has = |flag| line.starts_with("VmFlags:") && line.split(' ').any(|it| it == flag);
        latest = procfs::range_of(line).unwrap_or(latest);
        found.extend(
            (has("dp") || !are_any_ours && (has("um") || has("uw"))).then(|| latest.clone()),
        );
    }
    found
}

/// Its private anonymous mappings that are writable, but for stacks, each group of them followed by
/// the stretch that it is in. No stretch reaches into a file, the main stack or one of the `bounds`.
pub fn offers(thread: Pid, bounds: &[Range<usize>]) -> Vec<Offer> {
    let (mut offers, mut start, mut guard_end) = (Vec::<Offer>::new(), None, 0);
    procfs::mappings(thread, |range, words| {
        let is_bound = bounds
            .iter()
            .any(|it| range.start < it.end && it.start < range.end);
        let is_anonymous = match words {
            [_, _, _, "0"] | [_, _, _, "0", "[heap]"] => true,
            [_, _, _, "0", name, ..] => name.starts_with("[anon:"),
            _ => false,
        };
        if is_bound || !is_anonymous {
            if let Some(start) =
                start.filter(|_| offers.last().is_some_and(|it| it.is_stretch == 0))
            {
                offers.push(Offer {
                    span: [start, range.start],
                    is_stretch: 1,
                });
            }
            start = Some(range.end);
        } else if words[0] == "---p" && range.len() <= WIDEST_GUARD {
            guard_end = range.end;
        } else if words[0] == "rw-p"
            && (range.start != guard_end || range.len() > WIDEST_STACK)
            && range.len() <= WIDEST
            && offers.len() < MOST_OFFERS
        {
            start.get_or_insert(range.start);
            offers.push(Offer {
                span: [range.start, range.end],
                is_stretch: 0,
            });
        }
    });
    offers
}

/// The bytes of its huge pages.
pub fn huge_bytes(thread: Pid) -> u64 {
    Status::in_file(thread, "smaps_rollup")
        .and_then(|it| it.numbers("AnonHugePages").pop())
        .unwrap_or(0)
        << 10
}
