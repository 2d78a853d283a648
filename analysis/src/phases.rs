//! A trace cut into phases, the unit of the proofs about marking.

use pagewarden_policy::Page;
use pagewarden_trace::Trace;

/// A longest run of requests for at most k distinct pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Phase {
    /// How many requests come before it.
    pub start: usize,
    /// How many it holds.
    pub requests: usize,
    /// Its distinct pages: k, unless it is the last.
    pub pages: usize,
    /// Those that the phase before did not ask for. In the first phase, all.
    pub clean: usize,
}

/// The phases of a trace, in order.
#[derive(Clone, Debug)]
pub struct Phases<'a> {
    requests: &'a [Page],
    k: usize,
    start: usize,
    /// The latest phase, counted from 1.
    number: u32,
    /// Per page, the latest phase that asked for it, or 0.
    asked_in: Vec<u32>,
}

impl<'a> Phases<'a> {
    /// The phases for a cache of `k` pages, at least 1.
    pub fn new(trace: &'a Trace, k: usize) -> Self {
        Self {
            requests: &trace.requests,
            k,
            start: 0,
            number: 0,
            asked_in: vec![0; trace.catalog.len()],
        }
    }
}

impl Iterator for Phases<'_> {
    type Item = Phase;

    fn next(&mut self) -> Option<Phase> {
        self.number += 1;
        let mut phase = Phase {
            start: self.start,
            ..Phase::default()
        };
        for page in &self.requests[self.start..] {
            let asked_in = &mut self.asked_in[page.index()];
            if *asked_in != self.number {
                if phase.pages == self.k {
                    break;
                }
                phase.pages += 1;
                phase.clean += usize::from(*asked_in == 0 || *asked_in + 1 < self.number);
                *asked_in = self.number;
            }
            phase.requests += 1;
        }
        self.start += phase.requests;
        (phase.requests > 0).then_some(phase)
    }
}
