//! 2Q, the full version (Johnson and Shasha, "2Q: A Low Overhead High Performance Buffer
//! Management Replacement Algorithm", VLDB 1994): a new page passes through A1in, a FIFO in which
//! hits count for nothing, and is then remembered in A1out. Only a page that returns while it is
//! remembered enters Am, the LRU list of hot pages.

use crate::builtin::Values;
use crate::parts::Queues;
use crate::{Builtin, BuiltinOption, Host, Page, Policy};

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

#[derive(Default)]
struct TwoQ {
    k_in: usize,
    k_out: usize,
    queues: Queues<3>,
    /// Whether the incoming page was in A1out.
    returning: bool,
}

impl Policy for TwoQ {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        if self.queues.find(page) == Some(AM) {
            self.queues.renew(AM, page);
        }
    }

    #[inline(always)]
    fn victim(&mut self, incoming: Page, _host: &mut Host<'_>) -> Page {
        self.returning = self.queues.remove(incoming).is_some();
        if self.queues.len(A1_IN) <= self.k_in {
            return self.queues.pop(AM);
        }
        let victim = self.queues.pop(A1_IN);
        self.queues.push(A1_OUT, victim);
        if self.queues.len(A1_OUT) > self.k_out {
            self.queues.pop(A1_OUT);
        }
        victim
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        // A load into a freed frame has had no victim.
        let returning = std::mem::take(&mut self.returning) || self.queues.remove(page).is_some();
        self.queues.push(if returning { AM } else { A1_IN }, page);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.queues.remove(page);
        true
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.queues.prefetch(page);
    }
}
