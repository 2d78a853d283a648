//! `text`: page numbers or names, one or many to a line.

use std::io::{self, Write};

use pagewarden_text::message;

use super::classroom::{Counts, Operations};
use crate::error::{Result, quoted};
use crate::number::{after_0x, decimal, is_grouped, leading_decimal};
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::lines::{Lines, each_line, is_filler, without_comment};
use crate::textual::pages::{Pages, looks_numeric};
use crate::textual::sample::{Line, MAX_TITLES, Sample, is_title, is_word, most};
use crate::{Builder, ReadError, Trace};

/// From this many lines on, a file that has one page a line must keep to that.
const HABIT: usize = 20;
const RUN_TOGETHER: &str = "if each character is a page, put spaces between them";
const MANY_REMEDY: &str = "if each is a page of its own, pass {format} text";

fn is_separator(byte: &u8) -> bool {
    matches!(
        byte,
        b' ' | b'\t'
            | 0x0c
            | b','
            | b';'
            | b'|'
            | b'"'
            | b'['
            | b']'
            | b'('
            | b')'
            | b'{'
            | b'}'
            | b'<'
            | b'>'
    )
}

/// The pages of a line, without the quotes, arrows and full stop that people type around them.
fn tokens(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let line = match line.trim_ascii_end() {
        [.., before, b'.'] if *before != b'.' => &line[..line.trim_ascii_end().len() - 1],
        line => line,
    };
    let pieces = line.split_inclusive(is_separator).map(|piece| match piece {
        [token @ .., b'-' | b'=', b'>'] => token,
        [token @ .., last] if is_separator(last) => token,
        token => token,
    });
    let unquoted = pieces.map(|token| match token {
        [b'\'', inner @ .., b'\''] => inner,
        token => token,
    });
    unquoted.filter(|token| !matches!(token, [] | [b'*']))
}

fn words(line: &str) -> impl Iterator<Item = &str> + Clone {
    tokens(line.as_bytes()).filter_map(|token| str::from_utf8(token).ok())
}

fn is_single(line: &Line) -> bool {
    words(&line.text).count() <= 1
}

/// The length of a label that stands before pages, as in `Reference string: 7, 0, 1`.
fn label_length(line: &str, is_last: bool) -> Option<usize> {
    let is_number = |word: &str| decimal(word.as_bytes()).is_some();
    if let Some(mark) = line.find([':', '=']) {
        let (label, rest) = (&line[..mark], &line[mark + 1..]);
        let is_short = |word: &str| word.chars().all(char::is_alphanumeric) && !is_word(word);
        let several = words(rest).count() > 1;
        let spaced = rest.starts_with([' ', '\t', '[']);
        let pages = several && words(rest).all(is_number)
            || spaced && (is_last || several && words(rest).all(is_short));
        let named = label.contains(char::is_alphabetic) && !rest.starts_with('>');
        return (named && pages).then_some(mark + 1);
    }
    let (label, rest) = line.split_at(line.find(|c: char| c.is_ascii_digit())?);
    let alone = is_last && label.as_bytes().last().is_some_and(is_separator);
    let pages = words(rest).count() > 2 && words(rest).all(is_number);
    (alone && pages && words(label).any(is_word)).then_some(label.len())
}

/// Where the pages begin: the lines from there on, and the bytes to skip in the first.
fn body(sample: &Sample) -> (&[Line], usize) {
    let lines = &sample.lines[..];
    for (at, line) in lines.iter().enumerate().take(MAX_TITLES + 1) {
        let rest = &lines[at + 1..];
        // Above a column of pages, `Sizes: 3, 4` is a title.
        let above_column = rest.len() > 1 && rest.iter().all(is_single);
        // After lines like it, the last is one more row.
        let is_twin = |other: &Line| {
            other.text.contains([':', '='])
                && words(&other.text).count() == words(&line.text).count()
        };
        let is_last = rest.is_empty() && !lines[..at].last().is_some_and(is_twin);
        if let Some(label) = label_length(&line.text, is_last).filter(|_| !above_column) {
            return (&lines[at..], label);
        }
        if !is_title(&line.text) {
            // Words above numbers or letters are titles; among other words they are pages.
            let prose = most(
                lines[at..].iter().flat_map(|line| words(&line.text)),
                |word| !looks_numeric(word) && word.chars().count() > 4,
            ) || rest.iter().any(|line| is_title(&line.text))
                && Pages::are_names(lines[at..].iter().flat_map(|line| words(&line.text)));
            if !prose {
                return (&lines[at..], 0);
            }
            break;
        }
    }
    let titles = lines
        .iter()
        .take_while(|line| is_title(&line.text) && !is_single(line))
        .count();
    let column = &lines[titles..];
    let is_column = column.len() > titles && column.iter().all(is_single);
    (if is_column { column } else { lines }, 0)
}

/// Whether the first line of pages has a label, which no row of a table has.
pub(crate) fn is_labelled(sample: &Sample) -> bool {
    body(sample).1 > 0
}

