//! Suffix minima of `L` arrays at once, under point updates.

const FAN: usize = 16;

/// The value of an empty cell, and the minimum of none.
pub const NONE: u32 = u32::MAX;

/// A query reads one entry per level; an update stops at the first entry that it leaves as it is.
pub struct Minima<const L: usize> {
    cells: Vec<[u32; L]>,
    /// Leaves first. Each entry is the minimum from itself to the end of its group of `FAN`.
    levels: Vec<Vec<[u32; L]>>,
}

impl<const L: usize> Minima<L> {
    pub fn new(cells: Vec<[u32; L]>) -> Self {
        let mut levels = Vec::new();
        let mut level = cells.clone();
        loop {
            for group in level.chunks_mut(FAN) {
                for at in (1..group.len()).rev() {
                    group[at - 1] = least(group[at - 1], group[at]);
                }
            }
            let above: Vec<[u32; L]> = level.iter().step_by(FAN).copied().collect();
            levels.push(level);
            if above.len() <= 1 {
                return Self { cells, levels };
            }
            level = above;
        }
    }

    /// The minimum of each array from `at` on.
    #[inline]
    pub fn from(&self, mut at: usize) -> [u32; L] {
        let mut minimum = [NONE; L];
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
fn least<const L: usize>(a: [u32; L], b: [u32; L]) -> [u32; L] {
    std::array::from_fn(|lane| a[lane].min(b[lane]))
}
