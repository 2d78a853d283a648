//! Notices when a wide window costs a policy misses.
//!
//! The sample's pages are watched closely, so they miss as all pages should. If the others miss
//! far more often, the policy is short of their hits. The test is a cumulative sum, which is quick
//! to see a large difference and is seldom set off by chance.

/// How many times as often the other pages may miss before that counts against them.
const TOLERANCE: usize = 2;
/// The alarm goes off at an excess of this many misses for each page in N.
const ALARM: usize = 16;
/// The first alarm lasts for this many misses of the sample, and each further one so many times as
/// long. So a passing phase costs few hits, and a lasting one few relapses.
const FIRST_SPELL: u64 = 32;
const LENGTHENING: u64 = 8;

#[derive(Default)]
pub struct Lag {
    excess: usize,
    spell: u64,
    left: u64,
}

impl Lag {
    /// Whether an alarm lasts.
    pub fn is_lagging(&self) -> bool {
        self.left > 0
    }

    /// Takes in a miss that is not cold, and says whether the alarm goes off.
    pub fn note(&mut self, is_sampled: bool, one_in: usize) -> bool {
        let others = one_in - 1;
        if is_sampled {
            self.excess = self.excess.saturating_sub(TOLERANCE * others);
            self.left = self.left.saturating_sub(1);
            return false;
        }
        self.excess += 1;
        if self.excess < ALARM * others {
            return false;
        }
        self.spell = FIRST_SPELL.max(self.spell.saturating_mul(LENGTHENING));
        (self.excess, self.left) = (0, self.spell);
        true
    }
}
