//! `vscsi`: VMware's binary block traces. Each record is one request, for its block number.

use super::records::{begins_with, each_chunk, field};
use super::sizes::ONE_PAGE;
use crate::error::Result;
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::sample::most;

/// Both versions keep the block number here.
const BLOCK: usize = 16;
const WRONG_VERSION: &str = "its version field is wrong";

/// u32 serial, u32 length, u32 segments, u16 command, u16 version, u64 block, u64 time.
fn is_version_1(record: &[u8; 32]) -> bool {
    matches!(record[13..16], [0, _, 1] | [0, 1, 0])
}

/// u16 command, u16 version, u32 serial, u32 length, u32 segments, u64 block, two u64 times.
fn is_version_2(record: &[u8; 40]) -> bool {
    matches!(record[1..4], [0, _, 2])
}

pub(crate) fn matches(start: &[u8]) -> bool {
    // SCSI's READ and WRITE in their four lengths, of whole sectors.
    let is_transfer = |command: u8, length: [u8; 4]| {
        matches!(command & 0x1f, 0x08 | 0x0a) && u32::from_le_bytes(length).is_multiple_of(512)
    };
    begins_with(start, is_version_1)
        && most(start.chunks_exact(32), |it| {
            is_transfer(it[12], field(it, 4))
        })
        || begins_with(start, is_version_2)
            && most(start.chunks_exact(40), |it| {
                is_transfer(it[0], field(it, 8))
            })
}

pub(crate) fn read(source: &mut Source, parse: &mut Parse) -> Result<()> {
    let (mut first_length, mut lengths_differ) = (None, false);
    let mut request = |record: &[u8], command: u8, length: [u8; 4]| {
        lengths_differ |= *first_length.get_or_insert(length) != length;
        // SCSI's WRITE in its four lengths, WRITE AND VERIFY, and WRITE SAME.
        let write = matches!(
            command,
            0x0a | 0x2a | 0xaa | 0x8a | 0x2e | 0xae | 0x8e | 0x41 | 0x93
        );
        parse
            .builder
            .push_access(u64::from_le_bytes(field(record, BLOCK)), write)
    };
    let start = source.fill(1024)?;
    if begins_with(start, is_version_2) && !begins_with(start, is_version_1) {
        each_chunk(source, (is_version_2, WRONG_VERSION), |records| {
            records
                .iter()
                .try_for_each(|record| request(record, record[0], field(record, 8)))
        })?;
    } else {
        each_chunk(source, (is_version_1, WRONG_VERSION), |records| {
            records
                .iter()
                .try_for_each(|record| request(record, record[12], field(record, 4)))
        })?;
    }
    if lengths_differ {
        parse.warn(format!(
            "a request's first block was taken as an object, and the sizes were ignored: {ONE_PAGE}"
        ));
    }
    Ok(())
}
