//! `sort:file=PATH`: the lines of a file, in the order of `LC_ALL=C sort`.
//!
//! The text stays in place. An index holds each line's position and its next seven bytes; it is
//! sorted by those, and runs that tie go back to the text for seven more.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use pagewarden_trace::printable;

use super::sort::quicksort;
use crate::data::{Data, mix};
use crate::error::check;
use crate::words::{Words, pages_for};
use crate::workload::{Built, Job};
use crate::{Probe, WorkloadError, WrongAnswer};

const MAX_FILE: u64 = 1 << 30;
/// Bytes of text in a key. The key's last byte says how many of them the line has.
const KEY_BYTES: usize = 7;

struct SortLines {
    /// Ends with a line feed.
    text: Vec<u8>,
    lines: usize,
    /// Of the lines as the standard library sorts them.
    digest: u64,
    pivots: Data,
}

pub(super) fn build(path: &str, pivots: Data) -> Built {
    let refuse = |why: &str| WorkloadError::Input(format!("{}: {why}", printable(path)));
    let mut text = load(path).map_err(|error| refuse(&format!("cannot read it: {error}")))?;
    match text.last() {
        None => return Err(refuse("it is empty, so there is nothing to sort")),
        Some(b'\n') => {}
        Some(_) => text.push(b'\n'),
    }
    let mut lines: Vec<&[u8]> = text[..text.len() - 1].split(|&b| b == b'\n').collect();
    lines.sort_unstable();
    let digest = lines
        .iter()
        .fold(0, |digest, line| digest_line(digest, line.iter().copied()));
    Ok(Box::new(SortLines {
        lines: lines.len(),
        digest,
        text,
        pivots,
    }))
}

fn load(path: &str) -> io::Result<Vec<u8>> {
    // A shell leaves the tilde alone in the middle of a word.
    let file = File::open(match (path.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => PathBuf::from(path),
    })?;
    let mut text = Vec::new();
    if file.metadata()?.len() > MAX_FILE
        || file.take(MAX_FILE + 1).read_to_end(&mut text)? as u64 > MAX_FILE
    {
        return Err(io::Error::other(
            "`sort:file` takes at most 1 GiB\n  for more, run your own sort after `--`",
        ));
    }
    Ok(text)
}

fn digest_line(digest: u64, line: impl Iterator<Item = u8>) -> u64 {
    let step = |digest: u64, byte| (!digest ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    mix(line.chain([b'\n']).fold(digest, step))
}

/// The bytes from `start` up to the next line feed.
fn rest_of_line(text: &Words, start: usize) -> impl Iterator<Item = u8> {
    let bytes = (start..text.len() * 8).map(|at| text.get(at / 8).to_le_bytes()[at % 8]);
    bytes.take_while(|&byte| byte != b'\n')
}

fn key(text: &Words, start: usize) -> u64 {
    let mut key = [0; 8];
    for (at, byte) in rest_of_line(text, start).take(KEY_BYTES).enumerate() {
        key[at] = byte;
        key[KEY_BYTES] += 1;
    }
    u64::from_be_bytes(key)
}

impl SortLines {
    fn layout(&self) -> [usize; 2] {
        [self.text.len().div_ceil(8), self.lines * 2]
    }

    fn sort(&self, text: &Words, index: &mut Words) {
        let mut tied = vec![(0..self.lines, 0)];
        // Only wrong memory could keep lines tied past the end of the text.
        while let Some((range, depth)) = tied.pop().filter(|tie| tie.1 < self.text.len()) {
            for line in range.clone() {
                let start = index.get(line * 2 + 1) as usize;
                index.set(line * 2, key(text, start.saturating_add(depth)));
            }
            quicksort::<2>(index, range.clone(), self.pivots);
            let mut first = range.start;
            while first < range.end {
                let key = index.get(first * 2);
                let differs = |&line: &usize| index.get(line * 2) != key;
                let end = (first + 1..range.end).find(differs).unwrap_or(range.end);
                if end - first > 1 && usize::from(key as u8) == KEY_BYTES {
                    tied.push((first..end, depth + KEY_BYTES));
                }
                first = end;
            }
        }
    }
}

impl Job for SortLines {
    fn pages(&self) -> usize {
        pages_for(&self.layout())
    }

    fn run(&self, memory: Words, _: &mut dyn Probe) -> Result<(), WrongAnswer> {
        let [mut text, mut index] = memory.split(self.layout());
        for (at, bytes) in self.text.chunks(8).enumerate() {
            let mut word = [0; 8];
            word[..bytes.len()].copy_from_slice(bytes);
            text.set(at, u64::from_le_bytes(word));
        }
        let mut start = 0;
        for line in 0..self.lines {
            index.set(line * 2 + 1, start as u64);
            start += rest_of_line(&text, start).count() + 1;
        }
        self.sort(&text, &mut index);
        let digest = (0..self.lines).fold(0, |digest, line| {
            let start = index.get(line * 2 + 1) as usize;
            digest_line(digest, rest_of_line(&text, start))
        });
        check(
            digest == self.digest,
            "the lines came out in a wrong order, or changed",
        )
    }
}
