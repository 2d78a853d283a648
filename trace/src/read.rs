//! From a file to a trace: decompress, detect the format, parse.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::error::Result;
use crate::formats::{oracle_general, text};
use crate::source::Source;
use crate::{Builder, Compression, Format, ReadError, Trace, pwt};

/// How to read a trace. The default detects everything.
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    /// The format, in place of detection.
    pub format: Option<Format>,
    /// A table's page column: its name, or its position from 1.
    pub column: Option<&'a str>,
    /// Bytes in a page, for formats that hold byte addresses; 4096 by default.
    pub page_size: Option<u64>,
    /// Called after each read from the file, about every 100 kB.
    pub progress: Option<&'a dyn Fn(Progress)>,
}

/// How far reading has come, in bytes of the file as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// Bytes read.
    pub done: u64,
    /// The file's length; `None` for a pipe.
    pub total: Option<u64>,
}

/// A trace, and how it was read.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reading {
    /// The trace, which has at least one request.
    pub trace: Trace,
    /// The format.
    pub format: Format,
    /// The compression around it.
    pub compression: Option<Compression>,
    /// A table's page column: its name, or its position if it has none.
    pub column: Option<String>,
    /// Further choices that were made, each a short phrase.
    pub details: Vec<String>,
    /// What the user should know, each a sentence without the file's name.
    pub warnings: Vec<String>,
}

impl Reading {
    /// The choices in a phrase, such as `csv, zstd, pages from column "lbn"`.
    pub fn choice(&self) -> String {
        let mut parts = vec![self.format.to_string()];
        parts.extend(self.compression.map(|compression| compression.to_string()));
        let column = self.column.iter();
        parts.extend(column.map(|column| format!("pages from column {column}")));
        parts.extend(self.details.iter().cloned());
        parts.join(", ")
    }
}

/// Reads the trace at `path`; `-` is standard input.
pub fn read(path: impl AsRef<Path>, options: &Options) -> Result<Reading> {
    let path = path.as_ref();
    if path == Path::new("-") {
        return read_from(io::stdin().lock(), "standard input", options);
    }
    let name = path.to_string_lossy();
    let open = || {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        parse(
            file,
            &name,
            metadata.is_file().then_some(metadata.len()),
            options,
        )
    };
    open().map_err(|error| error.in_file(&name))
}

/// Reads a trace from a stream. `name` appears in errors, and its ending helps detection.
pub fn read_from(input: impl Read, name: &str, options: &Options) -> Result<Reading> {
    parse(input, name, None, options).map_err(|error| error.in_file(name))
}

fn parse(input: impl Read, name: &str, total: Option<u64>, options: &Options) -> Result<Reading> {
    let mut source = Source::new(Box::new(Metered {
        input,
        progress: Progress { done: 0, total },
        report: options.progress,
    }));
    let compression = Compression::of_content(source.fill(8)?);
    if let Some(compression) = compression {
        source = Source::new(compression.decoder(source)?);
    }
    let is_pwt = source.fill(8)?.starts_with(&pwt::MAGIC);
    let format = options.format.or(is_pwt.then_some(Format::Pwt));
    let format = format
        .or(Format::of_path(Path::new(name)))
        .unwrap_or(Format::Text);
    let mut warnings = Vec::new();
    let mut builder = Builder::new();
    let trace = match format {
        Format::Pwt => pwt::load(source, &mut warnings)?,
        Format::Text => text::read(&mut source, &mut builder).and_then(|()| builder.finish())?,
        Format::OracleGeneral => {
            oracle_general::read(&mut source, &mut builder).and_then(|()| builder.finish())?
        }
        _ => return Err(ReadError::new(format!("`{format}` cannot be read yet"))),
    };
    if trace.requests.is_empty() {
        return Err(ReadError::new("it holds no requests"));
    }
    Ok(Reading {
        trace,
        format,
        compression,
        column: None,
        details: Vec::new(),
        warnings,
    })
}

struct Metered<'a, R> {
    input: R,
    progress: Progress,
    report: Option<&'a dyn Fn(Progress)>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.progress.done += count as u64;
        if let Some(report) = self.report {
            report(self.progress);
        }
        Ok(count)
    }
}
