//! `hash-join`: joins two tables of (key, value) rows through a hash table with linear probing.

use crate::data::{Data, mix};
use crate::error::check;
use crate::popularity::Popularity;
use crate::spec::Spec;
use crate::words::{Words, pages_for};
use crate::workload::{Built, Job, MAX_COUNT};
use crate::{Probe, WrongAnswer};

struct HashJoin {
    build_rows: usize,
    probe_rows: usize,
    /// Which build row each probe row refers to.
    references: Popularity,
    build_values: Data,
    probe_values: Data,
}

pub(crate) fn build(spec: &Spec, seed: u64) -> Built {
    let build_rows = spec.count("build", 16_000, MAX_COUNT)?;
    Ok(Box::new(HashJoin {
        build_rows,
        probe_rows: spec.count("probe", 32_000, MAX_COUNT)?,
        references: Popularity::new(spec, build_rows, seed)?,
        build_values: Data::new(seed, 0),
        probe_values: Data::new(seed, 1),
    }))
}

/// The key of a build row. It is never 0, which marks a free slot.
fn key_of(row: usize) -> u64 {
    row as u64 + 1
}

/// The slot that holds `key`, or else the free one where it belongs.
fn slot_of(table: &Words, key: u64) -> Result<usize, WrongAnswer> {
    let slots = table.len() / 2;
    let home = mix(key) as usize % slots;
    for slot in (home..slots).chain(0..home) {
        let held = table.get(slot * 2);
        if held == key || held == 0 {
            return Ok(slot);
        }
        check(held <= slots as u64, "the hash table holds an unknown key")?;
    }
    Err(WrongAnswer("the hash table has no free slot".to_owned()))
}

fn digest(sum: u64, build_value: u64, probe_value: u64) -> u64 {
    sum.wrapping_add(mix(mix(build_value) ^ probe_value))
}

impl HashJoin {
    /// The two tables, and a hash table that is half full.
    fn layout(&self) -> [usize; 3] {
        [
            self.build_rows * 2,
            self.probe_rows * 2,
            self.build_rows * 4,
        ]
    }

    /// Fills both tables, and returns the digest of their join.
    fn fill(&self, build: &mut Words, probe: &mut Words) -> u64 {
        for row in 0..self.build_rows {
            build.set(row * 2, key_of(row));
            build.set(row * 2 + 1, self.build_values.at(row));
        }
        let mut expected = 0;
        for (row, partner) in (0..self.probe_rows).zip(self.references.draws()) {
            let value = self.probe_values.at(row);
            let dangles = row % 8 == 7;
            probe.set(
                row * 2,
                key_of(partner + usize::from(dangles) * self.build_rows),
            );
            probe.set(row * 2 + 1, value);
            if !dangles {
                expected = digest(expected, self.build_values.at(partner), value);
            }
        }
        expected
    }
}

impl Job for HashJoin {
    fn pages(&self) -> usize {
        pages_for(&self.layout())
    }

    fn run(&self, memory: Words, _: &mut dyn Probe) -> Result<(), WrongAnswer> {
        let [mut build, mut probe, mut table] = memory.split(self.layout());
        let expected = self.fill(&mut build, &mut probe);
        for row in 0..self.build_rows {
            let (key, value) = (build.get(row * 2), build.get(row * 2 + 1));
            let slot = slot_of(&table, key)?;
            table.set(slot * 2, key);
            table.set(slot * 2 + 1, value);
        }
        let mut joined = 0;
        for row in 0..self.probe_rows {
            let (key, value) = (probe.get(row * 2), probe.get(row * 2 + 1));
            let slot = slot_of(&table, key)?;
            if table.get(slot * 2) == key {
                joined = digest(joined, table.get(slot * 2 + 1), value);
            }
        }
        check(joined == expected, "the join has wrong or missing rows")
    }
}
