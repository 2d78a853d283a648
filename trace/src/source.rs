//! A window onto a stream, so that parsers work on slices and the file is never held whole.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::ReadError;

/// Small enough to stay in the second-level cache between the kernel's copy and the parser.
pub(crate) const CHUNK: usize = 96 << 10;

/// The most bytes that may pass without a request. It leaves room for the longest line.
const PATIENCE: usize = 160 << 20;
/// Each request earns this much of it back.
const BYTES_PER_REQUEST: usize = 8 << 10;

/// Ends a stream that goes on and on without requests, as a small compressed file can.
struct Patience {
    requests: Arc<AtomicUsize>,
    credited: usize,
    left: usize,
}

impl Patience {
    fn spend(&mut self, bytes: usize) -> io::Result<()> {
        let requests = self.requests.load(Ordering::Relaxed);
        let earned = (requests - self.credited).saturating_mul(BYTES_PER_REQUEST);
        self.credited = requests;
        let left = self.left.saturating_add(earned).min(PATIENCE);
        self.left = left
            .checked_sub(bytes)
            .ok_or_else(|| io::Error::other(barren()))?;
        Ok(())
    }
}

pub(crate) fn barren() -> ReadError {
    ReadError::new("over 128 MiB of it hold next to no requests")
        .remedy("remove the blank lines, comments or other columns that fill it")
}

pub(crate) struct Source<'a> {
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    ended: bool,
    patience: Option<Patience>,
    /// Lines consumed before [`each_line`](crate::textual::lines::each_line) takes over.
    pub(crate) lines: u64,
}

impl<'a> Source<'a> {
    pub(crate) fn new(input: Box<dyn Read + 'a>) -> Self {
        Self {
            input,
            buffer: vec![0; CHUNK],
            start: 0,
            end: 0,
            ended: false,
            patience: None,
            lines: 0,
        }
    }

    /// From here on, the stream must keep raising this count of requests.
    pub(crate) fn expect_requests(&mut self, requests: Arc<AtomicUsize>) {
        self.patience = Some(Patience {
            requests,
            credited: 0,
            left: PATIENCE,
        });
    }

    /// The unread bytes: at least `wanted`, unless the stream ends first.
    pub(crate) fn fill(&mut self, wanted: usize) -> io::Result<&[u8]> {
        if self.end - self.start < wanted && !self.ended {
            self.buffer.copy_within(self.start..self.end, 0);
            self.end -= self.start;
            self.start = 0;
            if self.buffer.len() < wanted {
                self.buffer.resize(wanted, 0);
            }
            while self.end < wanted && !self.ended {
                match self.input.read(&mut self.buffer[self.end..]) {
                    Ok(0) => self.ended = true,
                    Ok(count) => {
                        self.end += count;
                        self.patience
                            .as_mut()
                            .map_or(Ok(()), |it| it.spend(count))?;
                    }
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(&self.buffer[self.start..self.end])
    }

    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
    }
}

impl Read for Source<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.fill(1)?.read(into)?;
        self.consume(count);
        Ok(count)
    }
}
