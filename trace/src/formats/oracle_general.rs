//! `oracle-general`: packed little-endian u32 time, u64 page, u32 size and i64 next use.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};

use super::records::{each_chunk, field};
use super::sizes::Sizes;
use crate::Trace;
use crate::error::Result;
use crate::parse::Parse;
use crate::source::Source;

const RECORD: usize = 24;
/// Damage after this many records is for the reader to name.
const JUDGED: usize = 48;
pub(super) const IMPOSSIBLE: &str = "its next use is impossible";

/// Writers spell "never" as -1, or as a number just below a large power of two.
#[inline(always)]
fn is_never(next: i64) -> bool {
    next == -1
        || next == -2
        || next >= i32::MAX.into() && (next as u64 | 0xff).wrapping_add(1).is_power_of_two()
}

/// The next use is not needed, but it is the one field by which damage shows.
#[inline(always)]
pub(super) fn is_next_use(next: i64) -> bool {
    (-2..1 << 48).contains(&next) || is_never(next)
}

fn time(record: &[u8; RECORD]) -> u32 {
    u32::from_le_bytes(field(record, 0))
}

#[inline(always)]
fn page(record: &[u8; RECORD]) -> u64 {
    u64::from_le_bytes(field(record, 4))
}

#[inline(always)]
fn size(record: &[u8; RECORD]) -> u32 {
    u32::from_le_bytes(field(record, 12))
}

#[inline(always)]
fn next(record: &[u8; RECORD]) -> i64 {
    i64::from_le_bytes(field(record, 16))
}

/// The format has no signature, so its times, sizes and next uses must all make sense. They need
/// not be exact, since people cut, join and thin traces without working them out again.
pub(crate) fn matches(start: &[u8]) -> bool {
    let (records, _) = start.as_chunks::<RECORD>();
    let records = &records[..records.len().min(JUDGED)];
    let few = |count: usize| count * 4 <= records.len();
    let backwards = records
        .windows(2)
        .filter(|pair| time(&pair[1]) < time(&pair[0]));
    let sizeless = records.iter().filter(|record| size(record) == 0);
    // A writer that does not look ahead leaves every next use 0.
    let is_unfilled = |record: &[u8; RECORD]| next(record) == 0 && size(record) > 0;
    if records.len() >= 8 && records.iter().all(is_unfilled) && records.is_sorted_by_key(time) {
        return true;
    }
    let (mut claimed, mut latest) = (HashSet::new(), HashMap::new());
    let has_next_uses = records.iter().any(|record| !is_never(next(record)));
    let wrong = records.iter().enumerate().filter(|&(at, record)| {
        let next = next(record);
        let before = latest.insert(page(record), next);
        let unannounced = has_next_uses && before.is_some_and(is_never);
        let ahead = (at as i64 + 1..1 << 32).contains(&next) && claimed.insert(next);
        unannounced || !is_never(next) && !ahead
    });
    !records.is_empty()
        && wrong.count() * 10 <= records.len()
        && few(backwards.count())
        && sizeless.count() * 2 <= records.len()
}

pub(crate) fn read(source: &mut Source, parse: &mut Parse) -> Result<()> {
    let plausible = matches(source.fill(4096)?);
    let mut sizes = Sizes::new();
    let is_valid = |record: &[u8; RECORD]| is_next_use(next(record));
    each_chunk(source, (is_valid, IMPOSSIBLE), |records| {
        let first = size(&records[0]);
        if first != 0 && records.iter().all(|record| size(record) == first) {
            sizes.admit(first.into());
            return parse.builder.extend(records.iter().map(page));
        }
        let requests = records
            .iter()
            .filter(|record| sizes.admit(size(record).into()));
        parse.builder.extend(requests.map(page))
    })?;
    sizes.finish(parse);
    if !plausible {
        parse.warn("its times, sizes or next uses are unlike those of `oracle-general`; if it is something else, choose a {format}");
    }
    Ok(())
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
