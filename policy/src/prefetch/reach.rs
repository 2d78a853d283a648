//! How many pages a miss loads, by Linux's rule for swap: more while they are used, and half as
//! many each time that they are not.

/// A later use than this is put down to chance. Linux counts every use, so that under random
/// requests with half of the pages resident, each lucky use brings on about one more.
const PROMPT: u64 = 8;

pub struct Reach {
    most: u64,
    last: u64,
    uses: u64,
}

impl Reach {
    pub fn new(most: u64) -> Self {
        Self {
            most,
            last: 0,
            uses: 0,
        }
    }

    pub fn used(&mut self, age: u64) {
        self.uses += u64::from(age <= PROMPT);
    }

    /// The pages for this miss, its own included.
    pub fn next(&mut self, follows_pattern: bool) -> u64 {
        let earned = match std::mem::take(&mut self.uses) {
            0 => 1 + u64::from(follows_pattern),
            uses => (uses + 2).next_power_of_two(),
        };
        self.last = earned.min(self.most).max(self.last / 2);
        self.last
    }
}
