//! From a file to a trace: decompress, detect the format, parse.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use pagewarden_text::{Message, message};

use crate::detect::{self, Layout};
use crate::error::{Result, quoted};
use crate::formats::{
    address, arc, blkparse, block, csv, integers, lackey, lcs, npy, oracle_general, text, vscsi,
};
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::encoding::Wide;
use crate::textual::sample::Sample;
use crate::{Compression, Format, ReadError, Trace, pwt};

/// Enough of a file's start to know its kind.
const START: usize = 4096;
/// A download is sometimes compressed a second time.
const MAX_LAYERS: usize = 2;

/// How to read a trace. The default detects everything.
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    /// The format, in place of detection.
    pub format: Option<Format>,
    /// A table's page column: its name, or its position from 1.
    pub column: Option<&'a str>,
    /// A table's cost column, likewise, or `none`.
    pub cost_column: Option<&'a str>,
    /// Bytes in a page, for byte addresses; 4096 by default. Giving it says that the numbers of a
    /// `text` or `csv` file are addresses.
    pub page_size: Option<u64>,
    /// Takes every page of a `text` or `csv` file as a name, whatever it looks like.
    pub names: bool,
    /// Keeps the thread and time of a capture's faults for [`write`](crate::write()), at 16 bytes
    /// a request.
    pub times: bool,
    /// Called after each read from the file, about every 100 kB.
    pub progress: Option<&'a dyn Fn(Progress)>,
}

/// Which columns of a table say more of a request than its page. The default goes by the header.
///
/// Each column is a name, a position from 1, or `none`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extents<'a> {
    /// The device or process that numbers the page. Several columns are joined by commas.
    pub unit_column: Option<&'a str>,
    /// The request's length. With `:bytes` after it, it counts bytes even beside sectors.
    pub length_column: Option<&'a str>,
    /// How many times the request is made.
    pub count_column: Option<&'a str>,
    /// The bytes in a sector, if offsets and lengths count sectors.
    pub sector_size: Option<u64>,
}

impl Extents<'_> {
    /// Whether any column is named, which only a table has.
    pub(crate) fn name_a_column(&self) -> bool {
        let columns = [self.unit_column, self.length_column, self.count_column];
        columns
            .into_iter()
            .flatten()
            .any(|column| !column.eq_ignore_ascii_case("none"))
    }
}

/// How far reading has come, in bytes of the file as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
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
    /// The page size, if the file holds byte addresses.
    pub page_size: Option<u64>,
    /// Further choices that were made, each a short phrase.
    pub details: Vec<String>,
    /// What the user should know, each a sentence without the file's name.
    pub warnings: Vec<String>,
    messages: Vec<Message>,
}

impl Reading {
    /// The [`warnings`](Self::warnings), with the settings that they name.
    pub fn messages(&self) -> &[Message] {
        &self.messages
    }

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
    read_until(
        path.as_ref(),
        options,
        Extents::default(),
        &AtomicBool::new(false),
    )
}

/// As [`read`], with [`Extents`]. It fails soon after `stop` is set.
pub fn read_until(
    path: &Path,
    options: &Options,
    extents: Extents,
    stop: &AtomicBool,
) -> Result<Reading> {
    if path == Path::new("-") {
        let input = Stoppable(io::stdin().lock(), stop);
        return read_stream(input, "standard input", options, extents);
    }
    let name = path.to_string_lossy();
    let open = || {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(ReadError::new("it is a folder").remedy("name the traces in it"));
        }
        parse(
            Stoppable(file, stop),
            &name,
            metadata.is_file().then_some(metadata.len()),
            options,
            extents,
        )
    };
    open().map_err(|error| error.in_file(&name))
}

/// Reads a trace from a stream. `name` appears in errors, and its ending helps detection.
pub fn read_from(input: impl Read, name: &str, options: &Options) -> Result<Reading> {
    read_stream(input, name, options, Extents::default())
}

/// As [`read_from`], with [`Extents`].
pub fn read_stream(
    input: impl Read,
    name: &str,
    options: &Options,
    extents: Extents,
) -> Result<Reading> {
    parse(input, name, None, options, extents).map_err(|error| error.in_file(name))
}

