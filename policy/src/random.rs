//! The random stream behind every seed.
//!
//! Captured traces store a seed and must replay to the same counts for ever. PCG's output is
//! fixed by its definition, but `rand` is free to change how it seeds and draws from a range,
//! so both are done here.

use rand::RngCore;
use rand_pcg::Pcg64Mcg;

/// A seeded generator whose stream never changes between versions.
#[derive(Clone, Debug)]
pub struct Random(Pcg64Mcg);

impl Random {
    /// The stream that policies use.
    pub fn new(seed: u64) -> Self {
        Self::stream(seed, 0)
    }

    /// Another stream of the same seed, so that a trace is independent of the policy it tests.
    pub fn stream(seed: u64, stream: u64) -> Self {
        let high = scramble(seed);
        let low = scramble(high ^ scramble(stream));
        Self(Pcg64Mcg::new(u128::from(high) << 64 | u128::from(low)))
    }

    /// 64 uniform bits.
    #[inline]
    pub fn bits(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// An exactly uniform draw from `0..bound`, by Lemire's multiply and reject.
    #[inline]
    pub fn below(&mut self, bound: u64) -> u64 {
        loop {
            let product = u128::from(self.bits()) * u128::from(bound);
            let fraction = product as u64;
            if fraction >= bound || fraction >= bound.wrapping_neg() % bound {
                return (product >> 64) as u64;
            }
        }
    }

    /// A uniform index into `len` items.
    #[inline]
    pub fn index(&mut self, len: usize) -> usize {
        self.below(len as u64) as usize
    }

    /// A uniform draw from [0, 1).
    #[inline]
    pub fn unit(&mut self) -> f64 {
        (self.bits() >> 11) as f64 / (1u64 << 53) as f64
    }
}

/// One step of SplitMix64: a bijection that takes neighbouring numbers far apart.
#[inline]
pub(crate) fn scramble(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}
