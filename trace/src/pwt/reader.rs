//! Streams a `.pwt` file.

use std::collections::HashMap;
use std::io::Read;

use super::decoder::{Decoder, Step};
use super::{Entry, Event};
use crate::error::Result;
use crate::{Change, Fault, Header, Summary};

/// Where a page was last placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    /// The id of its space.
    pub space: u32,
    /// The id of its mapping.
    pub mapping: u32,
    /// Pages from the start that the mapping had then.
    pub offset: u64,
    /// Its address in the space.
    pub address: u64,
}

/// Streams a file, holding one block and the place of each page.
///
/// [`next_entry`](Self::next_entry) gives all that the file lists. As an iterator it gives the
/// faults alone, which are not enough to replay a trace that frees or samples.
///
/// In a file that `convert` or `generate` wrote from another format, time and thread are 0 and
/// nothing is a hit.
pub struct Reader<R> {
    decoder: Decoder<R>,
    changes: Vec<Change>,
    places: HashMap<u64, Location>,
    /// How many of the decoder's faults have been given out.
    given: usize,
    stopped: bool,
}

impl<R: Read> Reader<R> {
    /// Reads the signature and the header.
    pub fn new(input: R) -> Result<Self> {
        Ok(Self {
            decoder: Decoder::new(input, true)?,
            changes: Vec::new(),
            places: HashMap::new(),
            given: 0,
            stopped: false,
        })
    }

    /// The settings at the start of the run; `None` if no live run made the file.
    pub fn header(&self) -> Option<&Header> {
        self.decoder.header.as_ref()
    }

    /// The changes met so far.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// Where the entries so far put the page; `None` if they have not said.
    pub fn place(&self, page: u64) -> Option<Location> {
        self.places.get(&page).copied()
    }

    /// The summary, once the last entry has been read; `None` if the file was cut short.
    pub fn summary(&self) -> Option<&Summary> {
        self.decoder.end.as_ref()?.summary.as_ref()
    }

    /// The next entry, or `None` at the end and after an error.
    pub fn next_entry(&mut self) -> Result<Option<Entry>> {
        while !self.stopped {
            if let Some(&fault) = self.decoder.faults.get(self.given) {
                self.given += 1;
                return Ok(Some(Entry::Event(Event::Fault(fault))));
            }
            self.given = 0;
            match self.decoder.next().inspect_err(|_| self.stopped = true)? {
                Step::Faults => {}
                Step::Entry(entry) => {
                    self.note(&entry);
                    return Ok(Some(entry));
                }
                Step::End => self.stopped = true,
            }
        }
        Ok(None)
    }

    fn note(&mut self, entry: &Entry) {
        match entry {
            Entry::Change(change) => self.changes.push(change.clone()),
            &Entry::Event(Event::Place(place)) => {
                let location = self.decoder.rules.locate(place);
                self.places.extend(location.map(|it| (place.page, it)));
            }
            _ => {}
        }
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Fault>;

    fn next(&mut self) -> Option<Result<Fault>> {
        loop {
            match self.next_entry().transpose()? {
                Ok(Entry::Event(Event::Fault(fault))) => return Some(Ok(fault)),
                Ok(_) => {}
                Err(error) => return Some(Err(error)),
            }
        }
    }
}
