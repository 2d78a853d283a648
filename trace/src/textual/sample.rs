//! The first lines of a file, from which its format and layout are decided.

use super::lines::{Lines, MAX_LINE, each_line, is_filler, without_comment};
use super::operation;
use crate::error::Result;
use crate::number::hexadecimal;
use crate::source::{Source, barren};

const BYTES: usize = 64 << 10;
const LINES: usize = 1000;
/// Titles and the header must lie within this many lines that are not comments.
pub(crate) const MAX_TITLES: usize = 50;

pub(crate) struct Line {
    pub(crate) number: u64,
    pub(crate) text: String,
}

#[derive(Default)]
pub(crate) struct Sample {
    /// Without comments and empty rows.
    pub(crate) lines: Vec<Line>,
    /// The last comment before them, without its mark. NumPy and gnuplot put a header there.
    pub(crate) comment: Option<String>,
    /// Whether the file has no more lines than these.
    pub(crate) whole: bool,
}

impl Sample {
    /// Looks ahead without consuming anything.
    pub(crate) fn take(source: &mut Source) -> Result<Self> {
        let mut size = BYTES;
        loop {
            let bytes = source.fill(size)?;
            let ended = bytes.len() < size;
            let mut sample = Self::of(if ended { bytes } else { cut(&bytes[..size]) })?;
            if ended || !sample.lines.is_empty() {
                sample.whole = ended && size == BYTES && sample.lines.len() < LINES;
                return Ok(sample);
            }
            if size >= MAX_LINE {
                return Err(barren());
            }
            size = MAX_LINE.min(size * 8);
        }
    }

    fn of(bytes: &[u8]) -> Result<Self> {
        let (mut sample, mut room) = (Self::default(), 2 * BYTES);
        let mut source = Source::new(Box::new(bytes));
        each_line(&mut source, 1, Lines::All, |number, line| {
            let kept = without_comment(line);
            if is_filler(kept) {
                if sample.lines.is_empty() && kept.len() < line.len() {
                    let comment = String::from_utf8_lossy(line);
                    sample.comment = Some(comment.trim_start_matches(['#', '/', ' ']).to_owned());
                }
            } else if sample.lines.len() < LINES && room > 0 {
                let kept = &kept[..kept.len().min(room)];
                room -= kept.len();
                let text = String::from_utf8_lossy(kept).into_owned();
                sample.lines.push(Line { number, text });
            }
            Ok(())
        })?;
        Ok(sample)
    }

    /// The lines after any leading titles that `is_request` does not accept.
    pub(crate) fn body(&self, is_request: impl Fn(&str) -> bool) -> &[Line] {
        let is_skipped = |line: &&Line| is_title(&line.text) && !is_request(&line.text);
        let titles = self.lines.iter().take_while(is_skipped).count();
        let plausible = titles <= MAX_TITLES && titles < self.lines.len();
        &self.lines[if plausible { titles } else { 0 }..]
    }
}

/// Drops the unfinished last line. If that is most of the sample, drops only its last word.
fn cut(bytes: &[u8]) -> &[u8] {
    let last = |ends: &[u8]| bytes.iter().rposition(|byte| ends.contains(byte));
    let end = last(b"\n\r").filter(|&end| end > bytes.len() / 2);
    &bytes[..end.or_else(|| last(b"\n\r \t,;")).unwrap_or(bytes.len())]
}

/// Whether more than half of the items pass. A few damaged lines must not change the format:
/// its parser will name them.
pub(crate) fn most<T>(items: impl IntoIterator<Item = T>, mut pass: impl FnMut(T) -> bool) -> bool {
    let votes = items
        .into_iter()
        .map(|item| if pass(item) { 1 } else { -1 });
    votes.sum::<i64>() > 0
}

/// The line with each run of digits as one 0, so that `Page: 4` and `Page: 17` are the same.
pub(crate) fn shape(line: &str) -> Vec<char> {
    let plain = |c: char| if c.is_ascii_digit() { '0' } else { c };
    let mut shape: Vec<char> = line.trim().chars().map(plain).collect();
    shape.dedup_by(|one, other| (*one, *other) == ('0', '0'));
    shape
}

/// Whether a token is a word of prose, unlike `A`, `P12`, `beef` or `read`.
pub(crate) fn is_word(token: &str) -> bool {
    let token = token.trim_matches(|c: char| c.is_ascii_punctuation());
    let letters = token
        .chars()
        .all(|c| c.is_alphabetic() || "_-'.".contains(c));
    let long = token.len() >= 3 && token.chars().count() >= 2;
    let bytes = token.as_bytes();
    letters && long && hexadecimal(bytes).is_none() && operation::of_access(bytes).is_none()
}

/// Whether a line could be a title or a setting, and is not just a row of numbers gone wrong.
pub(crate) fn is_title(line: &str) -> bool {
    let tokens = || {
        line.split([' ', '\t', ',', ';', '|', '=', '"'])
            .filter(|t| !t.is_empty())
    };
    let numbers = tokens().filter(|token| token.bytes().all(|byte| byte.is_ascii_digit()));
    let setting = line.starts_with(char::is_alphabetic) && line.contains('=');
    let short_header = tokens().all(|token| token.eq_ignore_ascii_case("id"));
    (setting || short_header || tokens().any(is_word)) && numbers.count() * 2 <= tokens().count()
}