fn parse(
    input: impl Read,
    name: &str,
    total: Option<u64>,
    options: &Options,
    extents: Extents,
) -> Result<Reading> {
    if options.page_size == Some(0) {
        return Err(ReadError::new("{page_size} must be at least 1"));
    }
    if extents.sector_size == Some(0) {
        return Err(ReadError::new("{sector_size} must be at least 1"));
    }
    let mut source = Source::new(Box::new(Metered {
        input,
        progress: Progress { done: 0, total },
        report: options.progress,
    }));
    let compression = Compression::of_content(source.fill(START)?);
    for _ in 0..MAX_LAYERS {
        if let Some(layer) = Compression::of_content(source.fill(START)?) {
            source = Source::new(layer.decoder(source)?);
        }
    }
    let by_name = Format::of_path(Path::new(name));
    let mut parse = Parse::new(options, extents);
    let (format, trace) = match detect::binary(source.fill(START)?, by_name, options.format)? {
        Some(Format::Pwt) => {
            let mut warnings = Vec::new();
            let trace = pwt::load(source, options.times, &mut warnings)?;
            warnings.into_iter().for_each(|warning| parse.warn(warning));
            (Format::Pwt, trace)
        }
        binary => {
            let format = match binary {
                Some(format) => read_records(source, format, &mut parse)?,
                None => read_lines(source, by_name, &mut parse)?,
            };
            (format, std::mem::take(&mut parse.builder).finish()?)
        }
    };
    if trace.requests.is_empty() {
        let error = ReadError::new("it holds no requests");
        return Err(parse.warnings.into_iter().fold(error, ReadError::remedy));
    }
    warn(&trace, format, &mut parse);
    Ok(Reading {
        trace,
        format,
        compression,
        column: parse.column,
        page_size: parse.page_size,
        details: parse.details,
        warnings: parse.warnings.iter().map(Message::to_string).collect(),
        messages: parse.warnings,
    })
}

fn read_as(format: Format, outcome: Result<()>) -> Result<Format> {
    let remedy = message!(
        format!("the file was read as `{format}`"),
        "; choose another format with {format}"
    );
    outcome
        .map(|()| format)
        .map_err(|error| error.remedy(remedy))
}

fn read_records(mut source: Source, format: Format, parse: &mut Parse) -> Result<Format> {
    let read = match format {
        Format::Vscsi => vscsi::read,
        Format::Lcs => lcs::read,
        Format::Npy => npy::read,
        Format::U32 => integers::read::<4>,
        Format::U64 => integers::read::<8>,
        _ => oracle_general::read,
    };
    source.expect_requests(parse.builder.counter());
    read_as(format, read(&mut source, parse))
}

fn read_lines(mut source: Source, by_name: Option<Format>, parse: &mut Parse) -> Result<Format> {
    if let Some(wide) = Wide::of_content(source.fill(START)?) {
        parse.details.push(wide.name());
        source = wide.decode(source);
    }
    let source = &mut source;
    source.expect_requests(parse.builder.counter());
    let sample = &Sample::take(source)?;
    match detect::layout(sample, by_name, parse)? {
        Layout::Text => read_as(Format::Text, text::read(source, sample, parse)),
        Layout::Address => read_as(Format::Address, address::read(source, sample, parse)),
        Layout::Lackey => read_as(Format::Lackey, lackey::read(source, parse)),
        Layout::Blkparse => read_as(Format::Blkparse, blkparse::read(source, sample, parse)),
        Layout::Arc => read_as(Format::Arc, arc::read(source, sample, parse)),
        Layout::Csv(table) => read_as(Format::Csv, csv::read(source, &table, parse)),
        Layout::Msr(table) => read_as(Format::Msr, block::MSR.read(source, &table, parse)),
        Layout::Spc(table) => read_as(Format::Spc, block::SPC.read(source, &table, parse)),
    }
}

/// Warns of settings that did nothing, and of what may be a slip.
fn warn(trace: &Trace, format: Format, parse: &mut Parse) {
    let options = parse.options;
    let is_table = format == Format::Csv;
    let unused = [
        (
            "{column}",
            options.column.is_some() && !is_table && parse.column.is_none(),
        ),
        (
            "{unit_column}",
            parse.extents.unit_column.is_some() && !is_table,
        ),
        (
            "{length_column}",
            parse.extents.length_column.is_some() && !is_table,
        ),
        (
            "{count_column}",
            parse.extents.count_column.is_some() && !is_table,
        ),
        (
            "{sector_size}",
            parse.extents.sector_size.is_some() && !parse.counts_sectors,
        ),
        ("{cost_column}", options.cost_column.is_some() && !is_table),
        (
            "{page_size}",
            options.page_size.is_some() && parse.page_size.is_none(),
        ),
        (
            "{names}",
            options.names && !is_table && format != Format::Text,
        ),
    ];
    for (setting, _) in unused.into_iter().filter(|&(_, unused)| unused) {
        parse.warn(message!(
            setting,
            format!(" has no effect on this `{format}` file")
        ));
    }
    if trace.requests.len() == 1 && format != Format::Pwt && options.format.is_none() {
        parse.warn("it holds only one request; if there should be more, choose another {format}");
    }
    if let Some(twins) = trace.labels.case_twins() {
        let [one, other] = twins.map(|name| quoted(name.as_bytes()));
        parse.warn(format!("{one} and {other} count as different pages"));
    }
}

struct Stoppable<'a, R>(R, &'a AtomicBool);

impl<R: Read> Read for Stoppable<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.load(Ordering::Relaxed) {
            return Err(io::Error::other(ReadError::new("reading was stopped")));
        }
        self.0.read(buffer)
    }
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
