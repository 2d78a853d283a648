//! `oracle-general`: packed little-endian u32 time, u64 page, u32 size and i64 next use.

use std::io::{self, Write};

use crate::error::Result;
use crate::source::Source;
use crate::{Builder, ReadError, Trace};

const RECORD: usize = 24;

pub(crate) fn read(source: &mut Source, builder: &mut Builder) -> Result<()> {
    loop {
        let (records, rest) = source.fill(RECORD)?.as_chunks::<RECORD>();
        match (records.len(), rest.len()) {
            (0, 0) => return Ok(()),
            (0, _) => return Err(ReadError::new("its last record is cut short")),
            _ => {}
        }
        for record in records {
            builder.push(u64::from_le_bytes(std::array::from_fn(|at| record[4 + at])))?;
        }
        let length = records.len() * RECORD;
        source.consume(length);
    }
}

/// Every size is 1, so that a cache size in libCacheSim is a number of pages.
pub(crate) fn write(trace: &Trace, out: &mut impl Write) -> io::Result<()> {
    // Positions count from 1, which leaves 0 for "never".
    let mut next_of_page = vec![0_u32; trace.catalog.len()];
    let mut next_uses = vec![0_u32; trace.requests.len()];
    for (at, page) in trace.requests.iter().enumerate().rev() {
        next_uses[at] = std::mem::replace(&mut next_of_page[page.index()], at as u32 + 1);
    }
    for (at, (&page, next)) in trace.requests.iter().zip(next_uses).enumerate() {
        let next = if next == 0 { -1 } else { i64::from(next) };
        let mut record = [0; RECORD];
        record[..4].copy_from_slice(&(at as u32).to_le_bytes());
        record[4..12].copy_from_slice(&trace.catalog.number(page).to_le_bytes());
        record[12..16].copy_from_slice(&1_u32.to_le_bytes());
        record[16..].copy_from_slice(&next.to_le_bytes());
        out.write_all(&record)?;
    }
    Ok(())
}
