//! `msr` and `spc`: byte ranges of several disks. Every page that a range touches is a request.

use std::collections::HashMap;

use super::csv::check_width;
use super::runs::Runs;
use crate::ReadError;
use crate::error::{Result, quoted};
use crate::labels::UNIT_SHIFT;
use crate::number::whole;
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::cells::{Row, each_row};
use crate::textual::header::key;
use crate::textual::operation::of_access;
use crate::textual::pages::looks_numeric;
use crate::textual::table::Table;

const MAX_UNITS: usize = 1 << (u64::BITS - UNIT_SHIFT);
const PAGES_IN_UNIT: u64 = 1 << UNIT_SHIFT;

/// Which column holds what.
pub(crate) struct Layout {
    host: Option<usize>,
    disk: usize,
    operation: usize,
    start: usize,
    length: usize,
    time: usize,
    width: usize,
    /// Bytes in one unit of `start`.
    scale: u64,
    /// A header, if there is one, has one of these words above `start`.
    start_names: &'static [&'static str],
    shape: &'static str,
}

pub(crate) const MSR: Layout = Layout {
    host: Some(1),
    disk: 2,
    operation: 3,
    start: 4,
    length: 5,
    time: 0,
    width: 7,
    scale: 1,
    start_names: &["offset"],
    shape: "time,host,disk,Read|Write,offset,bytes,latency",
};

pub(crate) const SPC: Layout = Layout {
    host: None,
    disk: 0,
    operation: 3,
    start: 1,
    length: 2,
    time: 4,
    width: 5,
    scale: 512,
    start_names: &["lba", "sector"],
    shape: "unit,sector,bytes,r|w,seconds",
};

impl Layout {
    fn fits(&self, row: &[&str]) -> bool {
        let filled = row.iter().filter(|cell| !cell.is_empty()).count();
        row.len() >= self.width
            && filled == self.width
            && of_access(row[self.operation].as_bytes()).is_some()
            && looks_numeric(row[self.time])
            && [self.start, self.length]
                .iter()
                .all(|&at| looks_numeric(row[at]))
            && whole(row[self.disk].as_bytes()).is_some()
    }

    /// With the format in its `name`, a file may also have further columns.
    pub(crate) fn matches(&self, table: &Table, named: bool) -> bool {
        let cut = |row: &[&str]| {
            if named {
                row.len().min(self.width)
            } else {
                row.len()
            }
        };
        let fitting = table
            .rows
            .iter()
            .filter(|row| self.fits(&row[..cut(row)]))
            .count();
        let header_agrees = table.header.as_ref().is_none_or(|names| {
            let has = |at: usize, words: &[&str]| {
                names
                    .get(at)
                    .is_some_and(|name| words.iter().any(|word| key(name).contains(word)))
            };
            has(self.start, self.start_names) && has(self.disk, &["disk", "unit", "asu"])
        });
        fitting > 0 && fitting * 2 >= table.rows.len() && header_agrees
    }

    pub(crate) fn read(&self, source: &mut Source, table: &Table, parse: &mut Parse) -> Result<()> {
        let page_size = parse.use_page_size();
        parse.skip_titles(table.titles);
        let (mut runs, mut units) = (Runs::default(), Units::default());
        let widths = (self.width, self.width.max(table.width));
        each_row(source, table.first_line(), table.separator, |_, row| {
            let shaped = |error: ReadError| error.remedy(format!("a line is {}", self.shape));
            check_width(row, widths).map_err(shaped)?;
            let (disk, start, length, write) = self.fields(row).map_err(shaped)?;
            let start = u128::from(start) * u128::from(self.scale);
            let page_of = |byte: u128| u64::try_from(byte).ok().map(|byte| byte / page_size);
            let last = page_of(start + u128::from(length.max(1)) - 1);
            let (Some(first), Some(last @ ..PAGES_IN_UNIT)) = (page_of(start), last) else {
                return Err(ReadError::new("it reaches past page 2^48 of its disk")
                    .remedy("correct its offset and length"));
            };
            let count = if length == 0 { 0 } else { last - first + 1 };
            let unit = units.index(self.host.map(|column| row.get(column)), disk, parse)?;
            runs.push((unit << UNIT_SHIFT | first, count), Some(write), parse)
        })?;
        if units.indexes.len() > 1 {
            parse.details.push(format!("{} disks", units.indexes.len()));
        }
        runs.finish(parse)
    }

    fn fields(&self, row: &Row) -> Result<(u64, u64, u64, bool)> {
        let refuse = |column: usize, wanted: &str| {
            let (text, position) = (quoted(row.get(column)), column + 1);
            ReadError::new(format!("{text} in column {position} is not {wanted}"))
        };
        let number = |at| whole(row.get(at)).ok_or_else(|| refuse(at, "plainly a whole number"));
        let write = of_access(row.get(self.operation));
        let write = write.ok_or_else(|| refuse(self.operation, "a read or a write"))?;
        Ok((
            number(self.disk)?,
            number(self.start)?,
            number(self.length)?,
            write,
        ))
    }
}

/// Without the letter case and final dot, which do not tell hosts apart.
fn host_name(cell: &[u8]) -> Result<String> {
    let name = String::from_utf8_lossy(cell)
        .trim_end_matches('.')
        .to_lowercase();
    if name.is_empty() || name.contains(char::is_control) {
        return Err(ReadError::new(format!(
            "{} is not the name of a host",
            quoted(cell)
        )));
    }
    Ok(name)
}

/// Numbers the disks in order of first request.
#[derive(Default)]
struct Units {
    indexes: HashMap<String, u64>,
    /// The host, disk and index of the row before, which the next usually shares.
    latest: Option<(Vec<u8>, u64, u64)>,
}

impl Units {
    fn index(&mut self, host: Option<&[u8]>, disk: u64, parse: &mut Parse) -> Result<u64> {
        let spelling = host.unwrap_or_default();
        if let Some((known_host, known_disk, index)) = &self.latest
            && (&known_host[..], *known_disk) == (spelling, disk)
        {
            return Ok(*index);
        }
        let name = match host {
            Some(host) => format!("{}:{disk}", host_name(host)?),
            None => disk.to_string(),
        };
        let units = &mut parse.builder.labels().units;
        let index = *self.indexes.entry(name).or_insert_with_key(|name| {
            units.push(name.clone());
            units.len() as u64 - 1
        });
        if units.len() > MAX_UNITS {
            return Err(ReadError::new(format!(
                "the trace has more than {MAX_UNITS} disks"
            )));
        }
        self.latest = Some((spelling.to_vec(), disk, index));
        Ok(index)
    }
}
