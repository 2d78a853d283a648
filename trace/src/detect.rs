//! Decides a file's format. Content comes first; the name settles what content cannot.

use pagewarden_text::message;

use crate::error::Result;
use crate::formats::{
    address, arc, blkparse, block, lackey, lcs, npy, oracle_general, text, vscsi,
};
use crate::number::integer;
use crate::parse::Parse;
use crate::textual::cells::SPACES;
use crate::textual::encoding::Wide;
use crate::textual::operation::of_access;
use crate::textual::pages::looks_numeric;
use crate::textual::sample::{Sample, most};
use crate::textual::table::Table;
use crate::{Format, ReadError, pwt, strangers};

/// The binary format of a file that starts so, or `None` if it is text.
pub(crate) fn binary(
    start: &[u8],
    by_name: Option<Format>,
    given: Option<Format>,
) -> Result<Option<Format>> {
    let start = &start[..start.len().min(4096)];
    let signatures = [
        (&pwt::MAGIC[..4], Format::Pwt),
        (&lcs::MAGIC[..], Format::Lcs),
        (npy::MAGIC, Format::Npy),
    ];
    let signed = signatures
        .into_iter()
        .find(|(magic, _)| start.starts_with(magic));
    if let Some(format) = given.filter(|format| format.is_binary() && signed.is_none()) {
        return Ok(Some(format));
    }
    strangers::refuse_signed(start)?;
    let is_control = |byte: &&u8| matches!(byte, 0..=8 | 14..=25 | 28..=31);
    let controls = start.iter().filter(is_control).count();
    // So many random bytes would hold a control character.
    let may_be_noise = controls > 0 || start.len() < 128;
    let wide = Wide::of_content(start).is_some();
    let found = if let Some((_, format)) = signed {
        format
    } else if let Some(format @ (Format::U32 | Format::U64)) = by_name.filter(|_| given.is_none()) {
        format
    } else if wide
        || (controls * 16 <= start.len() || controls == 1) && !(may_be_noise && is_noise(start))
    {
        return Ok(None);
    } else if let Some(format) = by_name.filter(|format| format.is_binary()) {
        format
    } else if vscsi::matches(start) {
        Format::Vscsi
    } else if oracle_general::matches(start) {
        Format::OracleGeneral
    } else {
        return Err(strangers::unknown_binary(start));
    };
    match given.filter(|&given| given != found) {
        None => Ok(Some(found)),
        Some(given) => Err(
            ReadError::new(format!("it cannot be `{given}`")).remedy(message!(
                format!("it looks like `{found}`, which is binary"),
                "; leave out {format}"
            )),
        ),
    }
}

/// Whether the bytes are in no encoding that has lines or lists.
fn is_noise(start: &[u8]) -> bool {
    let count = |test: fn(&&u8) -> bool| start.iter().filter(test).count();
    let foreign = count(|byte| !byte.is_ascii());
    let is_one_odd_line =
        foreign * 5 > start.len() * 2 && count(|byte| b"\r\n".contains(byte)) == 0;
    let longest_word = if is_one_odd_line { 5 } else { 10 };
    str::from_utf8(start).is_err_and(|error| error.error_len().is_some())
        && foreign * 5 > start.len()
        && count(|byte| b" \t\r\n,;".contains(byte)) * longest_word < start.len()
        && count(|byte| byte.is_ascii_digit()) * 4 < start.len()
}

