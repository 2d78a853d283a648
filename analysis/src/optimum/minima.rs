//! Suffix minima of four arrays at once, under point updates.

const FAN: usize = 16;

/// The value of an empty cell, and the minimum of none.
pub const NONE: u32 = u32::MAX;

/// One value from each array.
pub type Lanes = [u32; 4];

/// A query reads one entry per level; an update stops at the first entry that it leaves as it is.
pub struct Minima {
    cells: Vec<Lanes>,
    /// Leaves first. Each entry is the minimum from itself to the end of its group of `FAN`.
    levels: Vec<Vec<Lanes>>,
}

impl Minima {
    pub fn new(cells: Vec<Lanes>) -> Self {
        let mut levels = Vec::new();
        let mut level = cells.clone();
        loop {
            for group in level.chunks_mut(FAN) {
                for at in (1..group.len()).rev() {
                    group[at - 1] = least(group[at - 1], group[at]);
                }
            }
            let above: Vec<Lanes> = level.iter().step_by(FAN).copied().collect();
            levels.push(level);
            if above.len() <= 1 {
                return Self { cells, levels };
            }
            level = above;
        }
    }

    /// The minimum of each array from `at` on.
    #[inline]
    pub fn from(&self, mut at: usize) -> Lanes {
        let mut minimum = [NONE; 4];
        for level in &self.levels {
            let Some(&rest) = level.get(at) else { break };
            minimum = least(minimum, rest);
            at = at / FAN + 1;
        }
        minimum
    }

    pub fn get(&self, at: usize, lane: usize) -> u32 {
        self.cells[at][lane]
    }

    pub fn set(&mut self, mut at: usize, lane: usize, value: u32) {
        self.cells[at][lane] = value;
        // Entry i of a level stands for entry `i * stride` of the one below.
        let (mut below, mut stride) = (&self.cells, 1);
        for level in &mut self.levels {
            let first = at - at % FAN;
            let after = level.get(at + 1).filter(|_| at + 1 < first + FAN);
            let mut minimum = after.map_or(NONE, |after| after[lane]);
            for entry in (first..=at).rev() {
                minimum = minimum.min(below[entry * stride][lane]);
                if std::mem::replace(&mut level[entry][lane], minimum) == minimum {
                    return;
                }
            }
            (below, stride, at) = (level, FAN, at / FAN);
        }
    }
}

#[inline]
fn least(a: Lanes, b: Lanes) -> Lanes {
    [
        a[0].min(b[0]),
        a[1].min(b[1]),
        a[2].min(b[2]),
        a[3].min(b[3]),
    ]
}
