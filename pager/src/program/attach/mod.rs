//! Records a sample of a process that is running already, and leaves it as it was.
//!
//! The process is not ours to kill, so nothing in it ever depends on this one: it gets no filter, is
//! traced only for a moment, and has an agent that serves its faults alone.

mod entry;
mod link;
mod notes;
mod target;

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use nix::unistd::Pid;
use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::arch::Lifeline;
use pagewarden_sys::attach::{BAYS, MOST_OFFERS};
use pagewarden_trace::pwt::{self, Beginning, Entry, Outcome, Writer};
use pagewarden_trace::{Header, Summary, Window};

use self::link::Link;
use self::notes::Scribe;
use super::pace::{Pace, Progress};
use super::procfs::{self, Usage};
use super::timing::{Times, Timing};
use super::{Coverage, Pulse, Sample, Watching, last_entries};
use crate::kernel::{self, Kernel};
use crate::{Error, Spool, now_ns};

const TICK: Duration = Duration::from_millis(100);
/// How long the agent may take to put the pages back.
const PARTING: Duration = Duration::from_secs(10);
/// One instruction can need this many pages, and this agent has no guard.
const LEAST_WINDOW: usize = 4;

/// A process to record.
pub struct Target {
    /// Its id.
    pub pid: u32,
    /// Without a time for start-up, the first fifth of the duration is that.
    pub watching: Watching,
    /// The sample's seed.
    pub seed: u64,
    /// Turns a command line into a name for reports and traces.
    pub describe: fn(&[OsString]) -> String,
}

/// What a recording saw.
pub struct Seen {
    /// The process's command line.
    pub command: String,
    /// The faults on the sample.
    pub faults: u64,
    /// The pages that were ever in it.
    pub pages: u64,
    /// How long it was watched.
    pub wall: Duration,
    /// The last N.
    pub one_in: u64,
    /// What the figures leave out.
    pub warnings: Vec<String>,
}

/// Why this user cannot attach to a process on this kernel, if that is so.
pub fn obstacle(kernel: &Kernel) -> Option<String> {
    target::check_means(kernel).err()
}

struct Recording {
    link: Link,
    /// What no stretch may reach into.
    bounds: Vec<Range<usize>>,
    pace: Pace,
    scribe: Scribe,
    timing: Timing,
    coverage: Coverage,
    usage: Usage,
    /// How many rounds of offers have been sent.
    rounds: u64,
}