fn counts(sample: &Sample, lines: &[Line]) -> Option<Counts> {
    let lines: Vec<Vec<_>> = lines
        .iter()
        .map(|line| words(&line.text).collect())
        .collect();
    Counts::around(&lines, sample.whole)
}

/// Whether a line above the pages gives their number, which no table has.
pub(crate) fn is_counted(sample: &Sample) -> bool {
    matches!(counts(sample, body(sample).0), Some(Counts::Proven { .. }))
}

/// The lines without any counts around them, and the number of the last line of pages.
fn without_counts<'a>(sample: &Sample, lines: &'a [Line], parse: &mut Parse) -> (&'a [Line], u64) {
    match counts(sample, lines) {
        Some(Counts::Proven { above, below }) => {
            let (pages, after) = lines[above..].split_at(lines.len() - above - below);
            let skipped = lines[..above].iter().chain(after);
            let numbers: Vec<_> = skipped.map(|line| line.number.to_string()).collect();
            parse.warn(message!(
                format!(
                    "lines taken as counts of pages or frames, and skipped: {}",
                    numbers.join(", ")
                ),
                "; if they hold pages, pass {format} text"
            ));
            return (pages, pages.last().map_or(0, |line| line.number));
        }
        Some(Counts::Doubtful(at)) => warn_of_count(&lines[at], parse),
        None => {}
    }
    (lines, u64::MAX)
}

fn warn_of_count(line: &Line, parse: &mut Parse) {
    let first = quoted(words(&line.text).next().unwrap_or_default().as_bytes());
    parse.warn(format!(
        "{first} on line {} was taken as a page; if it is a count of pages or frames, remove it",
        line.number
    ));
}

/// Refuses a list of one request, which is nearly always several pages run together.
fn refuse_lone_word(lines: &[Line], sampled: &[&str], has_titles: bool) -> Result<()> {
    match (lines, sampled) {
        ([line, ..], [word, ..]) if word.len() > 2 || has_titles => {
            let word = quoted(word.as_bytes());
            Err(ReadError::new(format!("{word} would be the only request"))
                .remedy(RUN_TOGETHER)
                .remedy("if it is the one page, pass {format} text")
                .at(line.number))
        }
        _ => Ok(()),
    }
}

/// Looks at a detected list once it is read, for signs that it was meant another way.
fn review(lines: &[Line], sampled: &[&str], parse: &mut Parse) {
    let requests = parse.builder.len();
    let (Some(line), Some((first, others))) = (lines.first(), sampled.split_first()) else {
        return;
    };
    if others.contains(first) {
        return;
    }
    let is_long = |word: &&str| {
        word.len() >= 10
            && word
                .bytes()
                .all(|byte| byte.is_ascii_digit() || byte.is_ascii_uppercase())
    };
    let run_together = match requests {
        2..=4 => sampled.iter().any(is_long),
        5..=10 => sampled[..others.len()].iter().all(is_long),
        _ => false,
    };
    if run_together {
        parse.warn(format!("it holds only {requests} requests; {RUN_TOGETHER}"));
    }
    if requests > 5 && first.parse() == Ok(requests - 1) && is_single(line) {
        warn_of_count(line, parse);
    }
}

/// Refuses `999`, `1,000`, `1,001`, which could be three pages or five.
pub(crate) fn refuse_thousands(sample: &Sample) -> Result<()> {
    let (lines, _) = body(sample);
    let grouped = |line: &Line| {
        let text = line.text.trim().trim_matches('"');
        is_grouped(text, ',') || is_grouped(text, ' ')
    };
    let mut several = lines.iter().filter(|line| !is_single(line)).peekable();
    match several.peek().copied() {
        Some(line) if lines.len() > 1 && several.all(grouped) => {
            let text = quoted(line.text.as_bytes());
            Err(
                ReadError::new(format!("{text} could be one page or several"))
                    .remedy("if it is one, save the file without thousands separators")
                    .remedy(MANY_REMEDY)
                    .at(line.number),
            )
        }
        _ => Ok(()),
    }
}

