//! Proven competitive ratios.

use crate::Recipe;

/// A bound c such that, on every trace, expected cost ≤ c × optimum + a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guarantee {
    /// k, for unit weights.
    K,
    /// k, for any weights.
    WeightedK,
    /// 2 H_k, for unit weights.
    TwiceHarmonic,
    /// H_k, for unit weights.
    Harmonic,
    /// O(log k) for weights 1 and M, and 2 H_k for unit weights.
    TwoWeights,
}

impl Guarantee {
    /// The bound for any k.
    pub fn formula(self) -> &'static str {
        match self {
            Self::K | Self::WeightedK => "k",
            Self::TwiceHarmonic => "2 H_k",
            Self::Harmonic => "H_k",
            Self::TwoWeights => "O(log k)",
        }
    }

    /// Whether it says anything about a run with heavy pages.
    pub fn holds_with_weights(self) -> bool {
        matches!(self, Self::WeightedK | Self::TwoWeights)
    }
}

/// A guarantee worked out for one run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ProvenRatio {
    /// The bound for any k.
    pub formula: &'static str,
    /// Its value. A short trace can exceed it by the additive constant.
    pub ratio: f64,
}

/// The guarantee of a built-in policy with its options.
pub fn guarantee(recipe: &Recipe) -> Option<Guarantee> {
    recipe.spec.as_ref()?.guarantee()
}

/// The bound that applies to a run, if any does. `heavy_cost` is 1 when no page is heavy.
pub fn proven_ratio(recipe: &Recipe, k: usize, heavy_cost: u64) -> Option<ProvenRatio> {
    let guarantee = match (guarantee(recipe)?, heavy_cost > 1) {
        // With one class of pages RandCache is marking.
        (Guarantee::TwoWeights, false) => Guarantee::TwiceHarmonic,
        (guarantee, true) if !guarantee.holds_with_weights() => return None,
        (guarantee, _) => guarantee,
    };
    let (h, m) = (harmonic(k), heavy_cost as f64);
    let ratio = match guarantee {
        Guarantee::K | Guarantee::WeightedK => k as f64,
        Guarantee::TwiceHarmonic => 2.0 * h,
        Guarantee::Harmonic => h,
        // Irani's lemmas 7 and 8 multiplied out, with H_k for the paper's log k.
        Guarantee::TwoWeights => 22.0 * ((2.0 + 1.0 / m) * h + 1.0) * m / (m - 2.0).max(1.0),
    };
    let formula = guarantee.formula();
    Some(ProvenRatio { formula, ratio })
}

/// H_k = 1 + 1/2 + … + 1/k, in constant time.
pub fn harmonic(k: usize) -> f64 {
    const EULER: f64 = 0.577_215_664_901_532_9;
    if k <= 256 {
        return (1..=k).rev().map(|i| 1.0 / i as f64).sum();
    }
    // The series' next term, 1 / (252 k^6), is below the last digit.
    let k = k as f64;
    k.ln() + EULER + 0.5 / k - 1.0 / (12.0 * k * k) + 1.0 / (120.0 * k.powi(4))
}