/// Writes the trace of a process to `out`. `goes_on` is called ten times a second, and may end the
/// recording early.
pub fn record(
    target: &Target,
    out: Spool,
    goes_on: &mut dyn FnMut(Pulse) -> bool,
) -> Result<Seen, Error> {
    let (process, watching) = (Pid::from_raw(target.pid as i32), target.watching);
    let refuse = |cause| Error::Unsupported(format!("cannot attach to process {process}: {cause}"));
    let kernel = Kernel::probe()?;
    target::check_means(&kernel).map_err(refuse)?;
    let thread = target::choose_thread(process).map_err(refuse)?;
    let usage = Usage::of(thread, true).ok_or_else(|| refuse("it has ended".into()))?;
    let window = watching.window.map(|it| it.max(LEAST_WINDOW));
    let mut pace = Pace::new(watching.sample.unwrap_or(Sample::Auto), window, target.seed);
    pace.expect(usage.anonymous / PAGE_SIZE as u64);
    target::check_rate(usage.anonymous / PAGE_SIZE as u64, pace.one_in).map_err(refuse)?;
    let (command, huge_bytes) = (
        (target.describe)(&procfs::command(thread)),
        target::huge_bytes(thread),
    );
    let unwritten = |cause: io::Error| Error::Trace(cause.to_string());
    let writer = begin_trace(out, target, &command).map_err(unwritten)?;

    let (bytes, device) = (
        procfs::bytes(thread).map_err(|it| refuse(it.to_string()))?,
        kernel::usable_device(),
    );
    let mut bounds = target::refusers(thread, false);
    let entered = entry::enter(thread, &bytes, device.is_some()).map_err(refuse)?;
    bounds.push(entered.annex.range());
    let link =
        Link::open(process, &bytes, entered.annex, &pace, device.as_ref()).map_err(|cause| {
            let hint = if device.is_none() {
                "; another user's process needs /dev/userfaultfd here"
            } else {
                ""
            };
            refuse(format!(
                "the pager's thread could not start in it: {cause}{hint}"
            ))
        })?;
    let (began, start) = (
        Instant::now(),
        Times {
            wall: now_ns(),
            stalled: 0,
            user: usage.user_ns,
        },
    );
    let duration = watching.duration.unwrap_or(Duration::MAX);
    let start_up = if watching.after.is_zero() {
        duration / 5
    } else {
        watching.after
    };
    let mut recording = Recording {
        scribe: Scribe::new(writer, start.wall, pace.one_in).map_err(unwritten)?,
        timing: Timing::new(
            start,
            start
                .wall
                .saturating_add(start_up.as_nanos().try_into().unwrap_or(u64::MAX)),
        ),
        link,
        bounds,
        pace,
        coverage: Coverage::default(),
        usage,
        rounds: 0,
    };
    let goes_on = &mut |pulse| goes_on(pulse) && kernel.moving(true).check().is_ok();
    let is_on_time = recording
        .watch(
            watching.after.saturating_add(duration),
            duration / 2,
            goes_on,
        )
        .map_err(unwritten)?;
    let (wall, end) = (began.elapsed(), recording.times());

    let mut warnings = Vec::new();
    if recording.part(process).map_err(unwritten)? {
        let _ = bytes.write_all_at(&[0; Lifeline::BYTES], entered.lifeline.0 as u64);
    } else {
        warnings.push("the pager's thread is still in the process, which may be stopped; it leaves when that runs".into());
    }
    warnings.extend(recording.warnings(target::huge_bytes(thread), huge_bytes));
    let failure = (!is_on_time).then(|| match recording.scribe.is_full {
        true => format!("the sample outgrew its room of {BAYS} pages"),
        false => format!(
            "after {wall:.1?} the process ended, ran another program or gave up its files, or pagewarden was stopped"
        ),
    });
    let Scribe {
        faults,
        pages,
        one_in,
        ..
    } = recording.scribe;
    warnings.extend(
        failure
            .as_ref()
            .map(|why| format!("the recording ended early: {why}")),
    );
    recording.end_trace(end, wall, failure).map_err(unwritten)?;
    Ok(Seen {
        command,
        faults,
        pages,
        wall,
        one_in,
        warnings,
    })
}

fn begin_trace(out: Spool, target: &Target, command: &str) -> io::Result<Writer<Spool>> {
    let header = Header {
        source: command.to_owned(),
        k: None,
        policy: None,
        seed: target.seed,
        window: target.watching.window.map_or(Window::Auto, Window::Pages),
        heavy_cost: 1,
        page_size: PAGE_SIZE as u64,
    };
    let mut writer = Writer::new(out, &header)?;
    writer.entry(&Entry::Space(pwt::Space {
        id: 0,
        pid: target.pid,
        program: command.split(' ').next().unwrap_or_default().to_owned(),
        beginning: Beginning::Attached,
        parent: None,
        unpaged: None,
    }))?;
    Ok(writer)
}

impl Recording {
    fn times(&self) -> Times {
        // This agent sleeps between faults, and waking it takes as long again.
        let stalled = self.timing.stalled_ns(2 * self.scribe.status.value);
        Times {
            wall: now_ns(),
            stalled,
            user: self.usage.user_ns,
        }
    }

