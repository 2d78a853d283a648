//! The exact optimum for a few weights: a minimum-cost flow, one frame at a time.
//!
//! Point t lies just before request t. A reuse runs from the point after one request to the
//! point before the next. Each new frame takes the path of greatest gain from the first point to
//! the last, with these moves:
//!
//! - right, for free: the frame idles;
//! - left, for free, over a request where an earlier frame idles;
//! - forward across a dropped reuse, which is then kept, and gains its weight;
//! - backward across a kept reuse, which is then dropped, and loses its weight.
//!
//! Landing further left is never worse. So from any point only two crossings matter per weight:
//! the dropped reuse ahead that ends first, and the kept one ending ahead that starts first.
//! Taking points in order of their shortfall against the round before is Dijkstra's algorithm
//! with potentials.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::crowding::Crowding;
use super::frames::{Frames, Paid};
use super::minima::{Minima, NONE};
use super::staircase::{EMPTY, Path, Staircase};
use super::{Future, NEVER};

/// Steps taken between two looks at the clock.
const STEPS_PER_LOOK: u32 = 1 << 14;

/// The first half of the `L` lanes have the dropped reuses, from the heaviest down, each with its end
/// stored at its start. The others have the kept ones, from the lightest up, with the start at the end.
pub struct Flow<'a, const L: usize> {
    future: &'a Future<'a>,
    /// What a crossing in each lane gains.
    gains: [i64; L],
    /// Per point where a reuse ends, its start.
    start_of: Vec<u32>,
    crossings: Minima<L>,
    crowding: Crowding,
    stairs: Staircase,
    /// Frames beyond the one that serves each request.
    spare_frames: usize,
    paid: Paid,
}

fn dropped_lane(gains: &[i64], weight: u64) -> usize {
    gains.partition_point(|&gain| gain > weight as i64)
}

impl<const L: usize> Frames for Flow<'_, L> {
    fn paid(&self) -> Paid {
        self.paid
    }

    fn keeps(&self, at: usize) -> bool {
        let lane = dropped_lane(&self.gains, self.future.weight(at));
        self.future.next[at] != NEVER && self.crossings.get(at + 1, lane) == NONE
    }

    fn add_frame(&mut self, in_time: &dyn Fn() -> bool) -> bool {
        let found = self.search(in_time);
        if found {
            self.follow(self.stairs.best_to(self.future.next.len()));
            self.crowding.settle();
            self.stairs.next_round();
            self.spare_frames += 1;
        }
        found
    }
}

impl<'a, const L: usize> Flow<'a, L> {
    /// `weights` has each of the trace's once, in rising order.
    pub fn new(future: &'a Future<'a>, weights: Vec<u64>) -> Self {
        let (end, mut gains) = (future.next.len(), [0; L]);
        for (lane, &weight) in weights.iter().rev().enumerate() {
            (gains[lane], gains[L - 1 - lane]) = (weight as i64, -(weight as i64));
        }
        let mut cells = vec![[NONE; L]; end + 1];
        let mut start_of = vec![0; end + 1];
        for (at, next) in future.reuses() {
            cells[at + 1][dropped_lane(&gains, future.weight(at))] = next as u32;
            start_of[next] = at as u32 + 1;
        }
        Self {
            future,
            gains,
            start_of,
            crossings: Minima::new(cells),
            crowding: Crowding::new(end),
            stairs: Staircase::new(end),
            spare_frames: 0,
            paid: Paid::with_one_frame(future),
        }
    }

    fn search(&mut self, in_time: &dyn Fn() -> bool) -> bool {
        let mut queue = BinaryHeap::from([Reverse((0, 0, EMPTY))]);
        let mut taken = 0u32;
        while let Some(Reverse((_, point, before))) = queue.pop() {
            if taken.is_multiple_of(STEPS_PER_LOOK) && !in_time() {
                return false;
            }
            taken = taken.wrapping_add(1);
            if !self.stairs.stands(point as usize, before) {
                continue;
            }
            let so_far = self.stairs.path(before).gain;
            let landings = self.crossings.from(point as usize);
            let mut nearest = NONE;
            for (landing, change) in landings.into_iter().zip(self.gains) {
                // Each lane gains less than the last, and so must land further left.
                if landing >= nearest {
                    continue;
                }
                nearest = landing;
                let gain = so_far + change;
                if gain <= self.stairs.path(self.stairs.best_to(landing as usize)).gain {
                    continue;
                }
                let full = self
                    .crowding
                    .last_full_before(landing as usize, self.spare_frames);
                let leftmost = full.map_or(0, |request| request + 1);
                let path = Path {
                    gain,
                    before,
                    landing,
                };
                let number = self.stairs.raise(leftmost, path);
                let shortfall = self.stairs.shortfall(leftmost, gain);
                queue.push(Reverse((shortfall, leftmost as u32, number)));
            }
        }
        true
    }

    /// Keeps and drops the reuses that a path crosses.
    fn follow(&mut self, mut number: u32) {
        while number != EMPTY {
            let path = self.stairs.path(number);
            let change = path.gain - self.stairs.path(path.before).gain;
            self.paid.gain(change);
            let dropped = dropped_lane(&self.gains, change.unsigned_abs());
            if change > 0 {
                let (start, end) = (self.start_of[path.landing as usize], path.landing);
                self.crossings.set(start as usize, dropped, NONE);
                self.crossings.set(end as usize, L - 1 - dropped, start);
                self.crowding.add(start as usize, end as usize, 1);
            } else {
                let (start, end) = (path.landing, self.future.next[path.landing as usize - 1]);
                self.crossings.set(start as usize, dropped, end);
                self.crossings.set(end as usize, L - 1 - dropped, NONE);
                self.crowding.add(start as usize, end as usize, -1);
            }
            number = path.before;
        }
    }
}
