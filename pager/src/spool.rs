//! Holds a trace between its capture and its use.

use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use tempfile::SpooledTempFile;

use crate::lock;

/// A short trace stays in memory, so that thousands of brief processes need no file each.
const IN_MEMORY: usize = 64 << 10;
/// A longer trace is not worth copying to save its descriptor.
const MOST_COPIED: u64 = 16 << 20;

/// An unlinked temporary file, or a part of one. Clones write to the same one.
#[derive(Clone)]
pub struct Spool {
    file: Arc<Mutex<SpooledTempFile>>,
    part: Range<u64>,
}

impl Spool {
    /// An empty spool that overflows into `folder`.
    pub fn new(folder: &Path) -> Self {
        Self {
            file: Arc::new(Mutex::new(SpooledTempFile::new_in(IN_MEMORY, folder))),
            part: 0..u64::MAX,
        }
    }

    /// Reads it from the start.
    pub fn read<T>(&self, reader: impl FnOnce(&mut dyn Read) -> T) -> io::Result<T> {
        let mut file = lock(&self.file);
        file.seek(SeekFrom::Start(self.part.start))?;
        let part = (&mut *file).take(self.part.end - self.part.start);
        Ok(reader(&mut BufReader::new(part)))
    }

    /// The same bytes, at the end of `archive` unless they are many. Nothing may write to them.
    pub(crate) fn append_to(&self, archive: &Self) -> io::Result<Self> {
        if lock(&self.file).seek(SeekFrom::End(0))? > MOST_COPIED {
            return Ok(self.clone());
        }
        let mut file = lock(&archive.file);
        let start = file.seek(SeekFrom::End(0))?;
        let length = self.read(|bytes| io::copy(bytes, &mut *file))??;
        Ok(Self {
            file: Arc::clone(&archive.file),
            part: start..start + length,
        })
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        lock(&self.file).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        lock(&self.file).flush()
    }
}
