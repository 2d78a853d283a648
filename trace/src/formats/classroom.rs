//! What exercises put around and among the pages of a reference string: counts and operations.

use crate::number::{decimal, integer};
use crate::textual::sample::most;

fn read_or_write(text: &[u8]) -> Option<bool> {
    let is = |word: &str| text.eq_ignore_ascii_case(word.as_bytes());
    let write = is("w") || is("write");
    (write || is("r") || is("read")).then_some(write)
}

/// The page in `4R`, `w4` or `A:W`, and whether it is written.
pub(super) fn joined(token: &[u8]) -> Option<(&[u8], bool)> {
    let (left, right, marked) = match token.iter().position(|byte| b":/-_".contains(byte)) {
        Some(mark) => (&token[..mark], &token[mark + 1..], true),
        None => {
            let (left, right) = match token.first()?.is_ascii_digit() {
                true => token.split_at(token.iter().rposition(u8::is_ascii_digit)? + 1),
                false => token.split_at(token.iter().position(u8::is_ascii_digit)?),
            };
            (left, right, false)
        }
    };
    let is_page = |text: &[u8]| {
        integer(text).is_some()
            || marked && matches!(text, [letter] if letter.is_ascii_alphabetic())
    };
    [(left, right), (right, left)]
        .into_iter()
        .find_map(|(page, operation)| {
            Some((page, read_or_write(operation).filter(|_| is_page(page))?))
        })
}

/// Where a list has its reads and writes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operations {
    /// `4R 9W`, where a page without a letter is read.
    Joined,
    /// `R 4 W 9`
    Before,
    /// `4 R 9 W`
    After,
}

impl Operations {
    pub(super) fn among(words: &[&str]) -> Option<Self> {
        let is_operation = |word: &str| read_or_write(word.as_bytes()).is_some();
        let alternate = |at: usize| {
            let is_pair = |pair: &[&str]| is_operation(pair[at]) && !is_operation(pair[1 - at]);
            words.len() >= 4 && words.len().is_multiple_of(2) && words.chunks(2).all(is_pair)
        };
        let lettered = || {
            words
                .iter()
                .map(|word| word.as_bytes())
                .filter(|word| integer(word).is_none())
        };
        // `R1 R2 R3` are as likely names, and count the same either way.
        let only_names = words.iter().all(|word| word.starts_with(['R', 'r']));
        if alternate(0) {
            Some(Self::Before)
        } else if alternate(1) {
            Some(Self::After)
        } else {
            let writes_or_ends = |word: &[u8]| {
                joined(word).is_some_and(|(page, write)| write || word.starts_with(page))
            };
            let meant =
                most(lettered(), |word| joined(word).is_some()) && lettered().any(writes_or_ends);
            (meant && !only_names).then_some(Self::Joined)
        }
    }

    /// The words without their operations.
    pub(super) fn pages<'a>(self, words: &[&'a str]) -> Vec<&'a str> {
        let mut rest = words.iter().map(|word| word.as_bytes());
        let pages = std::iter::from_fn(|| self.request(rest.next()?, &mut rest));
        pages
            .filter_map(|(page, _)| str::from_utf8(page).ok())
            .collect()
    }

    /// Takes the next request from the tokens of a line. `None` if its operation is missing.
    pub(super) fn request<'a>(
        self,
        token: &'a [u8],
        rest: &mut impl Iterator<Item = &'a [u8]>,
    ) -> Option<(&'a [u8], bool)> {
        match self {
            Self::Joined => Some(joined(token).unwrap_or((token, false))),
            Self::Before => rest.next().zip(read_or_write(token)),
            Self::After => Some((token, read_or_write(rest.next()?)?)),
        }
    }
}

/// Short lines of numbers above or below the long lines of a list.
pub(super) enum Counts {
    /// One of those above is the number of pages, so these many lines at each end are not pages.
    Proven { above: usize, below: usize },
    /// This line may be a count of pages or frames, or it may be a page.
    Doubtful(usize),
}

impl Counts {
    /// `lines` has the words of each line, and `whole` says that the file has no more.
    pub(super) fn around(lines: &[Vec<&str>], whole: bool) -> Option<Self> {
        const MOST: usize = 3;
        let widest = lines
            .iter()
            .map(Vec::len)
            .max()
            .filter(|&widest| widest >= 3)?;
        let is_short = |line: &&Vec<&str>| {
            line.len() <= MOST
                && line.len() * 2 < widest
                && line.iter().all(|word| decimal(word.as_bytes()).is_some())
        };
        let above = lines.iter().take_while(is_short).count();
        let below = lines.iter().rev().take_while(is_short).count();
        if above > MOST || below > MOST {
            return (above > 0).then_some(Self::Doubtful(0));
        }
        let counts = || {
            lines[..above]
                .iter()
                .flatten()
                .filter_map(|word| word.parse().ok())
        };
        let proven = (0..=below).rev().find(|below| {
            let pages: usize = lines[above..lines.len() - below].iter().map(Vec::len).sum();
            whole && counts().any(|count: usize| count == pages)
        });
        match proven {
            Some(below) => Some(Self::Proven { above, below }),
            None if above > 0 => Some(Self::Doubtful(0)),
            // A list that wraps ends in one short line, but seldom after one long line.
            None if whole && (below > 1 || below == 1 && lines.len() == 2 && widest > 4) => {
                Some(Self::Doubtful(lines.len() - 1))
            }
            None => None,
        }
    }
}