/// A text format, with what detection has already learnt of its columns.
pub(crate) enum Layout<'a> {
    Text,
    Address,
    Lackey,
    Arc,
    Blkparse,
    Csv(Table<'a>),
    Msr(Table<'a>),
    Spc(Table<'a>),
}

pub(crate) fn layout<'a>(
    sample: &'a Sample,
    by_name: Option<Format>,
    parse: &mut Parse,
) -> Result<Layout<'a>> {
    let options = parse.options;
    let wanted = options
        .column
        .filter(|column| column.trim().parse::<usize>().is_err());
    let headed = || Table::under_known_header(sample, wanted);
    let has_columns = options.column.is_some() || parse.extents.name_a_column();
    let format = options.format.or(has_columns.then_some(Format::Csv));
    match format {
        None if lackey::matches(sample) => return Ok(Layout::Lackey),
        None if blkparse::matches(sample) => return Ok(Layout::Blkparse),
        None => {}
        Some(Format::Csv) => {
            return Ok(Layout::Csv(
                headed().unwrap_or_else(|| Table::guess(sample)),
            ));
        }
        Some(Format::Msr) => return Ok(Layout::Msr(Table::guess(sample))),
        Some(Format::Spc) => return Ok(Layout::Spc(Table::guess(sample))),
        Some(Format::Address) => return Ok(Layout::Address),
        Some(Format::Lackey) => return Ok(Layout::Lackey),
        Some(Format::Arc) => return Ok(Layout::Arc),
        Some(Format::Blkparse) => return Ok(Layout::Blkparse),
        Some(_) => return Ok(Layout::Text),
    }
    let named = |format| by_name == Some(format);
    let table = Table::guess(sample);
    Ok(if block::MSR.matches(&table, named(Format::Msr)) {
        Layout::Msr(table)
    } else if block::SPC.matches(&table, named(Format::Spc)) {
        Layout::Spc(table)
    } else if let Some(table) = headed() {
        Layout::Csv(table)
    } else if !options.names && address::matches(sample)? {
        Layout::Address
    } else if arc::matches(sample, named(Format::Arc)) {
        Layout::Arc
    } else if named(Format::Spc) && table.width > 1 && table.header.is_none() {
        Layout::Spc(table)
    } else {
        text::refuse_thousands(sample).or_else(|error| {
            if is_table(&table, false) {
                Ok(())
            } else {
                Err(error)
            }
        })?;
        if text::is_labelled(sample) && table.header.is_none() || text::is_counted(sample) {
            Layout::Text
        } else if !is_table(&table, named(Format::Csv)) {
            if is_ragged(&table) {
                parse.warn("each value in its uneven rows was taken as a request; if they are columns, choose one with {column}");
            }
            Layout::Text
        } else if !named(Format::Csv) && is_wrapped(&table) {
            parse.warn(message!(
                format!("each of the {} values on a line ", table.width),
                "was taken as a request; if they are columns, choose one with {column}"
            ));
            Layout::Text
        } else {
            Layout::Csv(table)
        }
    })
}

/// Whether the lines are rows, and not a reference string that runs over several.
fn is_table(table: &Table, named: bool) -> bool {
    let headed = table.header.is_some() && table.separator != SPACES;
    let several = table.lines.len() > 1;
    table.width > 1
        && !table.lines.is_empty()
        && !flows(table)
        && (headed || table.is_regular() || several && (named || has_unlike_columns(table)))
}

/// Whether commas or brackets carry a list on from each line to the next.
fn flows(table: &Table) -> bool {
    let Some((last, others)) = table.lines.split_last() else {
        return false;
    };
    let continues = |text: &str| text.trim_end().ends_with(',');
    let first = table.lines[0].text.trim();
    !others.is_empty() && others.iter().all(|line| continues(&line.text)) && !continues(&last.text)
        || first.starts_with('[') && !first.contains(']')
}

/// Whether there are many short rows of numbers, which a list that wraps would not have.
fn is_ragged(table: &Table) -> bool {
    let is_row = |row: &Vec<&str>| {
        (2..10).contains(&row.len()) && row.iter().any(|cell| looks_numeric(cell))
    };
    table.rows.len() > 2 && !flows(table) && most(&table.rows, is_row)
}

/// Whether some column holds times or operations, or another kind of value than its neighbour.
fn has_unlike_columns(table: &Table) -> bool {
    let height = table.rows.len();
    let columns = (0..table.width.min(64)).filter(|&at| table.column(at).count() * 2 > height);
    let numbers = |at: usize| -> Option<Vec<u64>> {
        table
            .column(at)
            .map(|cell| integer(cell.as_bytes()))
            .collect()
    };
    let stands_out = |at: usize| {
        let times = numbers(at).is_some_and(|numbers| numbers.len() > 5 && numbers.is_sorted());
        times
            || most(table.column(at), |cell| {
                of_access(cell.as_bytes()).is_some()
            })
    };
    // Few rows differ a little by chance.
    let factor = if height > 5 { 4 } else { 100 };
    let range =
        |at: usize| numbers(at).and_then(|all| Some((*all.iter().min()?, *all.iter().max()?)));
    let is_wordy = |at: usize| !table.column(at).any(looks_numeric);
    let differs = |at: usize| match (range(at - 1), range(at)) {
        (Some(one), Some(other)) => {
            one.1.max(1) <= other.0 / factor || other.1.max(1) <= one.0 / factor
        }
        (Some(_), None) => height > 2 && is_wordy(at),
        (None, Some(_)) => height > 2 && is_wordy(at - 1),
        (None, None) => false,
    };
    columns.clone().any(stands_out) || columns.filter(|&at| at > 0).any(differs)
}

/// Whether even rows are so wide, and their columns so alike, that they must be a reference
/// string with a fixed number of pages to the line.
fn is_wrapped(table: &Table) -> bool {
    let (width, height) = (table.width, table.rows.len());
    let cells = || table.rows.iter().flatten().filter(|cell| !cell.is_empty());
    let alike = cells().all(|cell| integer(cell.trim_end_matches('.').as_bytes()).is_some())
        || cells().all(|cell| cell.starts_with(char::is_alphabetic) && cell.len() <= 3);
    table.header.is_none()
        && (width >= 10 || width >= 5 && width > height)
        && alike
        && !has_unlike_columns(table)
}
