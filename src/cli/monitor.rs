//! Shows the library's progress on standard error, and stops a live run when it must end.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::sync::{Mutex, Once, RwLock};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::sys::termios::{LocalFlags, tcgetattr};
use nix::unistd::{getpgrp, tcgetpgrp};
use pagewarden_text::printable;

use crate::cli::input::{tell, warn};
use crate::cli::live::{HIGH_FAULT_RATE, fatal, interrupt};
use crate::cli::progress::Progress;
use crate::{Event, Observer, Reading};

/// A read that ends sooner shows no progress bar.
const PATIENCE: Duration = Duration::from_millis(400);
/// After this long, a search with no time budget says that there is one.
const LONG_SEARCH: Duration = Duration::from_secs(20);

/// After this long, a complete recording says that a sample would be faster.
const LONG_RECORDING: Duration = Duration::from_secs(5);

/// So many files that are read in one way are named.
const MOST_ALIKE: usize = 5;

#[derive(Default)]
pub struct Monitor {
    /// Whether a reader's warnings are shown at once, since no report will hold them.
    shows_warnings: bool,
    has_time_budget: bool,
    pages_program: bool,
    samples: bool,
    /// When each file was begun, and its bar once it is late.
    reads: Mutex<HashMap<String, (Instant, Option<ProgressBar>)>>,
    /// How many files were read in each way.
    choices: Mutex<HashMap<String, usize>>,
    stage: RwLock<Option<Stage>>,
}

struct Stage {
    what: String,
    line: Progress,
    began: Instant,
    pages: bool,
    /// Whether it records every page.
    records: bool,
}

impl Monitor {
    pub fn showing_warnings(self) -> Self {
        Self {
            shows_warnings: true,
            ..self
        }
    }

    pub fn with_time_budget(self, has_time_budget: bool) -> Self {
        Self {
            has_time_budget,
            ..self
        }
    }

    pub fn sampling(self, samples: bool) -> Self {
        Self { samples, ..self }
    }

    pub fn of_program(self, pages_program: bool) -> Self {
        Self {
            pages_program,
            ..self
        }
    }

    fn reading(&self, source: &str, done: u64, total: Option<u64>) {
        let mut reads = self.reads.lock().expect("no holder panics");
        let read = reads.entry(source.to_owned());
        let (began, bar) = read.or_insert_with(|| (Instant::now(), None));
        if began.elapsed() > PATIENCE {
            let bar = bar.get_or_insert_with(|| reading_bar(source, total));
            bar.set_position(done);
        }
    }

    fn read(&self, source: &str, reading: &Reading) {
        self.reads.lock().expect("no holder panics").remove(source);
        let (choice, mut choices) = (
            reading.choice(),
            self.choices.lock().expect("no holder panics"),
        );
        let alike = choices.entry(choice.clone()).or_default();
        *alike += 1;
        match (*alike).cmp(&MOST_ALIKE) {
            Ordering::Less => tell(&format!("{source}: read as {choice}")),
            Ordering::Equal => tell(&format!(
                "{source}: read as {choice}, as is any further file that is not named"
            )),
            Ordering::Greater => {}
        }
        for warning in reading.messages().iter().filter(|_| self.shows_warnings) {
            warn(source, warning);
        }
    }

    fn begin(&self, what: String, pages: bool, records: bool) {
        self.enter(Some(Stage {
            line: Progress::new(&what),
            what,
            began: Instant::now(),
            pages,
            records,
        }));
    }

    /// Signals and dead plugins wait for an orderly end only while something is paged.
    fn enter(&self, stage: Option<Stage>) {
        let pages = stage.as_ref().is_some_and(|stage| stage.pages);
        let old = std::mem::replace(&mut *self.stage.write().expect("no holder panics"), stage);
        if pages || old.is_some_and(|old| old.pages) {
            fatal::watch(pages);
            // A program's supervisor passes signals on.
            if !self.pages_program {
                interrupt::catch(pages);
            }
        }
    }

