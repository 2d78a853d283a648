//! `sort`: quicksort of random 64-bit keys, in place.

use std::ops::Range;

use super::sort_lines;
use crate::data::{Data, mix};
use crate::error::check;
use crate::spec::Spec;
use crate::words::{Words, pages_for};
use crate::workload::{Built, Job, MAX_COUNT};
use crate::{Probe, WrongAnswer};

struct Sort {
    n: usize,
    keys: Data,
    pivots: Data,
}

pub(crate) fn build(spec: &Spec, seed: u64) -> Built {
    let pivots = Data::new(seed, 1);
    match (spec.text("file"), spec.text("n")) {
        (Some(_), Some(_)) => Err(spec.refuse("give `n` or `file`, not both")),
        (Some(path), None) => sort_lines::build(path, pivots),
        (None, _) => Ok(Box::new(Sort {
            n: spec.count("n", 400_000, MAX_COUNT)?,
            keys: Data::new(seed, 0),
            pivots,
        })),
    }
}

impl Job for Sort {
    fn pages(&self) -> usize {
        pages_for(&[self.n])
    }

    fn run(&self, mut keys: Words, _: &mut dyn Probe) -> Result<(), WrongAnswer> {
        let mut balance = 0_u64;
        for at in 0..self.n {
            keys.set(at, self.keys.at(at));
            balance = balance.wrapping_add(mix(self.keys.at(at)));
        }
        quicksort::<1>(&mut keys, 0..self.n, self.pivots);
        let mut before = 0;
        for key in (0..self.n).map(|at| keys.get(at)) {
            check(before <= key, "the sorted keys are out of order")?;
            balance = balance.wrapping_sub(mix(key));
            before = key;
        }
        check(
            balance == 0,
            "the sorted keys are not the keys that went in",
        )
    }
}

/// Sorts a range of entries of `WIDTH` words by their first word, with Hoare's partition.
pub(super) fn quicksort<const WIDTH: usize>(
    entries: &mut Words,
    mut range: Range<usize>,
    pivots: Data,
) {
    while range.len() > 1 {
        let choice = pivots.below(range.start << 32 ^ range.end, range.len());
        swap::<WIDTH>(entries, range.start, range.start + choice);
        let pivot = entries.get(range.start * WIDTH);
        // Both scans stop at a key equal to the pivot, so a run of equal keys splits evenly.
        let (mut low, mut high) = (range.start + 1, range.end - 1);
        loop {
            while low <= high && entries.get(low * WIDTH) < pivot {
                low += 1;
            }
            while low <= high && entries.get(high * WIDTH) > pivot {
                high -= 1;
            }
            if low >= high {
                break;
            }
            swap::<WIDTH>(entries, low, high);
            (low, high) = (low + 1, high - 1);
        }
        swap::<WIDTH>(entries, range.start, high);
        // Only the smaller side takes a stack frame, which bounds the depth by log n.
        let mut sides = [range.start..high, high + 1..range.end];
        sides.sort_by_key(Range::len);
        let [smaller, larger] = sides;
        quicksort::<WIDTH>(entries, smaller, pivots);
        range = larger;
    }
}

fn swap<const WIDTH: usize>(entries: &mut Words, one: usize, other: usize) {
    for word in 0..WIDTH {
        let (one, other) = (one * WIDTH + word, other * WIDTH + word);
        let (first, second) = (entries.get(one), entries.get(other));
        entries.set(one, second);
        entries.set(other, first);
    }
}
