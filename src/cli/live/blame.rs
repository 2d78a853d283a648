//! The flag that asks which code misses.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use pagewarden_trace::{Output, printable};

use crate::Results;
use crate::cli::{outputs, usage};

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

    /// The flag's value is easily taken for the thing to blame, so it may be neither a program nor
    /// a file that the `command` names.
    pub fn open(&self, command: &[OsString]) -> anyhow::Result<Folded> {
        let Some(path) = &self.blame else {
            return Ok(Folded(None));
        };
        if outputs::is_stdout(path) {
            return Err(usage("--blame needs a file"));
        }
        let words = command.iter().skip(1).filter(|&word| word != "-");
        let named = Vec::from_iter(words.map(PathBuf::from));
        outputs::refuse_clashes(&named, &[("--blame", path)])?;
        if is_program(path) {
            return Err(usage(format!(
                "--blame would overwrite {}, which is a program\n  \
                 give it the file for the stacks, as in --blame stacks.txt -- ./job",
                printable(&path.to_string_lossy())
            )));
        }
        Ok(Folded(Some(Output::create(path)?)))
    }
}

fn is_program(path: &Path) -> bool {
    let mut start = [0; 4];
    let read = |mut file: File| file.read_exact(&mut start);
    path.is_file() && File::open(path).and_then(read).is_ok() && {
        start == *b"\x7fELF" || start.starts_with(b"#!")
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
