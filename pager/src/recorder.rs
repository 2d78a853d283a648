//! Hands faults to a thread that encodes and writes them.

use std::io::{self, Write};
use std::mem;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded};
use pagewarden_trace::{Change, Fault, Header, Summary, pwt};

use crate::Error;
use crate::error::Doing;

const CHUNK: usize = 4096;
/// With this many chunks unwritten, the fault path waits: no fault is ever dropped.
const BACKLOG: usize = 16;

enum Item {
    Faults(Vec<Fault>),
    Change(Change),
    End(Summary),
}

pub struct Recorder {
    chunk: Vec<Fault>,
    items: Sender<Item>,
    writer: Option<JoinHandle<io::Result<()>>>,
}

fn write(out: Box<dyn Write + Send>, header: &Header, items: &Receiver<Item>) -> io::Result<()> {
    let mut writer = pwt::Writer::new(out, header)?;
    for item in items {
        match item {
            Item::Faults(faults) => writer.faults(&faults)?,
            Item::Change(change) => writer.change(&change)?,
            Item::End(summary) => return writer.finish(&summary)?.flush(),
        }
    }
    writer.flush()
}

impl Recorder {
    pub fn start(out: Box<dyn Write + Send>, header: Header) -> Result<Self, Error> {
        let (items, inbox) = bounded(BACKLOG);
        let writer = thread::Builder::new().name("pagewarden-trace".into());
        let writer = writer
            .spawn(move || write(out, &header, &inbox))
            .doing("start a thread")?;
        Ok(Self {
            chunk: Vec::with_capacity(CHUNK),
            items,
            writer: Some(writer),
        })
    }

    #[inline]
    pub fn fault(&mut self, fault: Fault) -> Result<(), Error> {
        self.chunk.push(fault);
        if self.chunk.len() == CHUNK {
            self.send_chunk()
        } else {
            Ok(())
        }
    }

    pub fn change(&mut self, change: Change) -> Result<(), Error> {
        self.send_chunk()?;
        self.send(Item::Change(change))
    }

    pub fn finish(mut self, summary: Summary) -> Result<(), Error> {
        self.send_chunk()?;
        self.send(Item::End(summary))?;
        self.join()
    }

    fn send_chunk(&mut self) -> Result<(), Error> {
        let chunk = mem::replace(&mut self.chunk, Vec::with_capacity(CHUNK));
        self.send(Item::Faults(chunk))
    }

    fn send(&mut self, item: Item) -> Result<(), Error> {
        // The writer hangs up only when it has failed.
        self.items.send(item).or_else(|_| self.join())
    }

    fn join(&mut self) -> Result<(), Error> {
        match self.writer.take().map(JoinHandle::join) {
            Some(Ok(written)) => written.map_err(|cause| Error::Trace(cause.to_string())),
            _ => Err(Error::Trace("its writer has stopped".into())),
        }
    }
}
