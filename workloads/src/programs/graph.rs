//! `graph`: breadth-first search of a small-world graph, stored as compressed rows.
//!
//! The nodes lie on a ring. Each has an edge to the next, so all are reached; its other edges go
//! to nodes nearby, but for one in ten that goes anywhere.

use crate::data::Data;
use crate::error::check;
use crate::spec::Spec;
use crate::words::{Words, pages_for};
use crate::workload::{Built, Job};
use crate::{Probe, WrongAnswer};

const MAX_NODES: usize = 1_000_000_000;
const MAX_DEGREE: usize = 1000;
const NEARBY: usize = 64;

struct Graph {
    nodes: usize,
    degree: usize,
    degrees: Data,
    kinds: Data,
    targets: Data,
}

pub(crate) fn build(spec: &Spec, seed: u64) -> Built {
    Ok(Box::new(Graph {
        nodes: spec.count("nodes", 12_000, MAX_NODES)?,
        degree: spec.count("degree", 8, MAX_DEGREE)?,
        degrees: Data::new(seed, 0),
        kinds: Data::new(seed, 1),
        targets: Data::new(seed, 2),
    }))
}

/// A node's record: its depth, counted from 1 so that 0 means unreached, and its parent.
fn record(depth: u64, parent: usize) -> u64 {
    depth << 32 | parent as u64
}

impl Graph {
    /// Row starts, edges, records and the queue.
    fn layout(&self) -> [usize; 4] {
        [
            self.nodes + 1,
            self.nodes * self.degree,
            self.nodes,
            self.nodes,
        ]
    }

    fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        // Each pair of nodes splits its edges at random, which keeps the total known.
        let first_share = 1 + self.degrees.below(node / 2, 2 * self.degree - 1);
        let degree = match node % 2 {
            0 if node + 1 == self.nodes => self.degree,
            0 => first_share,
            _ => 2 * self.degree - first_share,
        };
        (0..degree).map(move |nth| {
            let edge = node * 2 * MAX_DEGREE + nth;
            let reach = match (nth, self.kinds.below(edge, 10)) {
                (0, _) => 1,
                (_, 0) => self.nodes,
                _ => NEARBY,
            };
            (node + 1 + self.targets.below(edge, reach)) % self.nodes
        })
    }

    fn search(&self, [starts, edges, records, queue]: &mut [Words; 4]) -> Result<(), WrongAnswer> {
        records.set(0, record(1, 0));
        let (mut head, mut tail) = (0, 1);
        while head < tail {
            let node = queue.get(head) as usize;
            head += 1;
            check(node < self.nodes, "the queue holds an unknown node")?;
            let depth = records.get(node) >> 32;
            let row = starts.get(node) as usize..starts.get(node + 1) as usize;
            check(row.end <= edges.len(), "a row ends past the last edge")?;
            for next in row.map(|edge| edges.get(edge) as usize) {
                check(next < self.nodes, "an edge leads to an unknown node")?;
                if records.get(next) == 0 {
                    check(tail < self.nodes, "a node was reached twice")?;
                    records.set(next, record(depth + 1, node));
                    queue.set(tail, next as u64);
                    tail += 1;
                }
            }
        }
        Ok(())
    }

    /// The depths are the true distances if the root has depth 1, no true edge skips a level,
    /// and every other node hangs by a true edge from a parent one level up.
    fn verify(&self, records: &Words) -> Result<(), WrongAnswer> {
        check(records.get(0) == record(1, 0), "the root has moved")?;
        for node in 0..self.nodes {
            let own = records.get(node);
            let (depth, parent) = (own >> 32, own as u32 as usize);
            let hangs = node == 0
                || parent < self.nodes
                    && (records.get(parent) >> 32) + 1 == depth
                    && self.neighbours(parent).any(|next| next == node);
            check(hangs, "a node has no path of its depth")?;
            let close = |next| records.get(next) >> 32 <= depth + 1;
            check(
                self.neighbours(node).all(close),
                "a shorter path was missed",
            )?;
        }
        Ok(())
    }
}

impl Job for Graph {
    fn pages(&self) -> usize {
        pages_for(&self.layout())
    }

    fn run(&self, memory: Words, _: &mut dyn Probe) -> Result<(), WrongAnswer> {
        let mut arrays = memory.split(self.layout());
        let [starts, edges, ..] = &mut arrays;
        let mut stored = 0;
        for node in 0..self.nodes {
            for next in self.neighbours(node) {
                edges.set(stored, next as u64);
                stored += 1;
            }
            starts.set(node + 1, stored as u64);
        }
        self.search(&mut arrays)?;
        self.verify(&arrays[2])
    }
}
