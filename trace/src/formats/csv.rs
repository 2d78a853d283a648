//! `csv`: a table with a column of pages, and perhaps of operations and costs.

use std::io::{self, Write};

use super::columns::Columns;
use super::runs::Runs;
use super::units::Units;
use crate::builder::MAX_HEAVY_COST;
use crate::error::{Result, quoted};
use crate::number::whole_grouped;
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::cells::{Row, each_row};
use crate::textual::lines::is_filler;
use crate::textual::pages::Pages;
use crate::textual::table::Table;
use crate::{ReadError, Trace};

/// A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
const FORMULA_STARTS: [char; 4] = ['=', '+', '-', '@'];

pub(crate) fn read(source: &mut Source, table: &Table, parse: &mut Parse) -> Result<()> {
    if table.rows.is_empty() {
        return Ok(());
    }
    let mut columns = Columns::choose(table, parse)?;
    parse.skip_titles(table.titles);
    let names = table.header.as_deref().unwrap_or_default();
    let widths = match names.len() {
        0 => (table.width, table.width),
        named => (named.min(table.width), named),
    };
    // Logs end their rows in optional fields. Without a header, the user's word is all there is.
    let may_be_uneven = names.is_empty() && parse.options.column.is_some();
    let (mut uneven, plain) = (None, columns.extent.is_plain());
    let (mut runs, mut units) = (Runs::default(), Units::default());
    let vouched = matches!(columns.pages, Pages::Names { vouched: true });
    // In one column of names, a later `key` is a page and not the header again.
    let may_repeat = names.len() > 1 || matches!(columns.pages, Pages::Numbers { .. });
    let (mut unknown_operation, mut totals) = (None, None);
    let mut costs = Costs {
        by_page: Vec::new(),
        comma_groups: table.has_comma_groups(),
    };

    each_row(source, table.first_line(), table.separator, |line, row| {
        let cell = row.get(columns.page);
        let is_name = |at: usize| row.get(at) == names[at].as_bytes();
        if may_repeat && !names.is_empty() && (0..names.len()).all(is_name) {
            return Ok(());
        }
        match check_width(row, widths) {
            Err(_) if may_be_uneven => drop(uneven.get_or_insert(line)),
            checked => checked?,
        }
        columns.left_out.see(row);
        let has_label = !row.text().first().is_some_and(u8::is_ascii_digit);
        totals = (!vouched && has_label && is_totals(row)).then_some(line);
        if cell.is_empty() {
            let what = format!("the page is missing from {}", quoted(row.text()));
            return Err(ReadError::new(what).remedy("fill it in, or remove the row"));
        }
        let page = match columns.pages {
            Pages::Names { .. } => columns.pages.number(unescape(cell).as_bytes(), parse)?,
            Pages::Numbers { .. } => columns.pages.number(cell, parse)?,
        };
        let write = columns.operation.map(|(column, read)| {
            let write = read(row.get(column));
            if write.is_none() && unknown_operation.is_none() {
                unknown_operation = Some((line, quoted(row.get(column))));
            }
            write == Some(true)
        });
        let cost = columns.cost.map(|column| row.get(column));
        if plain {
            match write {
                Some(write) => parse.builder.push_access(page, write)?,
                None => parse.builder.push(page)?,
            }
            return cost.map_or(Ok(()), |cost| costs.note(cell, cost, parse));
        }
        let repeats = columns.extent.repeats(row)?;
        columns
            .extent
            .runs((row, page), &mut units, parse, |run, parse| {
                let Some(cost) = cost.filter(|_| repeats > 0 && run.1 > 0) else {
                    return runs.repeat(run, repeats, write, parse);
                };
                super::runs::check(run)?;
                for step in 0..run.1 {
                    runs.push((run.0 + step, 1), write, parse)?;
                    runs.expand(parse)?;
                    costs.note(cell, cost, parse)?;
                }
                match repeats {
                    1 => Ok(()),
                    _ => runs.repeat(run, repeats - 1, write, parse),
                }
            })
    })?;
    if !plain {
        runs.finish(parse)?;
    }
    parse.builder.set_weights(costs.by_page);
    units.finish("units", parse);
    columns.left_out.finish(parse);
    if let Some(line) = uneven.filter(|_| table.is_regular()) {
        parse.warn(format!(
            "line {line} has another number of columns than most; check that its page is in the same one"
        ));
    }

    if let Some(line) = totals {
        let error = ReadError::new("the last row holds totals, not a request");
        return Err(error
            .remedy("remove it; if it is a request, pass {names}")
            .at(line));
    }
    if let Some((line, text)) = unknown_operation {
        parse.warn(format!(
            "unknown operations count as reads; the first is {text} on line {line}"
        ));
    }
    Ok(())
}

