//! LIRS (Jiang and Zhang, "LIRS: An Efficient Low Inter-reference Recency Set Replacement Policy
//! to Improve Buffer Cache Performance", SIGMETRICS 2002): rank pages by the distance between
//! their last two requests. Those with a low one (LIR) fill nearly all the cache. The others
//! (HIR) share a small FIFO, Q, from which all victims come.
//!
//! The stack S holds pages in LRU order back to the oldest LIR page. A HIR page that is requested
//! while in S has beaten that page, and the two change status.

use crate::builtin::Values;
use crate::parts::Queues;
use crate::{Builtin, BuiltinOption, Host, Page, PerPage, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "lirs",
    summary: "Keep the pages with the shortest reuse distance",
    options: &[BuiltinOption {
        name: "hir",
        summary: "Frames for pages on trial, in percent of k",
        values: Values::Percent {
            default: 1,
            most: 99,
        },
    }],
    randomized: false,
    guarantee: |_| None,
    build: |setup, spec| {
        Box::new(Lirs {
            lir_limit: setup.k - spec.share("hir", setup.k).max(1),
            stack_limit: setup.k.saturating_mul(2),
            ..Lirs::default()
        })
    },
};

const S: usize = 0;
const Q: usize = 0;
/// The pages of S that are not resident, in order of eviction.
const GHOSTS: usize = 1;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Status {
    /// A HIR page outside S. It is in Q if it is resident.
    #[default]
    Unstacked,
    /// A HIR page in S and in Q.
    Hir,
    /// A HIR page in S that is not resident.
    Ghost,
    Lir,
}

#[derive(Default)]
struct Lirs {
    lir_limit: usize,
    stack_limit: usize,
    lir_pages: usize,
    stack: Queues<1>,
    hir: Queues<2>,
    status: PerPage<Status>,
}

impl Lirs {
    /// Moves a HIR page of S, already out of its queue, to the top as a LIR page.
    fn promote(&mut self, page: Page) {
        self.stack.shift(page, S, S);
        self.status[page] = Status::Lir;
        let demoted = self.stack.pop(S);
        self.status[demoted] = Status::Unstacked;
        self.hir.push(Q, demoted);
        self.prune();
    }

    /// Puts a page that is in neither S nor Q on trial.
    fn push_hir(&mut self, page: Page) {
        self.hir.push(Q, page);
        if self.lir_limit == 0 {
            return; // At k = 1 there is no LIR page to beat, and so no stack.
        }
        self.status[page] = Status::Hir;
        self.stack.push(S, page);
        if self.stack.len(S) > self.stack_limit {
            self.unstack(
                self.hir
                    .oldest(GHOSTS)
                    .expect("at most k pages of S are resident"),
            );
        }
    }

    /// Restores a LIR page at the bottom of S.
    fn prune(&mut self) {
        while let Some(bottom) = self
            .stack
            .oldest(S)
            .filter(|&p| self.status[p] != Status::Lir)
        {
            self.unstack(bottom);
        }
    }

    fn unstack(&mut self, page: Page) {
        self.stack.remove(S, page);
        if std::mem::take(&mut self.status[page]) == Status::Ghost {
            self.hir.remove(GHOSTS, page);
        }
    }
}

impl Policy for Lirs {
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        if self.status[page] == Status::Lir {
            self.stack.shift(page, S, S);
            return self.prune();
        }
        self.hir.remove(Q, page);
        match self.status[page] {
            Status::Hir => self.promote(page),
            _ => self.push_hir(page),
        }
    }

    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        let victim = self.hir.pop(Q);
        if self.status[victim] == Status::Hir {
            self.status[victim] = Status::Ghost;
            self.hir.push(GHOSTS, victim);
        }
        victim
    }

    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        if self.lir_pages < self.lir_limit {
            self.lir_pages += 1;
            self.status[page] = Status::Lir;
            self.stack.push(S, page);
        } else if self.status[page] == Status::Ghost {
            self.hir.remove(GHOSTS, page);
            self.promote(page);
        } else {
            self.push_hir(page);
        }
    }

    fn prefetch(&self, page: Page) {
        self.stack.prefetch(page);
        self.hir.prefetch(page);
        self.status.prefetch(page);
    }
}
