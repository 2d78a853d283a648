//! S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, "FIFO Queues are All You Need for Cache Eviction",
//! SOSP 2023): most pages are used once, so new ones wait in a small queue. Those hit twice there
//! move to the main queue, a CLOCK with counts. The rest leave a ghost, and enter the main queue
//! if they return while it lasts.

use crate::builtin::Values;
use crate::parts::{Line, Queues};
use crate::{Builtin, BuiltinOption, Hits, Host, Page, PerPage, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "s3fifo",
    summary: "A small FIFO filters pages for a main one",
    options: &[
        BuiltinOption {
            name: "small",
            summary: "The small queue, in percent of k",
            values: Values::Percent {
                default: 10,
                most: 99,
            },
        },
        BuiltinOption {
            name: "ghost",
            summary: "Evicted pages remembered, in percent of k",
            values: Values::Percent {
                default: 90,
                most: 1000,
            },
        },
    ],
    randomized: false,
    guarantee: |_| None,
    build: |setup, spec| {
        let small_target = spec.share("small", setup.k);
        Box::new(S3Fifo {
            small_target,
            main_target: setup.k - small_target,
            ghost_limit: spec.share("ghost", setup.k),
            ..S3Fifo::default()
        })
    },
};

const GHOSTS: usize = 0;
const HITS_TO_PROMOTE: u8 = 2;
const MOST_HITS: u8 = 3;

#[derive(Default)]
struct S3Fifo {
    small_target: usize,
    main_target: usize,
    ghost_limit: usize,
    small: Line,
    main: Line,
    ghosts: Queues<1>,
    count: PerPage<u8>,
    /// Whether the incoming page was a ghost.
    returning: bool,
    has_evicted: bool,
}

impl S3Fifo {
    fn evict_small(&mut self, host: &mut Host<'_>) -> Option<Page> {
        loop {
            let page = self.small.pop()?;
            if self.count[page] < HITS_TO_PROMOTE {
                self.count[page] = 0;
                self.ghosts.push(GHOSTS, page);
                if self.ghosts.len(GHOSTS) > self.ghost_limit {
                    self.ghosts.pop(GHOSTS);
                }
                return Some(page);
            }
            self.requeue(page, 0, host);
        }
    }

    fn evict_main(&mut self, host: &mut Host<'_>) -> Page {
        loop {
            let page = self.main.pop().expect("a full cache holds a page");
            match self.count[page] {
                0 => return page,
                count => self.requeue(page, count - 1, host),
            }
        }
    }

    fn requeue(&mut self, page: Page, count: u8, host: &mut Host<'_>) {
        // A page below the cap is watched already.
        if std::mem::replace(&mut self.count[page], count) == MOST_HITS {
            host.watch([page]);
        }
        self.main.push(page);
    }
}

impl Policy for S3Fifo {
    #[inline(always)]
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        let count = &mut self.count[page];
        *count = MOST_HITS.min(*count + 1);
        host.watch((*count < MOST_HITS).then_some(page));
    }

    #[inline(always)]
    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page {
        (self.returning, self.has_evicted) = (self.ghosts.remove(incoming).is_some(), true);
        if self.main.len() <= self.main_target
            && let Some(victim) = self.evict_small(host)
        {
            return victim;
        }
        self.evict_main(host)
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        // A load into a freed frame has had no victim.
        let returning = std::mem::take(&mut self.returning) || self.ghosts.remove(page).is_some();
        // While the cache fills, what overflows the small queue enters the main one.
        if returning || !self.has_evicted && self.small.len() >= self.small_target {
            self.main.push(page);
        } else {
            self.small.push(page);
        }
        host.watch([page]);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        if !self.small.remove(page) {
            self.main.remove(page);
        }
        self.count[page] = 0;
        true
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.count.prefetch(page);
        self.ghosts.prefetch(page);
    }
}
