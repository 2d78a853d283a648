//! Seeded input data.

/// An endless array of random words. Any of them can be computed again, so a workload checks its
/// answer against its true input without keeping a copy.
#[derive(Clone, Copy)]
pub(crate) struct Data(u64);

impl Data {
    /// Arrays with different `stream`s are unrelated.
    pub(crate) fn new(seed: u64, stream: u64) -> Self {
        Self(mix(mix(seed).wrapping_add(stream)))
    }

    /// Different positions give different words.
    #[inline]
    pub(crate) fn at(self, position: usize) -> u64 {
        let step = (position as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        mix(self.0.wrapping_add(step))
    }

    /// The word at `position`, scaled to `0..bound`.
    #[inline]
    pub(crate) fn below(self, position: usize, bound: usize) -> usize {
        ((u128::from(self.at(position)) * bound as u128) >> 64) as usize
    }
}

/// The finalizer of SplitMix64: one to one, and 0 only for 0.
#[inline]
pub(crate) fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}
