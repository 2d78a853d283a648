//! The flags that several commands share, for policies, weights and scoring.

use std::path::PathBuf;
use std::time::Duration;

use crate::cli::words::parsed;
use crate::{HeavyCost, Policies, RunError};

#[derive(clap::Args)]
pub struct Selection {
    /// Policies, with options after a colon: lru,clock:initial=1,plugin:PATH,python:FILE.py.
    /// `pagewarden policies` lists them [default: lru,fifo,marking,randcache; for a program, lru]
    #[arg(
        long,
        value_name = "A,B",
        value_delimiter = ',',
        help_heading = "Policies"
    )]
    pub policy: Vec<String>,

    /// The seed of a randomized policy's first trial [default: 1]
    #[arg(long, value_name = "N", help_heading = "Policies")]
    pub seed: Option<u64>,

    /// Runs of each randomized policy, with seeds from --seed upward [default: 1 live, 10
    /// replayed]
    #[arg(
        long,
        value_name = "N",
        value_parser = clap::value_parser!(u32).range(1..=1_000_000),
        help_heading = "Policies"
    )]
    pub trials: Option<u32>,
}

impl Selection {
    pub fn value(&self) -> Result<Policies, RunError> {
        Ok(Policies::named(&self.policy)?
            .seed(self.seed)
            .trials(self.trials))
    }
}

#[derive(clap::Args)]
pub struct Weights {
    /// The pages that cost M to load: a share by a fixed hash of the page (25%), a list
    /// (A,B,100-199), or @FILE with one page a line
    #[arg(long, value_name = "RULE", help_heading = "Weights")]
    pub heavy: Option<String>,

    /// M, a whole number; `run` can also take it from its two stores with `measured` [default:
    /// the trace's own, or 10]
    #[arg(long, value_name = "M|measured", value_parser = parsed::<HeavyCost>, help_heading = "Weights")]
    pub heavy_cost: Option<HeavyCost>,
}

impl Weights {
    /// Reads the file that `--heavy` names, if it names one.
    pub fn value(&self) -> Result<crate::Weights, RunError> {
        let heavy = self.heavy.as_deref().map(str::parse).transpose()?;
        Ok(crate::Weights::new()
            .heavy(heavy)
            .heavy_cost(self.heavy_cost))
    }

    /// The files that a command reads: `traces`, and any that `--heavy` names.
    pub fn inputs_beside(&self, traces: &[PathBuf]) -> Vec<PathBuf> {
        let list = self
            .heavy
            .as_deref()
            .and_then(|rule| rule.strip_prefix('@'));
        traces
            .iter()
            .cloned()
            .chain(list.map(PathBuf::from))
            .collect()
    }
}

#[derive(clap::Args)]
pub struct Scoring {
    /// Skip the optimum
    #[arg(long, help_heading = "Scoring")]
    pub no_optimum: bool,

    /// Stop the search for a trace's weighted optimum after this long, and give bounds on it
    /// [default: no limit]
    #[arg(
        long,
        value_name = "SECONDS",
        value_parser = seconds,
        conflicts_with = "no_optimum",
        help_heading = "Scoring"
    )]
    pub time_budget: Option<Duration>,

    /// Give the chance that one run of marking or randcache costs more than this
    #[arg(long, value_name = "COST", help_heading = "Scoring")]
    pub exceeds: Option<u64>,
}

impl Scoring {
    pub fn value(&self) -> crate::Scoring {
        crate::Scoring::new()
            .optimum(!self.no_optimum)
            .time_budget(self.time_budget)
            .exceeds(self.exceeds)
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.strip_suffix('s').unwrap_or(text).parse().ok();
    let duration = number.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("write a number of seconds, such as 30 or 0.5")
}
