//! `matmul`: C = A × B for n × n matrices of 64-bit integers, stored by rows.

use std::ops::Range;

use crate::data::Data;
use crate::error::check;
use crate::spec::Spec;
use crate::words::{Words, pages_for};
use crate::workload::{Built, Job};
use crate::{Probe, WrongAnswer};

const MAX_N: usize = 16_384;

struct Matmul {
    n: usize,
    /// The side of a block of A; n for the naive algorithm.
    block: usize,
    /// Whether the inner loop goes down a column of B (`ijk`) or along a row (`ikj`).
    by_columns: bool,
    a: Data,
    b: Data,
    witness: Data,
}

pub(crate) fn build(spec: &Spec, seed: u64) -> Built {
    let n = spec.count("n", 256, MAX_N)?;
    Ok(Box::new(Matmul {
        n,
        block: spec.count("block", n, MAX_N)?,
        by_columns: match spec.text("order") {
            None | Some("ikj") => false,
            Some("ijk") => true,
            Some(_) => return Err(spec.must_be("order", "ikj or ijk")),
        },
        a: Data::new(seed, 0),
        b: Data::new(seed, 1),
        witness: Data::new(seed, 2),
    }))
}

fn dot(range: Range<usize>, mut pair: impl FnMut(usize) -> (u64, u64)) -> u64 {
    range.fold(0, |sum, at| {
        let (left, right) = pair(at);
        sum.wrapping_add(left.wrapping_mul(right))
    })
}

impl Matmul {
    fn blocks(&self) -> impl Iterator<Item = Range<usize>> {
        let starts = (0..self.n).step_by(self.block);
        starts.map(|start| start..self.n.min(start + self.block))
    }

    /// Adds to row i of C what rows `ks` of B contribute.
    fn accumulate(&self, [a, b, c]: &mut [Words; 3], i: usize, ks: Range<usize>) {
        let n = self.n;
        let mut add = |j: usize, term: u64| c.set(i * n + j, c.get(i * n + j).wrapping_add(term));
        if self.by_columns {
            for j in 0..n {
                add(j, dot(ks.clone(), |k| (a.get(i * n + k), b.get(k * n + j))));
            }
        } else {
            for k in ks {
                let factor = a.get(i * n + k);
                for j in 0..n {
                    add(j, factor.wrapping_mul(b.get(k * n + j)));
                }
            }
        }
    }

    /// Freivalds's check, C x = A (B x), with A and B as they were meant to be. An odd x loses
    /// no error to the wrap-around.
    fn verify(&self, c: &Words) -> Result<(), WrongAnswer> {
        let n = self.n;
        let x = |j| self.witness.at(j) | 1;
        let bx: Vec<u64> = (0..n)
            .map(|k| dot(0..n, |j| (self.b.at(k * n + j), x(j))))
            .collect();
        let agrees = |i| {
            dot(0..n, |j| (c.get(i * n + j), x(j))) == dot(0..n, |k| (self.a.at(i * n + k), bx[k]))
        };
        check((0..n).all(agrees), "a row of the product is wrong")
    }
}

impl Job for Matmul {
    fn pages(&self) -> usize {
        pages_for(&[self.n * self.n; 3])
    }

    fn run(&self, memory: Words, _: &mut dyn Probe) -> Result<(), WrongAnswer> {
        let mut matrices = memory.split([self.n * self.n; 3]);
        for (matrix, data) in matrices.iter_mut().zip([self.a, self.b]) {
            (0..matrix.len()).for_each(|at| matrix.set(at, data.at(at)));
        }
        // Rows are not split: a page holds whole rows or a long piece of one, so splitting them
        // would only visit each page more often.
        for rows in self.blocks() {
            for ks in self.blocks() {
                for i in rows.clone() {
                    self.accumulate(&mut matrices, i, ks.clone());
                }
            }
        }
        self.verify(&matrices[2])
    }
}
