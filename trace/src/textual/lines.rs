//! Splits a stream into lines, whatever their ends, and drops comments and empty rows.

use memchr::{memchr2_iter, memchr3, memrchr2};

use super::encoding::plain;
use crate::ReadError;
use crate::error::Result;
use crate::source::Source;

/// The longest line, in bytes: room for a reference string of some 16 million requests.
pub(crate) const MAX_LINE: usize = 128 << 20;

/// Which lines to visit.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lines {
    /// Those that hold something once their comments are gone.
    Filled,
    /// Every line, comments and all.
    All,
}

/// Visits each line from number `first` on, as UTF-8 without its line end.
/// An error from `visit` gets the line's number.
pub(crate) fn each_line(
    source: &mut Source,
    first: u64,
    lines: Lines,
    mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let (mut number, mut wanted, mut scratch) = (source.lines, 1, String::new());
    loop {
        let bytes = source.fill(wanted)?;
        let ended = bytes.len() < wanted;
        // A final carriage return waits, since a line feed may follow it.
        let settled = bytes.strip_suffix(b"\r").unwrap_or(bytes);
        let whole = match memrchr2(b'\n', b'\r', settled) {
            _ if ended => bytes,
            Some(last) => &bytes[..=last],
            None if settled.len() > MAX_LINE => {
                let error = ReadError::new("the line is longer than 128 MiB");
                return Err(error.remedy("put one request on each line").at(number + 1));
            }
            None => {
                wanted = (bytes.len() * 2).min(MAX_LINE + 2);
                continue;
            }
        };
        let is_clean = whole.is_ascii() && memchr3(b'#', b'/', 0x1a, whole).is_none();
        let mut start = 0;
        for end in memchr2_iter(b'\n', b'\r', whole).chain(ended.then_some(whole.len())) {
            let mut line = &whole[start..end];
            let after_return = line.is_empty() && start > 0 && whole[start - 1] == b'\r';
            start = end + 1;
            if after_return && whole.get(end) == Some(&b'\n') {
                continue;
            }
            number += 1;
            if !is_clean {
                line = clean(line, lines, &mut scratch);
            }
            if number >= first && (lines == Lines::All || !is_filler(line)) {
                visit(number, line).map_err(|error| error.at(number))?;
            }
        }
        if ended {
            return Ok(());
        }
        let used = whole.len();
        wanted = bytes.len() - used + 1;
        source.consume(used);
    }
}

fn clean<'a>(mut line: &'a [u8], lines: Lines, scratch: &'a mut String) -> &'a [u8] {
    if !line.is_ascii() || line.contains(&0x1a) {
        scratch.clear();
        plain(line, scratch);
        line = scratch.as_bytes();
    }
    match lines {
        Lines::Filled => without_comment(line),
        Lines::All => line,
    }
}

/// The line up to a `#` or `//` that begins it or follows a space.
pub(crate) fn without_comment(line: &[u8]) -> &[u8] {
    let indent = line.len() - line.trim_ascii_start().len();
    let is_comment = |&at: &usize| {
        let rest = match &line[at..] {
            [b'#', rest @ ..] => rest,
            // Not the path `//host/share`.
            [b'/', b'/', rest @ ..] if !is_path(rest) => rest,
            _ => return false,
        };
        let spaced = rest.first().is_none_or(u8::is_ascii_whitespace);
        let cell_errors: [&[u8]; 6] = [b"N/A", b"REF!", b"VALUE!", b"DIV/0!", b"NAME?", b"NUM!"];
        if cell_errors.iter().any(|error| rest.starts_with(error)) {
            return false;
        }
        // After a tab it may open a cell, and `#3` is part of a name.
        at == indent
            || line[at - 1] == b'\t' && spaced
            || line[at - 1] == b' ' && (spaced || !rest[0].is_ascii_digit())
    };
    let mut quoted = false;
    let outside_quotes = |&at: &usize| {
        quoted ^= line[at] == b'"';
        !quoted
    };
    let mut marks = memchr::memchr3_iter(b'#', b'/', b'"', line).filter(outside_quotes);
    marks.find(is_comment).map_or(line, |at| &line[..at])
}

fn is_path(after_slashes: &[u8]) -> bool {
    let mut word = after_slashes
        .iter()
        .take_while(|byte| !byte.is_ascii_whitespace());
    word.next().is_some_and(|&first| first != b'/') && word.any(|&byte| byte == b'/')
}

/// Whether the line is an empty row, a `*` mark, a ruled line or a code fence.
#[inline]
pub(crate) fn is_filler(line: &[u8]) -> bool {
    if line.first().is_some_and(u8::is_ascii_alphanumeric) {
        return false;
    }
    let mut dashes = 0;
    for byte in line {
        match byte {
            b'-' | b'=' | b'_' => dashes += 1,
            b' ' | b'\t' | 0x0c | b',' | b';' | b'|' | b'"' | b'*' | b'+' | b':' => {}
            _ => return line.starts_with(b"```"),
        }
    }
    // One dash may stand for a missing value, which is for the parser to refuse.
    !matches!(dashes, 1 | 2)
}
