//! Skewed choices, for workloads in which some items are more popular than others.

use rand::{Rng, SeedableRng};
use rand_distr::Zipf;
use rand_pcg::Pcg64Mcg;

use crate::WorkloadError;
use crate::spec::Spec;

/// Zipf's law over `0..items`: rank r, from 1, is drawn in proportion to 1 / r^alpha.
#[derive(Clone, Copy)]
pub(crate) struct Popularity {
    zipf: Zipf<f64>,
    items: usize,
    seed: u64,
}

impl Popularity {
    /// Takes the exponent from the option `alpha`.
    pub(crate) fn new(spec: &Spec, items: usize, seed: u64) -> Result<Self, WorkloadError> {
        let alpha = spec.real("alpha", 1.0, 0.0..=10.0)?;
        let zipf = Zipf::new(items as f64, alpha).map_err(|error| spec.refuse(error))?;
        Ok(Self { zipf, items, seed })
    }

    /// The same endless sequence on every call. Item 0 is the most popular.
    pub(crate) fn draws(self) -> impl Iterator<Item = usize> {
        let ranks = Pcg64Mcg::seed_from_u64(self.seed).sample_iter(self.zipf);
        ranks.map(move |rank| (rank as usize).clamp(1, self.items) - 1)
    }
}
