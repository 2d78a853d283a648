//! What `/proc` says of other processes. Any of them may be gone at any moment.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;

use nix::unistd::Pid;
use pagewarden_page::PAGE_SIZE;

/// A thread's `status` file.
pub struct Status(String);

/// The kernel's figures for a process's memory, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub peak: u64,
    pub anonymous: u64,
    pub pinned: u64,
    pub shared: u64,
    pub file: u64,
    /// The processor time in its own code, if that was asked for.
    pub user_ns: u64,
}

impl Usage {
    /// That of a thread's process.
    pub fn of(thread: Pid, with_time: bool) -> Option<Self> {
        const TICK_NS: u64 = 10_000_000;
        let status = Status::of(thread)?;
        let bytes = |name| Some(status.numbers(name).first()? << 10);
        Some(Self {
            peak: bytes("VmHWM")?,
            anonymous: bytes("RssAnon")?,
            pinned: bytes("VmPin")?,
            shared: bytes("RssShmem")?,
            file: bytes("RssFile")?,
            user_ns: if with_time {
                times(thread).next()? * TICK_NS
            } else {
                0
            },
        })
    }
}

impl Status {
    pub fn of(thread: Pid) -> Option<Self> {
        Self::in_file(thread, "status")
    }

    /// Another file of the same form.
    pub fn in_file(thread: Pid, name: &str) -> Option<Self> {
        let bytes = read(&format!("/proc/{thread}/{name}"))?;
        Some(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    /// The words of a field, such as `Uid`.
    pub fn words(&self, name: &str) -> impl Iterator<Item = &str> {
        let mut lines = self.0.lines();
        let line = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        line.unwrap_or_default().split_whitespace()
    }

    pub fn numbers(&self, name: &str) -> Vec<u64> {
        self.words(name).flat_map(str::parse).collect()
    }
}

/// A field of a thread's status that holds one number.
pub fn status_number(thread: Pid, name: &str) -> Option<u64> {
    Status::of(thread)?.numbers(name).pop()
}

/// These files claim to be empty, so `fs::read` would begin with many small reads.
fn read(path: &str) -> Option<Vec<u8>> {
    let (file, mut bytes) = (File::open(path).ok()?, Vec::with_capacity(4096));
    io::Read::read_to_end(&mut io::Read::take(file, u64::MAX), &mut bytes).ok()?;
    Some(bytes)
}

/// The memory of a process. It stays open to us whatever the process then does.
pub fn bytes(process: Pid) -> io::Result<File> {
    let mut options = File::options();
    (options.read(true).write(true)).open(format!("/proc/{process}/mem"))
}

/// Each of a process's mappings, with the words that describe it.
pub fn mappings(process: Pid, mut each: impl FnMut(Range<usize>, &[&str])) {
    let maps = read(&format!("/proc/{process}/maps")).unwrap_or_default();
    for line in String::from_utf8_lossy(&maps).lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        range_of(line)
            .into_iter()
            .for_each(|range| each(range, &words[1..]));
    }
}

/// The addresses that a line of `maps` begins with.
pub fn range_of(line: &str) -> Option<Range<usize>> {
    let mut ends = line
        .splitn(3, ['-', ' '])
        .map(|it| usize::from_str_radix(it, 16).ok());
    Some(ends.next()??..ends.next()??)
}

pub fn mapping_at(process: Pid, start: usize) -> Option<Range<usize>> {
    let mut found = None;
    mappings(process, |range, _| {
        if range.start == start {
            found = Some(range);
        }
    });
    found
}

/// The zero-filled static data of a process that has just exec'd.
pub fn static_data(process: Pid) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    mappings(process, |range, words| {
        if let ["rw-p" | "rwxp", _, _, "0"] | ["rw-p" | "rwxp", _, _, "0", "[heap]"] = words {
            found.push(range);
        }
    });
    found
}

/// Whether a process has a file or a disk open with `O_DIRECT`.
pub fn has_direct_io(process: Pid) -> bool {
    let files = fs::read_dir(format!("/proc/{process}/fdinfo"));
    files.into_iter().flatten().flatten().any(|entry| {
        let about = Status(fs::read_to_string(entry.path()).unwrap_or_default());
        let flags = about
            .words("flags")
            .flat_map(|it| i32::from_str_radix(it, 8));
        let file = format!("/proc/{process}/fd/{}", entry.file_name().display());
        flags.sum::<i32>() & libc::O_DIRECT != 0 && fs::metadata(file).is_ok_and(is_on_a_device)
    })
}

