//! 2Q, the full version (Johnson and Shasha, "2Q: A Low Overhead High Performance Buffer
//! Management Replacement Algorithm", VLDB 1994): a new page passes through A1in, a FIFO in which
//! hits count for nothing, and is then remembered in A1out. Only a page that returns while it is
//! remembered enters Am, the LRU list of hot pages.

use crate::builtin::Values;
use crate::parts::Queues;
use crate::{Builtin, BuiltinOption, Host, Page, PerPage, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "2q",
    summary: "LRU for the pages that return after a FIFO trial",
    options: &[
        BuiltinOption {
            name: "in",
            summary: "The FIFO of new pages, in percent of k",
            values: Values::Percent {
                default: 25,
                most: 99,
            },
        },
        BuiltinOption {
            name: "out",
            summary: "Evicted pages remembered, in percent of k",
            values: Values::Percent {
                default: 50,
                most: 1000,
            },
        },
    ],
    randomized: false,
    guarantee: |_| None,
    build: |setup, spec| {
        let (k_in, k_out) = (spec.share("in", setup.k), spec.share("out", setup.k));
        Box::new(TwoQ {
            k_in,
            k_out,
            ..TwoQ::default()
        })
    },
};

const A1_IN: usize = 0;
const A1_OUT: usize = 1;
const AM: usize = 2;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Status {
    /// In A1in if it is resident.
    #[default]
    Cold,
    Remembered,
    Hot,
}

#[derive(Default)]
struct TwoQ {
    k_in: usize,
    k_out: usize,
    queues: Queues<3>,
    status: PerPage<Status>,
}

impl Policy for TwoQ {
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        if self.status[page] == Status::Hot {
            self.queues.shift(page, AM, AM);
        }
    }

    fn victim(&mut self, incoming: Page, _host: &mut Host<'_>) -> Page {
        if self.status[incoming] == Status::Remembered {
            self.queues.remove(A1_OUT, incoming);
            self.status[incoming] = Status::Hot;
        }
        if self.queues.len(A1_IN) <= self.k_in {
            let victim = self.queues.pop(AM);
            self.status[victim] = Status::Cold;
            return victim;
        }
        let victim = self.queues.pop(A1_IN);
        self.queues.push(A1_OUT, victim);
        self.status[victim] = Status::Remembered;
        if self.queues.len(A1_OUT) > self.k_out {
            self.status[self.queues.pop(A1_OUT)] = Status::Cold;
        }
        victim
    }

    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        let hot = self.status[page] == Status::Hot;
        self.queues.push(if hot { AM } else { A1_IN }, page);
    }

    fn prefetch(&self, page: Page) {
        self.queues.prefetch(page);
        self.status.prefetch(page);
    }
}
