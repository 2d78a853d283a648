//! `lackey`: the output of `valgrind --tool=lackey --trace-mem=yes`, with the traced program's
//! own output mixed in.

use crate::ReadError;
use crate::error::{Result, quoted};
use crate::number::{decimal, hexadecimal};
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::lines::{Lines, each_line, is_filler, without_comment};
use crate::textual::sample::Sample;

/// Lackey pads addresses to this many digits.
const DIGITS: usize = 8;

/// Whether the line's letter is that of a write, and what follows it.
#[inline]
fn lettered(line: &[u8]) -> Option<(bool, &[u8])> {
    let [letter, b' ' | b'\t', rest @ ..] = line.trim_ascii() else {
        return None;
    };
    let write = match letter.to_ascii_uppercase() {
        b'I' | b'L' => false,
        b'S' | b'M' => true,
        _ => return None,
    };
    Some((write, rest.trim_ascii_start()))
}

/// The address in `I  04001100,3`, and whether it is written.
#[inline]
fn record(line: &[u8]) -> Option<(u64, bool)> {
    let (write, rest) = lettered(line)?;
    let (address, size) = rest.split_at(rest.iter().rposition(|&byte| byte == b',')?);
    let size = &size[1..];
    let size = size.split(|&byte| byte == b'#').next().unwrap_or(size);
    decimal(size.trim_ascii())?;
    Some((hexadecimal(address.trim_ascii_end())?, write))
}

/// A record that follows program output with no line end between them.
fn glued_record(line: &[u8]) -> Option<(u64, bool)> {
    let line = line.trim_ascii_end();
    let space = line.iter().rposition(|&byte| byte == b' ')?;
    let tail = &line[space.checked_sub(2)?..];
    let exact = matches!(tail, [b'I', b' ', ..] | [b' ', b'L' | b'S' | b'M', ..]);
    record(tail).filter(|_| exact && tail.len() >= DIGITS + 5)
}

/// Whether the line starts as a record does, unlike the program's `I have 3 files`.
fn is_damaged(line: &[u8]) -> bool {
    lettered(line).is_some_and(|(_, rest)| {
        let digits = rest
            .iter()
            .take_while(|byte| byte.is_ascii_hexdigit())
            .count();
        let spaced_as_record = line.starts_with(b"I  ") || line.starts_with(b" ");
        !rest.contains(&b' ') && (digits >= DIGITS || digits > 0 && spaced_as_record)
    })
}

fn is_valgrinds(line: &[u8]) -> bool {
    matches!(
        line,
        [b'=', b'=', b'0'..=b'9', ..] | [b'-', b'-', b'0'..=b'9', ..]
    )
}

/// The process in `==7== Lackey`.
fn process(line: &[u8]) -> Option<u64> {
    let rest = line.strip_prefix(b"==")?;
    let stamp = &rest[..rest.iter().position(|&byte| byte == b'=')?];
    // With --time-stamp=yes, the time comes first.
    decimal(stamp.rsplit(|&byte| byte == b' ').next()?)
}

pub(crate) fn matches(sample: &Sample) -> bool {
    let lines = || sample.lines.iter().map(|line| line.text.as_bytes());
    let is_record = |line: &&[u8]| record(line).is_some();
    let records = lines().filter(is_record).count();
    lines().next().is_some_and(is_valgrinds)
        || records > 0 && records * 2 >= lines().filter(|line| !is_valgrinds(line)).count()
}

pub(crate) fn read(source: &mut Source, parse: &mut Parse) -> Result<()> {
    let page_size = parse.use_page_size();
    parse.builder.labels().hexadecimal = true;
    let (mut others, mut first_other) = (0_u64, None);
    let (mut first_process, mut second_process) = (None, None);
    each_line(source, 1, Lines::All, |number, line| {
        if let Some((address, write)) = record(line).or_else(|| glued_record(line)) {
            return parse.builder.push_access(address / page_size, write);
        }
        if is_damaged(line) {
            let what = format!(
                "{} is not a whole record, such as \"I  04001100,3\"",
                quoted(line)
            );
            return Err(ReadError::new(what)
                .remedy("valgrind's --log-file keeps the program's output out of the trace"));
        }
        if let Some(process) = process(line) {
            if *first_process.get_or_insert(process) != process {
                second_process.get_or_insert(process);
            }
        } else if !is_valgrinds(line) && !line.is_empty() {
            others += 1;
            if !is_filler(without_comment(line)) && parse.builder.len() > 0 {
                first_other.get_or_insert(number);
            }
        }
        Ok(())
    })?;
    if parse.builder.len() == 0 {
        parse.warn("valgrind needs --tool=lackey --trace-mem=yes");
    } else if others > 0 {
        parse.details.push(format!("other lines skipped: {others}"));
    }
    if let Some((first, second)) = first_process.zip(second_process) {
        parse.warn(format!(
            "it mixes processes {first} and {second}, whose equal addresses count as one page; \
             valgrind's --log-file=trace.%p gives each process its own file"
        ));
    }
    // Only a log that valgrind wrote has a program's output in it.
    if let (None, Some(line)) = (first_process, first_other) {
        parse.warn(format!(
            "line {line} is not a record, and was skipped with any like it"
        ));
    }
    Ok(())
}
