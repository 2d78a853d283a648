//! The flags that say which pages of a program are recorded, and when.

use std::time::Duration;

use crate::cli::words::duration;
use crate::{Experiment, Sample};

const HEADING: &str = "What to watch";

#[derive(clap::Args)]
pub struct Watching {
    /// A process that is running already, and goes on afterwards. It needs root
    #[arg(long, value_name = "PID", group = "subject", requires = "duration", help_heading = HEADING,
        value_parser = clap::value_parser!(u32).range(1..=i64::from(i32::MAX)))]
    pub pid: Option<u32>,

    /// How long to watch, such as 30s or 5m. A program that was started then gets SIGTERM
    #[arg(long = "for", value_name = "TIME", value_parser = above_zero, help_heading = HEADING)]
    duration: Option<Duration>,

    /// Start-up time to leave out, before the time of --for begins
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = HEADING)]
    after: Option<Duration>,

    /// Watch one page in N; `auto` takes as many as the program can afford [default: auto for
    /// `size` and --pid, otherwise 1]
    #[arg(long, value_name = "auto|N", help_heading = HEADING)]
    sample: Option<Sample>,
}

impl Watching {
    pub fn is_given(&self) -> bool {
        self.duration.or(self.after).is_some() || self.sample.is_some()
    }

    pub fn samples(&self) -> bool {
        self.sample.is_some_and(|it| it != Sample::OneIn(1))
    }

    /// The experiment on the running process, or else the `other` one, watched as the flags say.
    pub fn experiment(&self, other: impl FnOnce() -> Experiment) -> Experiment {
        (self.pid.map_or_else(other, Experiment::process))
            .sample(self.sample)
            .after(self.after.unwrap_or_default())
            .duration(self.duration)
    }
}

pub fn above_zero(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?)
        .filter(|time| !time.is_zero())
        .ok_or("it must be above 0")
}
