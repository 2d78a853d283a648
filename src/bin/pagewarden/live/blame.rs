//! The flag that asks which code misses.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use pagewarden::Results;
use pagewarden_trace::Output;

use crate::{outputs, usage};

#[derive(clap::Args)]
pub struct Blaming {
    /// Rank a program's functions and mappings by their misses, and save the misses as folded
    /// stacks for a flame graph
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    blame: Option<PathBuf>,
}

/// The file for the stacks, known to be writable.
pub struct Folded(Option<Output>);

impl Blaming {
    pub fn is_wanted(&self) -> bool {
        self.blame.is_some()
    }

    /// With its flag.
    pub fn output(&self) -> Option<(&str, &Path)> {
        Some(("--blame", self.blame.as_deref()?))
    }

    pub fn open(&self) -> anyhow::Result<Folded> {
        if self.blame.as_deref().is_some_and(outputs::is_stdout) {
            return Err(usage("--blame needs a file"));
        }
        Ok(Folded(self.blame.as_ref().map(Output::create).transpose()?))
    }
}

impl Folded {
    pub fn write(self, results: &Results) -> io::Result<()> {
        let (Some(mut file), Some(blame)) = (self.0, &results.blame) else {
            return Ok(());
        };
        file.write_all(blame.folded.as_bytes())?;
        file.commit()
    }
}