pub(crate) fn read(source: &mut Source, sample: &Sample, parse: &mut Parse) -> Result<()> {
    let (lines, label) = if parse.options.names {
        (&sample.lines[..], 0)
    } else {
        body(sample)
    };
    let has_titles = lines.len() < sample.lines.len();
    parse.start_at(&sample.lines, lines);
    let detected = parse.options.format.is_none() && !parse.options.names;
    let (lines, last) = match detected && label == 0 {
        true => without_counts(sample, lines, parse),
        false => (lines, u64::MAX),
    };
    let first = lines.first().map_or(1, |line| line.number);
    if label > 0 {
        let text = quoted(lines[0].text[..label].trim().as_bytes());
        parse.details.push(format!("the label {text} skipped"));
    }
    let skipped = |number: u64| if number == first { label } else { 0 };
    let typed = lines
        .iter()
        .flat_map(|line| words(&line.text[skipped(line.number)..]));
    let typed: Vec<&str> = typed.collect();
    let operations = Operations::among(&typed).filter(|_| !parse.options.names);
    let bare = match operations {
        Some(operations) => {
            parse
                .details
                .push("R and W are reads and writes".to_owned());
            operations.pages(&typed)
        }
        None => typed,
    };
    // Read as a number, it may be too large or malformed, and that error would mislead.
    if detected && sample.whole && matches!(bare[..], [word] if looks_numeric(word)) {
        refuse_lone_word(lines, &bare, has_titles)?;
    }
    let sampled = || bare.iter().copied();
    let pages = if parse.options.names || Pages::are_names(sampled()) {
        Pages::names(parse, parse.options.names)
    } else {
        let page_size = parse.options.page_size.map(|_| parse.use_page_size());
        if most(sampled(), |word| after_0x(word.as_bytes()).is_some()) {
            parse.builder.labels().hexadecimal = true;
            if page_size.is_none() {
                parse.warn(super::columns::HEXADECIMAL_PAGES.to_owned());
            }
        }
        Pages::Numbers {
            hexadecimal: false,
            page_size,
            comma_groups: false,
            letters: Pages::has_letters(sampled(), parse),
        }
    };
    let singles = lines.iter().filter(|line| is_single(line)).count();
    let one_a_line =
        parse.options.format.is_none() && singles >= HABIT && singles * 10 >= lines.len() * 9;
    let like_prose = lines.len() > 1 && singles * 2 < lines.len() && sampled().any(is_word);
    if like_prose
        && parse.options.format.is_none()
        && matches!(pages, Pages::Names { vouched: false })
    {
        let warning = "every word was taken as a page; if it is a table, choose a {column}";
        parse.warn(warning);
    }
    let plain = matches!(
        pages,
        Pages::Numbers {
            page_size: None,
            ..
        }
    );

    if plain && first == 1 && operations.is_none() {
        read_bare_numbers(source, &mut parse.builder)?;
    }
    each_line(source, first, Lines::Filled, |number, line| {
        if number > last {
            return Ok(());
        }
        if plain
            && operations.is_none()
            && let Some(page) = decimal(line)
        {
            return parse.builder.push(page);
        }
        if let Some(operations) = operations {
            let mut tokens = tokens(&line[skipped(number)..]);
            while let Some(token) = tokens.next() {
                let (page, write) = operations.request(token, &mut tokens).ok_or_else(|| {
                    let what = format!("{} is not part of a page with its R or W", quoted(token));
                    ReadError::new(what).remedy("give each page one, on the same line")
                })?;
                let page = pages.number(page, parse)?;
                parse.builder.push_access(page, write)?;
            }
            return Ok(());
        }
        for (at, token) in tokens(&line[skipped(number)..]).enumerate() {
            let page = pages.number(token, parse)?;
            if one_a_line && at > 0 {
                let what = format!("{} is not one page, as the other lines are", quoted(line));
                return Err(ReadError::new(what)
                    .remedy("correct it")
                    .remedy(MANY_REMEDY));
            }
            parse.builder.push(page)?;
        }
        Ok(())
    })?;
    if detected && parse.builder.len() == 1 {
        refuse_lone_word(lines, &bare, has_titles)?;
    } else if detected {
        review(lines, &bare, parse);
    }
    Ok(())
}

/// Reads on while each line is just a number, as in most large traces.
fn read_bare_numbers(source: &mut Source, builder: &mut Builder) -> Result<()> {
    const LOOK: usize = 18;
    loop {
        let bytes = source.fill(LOOK)?;
        let (mut used, mut lines) = (0, 0);
        while let Some(ahead) = bytes[used..].first_chunk::<LOOK>() {
            let (number, digits) = leading_decimal(ahead);
            used += match ahead[digits..] {
                [b'\n', ..] if digits > 0 => digits + 1,
                [b'\r', b'\n', ..] if digits > 0 => digits + 2,
                _ => break,
            };
            lines += 1;
            builder.push(number)?;
        }
        source.consume(used);
        source.lines += lines;
        if lines == 0 {
            return Ok(());
        }
    }
}

/// Whether the name is read back whole from a line of its own.
pub(crate) fn can_hold(name: &str) -> bool {
    let name = name.as_bytes();
    !is_filler(name) && without_comment(name) == name && tokens(name).eq([name])
}

/// Writes the first `requests` requests, one to a line.
pub(crate) fn write(trace: &Trace, requests: usize, out: &mut impl Write) -> io::Result<()> {
    let mut digits = itoa::Buffer::new();
    for &page in trace.requests.iter().take(requests) {
        let number = trace.catalog.number(page);
        let text = trace
            .labels
            .name(number)
            .unwrap_or_else(|| digits.format(number));
        out.write_all(text.as_bytes())?;
        out.write_all(b"\n")?;
    }
    Ok(())
}
