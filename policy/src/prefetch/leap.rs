//! Leap (Al Maruf and Chowdhury, 2020): find the stride that most of the latest steps between
//! pages share, and load along it. A few stray requests do not hide a majority.

use super::Prefetcher;
use super::reach::Reach;

const HISTORY: usize = 32;
/// How many of the latest steps are searched, in turn.
const SPANS: [usize; 3] = [8, 16, HISTORY];

pub struct Leap {
    latest: Option<u64>,
    /// The newest comes first. A step not yet taken is 0, which is never a stride.
    steps: [i64; HISTORY],
    reach: Reach,
}

impl Leap {
    pub fn new(pages: u64) -> Self {
        Self {
            latest: None,
            steps: [0; HISTORY],
            reach: Reach::new(pages),
        }
    }

    fn step_to(&mut self, position: u64) {
        if let Some(latest) = self.latest.replace(position) {
            self.steps.copy_within(..HISTORY - 1, 1);
            self.steps[0] = position.wrapping_sub(latest) as i64;
        }
    }

    fn stride(&self) -> Option<i64> {
        let mut majorities = SPANS
            .iter()
            .filter_map(|&span| majority(&self.steps[..span]));
        majorities.next().filter(|&stride| stride != 0)
    }
}

/// The value that more than half of `steps` have, by Boyer and Moore's vote.
fn majority(steps: &[i64]) -> Option<i64> {
    let (mut leader, mut lead) = (0, 0);
    for &step in steps {
        if lead == 0 {
            leader = step;
        }
        lead += if step == leader { 1 } else { -1 };
    }
    let votes = steps.iter().filter(|&&step| step == leader).count();
    (2 * votes > steps.len()).then_some(leader)
}

impl Prefetcher for Leap {
    fn missed(&mut self, position: u64, guesses: &mut Vec<u64>) {
        self.step_to(position);
        let stride = self.stride();
        let pages = self.reach.next(stride == Some(self.steps[0]));
        if let Some(stride) = stride {
            let along = std::iter::successors(Some(position), |at| at.checked_add_signed(stride));
            guesses.extend(along.take(pages as usize).skip(1));
        }
    }

    fn used(&mut self, position: u64, age: u64) {
        self.step_to(position);
        self.reach.used(age);
    }
}