    /// Says whether the agent stayed until it was time to end. That is put off if a slow start
    /// would leave less than `least_counted`.
    fn watch(
        &mut self,
        mut time: Duration,
        least_counted: Duration,
        goes_on: &mut dyn FnMut(Pulse) -> bool,
    ) -> io::Result<bool> {
        let (began, mut last_tick) = (Instant::now(), None::<Instant>);
        while began.elapsed() < time {
            if last_tick.is_none_or(|it| it.elapsed() >= TICK) {
                last_tick = Some(Instant::now());
                self.look();
                if !goes_on(Pulse {
                    faults: self.scribe.faults,
                    stragglers: 0,
                }) {
                    break;
                }
            }
            let Some(notes) = self.link.notes(TICK / 4) else {
                return Ok(false);
            };
            notes
                .into_iter()
                .try_for_each(|note| self.scribe.hear(note))?;
            if self.timing.is_due(now_ns()) && self.scribe.rounds > 0 {
                self.timing.warm_up(self.times());
                time = time.max(began.elapsed().saturating_add(least_counted));
                self.scribe.writer.entry(&Entry::WarmedUp)?;
            }
            self.review();
        }
        Ok(true)
    }

    /// Reads the kernel's figures, and offers the agent every mapping.
    fn look(&mut self) {
        if let Some(usage) = Usage::of(self.link.agent, true) {
            let paged = self.scribe.status.page * self.scribe.one_in * PAGE_SIZE as u64;
            if self.scribe.rounds > 0 {
                self.coverage.paged = self.coverage.paged.max(paged);
                self.coverage.note(usage, paged);
            }
            self.usage = usage;
        }
        if self.scribe.rounds == self.rounds {
            if std::mem::take(&mut self.scribe.was_refused) && self.rounds.is_power_of_two() {
                self.bounds.extend(target::refusers(self.link.agent, true));
            }
            let offers = target::offers(self.link.agent, &self.bounds);
            offers
                .chunks(MOST_OFFERS)
                .for_each(|some| _ = self.link.order(&self.pace, some, false));
            self.rounds += u64::from(self.link.order(&self.pace, &[], true));
        }
    }

    fn review(&mut self) {
        let (faults, before) = (self.scribe.faults, (self.pace.one_in, self.pace.window));
        if self.scribe.one_in == self.pace.one_in && self.pace.is_due(faults) {
            let Times { wall, stalled, .. } = self.times();
            self.pace.review(Progress {
                now_ns: wall,
                stalled_ns: stalled,
                faults,
                pages: self.scribe.status.page,
            });
            if (self.pace.one_in, self.pace.window) != before {
                self.link.order(&self.pace, &[], false);
            }
        }
    }

    /// Sends the agent away, and says whether it has gone.
    fn part(&mut self, process: Pid) -> io::Result<bool> {
        let (began, status) = (Instant::now(), self.scribe.status);
        self.link.dismiss();
        while began.elapsed() < PARTING
            && let Some(notes) = self.link.notes(TICK)
        {
            notes
                .into_iter()
                .try_for_each(|note| self.scribe.hear(note))?;
        }
        self.scribe.end_first_round()?;
        self.scribe.status = status;
        let is_there = || procfs::threads(process).contains(&self.link.agent);
        while began.elapsed() < PARTING && is_there() {
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(!is_there())
    }

    fn warnings(&self, huge_now: u64, huge_before: u64) -> impl Iterator<Item = String> + use<> {
        let (unwatched, all) = (
            u64::from(self.scribe.status.thread),
            self.scribe.status.page,
        );
        let unwatched = (unwatched * 20 > all).then(|| format!(
            "{unwatched} of the sample's {all} pages could not be watched, and count as idle: they were locked, pinned or read-only, or the kernel writes to them"));
        let split = huge_before.saturating_sub(huge_now) >> 20;
        let split = (split > 0).then(|| {
            format!("{split} MiB of its huge pages were split, until the kernel joins them again")
        });
        unwatched.into_iter().chain(split)
    }

    fn end_trace(mut self, end: Times, wall: Duration, failure: Option<String>) -> io::Result<()> {
        let figures = self
            .coverage
            .figures()
            .into_iter()
            .chain(self.timing.figures(end));
        for entry in last_entries(
            figures,
            failure.is_none().then_some(Outcome::Detached),
            wall,
        ) {
            self.scribe.writer.entry(&entry)?;
        }
        let widest_window = Some(self.pace.widest_window());
        self.scribe
            .writer
            .finish(&Summary {
                widest_window,
                overrides: 0,
                failure,
            })
            .map(drop)
    }
}
