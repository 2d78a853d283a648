//! `msr` and `spc`: byte ranges of several disks. Every page that a range touches is a request.

use super::csv::check_width;
use super::runs::{Runs, pages_of};
use super::units::{Units, within};
use crate::ReadError;
use crate::error::{Result, quoted};
use crate::number::whole;
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::cells::{Row, each_row};
use crate::textual::header::key;
use crate::textual::operation::of_access;
use crate::textual::pages::looks_numeric;
use crate::textual::sample::most;
use crate::textual::table::Table;

/// Which column holds what.
pub(crate) struct Layout {
    host: Option<usize>,
    disk: usize,
    operation: usize,
    start: usize,
    length: usize,
    time: usize,
    width: usize,
    /// Whether a row may go on with fields of its own.
    open_ended: bool,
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
    open_ended: false,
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
    open_ended: true,
    scale: 512,
    start_names: &["lba", "sector"],
    shape: "unit,sector,bytes,r|w,seconds",
};

impl Layout {
    fn fits(&self, row: &[&str]) -> bool {
        row.len() >= self.width
            && row[..self.width].iter().all(|cell| !cell.is_empty())
            && of_access(row[self.operation].as_bytes()).is_some()
            && looks_numeric(row[self.time])
            && [self.start, self.length]
                .iter()
                .all(|&at| looks_numeric(row[at]))
            && whole(row[self.disk].as_bytes()).is_some()
    }

    /// Whether the values suit their columns. Other tables have as many columns in another order.
    fn is_plausible(&self, rows: &[&Vec<&str>]) -> bool {
        const MAX_DISK: u64 = 9999;
        let numbers = |at: usize| rows.iter().filter_map(move |row| whole(row[at].as_bytes()));
        let disks: Vec<u64> = numbers(self.disk).collect();
        let serial = disks.len() > 5 && disks.is_sorted_by(|one, other| one < other);
        let is_longer = |row: &&Vec<&str>| row[self.width..].iter().any(|cell| !cell.is_empty());
        let in_seconds = most(rows, |row| row[self.time].contains('.'));
        let times: Vec<f64> = rows
            .iter()
            .filter_map(|row| row[self.time].parse().ok())
            .collect();
        let backwards = times.windows(2).filter(|pair| pair[1] < pair[0]).count();
        most(disks, |disk| disk <= MAX_DISK)
            && !serial
            && backwards * 4 <= times.len()
            && (!most(rows, is_longer) || self.open_ended && in_seconds)
    }

    /// With the format in its `name`, a file needs less evidence.
    pub(crate) fn matches(&self, table: &Table, named: bool) -> bool {
        let fitting: Vec<_> = table.rows.iter().filter(|row| self.fits(row)).collect();
        let header_agrees = table.header.as_ref().is_none_or(|names| {
            let has = |at: usize, words: &[&str]| {
                names
                    .get(at)
                    .is_some_and(|name| words.iter().any(|word| key(name).contains(word)))
            };
            has(self.start, self.start_names) && has(self.disk, &["disk", "unit", "asu"])
        });
        !fitting.is_empty()
            && fitting.len() * 2 >= table.rows.len()
            && header_agrees
            && (named || self.is_plausible(&fitting))
    }

    pub(crate) fn read(&self, source: &mut Source, table: &Table, parse: &mut Parse) -> Result<()> {
        let (scale, page_size) = match parse.extents.sector_size.filter(|_| self.scale > 1) {
            Some(size) => (size, parse.use_sector_size(size)),
            None => (self.scale, parse.use_page_size()),
        };
        parse.skip_titles(table.titles);
        let (mut runs, mut units) = (Runs::default(), Units::default());
        let widest = if self.open_ended {
            usize::MAX
        } else {
            table.width
        };
        let widths = (self.width, self.width.max(widest));
        each_row(source, table.first_line(), table.separator, |_, row| {
            let shaped = |error: ReadError| error.remedy(format!("a line is {}", self.shape));
            check_width(row, widths).map_err(shaped)?;
            let (disk, start, length, write) = self.fields(row).map_err(shaped)?;
            let start = u128::from(start) * u128::from(scale);
            let run = pages_of(start, length.into(), page_size)?;
            let host = self.host.map(|column| row.get(column));
            let name = || match host {
                Some(host) => Ok(format!("{}:{disk}", host_name(host)?)),
                None => Ok(disk.to_string()),
            };
            let unit = units.index((host.unwrap_or_default(), disk), name, parse)?;
            runs.push(within(unit, run)?, Some(write), parse)
        })?;
        units.finish("disks", parse);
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
