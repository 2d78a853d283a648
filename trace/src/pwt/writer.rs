//! Writes `.pwt` files.

use std::io::{self, Write};

use serde::Serialize;

use super::block::{self, BlockWriter, Kind};
use super::{End, Info, record};
use crate::{Change, Fault, Header, Summary, Trace};

/// A block ends once it holds this many bytes, which bounds what a cut costs.
const BLOCK: usize = 32 << 10;

/// Streams a capture. It holds one block and nothing per page.
///
/// Dropped without [`finish`](Self::finish), it leaves a file that reads as cut short.
#[derive(Debug)]
pub struct Writer<W> {
    blocks: BlockWriter<W>,
    payload: Vec<u8>,
    before: Fault,
    requests: u64,
    timed: bool,
}

impl<W: Write> Writer<W> {
    /// Writes the signature and the header.
    pub fn new(out: W, header: &Header) -> io::Result<Self> {
        Self::start(out, block::HEAD, header)
    }

    fn start(out: W, kind: Kind, first: &impl Serialize) -> io::Result<Self> {
        let mut blocks = BlockWriter::new(out)?;
        blocks.put_json(kind, first)?;
        Ok(Self {
            blocks,
            payload: Vec::with_capacity(BLOCK + 64),
            before: Fault::default(),
            requests: 0,
            timed: kind == block::HEAD,
        })
    }

    /// Appends faults.
    pub fn faults(&mut self, faults: &[Fault]) -> io::Result<()> {
        for fault in faults {
            record::put(&mut self.payload, &self.before, fault, self.timed);
            self.before = *fault;
            self.requests += 1;
            if self.payload.len() >= BLOCK {
                self.end_block(block::REQUESTS)?;
            }
        }
        Ok(())
    }

    /// Records a change. Changes must come in order; `change.at` places it among the faults.
    pub fn change(&mut self, change: &Change) -> io::Result<()> {
        self.end_block(block::REQUESTS)?;
        self.blocks.put_json(block::CHANGE, change)
    }

    /// Ends the current block and flushes the output, so that all faults so far survive a cut.
    pub fn flush(&mut self) -> io::Result<()> {
        self.end_block(block::REQUESTS)?;
        self.blocks.out.flush()
    }

    /// Ends the file, and gives the flushed output back.
    pub fn finish(self, summary: &Summary) -> io::Result<W> {
        self.end(Some(summary.clone()))
    }

    fn end(mut self, summary: Option<Summary>) -> io::Result<W> {
        self.end_block(block::REQUESTS)?;
        let requests = self.requests;
        self.blocks
            .put_json(block::END, &End { requests, summary })?;
        self.blocks.out.flush()?;
        Ok(self.blocks.out)
    }

    fn end_block(&mut self, kind: Kind) -> io::Result<()> {
        if self.payload.is_empty() {
            return Ok(());
        }
        let written = self.blocks.put(kind, &self.payload);
        self.payload.clear();
        self.before = Fault::default();
        written
    }
}

/// Writes a capture again whole if its times were kept. Of any other trace, writes the requests,
/// labels and weights.
pub(crate) fn write_trace(trace: &Trace, out: impl Write) -> io::Result<()> {
    let capture = trace.capture.as_ref().filter(|_| !trace.times.is_empty());
    let mut writer = match capture {
        Some(capture) => {
            let heavy_cost = trace.catalog.heavy_cost();
            Writer::new(
                out,
                &Header {
                    heavy_cost,
                    ..capture.header.clone()
                },
            )?
        }
        None => start_with_labels(trace, out)?,
    };
    for change in capture.iter().flat_map(|capture| &capture.changes) {
        writer.change(change)?;
    }
    for (at, &page) in trace.requests.iter().enumerate() {
        let (thread, time_ns) = trace.times.get(at).copied().unwrap_or_default();
        writer.faults(&[Fault {
            page: trace.catalog.number(page),
            time_ns,
            thread,
            write: trace.is_write(at),
            hit: capture.is_some_and(|capture| !capture.misses.get(at)),
            heavy: trace.catalog.is_heavy(page),
        }])?;
    }
    match capture.map(|capture| &capture.summary) {
        // A capture that was cut short must not come to look complete.
        Some(None) => writer.flush(),
        summary => writer.end(summary.cloned().flatten()).map(drop),
    }
}

fn start_with_labels<W: Write>(trace: &Trace, out: W) -> io::Result<Writer<W>> {
    let Trace {
        catalog, labels, ..
    } = trace;
    let info = Info {
        heavy_cost: catalog.heavy_cost(),
        writes: trace.writes.is_some(),
        hexadecimal: labels.hexadecimal,
        units: labels.units.clone(),
    };
    let mut writer = Writer::start(out, block::INFO, &info)?;
    for number in catalog.pages().map(|page| catalog.number(page)) {
        if let Some(name) = labels.name(number) {
            record::put_varint(&mut writer.payload, number);
            record::put_varint(&mut writer.payload, name.len() as u64);
            writer.payload.extend(name.as_bytes());
            if writer.payload.len() >= BLOCK {
                writer.end_block(block::NAMES)?;
            }
        }
    }
    writer.end_block(block::NAMES)?;
    Ok(writer)
}
