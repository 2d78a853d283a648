//! Hands faults to a thread that encodes and writes them.

use std::io::{self, Write};
use std::mem;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, SendTimeoutError, Sender, bounded};
use pagewarden_trace::{Fault, Header, Summary, pwt};

use crate::Error;
use crate::error::Doing;

const CHUNK: usize = 4096;
/// With this many chunks unwritten, the fault path waits: no fault is ever dropped.
const BACKLOG: usize = 16;
/// A wait is counted in these, so that time in which the process was stopped does not count.
const TICK: Duration = Duration::from_millis(250);

pub enum Item {
    Fault(Fault),
    Event(pwt::Event),
    Entry(Box<pwt::Entry>),
    End(Box<Summary>),
}

pub struct Recorder {
    chunk: Vec<Item>,
    chunks: Sender<Vec<Item>>,
    /// The writer's work, until a thread has it. A brief process of a program never needs one.
    work: Option<Box<dyn FnOnce() -> io::Result<()> + Send>>,
    writer: Option<JoinHandle<io::Result<()>>>,
    /// How long the fault path waits for a writer that takes nothing.
    patience: Duration,
}

fn write(
    out: Box<dyn Write + Send>,
    header: &Header,
    chunks: &Receiver<Vec<Item>>,
) -> io::Result<()> {
    let mut writer = pwt::Writer::new(out, header)?;
    for item in chunks.iter().flatten() {
        match item {
            Item::Fault(fault) => writer.faults(&[fault])?,
            Item::Event(event) => writer.events(&[event])?,
            Item::Entry(entry) => writer.entry(&entry)?,
            Item::End(summary) => return writer.finish(&summary)?.flush(),
        }
    }
    writer.flush()
}

impl Recorder {
    pub fn start(
        out: Box<dyn Write + Send>,
        header: Header,
        patience: Duration,
    ) -> Result<Self, Error> {
        let (chunks, inbox) = bounded(BACKLOG);
        let mut recorder = Self {
            chunk: Vec::new(),
            chunks,
            work: Some(Box::new(move || write(out, &header, &inbox))),
            writer: None,
            patience,
        };
        // A writer that needs no watching is our own. A user's always has a thread to itself.
        if patience != Duration::MAX {
            recorder.start_writer()?;
        }
        Ok(recorder)
    }

    fn start_writer(&mut self) -> Result<(), Error> {
        if let Some(work) = self.work.take() {
            let writer = thread::Builder::new().name("pagewarden-trace".into());
            let is_late = self.patience == Duration::MAX;
            let started = writer.spawn(move || {
                is_late.then(crate::roam);
                work()
            });
            self.writer = Some(started.doing("start a thread")?);
        }
        Ok(())
    }

    #[inline]
    pub fn push(&mut self, item: Item) -> Result<(), Error> {
        self.chunk.push(item);
        if self.chunk.len() == CHUNK {
            self.send()
        } else {
            Ok(())
        }
    }

    pub fn finish(mut self, summary: Summary) -> Result<(), Error> {
        self.chunk.push(Item::End(Box::new(summary)));
        if let Some(work) = self.work.take() {
            let _ = self.chunks.send(self.chunk);
            return work().map_err(|cause| Error::Trace(cause.to_string()));
        }
        self.send()?;
        self.join()
    }

    /// Hands all items so far to the writer.
    pub fn send(&mut self) -> Result<(), Error> {
        self.start_writer()?;
        let mut chunk = mem::replace(&mut self.chunk, Vec::with_capacity(CHUNK));
        let mut waited = Duration::ZERO;
        while self.writer.is_some() {
            match self.chunks.send_timeout(chunk, TICK) {
                Ok(()) => return Ok(()),
                // The writer hangs up only when it has failed.
                Err(SendTimeoutError::Disconnected(_)) => break,
                Err(SendTimeoutError::Timeout(unsent)) => (chunk, waited) = (unsent, waited + TICK),
            }
            if waited >= self.patience {
                self.writer = None;
                return Err(Error::Trace(format!(
                    "its writer has taken nothing in {:?}; it may want a lock that a thread in a \
                     fault holds\n  if it only needs longer, raise `RegionBuilder::patience`",
                    self.patience
                )));
            }
        }
        self.join()
    }

    fn join(&mut self) -> Result<(), Error> {
        match self.writer.take().map(JoinHandle::join) {
            Some(Ok(written)) => written.map_err(|cause| Error::Trace(cause.to_string())),
            _ => Err(Error::Trace("its writer has stopped".into())),
        }
    }
}
