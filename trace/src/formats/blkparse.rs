//! `blkparse`: its default output, as `8,0 1 7 0.000002000 90 Q R 64 + 8 [db]`.
//!
//! A request appears once for each stage that it passes, so only one stage is read.

use super::runs::{Runs, pages_of};
use super::units::{Units, within};
use crate::ReadError;
use crate::error::{Result, quoted};
use crate::number::decimal;
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::lines::{Lines, each_line};
use crate::textual::sample::Sample;

const SECTOR: u128 = 512;
/// The earliest is the best, since later ones see requests merged and reordered.
const STAGES: [(&[u8], &str); 3] = [(b"Q", "queued"), (b"D", "issued"), (b"C", "completed")];

struct Event<'a, I> {
    device: &'a [u8],
    action: &'a [u8],
    /// Letters such as `R`, `WS`, `FWFS` or `D`.
    flags: &'a [u8],
    rest: I,
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

/// Whether the word is two numbers around the mark.
fn is_pair(word: &[u8], mark: u8) -> bool {
    let at = word.iter().position(|&byte| byte == mark);
    at.is_some_and(|at| decimal(&word[..at]).and(decimal(&word[at + 1..])).is_some())
}

fn event(line: &[u8]) -> Option<Event<'_, impl Iterator<Item = &[u8]>>> {
    let mut rest = words(line);
    let device = rest.next().filter(|word| is_pair(word, b','))?;
    let _cpu = decimal(rest.next()?)?;
    let _sequence = rest.next()?;
    let _time = rest.next().filter(|word| is_pair(word, b'.'))?;
    let _process = decimal(rest.next()?)?;
    let mut letters = || {
        rest.next()
            .filter(|word| word.iter().all(u8::is_ascii_alphabetic))
    };
    let (action, flags) = (letters()?, letters()?);
    Some(Event {
        device,
        action,
        flags,
        rest,
    })
}

/// The first sector and their number. A flush or a SCSI command has none.
fn sectors<'a>(mut rest: impl Iterator<Item = &'a [u8]>) -> Option<(u64, u64)> {
    let is_remark = |word: &[u8]| matches!(word, [b'[' | b'(', ..]);
    let first = rest.next()?;
    if is_remark(first) {
        return Some((0, 0));
    }
    let (first, second) = (decimal(first)?, rest.next()?);
    if second != b"+" {
        return is_remark(second).then_some((0, 0));
    }
    let count = decimal(rest.next()?)?;
    is_remark(rest.next()?).then_some((first, count))
}

pub(crate) fn matches(sample: &Sample) -> bool {
    // The summary of a short trace has more lines than its events.
    let mut lines = sample
        .body(|line| event(line.as_bytes()).is_some())
        .iter()
        .take(3);
    lines.any(|line| event(line.text.as_bytes()).is_some())
}

pub(crate) fn read(source: &mut Source, sample: &Sample, parse: &mut Parse) -> Result<()> {
    let page_size = parse.use_page_size();
    let events = || {
        sample
            .lines
            .iter()
            .filter_map(|line| event(line.text.as_bytes()))
    };
    let shown = |(action, _): &(&[u8], _)| events().any(|event| event.action == *action);
    let stage = STAGES.iter().position(shown).unwrap_or(0);
    let (action, called) = STAGES[stage];
    parse.details.push(format!("{called} requests"));
    let (mut runs, mut units) = (Runs::default(), Units::default());
    let (mut discards, mut others, mut earlier_stage) = (0_u64, 0_u64, None);
    each_line(source, 1, Lines::Filled, |number, line| {
        let damaged = || {
            ReadError::new(format!("{} is not a whole event", quoted(line)))
                .remedy("run blkparse without -f, so that a line is like \"8,0 1 7 0.25 90 Q R 64 + 8 [db]\"")
        };
        let Some(event) = event(line) else {
            let has_device = words(line).next().is_some_and(|word| is_pair(word, b','));
            if has_device || words(line).any(|word| word == b"+") {
                return Err(damaged());
            }
            others += 1;
            return Ok(());
        };
        if event.action != action {
            if STAGES[..stage].iter().any(|stage| stage.0 == event.action) {
                earlier_stage.get_or_insert(number);
            }
            return Ok(());
        }
        let (first, count) = sectors(event.rest).ok_or_else(damaged)?;
        let has = |flag| event.flags.contains(&flag);
        discards += u64::from(has(b'D'));
        if count == 0 || has(b'D') || !has(b'R') && !has(b'W') {
            return Ok(());
        }
        let name = || Ok(String::from_utf8_lossy(event.device).replace(',', ":"));
        let unit = units.index((event.device, 0), name, parse)?;
        let run = pages_of(
            u128::from(first) * SECTOR,
            u128::from(count) * SECTOR,
            page_size,
        )?;
        runs.push(within(unit, run)?, Some(has(b'W')), parse)
    })?;
    units.finish("disks", parse);
    if others > 0 {
        parse.details.push(format!("other lines skipped: {others}"));
    }
    if discards > 0 {
        parse.warn(format!(
            "discards neither read nor write; skipped: {discards}"
        ));
    }
    if let Some(line) = earlier_stage {
        parse.warn(format!(
            "{called} requests were read, but an earlier stage appears from line {line} on; \
             keep one stage with blkparse -a"
        ));
    }
    runs.finish(parse)
}
