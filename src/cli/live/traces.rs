//! Saves captured traces: the first under the name that was given, the others beside it.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use pagewarden_pager::Spool;
use pagewarden_trace::Output;

pub struct TraceFiles {
    path: PathBuf,
    /// Opened before the run, so that an unwritable path is found in time.
    first: Option<Output>,
    /// A device or a pipe takes one trace and has no "beside".
    is_file: bool,
    others: HashSet<PathBuf>,
}

impl TraceFiles {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let first = Output::create(path)?;
        let is_file = !first.is_stdout() && path.metadata().map_or(true, |about| about.is_file());
        Ok(Self {
            path: path.to_owned(),
            first: Some(first),
            is_file,
            others: HashSet::new(),
        })
    }

    /// Where a long trace waits: on the disk that it is bound for, if that is known.
    pub fn spool_folder(files: Option<&Self>) -> PathBuf {
        let beside = files
            .filter(|files| files.is_file)
            .and_then(|files| files.path.parent());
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

    /// Returns where the trace went, if it had somewhere to go.
    pub fn save(&mut self, tag: &str, trace: &Spool) -> anyhow::Result<Option<PathBuf>> {
        let mut output = match self.first.take() {
            Some(first) => first,
            None if self.is_file => {
                let path = self.beside(tag);
                self.others.insert(path.clone());
                Output::create(path)?
            }
            None => return Ok(None),
        };
        let path = output.path().to_owned();
        trace
            .read(|bytes| io::copy(bytes, &mut output))
            .flatten()
            .context("cannot save the trace")?;
        output.commit()?;
        Ok(Some(path))
    }

    /// Says where the further traces are, if there are any.
    pub fn note(&self) -> Option<String> {
        let (first, example) = (self.path.display(), self.others.iter().min()?.display());
        Some(format!(
            "the first row's trace is {first}; beside it are {} more, such as {example}",
            self.others.len()
        ))
    }
}
