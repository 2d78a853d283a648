//! Reads `.pwt` files.

use std::io::Read;

use super::block::{self, BlockReader};
use super::{End, Info, record};
use crate::builder::MAX_HEAVY_COST;
use crate::error::{Result, quoted};
use crate::labels::Labels;
use crate::{Bits, Builder, Capture, Change, Fault, Header, ReadError, Summary, Trace};

/// Streams the faults of a file, holding one block at a time.
///
/// In a file that `convert` or `generate` wrote, time and thread are 0 and nothing is a hit.
pub struct Reader<R> {
    blocks: BlockReader<R>,
    header: Option<Header>,
    heavy_cost: u64,
    tells_writes: bool,
    labels: Labels,
    changes: Vec<Change>,
    end: Option<End>,
    /// The latest block, and how much of it the iterator has given out.
    faults: Vec<Fault>,
    given: usize,
    requests: u64,
    stopped: bool,
}

impl<R: Read> Reader<R> {
    /// Reads the signature and the header.
    pub fn new(input: R) -> Result<Self> {
        let mut blocks = BlockReader::new(input)?;
        let mut labels = Labels::default();
        let (heavy_cost, tells_writes, header) = match blocks.next()? {
            Some(block::HEAD) => {
                let header: Header = blocks.json()?;
                if header.k == Some(0) {
                    return Err(blocks.damaged("k is 0"));
                }
                (header.heavy_cost, true, Some(header))
            }
            Some(block::INFO) => {
                let info: Info = blocks.json()?;
                (labels.hexadecimal, labels.units) = (info.hexadecimal, info.units);
                (info.heavy_cost, info.writes, None)
            }
            Some(_) => return Err(blocks.damaged("it is not a header")),
            None => {
                return Err(ReadError::new("it is cut short within its header")
                    .remedy("copy or record it again"));
            }
        };
        if heavy_cost > MAX_HEAVY_COST {
            return Err(blocks.damaged(&format!("its M is above {MAX_HEAVY_COST}")));
        }
        Ok(Self {
            blocks,
            header,
            heavy_cost,
            tells_writes,
            labels,
            changes: Vec::new(),
            end: None,
            faults: Vec::new(),
            given: 0,
            requests: 0,
            stopped: false,
        })
    }

    /// The settings at the start of the run; `None` if no live run made the file.
    pub fn header(&self) -> Option<&Header> {
        self.header.as_ref()
    }

    /// The changes met so far.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// The summary, once the last fault has been read; `None` if the file was cut short.
    pub fn summary(&self) -> Option<&Summary> {
        self.end.as_ref()?.summary.as_ref()
    }

    /// Replaces `faults` with the next block of them. `false` at the end.
    fn advance(&mut self) -> Result<bool> {
        self.faults.clear();
        self.given = 0;
        while let Some(kind) = self.blocks.next()? {
            match kind {
                block::REQUESTS => return self.decode_faults().map(|()| true),
                block::NAMES => {
                    let decoded = decode_names(&self.blocks.payload, &mut self.labels);
                    decoded.ok_or_else(|| self.blocks.damaged("a name is malformed"))?;
                }
                block::CHANGE => {
                    let change: Change = self.blocks.json()?;
                    if change.k == 0 || self.changes.last().is_some_and(|last| last.at > change.at)
                    {
                        return Err(self.blocks.damaged("its change is impossible"));
                    }
                    self.changes.push(change);
                }
                block::END => {
                    let end: End = self.blocks.json()?;
                    if end.requests != self.requests {
                        return Err(self.blocks.damaged("its count of requests is wrong"));
                    }
                    self.blocks.expect_end()?;
                    self.end = Some(end);
                    break;
                }
                block::HEAD | block::INFO => {
                    return Err(self.blocks.damaged("it is a second header"));
                }
                _ => {
                    let what = format!("it has a block of the unknown kind {}", quoted(&kind));
                    return Err(ReadError::new(what).remedy("read it with a newer pagewarden"));
                }
            }
        }
        Ok(false)
    }

    fn decode_faults(&mut self) -> Result<()> {
        let (mut bytes, mut fault) = (&self.blocks.payload[..], Fault::default());
        while !bytes.is_empty() {
            fault = record::take(&mut bytes, &fault, self.header.is_some())
                .ok_or_else(|| self.blocks.damaged("a request is malformed"))?;
            self.faults.push(fault);
        }
        self.requests += self.faults.len() as u64;
        Ok(())
    }
}

fn decode_names(mut bytes: &[u8], labels: &mut Labels) -> Option<()> {
    while !bytes.is_empty() {
        let number = record::take_varint(&mut bytes)?;
        let length = record::take_varint(&mut bytes)?.try_into().ok()?;
        let name = str::from_utf8(bytes.split_off(..length)?).ok();
        labels.set_name(
            number,
            name.filter(|name| !name.is_empty() && !name.contains(char::is_control))?,
        );
    }
    Some(())
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Fault>;

    fn next(&mut self) -> Option<Result<Fault>> {
        while !self.stopped {
            if let Some(&fault) = self.faults.get(self.given) {
                self.given += 1;
                return Some(Ok(fault));
            }
            let more = self.advance();
            self.stopped = !matches!(more, Ok(true));
            if let Err(error) = more {
                return Some(Err(error));
            }
        }
        None
    }
}

/// Reads a whole file. Unlike [`read`](crate::read()), it accepts a trace of no requests.
pub fn read(input: impl Read) -> Result<Trace> {
    load(input, false, &mut Vec::new())
}

pub(crate) fn load(
    input: impl Read,
    keep_times: bool,
    warnings: &mut Vec<String>,
) -> Result<Trace> {
    let mut reader = Reader::new(input)?;
    let mut builder = Builder::new();
    let mut misses = Bits::default();
    builder.set_heavy_cost(reader.heavy_cost);
    let mut times = Vec::new();
    while reader.advance()? {
        if keep_times && reader.header.is_some() {
            times.extend(
                reader
                    .faults
                    .iter()
                    .map(|fault| (fault.thread, fault.time_ns)),
            );
        }
        for fault in &reader.faults {
            if !fault.hit && reader.header.is_some() {
                misses.set(builder.len());
            }
            builder.push_access(fault.page, fault.write)?;
            if fault.heavy {
                builder.mark_heavy();
            }
        }
    }
    let requests = reader.requests;
    if reader.end.is_none() {
        warnings.push(format!(
            "the file is cut short; its whole blocks hold {requests} requests"
        ));
    }
    if let Some(failure) = reader.summary().and_then(|end| end.failure.as_ref()) {
        warnings.push(format!("the run that it records stopped early: {failure}"));
    }
    reader.changes.retain(|change| change.at <= requests);
    *builder.labels() = reader.labels;
    let mut trace = builder.finish()?;
    trace.times = times;
    trace.writes = reader
        .tells_writes
        .then(|| trace.writes.take().unwrap_or_default());
    trace.capture = reader.header.map(|header| Capture {
        header,
        changes: reader.changes,
        misses,
        summary: reader.end.and_then(|end| end.summary),
    });
    Ok(trace)
}