/// Whether `O_DIRECT` on a file lets a device write to memory. On a pipe it means something else.
pub fn is_on_a_device(file: fs::Metadata) -> bool {
    !std::os::unix::fs::FileTypeExt::is_fifo(&file.file_type())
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

/// Whether a thread may be asleep in the kernel, as against runnable or stopped.
pub fn may_be_waiting(process: Pid, thread: Pid) -> bool {
    stat_field(process, thread, 3).is_none_or(|state| state == "S" || state == "D")
}

/// Whether a process's first thread is dead.
pub fn is_zombie(process: Pid) -> bool {
    stat_field(process, process, 3).is_some_and(|state| state == "Z")
}

/// The clock ticks that a process has spent in its own code, and then in the kernel.
fn times(process: Pid) -> impl Iterator<Item = u64> {
    let bytes = read(&format!("/proc/{process}/stat")).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let fields = text.rsplit(") ").next().unwrap_or_default().split(' ');
    let ticks: Vec<u64> = fields.skip(11).take(2).flat_map(str::parse).collect();
    ticks.into_iter()
}

/// The processor time that a process has used, in clock ticks.
pub fn ticks(process: Pid) -> u64 {
    times(process).sum()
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
    let bytes = read(&format!("/proc/{process}/cmdline")).unwrap_or_default();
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
fn children(process: Pid, thread: Pid) -> Vec<Pid> {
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

/// Where the heap of a process begins.
pub fn first_break(process: Pid) -> Option<usize> {
    stat_field(process, process, 47)?
        .parse()
        .ok()
        .filter(|&it| it != 0)
}

/// The page table of a thread's present address space.
pub fn pagemap(thread: Pid) -> io::Result<File> {
    File::open(format!("/proc/{thread}/pagemap"))
}

/// Tells of each address in a range that has a page.
pub fn each_page_in_memory(
    thread: Pid,
    range: Range<usize>,
    each: impl FnMut(usize),
) -> io::Result<()> {
    each_page_in(&pagemap(thread)?, range, each)
}

/// The same, in a page table that is open.
pub fn each_page_in(
    pagemap: &File,
    range: Range<usize>,
    mut each: impl FnMut(usize),
) -> io::Result<()> {
    const AT_ONCE: usize = 4096;
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    let mut entries = vec![[0; 8]; AT_ONCE.min(range.len() / PAGE_SIZE)];
    for start in range.clone().step_by(AT_ONCE * PAGE_SIZE) {
        let entries = &mut entries[..AT_ONCE.min((range.end - start) / PAGE_SIZE)];
        pagemap.read_exact_at(entries.as_flattened_mut(), (start / PAGE_SIZE * 8) as u64)?;
        let all = (start..).step_by(PAGE_SIZE).zip(entries);
        let present = all.filter(|it| u64::from_ne_bytes(*it.1) & PRESENT_OR_SWAPPED != 0);
        present.for_each(|it| each(it.0));
    }
    Ok(())
}

/// Where a thread sleeps.
pub struct Wait {
    pub is_in_call: bool,
    pub stack: u64,
    pub instruction: u64,
}

impl Wait {
    /// A thread's fault can be read a moment before it sleeps, so this tries a few times.
    pub fn of(process: Pid, thread: Pid) -> Option<Self> {
        let file = File::open(format!("/proc/{process}/task/{thread}/syscall")).ok()?;
        let mut bytes = [0; 256];
        for _ in 0..32 {
            let length = file.read_at(&mut bytes, 0).ok()?;
            let words: Vec<_> = str::from_utf8(&bytes[..length])
                .ok()?
                .split_whitespace()
                .collect();
            if let [call, .., stack, instruction] = words[..] {
                let number = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
                return Some(Self {
                    is_in_call: call != "-1",
                    stack: number(stack)?,
                    instruction: number(instruction)?,
                });
            }
            std::thread::yield_now();
        }
        None
    }
}
