//! Finds the layout of a table: its separator, its header and its first row.

use std::collections::HashMap;

use super::cells::{SPACES, cells_of};
use super::header::{PAGE_NAME, Role, key, role};
use super::pages::looks_numeric;
use super::sample::{Line, MAX_TITLES, Sample, is_title};

/// In order of preference: a comma or a space is the likeliest to be part of a cell.
const SEPARATORS: [u8; 5] = [b'\t', b';', b'|', b',', SPACES];

pub(crate) struct Table<'a> {
    pub(crate) separator: u8,
    pub(crate) header: Option<Vec<&'a str>>,
    /// The lines above the header, or above the rows if there is none.
    pub(crate) titles: &'a [Line],
    /// The lines of the sample from the first row on, and their cells.
    pub(crate) lines: &'a [Line],
    pub(crate) rows: Vec<Vec<&'a str>>,
    /// The commonest number of cells in a row.
    pub(crate) width: usize,
    /// The line of the header, or else of the first row.
    pub(crate) top_line: u64,
}

/// The commonest width, the larger on a tie, and how many rows have it.
fn commonest(widths: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut counts = HashMap::new();
    widths.for_each(|width| *counts.entry(width).or_insert(0) += 1);
    let best = counts
        .into_iter()
        .max_by_key(|&(width, count)| (count, width));
    best.unwrap_or((0, 0))
}

fn has_number(cells: &[&str]) -> bool {
    cells.iter().any(|cell| looks_numeric(cell))
}

/// Whether a cell of the line is common in its column below, as no header's is.
fn recurs(line: &[&str], rows: &[Vec<&str>]) -> bool {
    let others = || rows.iter().filter(|row| *row != line);
    let below = |at: usize| others().filter(|row| row.get(at) == line.get(at)).count();
    (0..line.len().min(64)).any(|at| !line[at].is_empty() && below(at) * 4 > others().count())
}

/// Whether the line has numbers and words where the row has them, for as far as both go.
fn is_like(line: &[&str], row: &[&str]) -> bool {
    let alike = line
        .iter()
        .zip(row)
        .all(|(one, other)| looks_numeric(one) == looks_numeric(other));
    alike && has_number(line) && (line.len() > 2 || line.len() == 2 && looks_numeric(line[0]))
}

/// The cells up to the last that is not empty.
fn filled(cells: &[&str]) -> usize {
    cells
        .iter()
        .rposition(|cell| !cell.is_empty())
        .map_or(0, |last| last + 1)
}

impl<'a> Table<'a> {
    /// Where commas part the cells, one within a cell is no decimal mark.
    pub(crate) fn has_comma_groups(&self) -> bool {
        self.separator == b','
    }

    fn new(
        sample: &'a Sample,
        separator: u8,
        titles: usize,
        header: Option<Vec<&'a str>>,
        lines: &'a [Line],
    ) -> Self {
        let top_line = sample.lines.get(titles).map_or(1, |line| line.number);
        let titles = &sample.lines[..titles];
        let rows: Vec<_> = lines
            .iter()
            .map(|line| cells_of(&line.text, separator))
            .collect();
        let (width, _) = commonest(rows.iter().map(Vec::len));
        Self {
            separator,
            header,
            titles,
            lines,
            rows,
            width,
            top_line,
        }
    }

    /// The table under a header that has a page column, or the column called `wanted`.
    pub(crate) fn under_known_header(sample: &'a Sample, wanted: Option<&str>) -> Option<Self> {
        let is_page = |name: &&str| match wanted {
            Some(wanted) if !key(wanted).is_empty() && key(name) == key(wanted) => true,
            _ => role(name).is_some_and(|role| role <= Role::Offset),
        };
        let lines = &sample.lines[..];
        let titles = lines
            .iter()
            .take(MAX_TITLES)
            .take_while(|line| is_title(&line.text));
        let in_lines = (0..lines.len().min(titles.count() + 1))
            .map(|at| (at, lines[at].text.as_str(), &lines[at + 1..]));
        let in_comment = sample.comment.iter().map(|text| (0, text.as_str(), lines));
        in_lines
            .chain(in_comment)
            .find_map(|(titles, text, lines)| {
                SEPARATORS.into_iter().find_map(|separator| {
                    let names = cells_of(text, separator);
                    let separated = names.len() > 1 || separator == b',';
                    if !separated || !names.iter().any(is_page) || has_number(&names) {
                        return None;
                    }
                    let table = Self::new(sample, separator, titles, Some(names), lines);
                    table.fits_header().then_some(table)
                })
            })
    }

