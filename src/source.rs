//! Where a trace comes from.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use pagewarden_text::Message;
use pagewarden_trace::{Extents, Format, Options, Progress, Reading, Trace, read_until};

use crate::error::Result;
use crate::observer::Watch;
use crate::{Event, Observer, RunError};

/// A trace file, plain or compressed, and how to read it. What is not set is detected.
///
/// Any path converts to one. `-` is standard input.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct TraceFile {
    pub(crate) path: PathBuf,
    input: Input,
    columns: Columns,
}

/// The settings that a shard's fingerprint has only if they are set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Columns {
    unit_column: Option<String>,
    length_column: Option<String>,
    count_column: Option<String>,
    sector_size: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Input {
    format: Option<Format>,
    column: Option<String>,
    cost_column: Option<String>,
    names: bool,
    times: bool,
    page_size: Option<u64>,
}

impl<P: AsRef<Path>> From<P> for TraceFile {
    fn from(path: P) -> Self {
        Self {
            path: path.as_ref().to_owned(),
            input: Input::default(),
            columns: Columns::default(),
        }
    }
}

impl TraceFile {
    /// The file's format.
    pub fn format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.input.format = format.into();
        self
    }

    /// A table's page column: its name, or its position from 1.
    pub fn column<'a>(mut self, column: impl Into<Option<&'a str>>) -> Self {
        self.input.column = column.into().map(str::to_owned);
        self
    }

    /// A table's cost column, likewise, or `none`.
    pub fn cost_column<'a>(mut self, column: impl Into<Option<&'a str>>) -> Self {
        self.input.cost_column = column.into().map(str::to_owned);
        self
    }

    /// A table's column of devices or processes, likewise. Several are joined by commas.
    pub fn unit_column<'a>(mut self, column: impl Into<Option<&'a str>>) -> Self {
        self.columns.unit_column = column.into().map(str::to_owned);
        self
    }

    /// A table's column of lengths, likewise. With `:bytes` after it, they count bytes even beside
    /// sectors.
    pub fn length_column<'a>(mut self, column: impl Into<Option<&'a str>>) -> Self {
        self.columns.length_column = column.into().map(str::to_owned);
        self
    }

    /// A table's column of repeat counts, likewise.
    pub fn count_column<'a>(mut self, column: impl Into<Option<&'a str>>) -> Self {
        self.columns.count_column = column.into().map(str::to_owned);
        self
    }

    /// The bytes in a sector, if a table's offsets and lengths count sectors.
    pub fn sector_size(mut self, bytes: impl Into<Option<u64>>) -> Self {
        self.columns.sector_size = bytes.into();
        self
    }

    /// Takes every page of a text or CSV file as a name, even among numbers.
    pub fn names(mut self, names: bool) -> Self {
        self.input.names = names;
        self
    }

    /// Keeps the thread and time of a capture's faults, at 16 bytes a request.
    pub fn times(mut self, times: bool) -> Self {
        self.input.times = times;
        self
    }

    /// The bytes in a page, for byte addresses and for sizes in bytes; 4096 by default.
    pub fn page_size(mut self, bytes: impl Into<Option<u64>>) -> Self {
        self.input.page_size = bytes.into();
        self
    }

    /// Reads it.
    pub fn read(&self, observer: &dyn Observer) -> Result<Reading, RunError> {
        self.read_watched(&Watch::new(observer))
    }

    /// How it is read, in a form that is fixed, since it goes into a shard's fingerprint.
    pub(crate) fn settings(&self) -> String {
        match self.columns == Columns::default() {
            true => format!("{:?}", self.input),
            false => format!("{:?} {:?}", self.input, self.columns),
        }
    }

    pub(crate) fn is_stdin(&self) -> bool {
        self.path == Path::new("-")
    }

    fn name(&self) -> String {
        match self.is_stdin() {
            true => "standard input".to_owned(),
            false => self.path.to_string_lossy().into_owned(),
        }
    }

    fn read_watched(&self, watch: &Watch<'_>) -> Result<Reading> {
        let (source, input) = (&self.name(), &self.input);
        let progress = |Progress { done, total, .. }| {
            watch.tell(Event::Reading {
                source,
                done,
                total,
            })
        };
        let options = Options {
            format: input.format,
            column: input.column.as_deref(),
            cost_column: input.cost_column.as_deref(),
            page_size: input.page_size,
            names: input.names,
            times: input.times,
            progress: Some(&progress),
        };
        let extents = Extents {
            unit_column: self.columns.unit_column.as_deref(),
            length_column: self.columns.length_column.as_deref(),
            count_column: self.columns.count_column.as_deref(),
            sector_size: self.columns.sector_size,
        };
        let reading = read_until(&self.path, &options, extents, &watch.stopped);
        watch.check()?;
        let reading = reading?;
        watch.tell(Event::Read {
            source,
            reading: &reading,
        });
        Ok(reading)
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Source {
    File(TraceFile),
    Memory(String, Arc<Trace>),
}

impl Source {
    pub fn name(&self) -> String {
        match self {
            Self::File(file) => file.name(),
            Self::Memory(name, _) => name.clone(),
        }
    }

    pub fn page_size(&self) -> Option<u64> {
        match self {
            Self::File(file) => file.input.page_size,
            Self::Memory(_, trace) => trace.circumstances.page_size,
        }
    }

    /// The trace, and its reader's warnings.
    pub fn load(&self, watch: &Watch<'_>) -> Result<(Arc<Trace>, Vec<Message>)> {
        match self {
            Self::File(file) => {
                let reading = file.read_watched(watch)?;
                let warnings = reading.messages().to_vec();
                Ok((Arc::new(reading.trace), warnings))
            }
            Self::Memory(_, trace) => Ok((Arc::clone(trace), Vec::new())),
        }
    }
}
