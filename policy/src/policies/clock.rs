//! CLOCK, or second chance (Corbató, "A Paging Experiment with the Multics System", 1968): a hit
//! sets a page's bit. A hand goes round the frames, clearing bits, and evicts the first page
//! whose bit is clear. The new page takes that frame and the hand moves past it.

use crate::builtin::Values;
use crate::parts::Line;
use crate::theory::Guarantee;
use crate::{Builtin, BuiltinOption, Hits, Host, Page, PerPage, Policy};

pub const ENTRY: Builtin = Builtin {
    name: "clock",
    summary: "FIFO with a second chance for pages that were hit",
    options: &[BuiltinOption {
        name: "initial",
        summary: "A new page's bit; 1 has the proven ratio k",
        values: Values::OneOf(&["0", "1"]),
    }],
    randomized: false,
    // Only with its bit set is a new page sure to outlast requests for k - 1 others.
    guarantee: |spec| spec.is("initial", "1").then_some(Guarantee::K),
    build: |_, spec| {
        Box::new(Clock {
            initial: spec.is("initial", "1"),
            ..Clock::default()
        })
    },
};

#[derive(Default)]
struct Clock {
    initial: bool,
    /// The frames, from the hand onward.
    frames: Line,
    referenced: PerPage<bool>,
}

impl Policy for Clock {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.referenced[page] = true;
    }

    #[inline(always)]
    fn victim(&mut self, _incoming: Page, host: &mut Host<'_>) -> Page {
        loop {
            let page = self.frames.pop().expect("a full cache holds a page");
            if !std::mem::take(&mut self.referenced[page]) {
                return page;
            }
            self.frames.push(page);
            host.watch([page]);
        }
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        self.frames.push(page);
        self.referenced[page] = self.initial;
        if !self.initial {
            host.watch([page]);
        }
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.frames.remove(page);
        true
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }

    fn is_marked(&self, page: Page) -> Option<bool> {
        Some(self.referenced[page])
    }
}
