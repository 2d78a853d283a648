//! A line of progress on standard error, for long work on a terminal.

use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use pagewarden_trace::printable;

/// Work that ends sooner shows nothing.
const PATIENCE: Duration = Duration::from_millis(500);

/// Without and with the share done. A program may have a stage for each of thousands of processes.
static STYLES: LazyLock<[ProgressStyle; 2]> = LazyLock::new(|| {
    [
        "{elapsed:>4} {wide_msg}",
        "{elapsed:>4} {percent:>3}% {wide_msg}",
    ]
    .map(|it| ProgressStyle::with_template(it).expect("the templates are fixed"))
});

/// Any thread may report to it. The line appears at the first report after a short wait, and is
/// erased on drop.
pub struct Progress {
    bar: ProgressBar,
    started: Instant,
    is_shown: AtomicBool,
}

impl Progress {
    /// A line that reads `what`, with the time so far.
    pub fn new(what: &str) -> Self {
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::hidden());
        Self {
            bar: bar
                .with_style(STYLES[0].clone())
                .with_message(printable(what)),
            started: Instant::now(),
            is_shown: AtomicBool::new(false),
        }
    }

    /// Adds to the steps that the work will take. From then on the line shows the share done.
    pub fn expect(&self, steps: u64) {
        self.bar.set_style(STYLES[1].clone());
        self.bar
            .update(|state| state.set_len(state.len().unwrap_or(0).saturating_add(steps)));
    }

    /// Counts steps as done.
    pub fn advance(&self, steps: u64) {
        self.show_if_late();
        self.bar.inc(steps);
    }

    /// Replaces the text.
    pub fn say(&self, what: &str) {
        self.show_if_late();
        self.bar.set_message(printable(what));
    }

    /// Prints a line that stays, on a terminal or not.
    pub fn tell(&self, line: &str) {
        self.bar.suspend(|| crate::cli::input::tell(line));
    }

    /// Stops drawing the line, until the next report.
    pub fn hide(&self) {
        if self.is_shown.swap(false, Relaxed) {
            self.bar.set_draw_target(ProgressDrawTarget::hidden());
        }
    }

    fn show_if_late(&self) {
        if !self.is_shown.load(Relaxed)
            && self.started.elapsed() > PATIENCE
            && !self.is_shown.swap(true, Relaxed)
        {
            // This target draws nothing unless standard error is a terminal.
            self.bar
                .set_draw_target(ProgressDrawTarget::stderr_with_hz(8));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
