//! `--shard I/N`: one of N consecutive parts of a sweep.
//!
//! Lay the traces side by side, each as wide as the others, and each trace's rows evenly across
//! it. A shard is an N-th of that line. So it needs no trace but its own to know its rows, and
//! the shards' rows in order are those of the whole sweep.

use std::ops::Range;
use std::str::FromStr;

#[derive(Clone, Copy, Debug)]
pub struct Shard {
    /// From 1 to `count`.
    index: u32,
    count: u32,
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.split_once('/');
        let parts = parts.and_then(|(index, count)| index.parse().ok().zip(count.parse().ok()));
        match parts {
            Some((index, count)) if (1..=count).contains(&index) => Ok(Self { index, count }),
            _ => Err("write I/N with I from 1 to N, as in 3/8"),
        }
    }
}

impl Shard {
    pub const WHOLE: Self = Self { index: 1, count: 1 };

    /// The traces, out of so many, that may have a row in this shard.
    pub fn traces(self, traces: usize) -> Range<usize> {
        let [start, end] = self.ends(traces as u128);
        let count = u128::from(self.count);
        (start / count) as usize..end.div_ceil(count) as usize
    }

    /// This shard's part of the `rows` rows of trace `at`.
    pub fn rows(self, at: usize, traces: usize, rows: usize) -> Range<usize> {
        let rows = rows as u128;
        let [start, end] = self.ends(traces as u128 * rows).map(|end| {
            let row = end.div_ceil(self.count.into());
            row.saturating_sub(at as u128 * rows).min(rows) as usize
        });
        start..end
    }

    /// Where the shard starts and ends on a line of this length, times `count`.
    fn ends(self, length: u128) -> [u128; 2] {
        [self.index - 1, self.index].map(|shards| u128::from(shards) * length)
    }

    /// What tells `report` that results are this part of the sweep with this description.
    pub fn label(self, description: &str) -> pagewarden_report::Shard {
        // FNV-1a, since the standard library's hash may differ between builds.
        let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        pagewarden_report::Shard {
            index: self.index,
            count: self.count,
            sweep: format!(
                "{:016x}",
                description.bytes().fold(0xcbf2_9ce4_8422_2325, mix)
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shards_in_order_hold_every_row_once() {
        for rows in [&[1][..], &[12], &[4, 4, 4], &[7, 1, 30, 2, 9]] {
            let whole = rows.iter().enumerate();
            let whole: Vec<_> = whole
                .flat_map(|(at, &n)| (0..n).map(move |row| (at, row)))
                .collect();
            for count in 1..60 {
                let mut joined = Vec::new();
                for shard in (1..=count).map(|index| Shard { index, count }) {
                    for at in shard.traces(rows.len()) {
                        joined.extend(shard.rows(at, rows.len(), rows[at]).map(|row| (at, row)));
                    }
                }
                assert_eq!(joined, whole, "{rows:?} in {count} shards");
            }
        }
    }
}
