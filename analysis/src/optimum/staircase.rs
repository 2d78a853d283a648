//! The best gain with which a path reaches each point of the time line.
//!
//! Moving right is free, so that gain never falls as time goes on. Only its steps are stored.

use super::time_set::TimeSet;

/// A path from the start of the time line.
#[derive(Clone, Copy, Default)]
pub struct Path {
    /// The weight that it newly keeps, less the weight that it drops.
    pub gain: i64,
    /// The path that it extends by one crossing.
    pub before: u32,
    /// Where that crossing lands: the end of a reuse that it keeps, the start of one it drops.
    pub landing: u32,
}

/// The number of the empty path, whose step is at point 0.
pub const EMPTY: u32 = 0;

pub struct Staircase {
    paths: Vec<Path>,
    steps: TimeSet,
    /// Per point that has a step, the path that reaches it.
    path_at: Vec<u32>,
    /// The steps and their gains in the round before.
    old_steps: Vec<u32>,
    old_gains: Vec<i64>,
}

impl Staircase {
    /// A flat staircase over `0..=limit`.
    pub fn new(limit: usize) -> Self {
        let mut steps = TimeSet::new(limit);
        steps.insert(0);
        Self {
            paths: vec![Path::default()],
            steps,
            path_at: vec![EMPTY; limit + 1],
            old_steps: Vec::new(),
            old_gains: Vec::new(),
        }
    }

    pub fn path(&self, number: u32) -> Path {
        self.paths[number as usize]
    }

    /// The best path to `point`.
    #[inline]
    pub fn best_to(&self, point: usize) -> u32 {
        self.path_at[self.steps.at_or_before(point).unwrap_or(0)]
    }

    /// Whether the path still has its step at `point`.
    #[inline]
    pub fn stands(&self, point: usize, number: u32) -> bool {
        self.steps.contains(point) && self.path_at[point] == number
    }

    /// Adds a step, which must beat the best path to `point`, and returns its path's number.
    #[inline]
    pub fn raise(&mut self, point: usize, path: Path) -> u32 {
        while let Some(step) = self.steps.at_or_after(point)
            && self.path(self.path_at[step]).gain <= path.gain
        {
            self.steps.remove(step);
        }
        let number = u32::try_from(self.paths.len()).expect("memory ends before 2^32 paths");
        self.paths.push(path);
        self.steps.insert(point);
        self.path_at[point] = number;
        number
    }

    /// How far `gain` falls short of the best at `point` in the round before; 0 in the first.
    #[inline]
    pub fn shortfall(&self, point: usize, gain: i64) -> i64 {
        let steps = self.old_steps.partition_point(|&at| at as usize <= point);
        steps
            .checked_sub(1)
            .map_or(0, |at| self.old_gains[at] - gain)
    }

    /// Remembers the steps for `shortfall`, and starts flat again.
    pub fn next_round(&mut self) {
        self.old_steps.clear();
        self.old_gains.clear();
        let mut from = 0;
        while let Some(step) = self.steps.at_or_after(from) {
            self.old_steps.push(step as u32);
            self.old_gains.push(self.path(self.path_at[step]).gain);
            self.steps.remove(step);
            from = step;
        }
        self.steps.insert(0);
        self.paths.truncate(1);
    }
}
