//! Draws as many faults as the run can afford. A fault's chance is fixed before it is drawn, so the
//! samples, each weighed by its chance, estimate every count without bias.

/// The part of the time that goes on taking stacks.
const SHARE: f64 = 0.02;
/// A longer gap or cost is a pause or the loading of a library, and says nothing of the next.
const LONGEST_GAP_NS: u64 = 2_000_000;
const HIGHEST_COST_NS: u64 = 300_000;
/// Time that was saved is spread over this many faults, so that a burst after a pause is drawn from.
const SPREAD: f64 = 256.0;
const MOST_SAVED_NS: f64 = 50e6;
/// A run of luck is paid back, or it would add to the share.
const MOST_OWED_NS: f64 = 1e6;

pub struct Dice {
    last_ns: u64,
    /// The recent time between faults, and for one stack.
    gap_ns: f64,
    cost_ns: f64,
    /// The part of the share that has not been spent.
    saved_ns: f64,
    rolls: u64,
}

impl Default for Dice {
    fn default() -> Self {
        Self {
            last_ns: 0,
            gap_ns: 0.0,
            cost_ns: 20_000.0,
            saved_ns: 5e6,
            rolls: 0,
        }
    }
}

impl Dice {
    /// Gives N if this fault is drawn, by a chance of one in N.
    pub fn roll(&mut self, now_ns: u64) -> Option<u32> {
        let gap_ns = now_ns.saturating_sub(self.last_ns) * self.rolls.min(1);
        self.gap_ns += (gap_ns.min(LONGEST_GAP_NS) as f64 - self.gap_ns) / 16.0;
        self.saved_ns = (self.saved_ns + SHARE * gap_ns as f64).min(MOST_SAVED_NS);
        (self.last_ns, self.rolls) = (now_ns, self.rolls + 1);
        let allowed_ns = (SHARE * self.gap_ns).max(self.saved_ns / SPREAD);
        let one_in = (self.cost_ns / allowed_ns).clamp(1.0, 4096.0).ceil() as u32;
        let mix = |word: u64| (word ^ word >> 31).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        let chance = mix(mix(mix(self.rolls))) >> 24;
        chance.is_multiple_of(one_in.into()).then_some(one_in)
    }

    /// Takes in what a stack has cost.
    pub fn charge(&mut self, ns: u64) {
        let ns = ns.min(HIGHEST_COST_NS) as f64;
        self.cost_ns += (ns - self.cost_ns) / 8.0;
        self.saved_ns = (self.saved_ns - ns).max(-MOST_OWED_NS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fast_and_slow_phases_are_both_counted_rightly_within_the_share() {
        let (mut dice, mut now_ns, mut spent_ns) = (Dice::default(), 0, 0);
        for (faults, gap_ns) in [(500_000, 10_000), (5000, 1_500_000), (200_000, 30_000)] {
            let mut estimate = 0.0;
            for _ in 0..faults {
                now_ns += gap_ns;
                if let Some(one_in) = dice.roll(now_ns) {
                    estimate += f64::from(one_in);
                    dice.charge(40_000);
                    (now_ns, spent_ns) = (now_ns + 40_000, spent_ns + 40_000);
                }
            }
            assert!(
                (estimate / f64::from(faults) - 1.0).abs() < 0.06,
                "{estimate}"
            );
        }
        assert!((spent_ns as f64) < 1.1 * SHARE * now_ns as f64);
    }
}
