//! Holds a trace between its capture and its use.

use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};

use tempfile::SpooledTempFile;

use crate::lock;

/// A short trace stays in memory, so that thousands of brief processes need no file each.
const IN_MEMORY: usize = 64 << 10;

/// An unlinked temporary file. Clones write to the same one.
#[derive(Clone)]
pub struct Spool(Arc<Mutex<SpooledTempFile>>);

impl Spool {
    /// An empty spool that overflows into `folder`.
    pub fn new(folder: &Path) -> Self {
        Self(Arc::new(Mutex::new(SpooledTempFile::new_in(
            IN_MEMORY, folder,
        ))))
    }

    /// Reads it from the start.
    pub fn read<T>(&self, reader: impl FnOnce(&mut dyn Read) -> T) -> io::Result<T> {
        let mut file = lock(&self.0);
        file.rewind()?;
        Ok(reader(&mut *file))
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        lock(&self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        lock(&self.0).flush()
    }
}
