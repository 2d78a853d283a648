//! `btree`: look-ups in a bulk-loaded B+ tree with one node to a page.
//!
//! A node is up to 256 keys, then as many values. An inner node's key is the least key below it,
//! and its value is the child's page. The leaves come first in memory, and the root last.

use crate::data::Data;
use crate::error::check;
use crate::popularity::Popularity;
use crate::spec::Spec;
use crate::words::{PAGE, Words};
use crate::workload::{Built, Job, MAX_COUNT};
use crate::{Probe, WrongAnswer};

const FAN_OUT: usize = PAGE / 2;
/// A prime above any count of keys, so that multiplying by it shuffles them.
const SCATTER: usize = 4_294_967_291;

struct Btree {
    /// The entries in each level, from the leaves up.
    levels: Vec<usize>,
    lookups: usize,
    popularity: Popularity,
    values: Data,
}

pub(crate) fn build(spec: &Spec, seed: u64) -> Built {
    let keys = spec.count("keys", 100_000, MAX_COUNT)?;
    let above = |&entries: &usize| (entries > FAN_OUT).then(|| entries.div_ceil(FAN_OUT));
    Ok(Box::new(Btree {
        levels: std::iter::successors(Some(keys), above).collect(),
        lookups: spec.count("lookups", 30_000, MAX_COUNT)?,
        popularity: Popularity::new(spec, keys, seed)?,
        values: Data::new(seed, 0),
    }))
}

/// Keys are even, so an odd one is known to be absent.
fn key_of(entry: usize) -> u64 {
    entry as u64 * 2 + 2
}

impl Btree {
    fn load(&self, nodes: &mut Words) {
        let (mut first_page, mut first_child) = (0, 0);
        for (level, &entries) in self.levels.iter().enumerate() {
            for entry in 0..entries.next_multiple_of(FAN_OUT) {
                let at = (first_page + entry / FAN_OUT) * PAGE + entry % FAN_OUT;
                let (key, value) = match level {
                    // Padding sorts last, so a node needs no count.
                    _ if entry >= entries => (u64::MAX, 0),
                    0 => (key_of(entry), self.values.at(entry)),
                    _ => {
                        let child = first_child + entry;
                        (nodes.get(child * PAGE), child as u64)
                    }
                };
                nodes.set(at, key);
                nodes.set(at + FAN_OUT, value);
            }
            first_child = first_page;
            first_page += entries.div_ceil(FAN_OUT);
        }
    }

    fn look_up(&self, nodes: &Words, key: u64) -> Result<Option<u64>, WrongAnswer> {
        let pages = nodes.len() / PAGE;
        let (mut found, mut value) = (0, pages as u64 - 1);
        for _ in &self.levels {
            check(value < pages as u64, "a node points outside the tree")?;
            let mut at = value as usize * PAGE;
            for step in (0..FAN_OUT.ilog2()).rev().map(|bit| 1 << bit) {
                if nodes.get(at + step) <= key {
                    at += step;
                }
            }
            (found, value) = (nodes.get(at), nodes.get(at + FAN_OUT));
        }
        Ok((found == key).then_some(value))
    }
}

impl Job for Btree {
    fn pages(&self) -> usize {
        let nodes = self.levels.iter().map(|entries| entries.div_ceil(FAN_OUT));
        nodes.sum()
    }

    fn run(&self, mut nodes: Words, _: &mut dyn Probe) -> Result<(), WrongAnswer> {
        self.load(&mut nodes);
        for (at, rank) in (0..self.lookups).zip(self.popularity.draws()) {
            let entry = rank * SCATTER % self.levels[0];
            let absent = at % 8 == 7;
            let answer = self.look_up(&nodes, key_of(entry) + u64::from(absent))?;
            let expected = (!absent).then(|| self.values.at(entry));
            check(answer == expected, "a look-up gave a wrong value")?;
        }
        Ok(())
    }
}
