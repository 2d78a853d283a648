//! The chance that a weighted sum of independent tosses exceeds a value.

use super::Moments;

/// Chances below this are dropped, which keeps a law about 33 standard deviations wide.
const NEGLIGIBLE: f64 = 1e-60;
/// Updates of one class's law before it gives way to the normal law: a few tenths of a second.
const WORK_LIMIT: usize = 400_000_000;

/// A probability, and how far it can be trusted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Chance {
    /// From 0 to 1. Less than 10^-50 may read as 0.
    pub value: f64,
    /// False for an estimate by the normal law, which long traces need.
    pub exact: bool,
}

impl Chance {
    /// The chance that light + `heavy_cost` × heavy > `cost`.
    pub(super) fn above(cost: u64, light: Tally, heavy: Tally, heavy_cost: u64) -> Self {
        let weigh =
            |light: u64, heavy: u64| u128::from(light) + u128::from(heavy) * u128::from(heavy_cost);
        let cost = u128::from(cost);
        let always = weigh(light.certain, heavy.certain) > cost;
        if always || weigh(light.possible, heavy.possible) <= cost {
            return Self {
                value: f64::from(u8::from(always)),
                exact: true,
            };
        }
        let exact = light.is_exact() && heavy.is_exact();
        let (mut light, heavy) = (light.into_law(), heavy.into_law());
        // Summing from the far end keeps a small tail's digits.
        let mut at_least = 0.0;
        for chance in light.chances.iter_mut().rev() {
            at_least += *chance;
            *chance = at_least;
        }
        let given_heavy = |(misses, chance): (u64, &f64)| {
            let needed = (cost + 1).saturating_sub(weigh(light.least, misses));
            let tail = usize::try_from(needed)
                .ok()
                .and_then(|at| light.chances.get(at));
            chance * tail.unwrap_or(&0.0)
        };
        let value: f64 = (heavy.least..).zip(&heavy.chances).map(given_heavy).sum();
        Self {
            value: value.min(1.0),
            exact,
        }
    }
}

/// The chance of each number of misses, from `least` up.
struct Law {
    least: u64,
    chances: Vec<f64>,
}

/// The tosses of one class so far.
pub(super) struct Tally {
    certain: u64,
    possible: u64,
    moments: Moments,
    /// Out of date once `work` is past the limit.
    law: Law,
    scratch: Vec<f64>,
    work: usize,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            certain: 0,
            possible: 0,
            moments: Moments::default(),
            law: Law {
                least: 0,
                chances: vec![1.0],
            },
            scratch: Vec::new(),
            work: 0,
        }
    }
}

impl Tally {
    pub fn toss(&mut self, chance: f64) {
        self.moments.toss(chance);
        self.possible += u64::from(chance > 0.0);
        if chance == 1.0 {
            self.certain += 1;
            self.law.least += 1;
        } else if chance > 0.0 && self.is_exact() {
            self.convolve(chance);
        }
    }

    fn convolve(&mut self, miss: f64) {
        let (before, after, hit) = (&self.law.chances, &mut self.scratch, 1.0 - miss);
        self.work += before.len();
        after.clear();
        let (first, last) = (before[0] * hit, before[before.len() - 1] * miss);
        if first < NEGLIGIBLE {
            self.law.least += 1;
        } else {
            after.push(first);
        }
        after.extend(
            before
                .iter()
                .zip(&before[1..])
                .map(|(fewer, same)| fewer * miss + same * hit),
        );
        after.extend((last >= NEGLIGIBLE).then_some(last));
        std::mem::swap(&mut self.law.chances, after);
    }

    fn is_exact(&self) -> bool {
        self.work <= WORK_LIMIT
    }

    fn into_law(self) -> Law {
        if self.is_exact() {
            return self.law;
        }
        let Moments { mean, variance } = self.moments;
        let reach = (-2.0 * NEGLIGIBLE.ln() * variance).sqrt() + 1.0;
        let least = self.certain.max((mean - reach) as u64);
        let most = self.possible.min((mean + reach) as u64);
        let density = |misses: u64| (-(misses as f64 - mean).powi(2) / (2.0 * variance)).exp();
        let total: f64 = (least..=most).map(density).sum();
        let chances = (least..=most)
            .map(|misses| density(misses) / total)
            .collect();
        Law { least, chances }
    }
}