/// A row of another width has lost or gained a cell, so its page may be in the wrong column.
pub(super) fn check_width(row: &Row, (least, most): (usize, usize)) -> Result<()> {
    if row.len() >= least && (most..row.len()).all(|column| row.get(column).is_empty()) {
        return Ok(());
    }
    let (text, found) = (quoted(row.text()), row.len());
    let expected = if found < least { least } else { most };
    let what = format!("{text} should have {expected} columns, not {found}");
    Err(ReadError::new(what)
        .remedy("correct the row; a cell that holds the separator needs quotes"))
}

fn is_totals(row: &Row) -> bool {
    let first = (0..row.len())
        .map(|at| row.get(at))
        .find(|cell| !cell.is_empty());
    let first = first.unwrap_or_default();
    let word = first.strip_suffix(b":").unwrap_or(first);
    let labels = ["total", "totals", "grand total", "sum", "average", "mean"];
    word.first().is_some_and(u8::is_ascii_alphabetic)
        && labels
            .iter()
            .any(|label| word.eq_ignore_ascii_case(label.as_bytes()))
}

/// Whether the name is written after an apostrophe, lest it be run or taken for an empty row.
fn needs_guard(name: &str) -> bool {
    let bare = name.trim_start_matches('\'');
    bare.starts_with(FORMULA_STARTS) || !bare.is_empty() && is_filler(bare.as_bytes())
}

fn unescape(cell: &[u8]) -> std::borrow::Cow<'_, str> {
    let guarded = cell
        .strip_prefix(b"'")
        .filter(|rest| str::from_utf8(rest).is_ok_and(needs_guard));
    let name = String::from_utf8_lossy(guarded.unwrap_or(cell));
    if name.contains('"') {
        name.replace("\"\"", "\"").into()
    } else {
        name
    }
}

/// Holds a cost column to the model: each page has one weight.
struct Costs {
    by_page: Vec<u64>,
    comma_groups: bool,
}

impl Costs {
    /// Takes the cost of the latest request.
    fn note(&mut self, label: &[u8], cell: &[u8], parse: &mut Parse) -> Result<()> {
        let refuse = |what: String, remedy: &'static str| {
            ReadError::new(what)
                .remedy(remedy)
                .remedy("or pass {cost_column} none, and choose the heavy pages with {heavy}")
        };
        let cost = whole_grouped(cell, self.comma_groups)
            .filter(|cost| (1..=MAX_HEAVY_COST).contains(cost));
        let cost = cost.ok_or_else(|| {
            let what = format!(
                "the cost {} is not a whole number from 1 to {MAX_HEAVY_COST}",
                quoted(cell)
            );
            refuse(what, "scale the costs to whole numbers")
        })?;
        let page = parse.builder.latest_page()?.index();
        if page == self.by_page.len() {
            self.by_page.push(cost);
        } else if self.by_page[page] != cost {
            let (label, earlier) = (quoted(label), self.by_page[page]);
            let what = format!("page {label} costs {cost} here but {earlier} before");
            return Err(refuse(what, "give each page one cost throughout"));
        }
        Ok(())
    }
}

/// Writes the first `requests` requests, with the page column under the header `page`.
pub(crate) fn write(
    trace: &Trace,
    requests: usize,
    page: &str,
    out: &mut impl Write,
) -> io::Result<()> {
    let (has_writes, weighted) = (trace.writes.is_some(), trace.catalog.is_weighted());
    let columns = [
        (true, page),
        (has_writes, ",op"),
        (weighted, ",cost"),
        (trace.capture.is_some(), ",outcome"),
        (!trace.times.is_empty(), ",thread,time_ns"),
    ];
    let header: String = columns
        .iter()
        .filter(|column| column.0)
        .map(|column| column.1)
        .collect();
    writeln!(out, "{header}")?;
    let mut digits = itoa::Buffer::new();
    for (at, &page) in trace.requests.iter().enumerate().take(requests) {
        let number = trace.catalog.number(page);
        match trace.labels.name(number) {
            None => out.write_all(digits.format(number).as_bytes())?,
            Some(name) if name.chars().all(char::is_alphanumeric) => {
                out.write_all(name.as_bytes())?
            }
            Some(name) => {
                let guard = if needs_guard(name) { "'" } else { "" };
                write!(out, "\"{guard}{}\"", name.replace('"', "\"\""))?;
            }
        }
        if has_writes {
            out.write_all(if trace.is_write(at) {
                b",write"
            } else {
                b",read"
            })?;
        }
        if weighted {
            write!(out, ",{}", trace.catalog.weight(page))?;
        }
        if let Some(capture) = &trace.capture {
            out.write_all(if capture.misses.get(at) {
                b",miss"
            } else {
                b",hit"
            })?;
        }
        if let Some((thread, time_ns)) = trace.times.get(at) {
            write!(out, ",{thread},{time_ns}")?;
        }
        out.write_all(b"\n")?;
    }
    Ok(())
}
