//! The counts, the trace and the first failure of one address space.
//!
//! It has a lock of its own that is never held while a policy or store runs. So the results can
//! be read, and the trace closed, even if one of those never returns.

use std::io::Write;
use std::sync::{Arc, Mutex};

use pagewarden_trace::{Header, Summary};

use crate::recorder::Recorder;
use crate::{Error, Stats};

pub struct Ledger {
    pub stats: Stats,
    pub recorder: Option<Recorder>,
    pub failure: Option<Error>,
}

impl Ledger {
    pub fn open(
        stores: &[String],
        trace: Option<Box<dyn Write + Send>>,
        header: Header,
    ) -> Result<Arc<Mutex<Self>>, Error> {
        let recorder = trace.map(|out| Recorder::start(out, header)).transpose()?;
        Ok(Arc::new(Mutex::new(Self {
            stats: Stats::new(stores),
            recorder,
            failure: None,
        })))
    }

    /// Ends the trace, if that has not been done.
    pub fn close(&mut self) -> Result<(), Error> {
        let summary = Summary {
            widest_window: self.stats.widest_window,
            overrides: self.stats.overrides,
            failure: self.failure.as_ref().map(Error::to_string),
        };
        self.recorder
            .take()
            .map_or(Ok(()), |recorder| recorder.finish(summary))
    }
}
