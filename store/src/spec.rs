//! A store as the user names it.

use std::fmt;
use std::str::FromStr;

use crate::compressed::CompressedStore;
use crate::file::{FileOptions, FileStore};
use crate::memory::MemoryStore;
use crate::{Store, StoreError, redact};

/// Names a built-in store, as `--store` does. It prints without any password.
///
/// | Text | Pages go to |
/// |---|---|
/// | `file`, `file:DIR` | An unlinked temporary file. This is the default |
/// | `file:direct=1`, `file:DIR:direct=1` | The same, past the page cache |
/// | `memory` | Anonymous memory |
/// | `compressed` | Memory, compressed with LZ4 |
#[derive(Clone, PartialEq, Eq)]
pub struct StoreSpec(Kind);

#[derive(Clone, PartialEq, Eq)]
enum Kind {
    File(FileOptions),
    Memory,
    Compressed,
}

impl StoreSpec {
    /// Opens a new, empty store, which shares nothing with any other.
    pub fn open(&self) -> Result<Box<dyn Store>, StoreError> {
        Ok(match &self.0 {
            Kind::File(options) => Box::new(FileStore::open(options)?),
            Kind::Memory => Box::new(MemoryStore::default()),
            Kind::Compressed => Box::new(CompressedStore::default()),
        })
    }
}

impl Default for StoreSpec {
    fn default() -> Self {
        Self(Kind::File(FileOptions::default()))
    }
}

impl FromStr for StoreSpec {
    type Err = StoreError;

    fn from_str(text: &str) -> Result<Self, StoreError> {
        let kind = match (text, text.split_once(':')) {
            ("file", _) => return Ok(Self::default()),
            ("memory", _) => Ok(Kind::Memory),
            ("compressed", _) => Ok(Kind::Compressed),
            (_, Some(("file", options))) => FileOptions::parse(options).map(Kind::File),
            _ => Err("there is no such store\n  \
                      choose file, file:DIR, memory, compressed or valkey://HOST:PORT"
                .into()),
        };
        kind.map(Self)
            .map_err(|cause| StoreError::of(&redact(text), cause))
    }
}

impl fmt::Display for StoreSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::File(options) => options.fmt(f),
            Kind::Memory => f.write_str("memory"),
            Kind::Compressed => f.write_str("compressed"),
        }
    }
}

impl fmt::Debug for StoreSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StoreSpec").field(&self.to_string()).finish()
    }
}
