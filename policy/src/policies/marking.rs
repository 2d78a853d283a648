//! Randomized marking (Fiat, Karp, Luby, McGeoch, Sleator and Young, 1991): mark each requested
//! page, and evict a uniformly random unmarked one. A miss that finds all k marked begins a new
//! phase, which unmarks them. Expected misses are at most 2 H_k times the optimum.
//!
//! The eager variant also begins a phase on a hit. Its phases are then not those of the proof.

use crate::builtin::Values;
use crate::parts::Marks;
use crate::theory::Guarantee;
use crate::{Builtin, BuiltinOption, Hits, Host, Page, Policy, Random};

pub const ENTRY: Builtin = Builtin {
    name: "marking",
    summary: "Evict a random page not requested in this phase",
    options: &[BuiltinOption {
        name: "unmark",
        summary: "eager: a hit can begin a phase too",
        values: Values::OneOf(&["lazy", "eager"]),
    }],
    randomized: true,
    guarantee: |spec| {
        spec.is("unmark", "lazy")
            .then_some(Guarantee::TwiceHarmonic)
    },
    build: |setup, spec| {
        Box::new(Marking {
            k: setup.k,
            eager: spec.is("unmark", "eager"),
            phase: 1,
            pages: Marks::default(),
            random: Random::new(setup.seed),
        })
    },
};

struct Marking {
    k: usize,
    eager: bool,
    phase: i64,
    pages: Marks,
    random: Random,
}

impl Marking {
    fn begin_phase(&mut self, host: &mut Host<'_>) {
        self.phase += 1;
        let unmarked = self.pages.unmark_all();
        if !self.eager {
            host.watch(unmarked);
        }
    }
}

impl Policy for Marking {
    #[inline(always)]
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        if self.eager && self.pages.all_marked() && self.pages.len() == self.k {
            self.begin_phase(host);
        }
        self.pages.mark(page);
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, host: &mut Host<'_>) -> Page {
        if self.pages.all_marked() {
            self.begin_phase(host);
        }
        self.pages.take_unmarked(&mut self.random)
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.pages.insert_marked(page);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.pages.remove(page);
        true
    }

    fn hits(&self) -> Hits {
        if self.eager {
            Hits::Every
        } else {
            Hits::Watched
        }
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.pages.prefetch(page);
    }

    fn is_marked(&self, page: Page) -> Option<bool> {
        Some(self.pages.is_marked(page))
    }

    fn counters(&self) -> Vec<(&'static str, i64)> {
        vec![("phase", self.phase)]
    }
}
