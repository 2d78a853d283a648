//! The accessed bits of a page table.

use crate::{Host, Page, PerPage};

/// A use sets a page's bit, so only a page whose bit is clear needs watching.
#[derive(Default)]
pub struct Accessed(PerPage<bool>);

impl Accessed {
    /// Says whether the bit was clear.
    #[inline(always)]
    pub fn set(&mut self, page: Page) -> bool {
        !std::mem::replace(&mut self.0[page], true)
    }

    #[inline(always)]
    pub fn is_set(&self, page: Page) -> bool {
        self.0[page]
    }

    /// Says whether the bit was set.
    #[inline(always)]
    pub fn clear(&mut self, page: Page, host: &mut Host<'_>) -> bool {
        let was_set = self.0[page];
        if was_set {
            self.0[page] = false;
            host.watch([page]);
        }
        was_set
    }

    #[inline(always)]
    pub fn prefetch(&self, page: Page) {
        self.0.prefetch(page);
    }
}
