//! `address`: a hexadecimal byte address a line, as `l 0x1ff8 2`, `0041f7a0 R`, Pin's
//! `0x7f01: W 0x1ff8`, or the address alone.

use std::collections::HashSet;

use pagewarden_text::message;

use super::left_out::are_lengths;
use crate::ReadError;
use crate::error::{Result, quoted};
use crate::number::{after_0x, decimal, hexadecimal};
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::lines::{Lines, each_line};
use crate::textual::operation::of_access;
use crate::textual::sample::{Line, Sample, most};

struct Access<'a> {
    text: &'a [u8],
    address: u64,
    write: Option<bool>,
}

#[inline]
fn tokens(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_separator = |byte: &u8| matches!(byte, b' ' | b'\t' | b',' | b';' | b'|' | b'"');
    line.split(is_separator).filter(|token| !token.is_empty())
}

#[inline]
fn access(line: &[u8]) -> Option<Access<'_>> {
    let mut tokens = tokens(line);
    let first = tokens.next()?;
    let (text, write) = match tokens.next() {
        None => (first, None),
        Some(second) => match (of_access(first), first) {
            (Some(write), _) => (second, Some(write)),
            (None, [.., b':']) => (tokens.next()?, Some(of_access(second)?)),
            // With a number on each side of the operation, either could be the address.
            (None, _) if tokens.next().and_then(after_0x).is_some() => return None,
            (None, _) => (first, Some(of_access(second)?)),
        },
    };
    let address = hexadecimal(text)?;
    Some(Access {
        text,
        address,
        write,
    })
}

fn body(sample: &Sample) -> &[Line] {
    sample.body(|line| access(line.as_bytes()).is_some())
}

fn accesses(lines: &[Line]) -> impl Iterator<Item = Access<'_>> + Clone {
    lines.iter().filter_map(|line| access(line.text.as_bytes()))
}

/// Whether most lines have two addresses, with nothing to tell code from data. Pin's colon does.
fn has_two_addresses(lines: &[Line]) -> bool {
    let is_address = |token: &&[u8]| {
        let marked = after_0x(token).is_some() || token[0] == b'0' || decimal(token).is_none();
        token.len() >= 6 && marked && hexadecimal(token).is_some()
    };
    most(lines, |line| {
        let tokens = || tokens(line.text.as_bytes());
        let from_pin = tokens()
            .next()
            .is_some_and(|first| first.ends_with(b":") && of_access(first).is_none());
        !from_pin
            && access(line.text.as_bytes()).is_some()
            && tokens().filter(is_address).count() > 1
    })
}

/// Warns of the columns after the address and its operation, if they look as if they matter.
fn note_further_columns(lines: &[Line], parse: &mut Parse) {
    let numbers = |at: usize| -> Vec<u64> {
        lines
            .iter()
            .filter_map(|line| decimal(tokens(line.text.as_bytes()).nth(at)?))
            .collect()
    };
    let is_length = |&at: &usize| {
        let numbers = numbers(at);
        are_lengths(&numbers) && most(numbers, |number| number >= 512)
    };
    if has_two_addresses(lines) {
        parse.warn("its lines hold two addresses, and the first was read; if that is the code's, read the other with {format} csv, {column} and {page_size}");
    } else if let Some(at) = (2..6).find(is_length) {
        parse.warn(message!(
            format!("column {} was left out; ", at + 1),
            "if it is a request's length, pass {column}, {length_column} and {page_size}"
        ));
    } else if (2..6).any(|at| numbers(at).len() * 2 > lines.len()) {
        parse.details.push("further columns ignored".to_owned());
    }
}

/// Whether the sample holds addresses. An error if they could as well be pages.
pub(crate) fn matches(sample: &Sample) -> Result<bool> {
    /// Of this many different hexadecimal numbers, some would show a letter.
    const ENOUGH: usize = 20;
    let lines = body(sample);
    let found = accesses(lines);
    if found.clone().count() * 2 < lines.len().max(1) {
        return Ok(false);
    }
    if has_two_addresses(lines) {
        let text = quoted(lines[0].text.as_bytes());
        return Err(ReadError::new(format!(
            "{text} holds two addresses, perhaps of code and of data"
        ))
        .remedy("choose one with {column}, counted from 1, and pass {page_size} 4096")
        .at(lines[0].number));
    }
    // No address has so many digits.
    if most(found.clone(), |access| access.text.len() > 18) {
        return Ok(false);
    }
    let any = |test: fn(&[u8]) -> bool| found.clone().any(|access| test(access.text));
    let has_operations = most(found.clone(), |access| access.write.is_some());
    if most(found.clone(), |access| after_0x(access.text).is_some()) {
        // Numbers that would all fall in the first page are pages themselves.
        return Ok(has_operations || found.clone().any(|access| access.address >= 4096));
    }
    let is_lettered: fn(&[u8]) -> bool = |text| {
        text.len() >= 4 && text.iter().any(u8::is_ascii_alphabetic) && after_0x(text).is_none()
    };
    let long = most(found.clone(), |access| access.text.len() >= 8);
    let unclear = if has_operations {
        if any(is_lettered) || any(|text| text.len() >= 6 && text[0] == b'0') {
            return Ok(true);
        }
        let distinct: HashSet<u64> = found.clone().map(|access| access.address).collect();
        long && distinct.len() < ENOUGH
    } else {
        // One such line among many numbers is damage, for the text parser to name.
        long && lines.len() > 1
            && found
                .clone()
                .filter(|access| is_lettered(access.text))
                .count()
                * 4
                >= lines.len()
    };
    if !unclear {
        return Ok(false);
    }
    let other = if has_operations {
        "for decimal page numbers, pass {format} csv"
    } else {
        "for the names of pages, pass {names}"
    };
    let text = quoted(lines[0].text.as_bytes());
    Err(ReadError::new(format!(
        "{text} could be a hexadecimal byte address or a page"
    ))
    .remedy("for addresses, pass {format} address")
    .remedy(other)
    .at(lines[0].number))
}

pub(crate) fn read(source: &mut Source, sample: &Sample, parse: &mut Parse) -> Result<()> {
    let page_size = parse.use_page_size();
    let lines = body(sample);
    let first = parse.start_at(&sample.lines, lines);
    let has_operations = !most(accesses(lines), |access| access.write.is_none());
    note_further_columns(lines, parse);
    parse.builder.labels().hexadecimal = true;
    each_line(source, first, Lines::Filled, |_, line| {
        let what = match access(line) {
            Some(Access { address, write, .. }) => match (write, has_operations) {
                (Some(write), _) => return parse.builder.push_access(address / page_size, write),
                (None, false) => return parse.builder.push(address / page_size),
                (None, true) => "lacks the operation that the other lines have",
            },
            None if has_operations => {
                "is not a hexadecimal address with an operation such as R or W"
            }
            None => "is not a hexadecimal address",
        };
        Err(ReadError::new(format!("{} {what}", quoted(line))))
    })
}
