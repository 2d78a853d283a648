//! W-TinyLFU (Einziger, Friedman and Manes, "TinyLFU: A Highly Efficient Cache Admission Policy",
//! 2017): new pages enter a small LRU window. One that leaves it joins the main cache, a
//! segmented LRU, only if it was requested more often lately than that cache's victim.
//!
//! The paper estimates frequencies with a sketch, to save space. Dense ids make room for the
//! counts themselves, so here they are exact: capped at 15, and halved every 10 × k requests.

use crate::builtin::Values;
use crate::parts::Queues;
use crate::{Builtin, BuiltinOption, Host, Page, PerPage, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "w-tinylfu",
    summary: "An LRU window, then admission by frequency",
    options: &[BuiltinOption {
        name: "window",
        summary: "The window of new pages, in percent of k",
        values: Values::Percent {
            default: 1,
            most: 99,
        },
    }],
    randomized: false,
    guarantee: |_| None,
    build: |setup, spec| {
        let window_limit = spec.share("window", setup.k).max(1);
        let main = setup.k - window_limit;
        Box::new(WTinyLfu {
            window_limit,
            protected_limit: main - main.div_ceil(5),
            sample: setup.k.saturating_mul(10),
            ..WTinyLfu::default()
        })
    },
};

const WINDOW: usize = 0;
const PROBATION: usize = 1;
const PROTECTED: usize = 2;
const MOST_REQUESTS: u8 = 15;

#[derive(Clone, Copy, Default)]
struct Entry {
    /// How many halvings `count` includes. The rest are applied when it is read.
    halvings: u32,
    count: u8,
}

#[derive(Default)]
struct WTinyLfu {
    window_limit: usize,
    protected_limit: usize,
    sample: usize,
    sampled: usize,
    halvings: u32,
    queues: Queues<3>,
    entries: PerPage<Entry>,
}

impl WTinyLfu {
    fn frequency(&self, page: Page) -> u8 {
        let entry = self.entries[page];
        entry.count >> self.halvings.wrapping_sub(entry.halvings).min(4)
    }

    fn record(&mut self, page: Page) {
        let count = MOST_REQUESTS.min(self.frequency(page) + 1);
        self.entries[page] = Entry {
            halvings: self.halvings,
            count,
        };
        self.sampled += 1;
        if self.sampled == self.sample {
            (self.sampled, self.halvings) = (0, self.halvings.wrapping_add(1));
        }
    }

    /// Moves the oldest page of a queue that is over its limit to probation.
    fn spill(&mut self, queue: usize, limit: usize) {
        if self.queues.len(queue) > limit {
            let oldest = self.queues.pop(queue);
            self.queues.push(PROBATION, oldest);
        }
    }
}

impl Policy for WTinyLfu {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.record(page);
        let in_window = self.queues.find(page) == Some(WINDOW);
        self.queues
            .shift(if in_window { WINDOW } else { PROTECTED }, page);
        self.spill(PROTECTED, self.protected_limit);
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        match (self.queues.oldest(WINDOW), self.queues.oldest(PROBATION)) {
            // The load that follows spills the candidate into the room that this makes.
            (Some(candidate), Some(main)) if self.frequency(candidate) > self.frequency(main) => {
                self.queues.pop(PROBATION)
            }
            _ => self.queues.pop(WINDOW),
        }
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.record(page);
        self.queues.push(WINDOW, page);
        self.spill(WINDOW, self.window_limit);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.queues.remove(page);
        true
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.queues.prefetch(page);
        self.entries.prefetch(page);
    }
}
