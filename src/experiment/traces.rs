//! Saves captured traces: the first under the name that was given, the others beside it.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pagewarden_pager::Spool;
use pagewarden_results::{Remark, RemarkKind};
use pagewarden_trace::Output;

use super::Trial;
use crate::RunError;
use crate::error::Result;

/// A trace that an experiment saved.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SavedTrace {
    /// Where it is.
    pub path: PathBuf,
    /// The workload, trace or command line.
    pub source: String,
    /// The faults that the pager counted.
    pub faults: u64,
    /// The pages that they were on.
    pub distinct_pages: u64,
    /// How long the workload or process ran.
    pub wall: Duration,
    /// N, if it has one page in N.
    pub sample: Option<u64>,
}

impl SavedTrace {
    /// That of a trial, before it has a path.
    pub(super) fn of(source: &str, trial: &Trial) -> Self {
        Self {
            path: PathBuf::new(),
            source: source.to_owned(),
            faults: trial.stats.requests(),
            distinct_pages: trial.stats.distinct_pages,
            wall: trial.wall,
            sample: None,
        }
    }
}

#[derive(Default)]
pub(super) struct TraceFiles {
    path: PathBuf,
    /// Opened before the run, so that an unwritable path is found in time.
    first: Option<Output>,
    /// A device or a pipe takes one trace and has no "beside".
    is_file: bool,
    others: HashSet<PathBuf>,
    pub saved: Vec<SavedTrace>,
}

impl TraceFiles {
    /// Without a path, nothing is saved.
    pub fn open(path: Option<&Path>) -> io::Result<Self> {
        let Some(path) = path else {
            return Ok(Self::default());
        };
        let first = Output::create(path)?;
        let is_file = !first.is_stdout() && path.metadata().map_or(true, |about| about.is_file());
        Ok(Self {
            path: path.to_owned(),
            first: Some(first),
            is_file,
            ..Self::default()
        })
    }

    /// Where a long trace waits: on the disk that it is bound for, if that is known.
    pub fn spool_folder(&self) -> PathBuf {
        let beside = self.path.parent().filter(|_| self.is_file);
        beside.map_or_else(std::env::temp_dir, |folder| Path::new(".").join(folder))
    }

    /// `job.pwt` with the tag `fifo` is `job.fifo.pwt`.
    fn beside(&self, tag: &str) -> PathBuf {
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-=".contains(letter);
        let tag: String = tag
            .chars()
            .take(64)
            .map(|letter| if is_plain(letter) { letter } else { '_' })
            .collect();
        let name = |count: usize| {
            let mut name = OsString::from(self.path.file_stem().unwrap_or_default());
            name.push(if count == 1 {
                format!(".{tag}.pwt")
            } else {
                format!(".{tag}-{count}.pwt")
            });
            self.path.with_file_name(name)
        };
        (1..)
            .map(name)
            .find(|path| !self.others.contains(path))
            .unwrap_or_default()
    }

    /// Saves a trace, if it has somewhere to go.
    pub fn save(&mut self, tag: &str, trace: &Spool, about: SavedTrace) -> Result<()> {
        let mut output = match self.first.take() {
            Some(first) => first,
            None if self.is_file => {
                let path = self.beside(tag);
                self.others.insert(path.clone());
                Output::create(path)?
            }
            None => return Ok(()),
        };
        let path = output.path().to_owned();
        let copied = trace.read(|bytes| io::copy(bytes, &mut output));
        let failed = |cause| RunError::from(cause).within("cannot save the trace");
        copied.flatten().map_err(failed)?;
        output.commit()?;
        self.saved.push(SavedTrace { path, ..about });
        Ok(())
    }

    /// Says where the further traces are, if there are any.
    pub fn note(&self) -> Option<Remark> {
        let example = self.others.iter().min()?.clone();
        let (first, more) = (self.path.clone(), self.others.len());
        Some(
            RemarkKind::FurtherTraces {
                first,
                more,
                example,
            }
            .into(),
        )
    }
}