    fn update(&self, stage: &Stage, event: Event<'_>) {
        static HINT: Once = Once::new();
        let line = &stage.line;
        match event {
            Event::Planned { steps, .. } => line.expect(steps),
            Event::Advanced { steps, .. } => line.advance(steps),
            Event::Searched { reached, goal, .. } => {
                line.say(&format!("weighted optimum: k = {reached} of {goal}"));
                if !self.has_time_budget && stage.began.elapsed() > LONG_SEARCH {
                    HINT.call_once(|| {
                        line.tell(&format!(
                            "note: the weighted optimum has reached k = {reached} of {goal}; \
                             --time-budget SECONDS gives bounds sooner"
                        ));
                    });
                }
            }
            Event::Paged {
                faults, stragglers, ..
            } if self.pages_program => stage.program_paged(faults, stragglers),
            Event::Paged { faults, .. } => line.say(&format!("{}: {faults} faults", stage.what)),
            _ => {}
        }
    }
}

impl Stage {
    fn program_paged(&self, faults: u64, stragglers: usize) {
        static HINT: Once = Once::new();
        static ADVICE: Once = Once::new();
        let rate = faults as f64 / self.began.elapsed().as_secs_f64();
        if self.records && rate > HIGH_FAULT_RATE && self.began.elapsed() > LONG_RECORDING {
            ADVICE.call_once(|| {
                self.line
                    .tell("note: recording every page is slow here; `--sample auto` is far faster")
            });
        }
        // A line of ours would get in the way of an editor, or of a prompt.
        match is_terminal_taken() {
            true => self.line.hide(),
            false => self
                .line
                .say(&format!("{faults} faults, {rate:.0} a second")),
        }
        if stragglers > 0 && io::stderr().is_terminal() {
            HINT.call_once(|| {
                self.line.tell(&format!(
                    "pagewarden: the program has ended, but {stragglers} of its processes still \
                     need their pages; Ctrl-C asks them to end"
                ));
            });
        }
    }
}

impl Observer for Monitor {
    fn notice(&self, event: Event<'_>) {
        match event {
            Event::Reading {
                source,
                done,
                total,
                ..
            } => self.reading(source, done, total),
            Event::Read {
                source, reading, ..
            } => self.read(source, reading),
            Event::Replaying {
                first,
                last,
                traces,
                ..
            } => {
                let what = match traces {
                    1 => "replaying".to_owned(),
                    _ if first == last => format!("replaying trace {first} of {traces}"),
                    _ => format!("replaying traces {first} to {last} of {traces}"),
                };
                self.begin(what, false, false);
            }
            Event::Scoring => self.begin("finding the optimum".into(), false, false),
            Event::Paging { source, policy, .. } => {
                let what = match policy {
                    _ if self.pages_program => "paging".to_owned(),
                    Some(policy) => format!("{source} under {policy}"),
                    None => format!("recording {source}"),
                };
                self.begin(what, true, policy.is_none() && !self.samples);
            }
            Event::Ended => self.enter(None),
            _ => {
                if let Some(stage) = &*self.stage.read().expect("no holder panics") {
                    self.update(stage, event);
                }
            }
        }
    }

    fn stop(&self) -> Option<String> {
        let stage = self.stage.read().expect("no holder panics");
        stage.as_ref().filter(|stage| stage.pages)?;
        let signal = (!self.pages_program).then(interrupt::caught).flatten();
        fatal::cause().or(signal.map(|signal| format!("interrupted by {signal}")))
    }
}

/// Whether a program reads the terminal key by key, or another job has it.
fn is_terminal_taken() -> bool {
    tcgetattr(io::stderr()).is_ok_and(|modes| !modes.local_flags.contains(LocalFlags::ICANON))
        || tcgetpgrp(io::stderr()).is_ok_and(|group| group != getpgrp())
}

fn reading_bar(source: &str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "reading {wide_msg} {percent}%"),
        None => (ProgressBar::no_length(), "reading {wide_msg} {bytes}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are fixed");
    let bar = bar.with_style(style).with_message(printable(source));
    bar.with_finish(ProgressFinish::AndClear)
}
