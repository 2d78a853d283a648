//! Skewed choices, for workloads in which some items are more popular than others.

use pagewarden_policy::Random;

use crate::WorkloadError;
use crate::generate::Zipf;
use crate::spec::Spec;

/// Zipf's law over `0..items`: rank r, from 1, is drawn in proportion to 1 / r^alpha.
pub(crate) struct Popularity {
    zipf: Zipf,
    seed: u64,
}

impl Popularity {
    /// Takes the exponent from the option `alpha`.
    pub(crate) fn new(spec: &Spec, items: usize, seed: u64) -> Result<Self, WorkloadError> {
        let zipf = Zipf::new(items as u64, spec.real("alpha", 1.0, 0.0..=10.0)?);
        Ok(Self { zipf, seed })
    }

    /// The same endless sequence on every call. Item 0 is the most popular.
    pub(crate) fn draws(&self) -> impl Iterator<Item = usize> {
        // A stream of its own, since the policy draws from the same seed.
        let mut random = Random::stream(self.seed, u64::from_be_bytes(*b"workload"));
        std::iter::repeat_with(move || self.zipf.sample(&mut random) as usize - 1)
    }
}
