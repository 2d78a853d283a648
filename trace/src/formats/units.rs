//! Disks, files and processes, each of which numbers its pages for itself.

use std::collections::HashMap;

use crate::ReadError;
use crate::error::Result;
use crate::labels::UNIT_SHIFT;
use crate::parse::Parse;

const MAX_UNITS: u64 = 1 << (u64::BITS - UNIT_SHIFT);
const PAGES_IN_UNIT: u64 = 1 << UNIT_SHIFT;

/// Numbers the units in order of first request.
#[derive(Default)]
pub(super) struct Units {
    indexes: HashMap<String, u64>,
    /// The spelling and index of the row before, which the next usually shares.
    latest: Option<(Vec<u8>, u64, u64)>,
}

impl Units {
    /// The index of the unit that a row spells so. Spellings with one `name` are one unit.
    pub(super) fn index(
        &mut self,
        (text, number): (&[u8], u64),
        name: impl FnOnce() -> Result<String>,
        parse: &mut Parse,
    ) -> Result<u64> {
        if let Some((known_text, known_number, index)) = &self.latest
            && (&known_text[..], *known_number) == (text, number)
        {
            return Ok(*index);
        }
        let next = self.indexes.len() as u64;
        let index = *self.indexes.entry(name()?).or_insert_with_key(|name| {
            if next < MAX_UNITS {
                parse.builder.labels().units.push(name.clone());
            }
            next
        });
        self.latest = Some((text.to_vec(), number, index));
        Ok(index)
    }

    /// Says how many there were, if several.
    pub(super) fn finish(self, plural: &str, parse: &mut Parse) {
        if self.indexes.len() > 1 {
            parse
                .details
                .push(format!("{} {plural}", self.indexes.len()));
        }
    }
}

/// The run of pages as it is numbered in the whole trace, if it fits a unit's share of the numbers.
pub(super) fn within(unit: u64, (first, count): (u64, u64)) -> Result<(u64, u64)> {
    if unit >= MAX_UNITS {
        let what = format!("the trace has more than {MAX_UNITS} disks");
        return Err(ReadError::new(what).remedy("split it"));
    }
    if first.saturating_add(count.max(1)) > PAGES_IN_UNIT {
        return Err(ReadError::new("it reaches past page 2^48 of its disk")
            .remedy("correct its offset and length"));
    }
    Ok((unit << UNIT_SHIFT | first, count))
}
