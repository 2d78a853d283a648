//! Splits rows into cells. The `csv` crate would not do: it cannot split at runs of spaces, nor
//! work on lines that have had their comments removed.

use std::ops::Range;

use super::lines::{Lines, each_line, is_filler, without_comment};
use crate::ReadError;
use crate::error::Result;
use crate::source::Source;

/// As a separator, any run of spaces and tabs.
pub(crate) const SPACES: u8 = b' ';
const MAX_CELLS: usize = 1 << 16;
/// The most lines that one row may span through quoted cells.
const MAX_SPAN: u64 = 200;

/// Cells without their padding and outer quotes. A quote within a cell is still doubled.
pub(crate) struct Row<'a> {
    text: &'a [u8],
    cells: &'a [Range<usize>],
}

impl<'a> Row<'a> {
    pub(crate) fn len(&self) -> usize {
        self.cells.len()
    }

    /// Empty past the end of the row.
    #[inline]
    pub(crate) fn get(&self, column: usize) -> &'a [u8] {
        let cell = self.cells.get(column);
        cell.map_or(&[], |cell| &self.text[cell.clone()])
    }

    pub(crate) fn text(&self) -> &'a [u8] {
        self.text
    }
}

/// `false` if a quote is still open at the end; the last cell then runs from that quote.
fn split(text: &[u8], separator: u8, cells: &mut Vec<Range<usize>>) -> bool {
    let is_padding = |byte: u8| byte == b' ' || byte == b'\t' && separator != b'\t';
    let ends_cell = |&byte: &u8| byte == separator || byte == b'\t' && separator == SPACES;
    cells.clear();
    let mut at = 0;
    while at <= text.len() && cells.len() < MAX_CELLS {
        while at < text.len() && is_padding(text[at]) {
            at += 1;
        }
        if at == text.len() && separator == SPACES {
            break;
        }
        let start = at;
        while text.get(at) == Some(&b'"') {
            let Some(length) = memchr::memchr(b'"', &text[at + 1..]) else {
                cells.push(start..text.len());
                return false;
            };
            at += length + 2;
        }
        let closed = at;
        at += text[at..]
            .iter()
            .position(ends_cell)
            .unwrap_or(text.len() - at);
        let end = start + text[start..at].trim_ascii_end().len();
        cells.push(if closed > start && closed == end {
            let inner = &text[start + 1..end - 1];
            let first = end - 1 - inner.trim_ascii_start().len();
            first..first + inner.trim_ascii().len()
        } else {
            start..end
        });
        at += 1;
    }
    true
}

/// The cells of one line of the sample.
pub(crate) fn cells_of(line: &str, separator: u8) -> Vec<&str> {
    let mut cells = Vec::new();
    split(line.as_bytes(), separator, &mut cells);
    cells.into_iter().map(|cell| &line[cell]).collect()
}

/// Visits each row from line `first` on, with the number of its last line.
pub(crate) fn each_row(
    source: &mut Source,
    first: u64,
    separator: u8,
    mut visit: impl FnMut(u64, &Row) -> Result<()>,
) -> Result<()> {
    let unclosed = |line| {
        let error = ReadError::new("a quote opens here and is never closed");
        error.remedy("close it, or remove it").at(line)
    };
    let (mut cells, mut open, mut opened) = (Vec::new(), Vec::new(), 0);
    each_line(source, first, Lines::All, |number, mut line| {
        if open.is_empty() {
            line = without_comment(line);
            if is_filler(line) {
                return Ok(());
            }

            if split(line, separator, &mut cells) {
                return visit(
                    number,
                    &Row {
                        text: line,
                        cells: &cells,
                    },
                );
            }
            opened = number;
        } else if number - opened > MAX_SPAN {
            return Err(unclosed(opened));
        } else {
            open.push(b' ');
        }
        open.extend(line);
        if line.contains(&b'"') && split(&open, separator, &mut cells) {
            // A quote that another row's opening quote seems to close would swallow the rows between.
            let stray = |cell: &Range<usize>| {
                open[cell.clone()].starts_with(b"\"")
                    && (cell.start == 0 || open[cell.start - 1] != b'"')
            };
            if cells.iter().any(stray) {
                return Err(unclosed(opened));
            }
            visit(
                number,
                &Row {
                    text: &open,
                    cells: &cells,
                },
            )?;
            open.clear();
        }
        Ok(())
    })?;
    if open.is_empty() {
        Ok(())
    } else {
        Err(unclosed(opened))
    }
}
