//! Lets the host time single accesses.

/// Hears of each page access of a pattern workload. `()` ignores them.
pub trait Probe {
    /// The workload is about to touch page `page` of its memory.
    fn before(&mut self, page: usize);

    /// The access is done, with any fault that it took.
    fn after(&mut self, page: usize);
}

impl Probe for () {
    fn before(&mut self, _page: usize) {}

    fn after(&mut self, _page: usize) {}
}
