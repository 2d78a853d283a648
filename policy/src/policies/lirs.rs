//! LIRS (Jiang and Zhang, "LIRS: An Efficient Low Inter-reference Recency Set Replacement Policy
//! to Improve Buffer Cache Performance", SIGMETRICS 2002): rank pages by the distance between
//! their last two requests. Those with a low one (LIR) fill nearly all the cache. The others
//! (HIR) share a small FIFO, Q, from which all victims come.
//!
//! The stack S holds pages in LRU order back to the oldest LIR page. A HIR page that is requested
//! while in S has beaten that page, and the two change status.

use crate::builtin::Values;
use crate::parts::Queues;
use crate::{Builtin, BuiltinOption, Host, Page, Policy};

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

#[derive(Default)]
struct Lirs {
    lir_limit: usize,
    stack_limit: usize,
    lir_pages: usize,
    stack: Queues<1>,
    /// Q and the ghosts. A page of S that is in neither is a LIR page.
    hir: Queues<2>,
}

impl Lirs {
    /// A request for a HIR page, resident or not.
    #[inline]
    fn request_hir(&mut self, page: Page) {
        if self.stack.find(page).is_some() {
            self.hir.remove(page);
            self.stack.renew(S, page);
            self.hir.push(Q, self.stack.pop(S));
        } else {
            self.hir.shift(Q, page);
            self.stack.push(S, page);
        }
        self.prune();
        if self.stack.len(S) > self.stack_limit {
            self.stack.remove(self.hir.pop(GHOSTS));
        }
    }

    /// Restores a LIR page at the bottom of S.
    #[inline]
    fn prune(&mut self) {
        while let Some(bottom) = self.stack.oldest(S)
            && let Some(queue) = self.hir.find(bottom)
        {
            self.stack.pop(S);
            if queue == GHOSTS {
                self.hir.remove(bottom);
            }
        }
    }
}

impl Policy for Lirs {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        if self.hir.find(page).is_some() {
            return self.request_hir(page);
        }
        self.stack.renew(S, page);
        self.prune();
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        let victim = self.hir.pop(Q);
        if self.stack.find(victim).is_some() {
            self.hir.push(GHOSTS, victim);
        }
        victim
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        if self.lir_pages < self.lir_limit {
            self.lir_pages += 1;
            self.hir.remove(page);
            self.stack.shift(S, page);
        } else {
            self.request_hir(page);
        }
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.lir_pages -= usize::from(self.hir.remove(page).is_none());
        self.stack.remove(page);
        self.prune();
        true
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.stack.prefetch(page);
        self.hir.prefetch(page);
    }
}