    /// Tells a header from a title that happens to hold the word "page".
    fn fits_header(&self) -> bool {
        let names = self.header.as_deref().unwrap_or_default();
        let above = self
            .titles
            .iter()
            .map(|line| cells_of(&line.text, self.separator));
        let above: Vec<_> = above.filter(|cells| cells.len() == names.len()).collect();
        if names.len() > 1 && self.rows.is_empty() && !above.is_empty() {
            return false;
        }
        let Some(first) = self.rows.first().filter(|_| names[0] != PAGE_NAME) else {
            return self.separator != SPACES && (self.width < 2 || names.len() > 1);
        };
        let is_name = |cell: &&str| role(cell).is_some_and(|role| role != Role::Object);
        if first.iter().any(is_name) && !has_number(first) && first != names {
            return false;
        }
        if names.len() > 1 && recurs(names, &self.rows) {
            return false;
        }
        match (self.separator, names.len()) {
            (SPACES, width) => {
                let known = names.iter().filter(|name| role(name).is_some()).count();
                self.width == width && (known > 1 || self.rows.len() > 2 && self.is_regular())
            }
            // One line of many pages is a reference string.
            (_, 1) => self.rows.len() > 1 || cells_of(first[0], SPACES).len() + first.len() == 2,
            _ => self.width > 1 || self.rows.len() == 1 && first.len() > 1,
        }
    }

    /// The likeliest layout, whatever the columns are called.
    pub(crate) fn guess(sample: &'a Sample) -> Self {
        let body = sample.body(|_| false);
        let shapes = SEPARATORS.map(|separator| {
            let widths = body
                .iter()
                .map(|line| cells_of(&line.text, separator).len());
            (separator, commonest(widths))
        });
        let wide = shapes
            .into_iter()
            .rev()
            .filter(|&(_, (width, _))| width > 1);
        let (separator, (width, _)) = wide
            .max_by_key(|&(_, (_, count))| count)
            .unwrap_or((b',', (1, 0)));

        let lines = &sample.lines[..];
        let cells = |at: usize| cells_of(&lines[at].text, separator);
        let top = || 0..lines.len().min(MAX_TITLES + 1);
        let is_full = |at: usize| filled(&cells(at)) * 2 > width && cells(at).len() >= width;
        let numeric = top().find(|&at| is_full(at) && has_number(&cells(at)));
        // If rows of words come after it too, those before it are no header and no titles.
        let numeric = numeric.filter(|&first| {
            let is_wordy =
                |at: usize| is_full(at) && !has_number(&cells(at)) && cells(at) != cells(first - 1);
            first == 0 || !is_full(first - 1) || !(first..lines.len()).any(is_wordy)
        });
        let header = match numeric {
            Some(first) => first.checked_sub(1).filter(|&at| is_full(at)),
            None => top()
                .find(|&at| is_full(at))
                .filter(|&at| cells(at).iter().any(|name| role(name) > Some(Role::Object))),
        };
        let header = header.filter(|&at| {
            let rows: Vec<_> = (at + 1..lines.len()).map(cells).collect();
            width == 1 || !recurs(&cells(at), &rows)
        });
        let start = header.or(numeric).or_else(|| top().find(|&at| is_full(at)));
        let titles = &lines[..start.unwrap_or(0)];
        let is_row = |at: usize| {
            let headless = header.is_none() && width > 1;
            !is_title(&lines[at].text)
                || headless
                    && (is_like(&cells(at), &cells(titles.len()))
                        || cells(at).len() == width && is_full(at))
        };
        match (0..titles.len()).find(|&at| is_row(at)) {
            Some(stray) => Self::new(sample, separator, stray, None, &lines[stray..]),
            None => {
                let rows = &lines[titles.len() + usize::from(header.is_some())..];
                Self::new(sample, separator, titles.len(), header.map(cells), rows)
            }
        }
    }

    /// Whether the rows are of one width, but for a few.
    pub(crate) fn is_regular(&self) -> bool {
        let usual = self
            .rows
            .iter()
            .filter(|row| row.len() == self.width)
            .count();
        usual >= 2 && (usual + 1 >= self.rows.len() || usual * 4 >= self.rows.len() * 3)
    }

    /// The cells of a column in the sample.
    pub(crate) fn column(&self, column: usize) -> impl Iterator<Item = &'a str> + Clone {
        let cells = self
            .rows
            .iter()
            .filter_map(move |row| row.get(column).copied());
        cells.filter(|cell| !cell.is_empty())
    }

    /// The number of the first row's line.
    pub(crate) fn first_line(&self) -> u64 {
        self.lines.first().map_or(u64::MAX, |line| line.number)
    }
}
