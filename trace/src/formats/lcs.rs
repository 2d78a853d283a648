//! `lcs`: libCacheSim's format with a header, in versions 1 to 8.
//!
//! A record is a u32 time, a u64 object and its size. From version 2 an operation and a tenant
//! follow, and from version 3 the size has 64 bits. The next use comes before any features.

use super::oracle_general::{IMPOSSIBLE, is_next_use};
use super::records::{each_chunk_from, field};
use super::sizes::Sizes;
use crate::ReadError;
use crate::error::Result;
use crate::parse::Parse;
use crate::source::Source;

/// It opens the header, and closes it.
pub(crate) const MAGIC: [u8; 8] = 0x1234_5678_9abc_def0_u64.to_le_bytes();
const HEADER: usize = 8192;
const AGAIN: &str = "copy or download the file again";

pub(crate) fn read(source: &mut Source, parse: &mut Parse) -> Result<()> {
    let header = source.fill(HEADER)?.get(..HEADER);
    let header = header.filter(|header| header.starts_with(&MAGIC) && header.ends_with(&MAGIC));
    let header = header.ok_or_else(|| {
        ReadError::new("its header is missing, damaged or cut short").remedy(AGAIN)
    })?;
    let [version, promised] = [8, 24].map(|at| u64::from_le_bytes(field(header, at)));
    let read = match version {
        1 => records::<24>,
        2 => records::<28>,
        3 => records::<36>,
        4 => records::<40>,
        5 => records::<44>,
        6 => records::<52>,
        7 => records::<68>,
        8 => records::<100>,
        _ => {
            let what = format!("it has version {version}, and only 1 to 8 are known");
            return Err(ReadError::new(what).remedy("convert it to oracleGeneral with libCacheSim"));
        }
    };
    source.consume(HEADER);
    parse.details.push(format!("version {version}"));
    let found = read(source, parse)?;
    let what = format!("its header promises {promised} records, and it holds {found}");
    if found < promised && parse.options.format.is_none() {
        return Err(ReadError::new(what)
            .remedy(AGAIN)
            .remedy("if it was cut on purpose, pass {format} lcs"));
    }
    if found != promised && promised != 0 {
        parse.warn(what);
    }
    Ok(())
}

/// Reads records of `N` bytes, and counts them.
fn records<const N: usize>(source: &mut Source, parse: &mut Parse) -> Result<u64> {
    let (operation_at, next_at) = match N {
        24 => (None, 16),
        28 => (Some(16), 20),
        _ => (Some(20), 28),
    };
    let valid = |record: &[u8; N]| is_next_use(i64::from_le_bytes(field(record, next_at)));
    let (mut sizes, mut count) = (Sizes::new(), 0);
    let (mut first_tenant, mut several_tenants) = (None, false);
    each_chunk_from(source, HEADER, (valid, IMPOSSIBLE), |records| {
        count += records.len() as u64;
        for record in records {
            let size = match N {
                24 | 28 => u32::from_le_bytes(field(record, 12)).into(),
                _ => u64::from_le_bytes(field(record, 12)),
            };
            if !sizes.admit(size) {
                continue;
            }
            let page = u64::from_le_bytes(field(record, 4));
            let Some(at) = operation_at else {
                parse.builder.push(page)?;
                continue;
            };
            let [operation, tenant @ ..] = field::<4>(record, at);
            several_tenants |= *first_tenant.get_or_insert(tenant) != tenant;
            match operation {
                // `get`, `gets` and `read`; then every command that changes an object.
                1 | 2 | 12 => parse.builder.push_access(page, false)?,
                3..=14 => parse.builder.push_access(page, true)?,
                _ => parse.builder.push(page)?,
            }
        }
        Ok(())
    })?;
    sizes.finish(parse);
    if several_tenants {
        parse.warn("its tenants were ignored, as in libCacheSim: equal ids are one object");
    }
    Ok(count)
}
