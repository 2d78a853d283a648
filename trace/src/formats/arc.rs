//! `arc`: `start count unused serial`, which is `count` requests from page `start` on.

use super::runs::Runs;
use crate::ReadError;
use crate::error::{Result, quoted};
use crate::number::decimal;
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::lines::{Lines, each_line};
use crate::textual::sample::{Sample, most};

fn fields(line: &[u8]) -> Option<[u64; 4]> {
    let is_separator = |byte: &u8| matches!(byte, b' ' | b'\t' | b',' | b';' | b'|' | b'"');
    let mut tokens = line.split(is_separator).filter(|token| !token.is_empty());
    let mut next = || decimal(tokens.next()?);
    let fields = [next()?, next()?, next()?, next()?];
    tokens.next().is_none().then_some(fields)
}

/// Four numbers a line could be anything, so without a name that says so the last column must
/// be a serial number or 0, as it is in the published traces.
pub(crate) fn matches(sample: &Sample, named: bool) -> bool {
    /// With fewer rows the pattern could be chance.
    const ENOUGH: usize = 8;
    let lines = sample.body(|_| false);
    let rows: Vec<_> = lines
        .iter()
        .filter_map(|line| fields(line.text.as_bytes()))
        .collect();
    let counts_up = most(rows.windows(2), |pair| {
        pair[0][3].wrapping_add(1) == pair[1][3]
    });
    let serial = counts_up || rows.len() > 1 && rows.iter().all(|row| row[3] == 0);
    let fresh = rows.iter().all(|row| row[2] == 0) && rows.first().is_some_and(|row| row[3] == 0);
    let spaced = lines.iter().all(|line| !line.text.contains([',', ';']));
    let timed = rows.is_sorted_by_key(|row| row[0]);
    let typical = spaced
        && serial
        && (fresh || rows.len() >= ENOUGH && !timed)
        && most(&rows, |row| row[1] > 0);
    !rows.is_empty() && rows.len() * 2 >= lines.len() && (named || typical)
}

pub(crate) fn read(source: &mut Source, sample: &Sample, parse: &mut Parse) -> Result<()> {
    let first = parse.start_at(&sample.lines, sample.body(|_| false));
    let mut runs = Runs::default();
    each_line(source, first, Lines::Filled, |_, line| {
        let [start, count, ..] = fields(line).ok_or_else(|| {
            let text = quoted(line);
            ReadError::new(format!(
                "{text} is not four whole numbers: a page, a count and two more"
            ))
        })?;
        runs.push((start, count), None, parse)
    })?;
    runs.finish(parse)
}
