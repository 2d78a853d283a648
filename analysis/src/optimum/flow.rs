//! The exact optimum for two weights: a minimum-cost flow, one frame at a time.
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
//! Landing further left is never worse. So from any point only four crossings matter: per weight,
//! the dropped reuse ahead that ends first, and the kept one ending ahead that starts first.
//! Taking points in order of their shortfall against the round before is Dijkstra's algorithm
//! with potentials.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::crowding::Crowding;
use super::minima::{Minima, NONE};
use super::staircase::{EMPTY, Path, Staircase};
use super::{Future, NEVER};

/// Lanes of [`Minima`]; a heavy reuse is in the lane after. A dropped reuse has its end stored
/// at its start, and a kept one its start at its end.
const DROPPED: usize = 0;
const KEPT: usize = 2;

/// Steps taken between two looks at the clock.
const STEPS_PER_LOOK: u32 = 1 << 14;

pub struct Flow<'a> {
    future: &'a Future<'a>,
    /// Per point where a reuse ends, its start.
    start_of: Vec<u32>,
    crossings: Minima,
    crowding: Crowding,
    stairs: Staircase,
    /// Frames beyond the one that serves each request.
    spare_frames: usize,
    paid: Paid,
}

/// What a schedule pays.
#[derive(Clone, Copy, Default)]
pub struct Paid {
    pub misses: u64,
    pub cost: u64,
}

impl<'a> Flow<'a> {
    /// The optimum for one frame, which keeps only immediate repeats.
    pub fn new(future: &'a Future<'a>) -> Self {
        let end = future.next.len();
        let mut cells = vec![[NONE; 4]; end + 1];
        let mut start_of = vec![0; end + 1];
        let mut paid = Paid::default();
        for (at, &next) in future.next.iter().enumerate() {
            if at == 0 || future.next[at - 1] as usize != at {
                paid.misses += u64::from(at >= future.counted.warmup);
                paid.cost += future.charge(at);
            }
            if next != NEVER && next as usize > at + 1 {
                cells[at + 1][DROPPED + usize::from(future.is_heavy(at))] = next;
                start_of[next as usize] = at as u32 + 1;
            }
        }
        Self {
            future,
            start_of,
            crossings: Minima::new(cells),
            crowding: Crowding::new(end),
            stairs: Staircase::new(end),
            spare_frames: 0,
            paid,
        }
    }

    /// A schedule of least cost with the frames so far pays this.
    pub fn paid(&self) -> Paid {
        self.paid
    }

    /// Whether the page of request `at` stays until its next request.
    pub fn keeps(&self, at: usize) -> bool {
        let next = self.future.next[at];
        let lane = DROPPED + usize::from(self.future.is_heavy(at));
        next != NEVER && self.crossings.get(at + 1, lane) == NONE
    }

    /// Finds the optimum for one more frame. Returns false, and must not be called again, if
    /// time ran out.
    pub fn add_frame(&mut self, in_time: &dyn Fn() -> bool) -> bool {
        let found = self.search(in_time);
        if found {
            self.follow(self.stairs.best_to(self.future.next.len()));
            self.crowding.settle();
            self.stairs.next_round();
            self.spare_frames += 1;
        }
        found
    }

    fn search(&mut self, in_time: &dyn Fn() -> bool) -> bool {
        let heavy = self.future.counted.trace.catalog.heavy_cost() as i64;
        let moves = [
            (DROPPED + 1, heavy),
            (DROPPED, 1),
            (KEPT, -1),
            (KEPT + 1, -heavy),
        ];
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
            for (lane, change) in moves {
                let (landing, gain) = (landings[lane], so_far + change);
                if landing == NONE
                    || gain <= self.stairs.path(self.stairs.best_to(landing as usize)).gain
                {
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
        self.paid.cost -= self.stairs.path(number).gain as u64;
        while number != EMPTY {
            let path = self.stairs.path(number);
            let change = path.gain - self.stairs.path(path.before).gain;
            self.paid.misses = self.paid.misses.wrapping_add_signed(-change.signum());
            let class = usize::from(change.abs() > 1);
            if change > 0 {
                let (start, end) = (self.start_of[path.landing as usize], path.landing);
                self.crossings.set(start as usize, DROPPED + class, NONE);
                self.crossings.set(end as usize, KEPT + class, start);
                self.crowding.add(start as usize, end as usize, 1);
            } else {
                let (start, end) = (path.landing, self.future.next[path.landing as usize - 1]);
                self.crossings.set(start as usize, DROPPED + class, end);
                self.crossings.set(end as usize, KEPT + class, NONE);
                self.crowding.add(start as usize, end as usize, -1);
            }
            number = path.before;
        }
    }
}
