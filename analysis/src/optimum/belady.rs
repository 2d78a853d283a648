//! Belady's rule (1966), evict the page that is needed furthest ahead, and its relatives.
//!
//! A resident page is known only by the time of its next request: a request hits if its own time
//! is in the set. Past times are left in, since they are never the greatest. A page with no next
//! request gives up its frame at once.

use super::ladder::Reuses;
use super::time_set::TimeSet;
use super::{Future, NEVER};

impl Future<'_> {
    /// The fewest misses with `k` pages, at least 1, whatever the weights.
    pub fn fewest_misses(&self, k: usize) -> u64 {
        self.counted_requests() - Reuses::of_trace(&self.next).keep(k).count
    }

    /// The fewest misses if only the pages of this weight and above were requested.
    pub(super) fn fewest_misses_from(&self, weight: u64, k: usize) -> u64 {
        let mut due = TimeSet::new(self.next.len());
        let (mut free, mut misses) = (k, 0);
        for (now, &next) in self.next.iter().enumerate() {
            if self.weight(now) < weight {
                continue;
            }
            if !due.contains(now) {
                misses += u64::from(now >= self.counted.warmup);
                take_frame(&mut free, &mut due);
            }
            match next {
                NEVER => free += 1,
                _ => due.insert(next as usize),
            }
        }
        misses
    }

    /// The fewest misses of a schedule that always holds the pages of the `window` latest
    /// requests, or `None` unless `1 <= window <= k`.
    ///
    /// Such a schedule for a capture also serves every hit that the window hid.
    pub fn fewest_misses_holding(&self, k: usize, window: usize) -> Option<u64> {
        if !(1..=k).contains(&window) {
            return None;
        }
        // Pages in the window cannot be victims, so they wait apart until they leave it.
        let mut held = TimeSet::new(self.next.len());
        let mut due = TimeSet::new(self.next.len());
        let (mut free, mut misses) = (k, 0);
        for (now, &next) in self.next.iter().enumerate() {
            match now.checked_sub(window).map(|left| self.next[left]) {
                Some(NEVER) => free += 1,
                Some(again) if again as usize >= now => due.insert(again as usize),
                _ => {}
            }
            if !held.contains(now) && !due.contains(now) {
                misses += u64::from(now >= self.counted.warmup);
                take_frame(&mut free, &mut due);
            }
            if next != NEVER && next as usize - now < window {
                held.insert(next as usize);
            }
        }
        Some(misses)
    }

    /// The cost of Belady's rule when a heavier page's wait seems shorter, by `scale` of the ratio
    /// of its level to the first. It is a real schedule, so the least cost is no higher.
    pub(super) fn cost_of_scaled_belady(
        &self,
        k: usize,
        levels: &[u64],
        scale: fn(f64) -> f64,
    ) -> u64 {
        let mut due = Vec::from_iter(levels.iter().map(|_| TimeSet::new(self.next.len())));
        let mut scales =
            Vec::from_iter(levels.iter().map(|&it| scale(it as f64 / levels[0] as f64)));
        scales[0] = 1.0;
        let (mut free, mut cost) = (k, 0);
        for (now, &next) in self.next.iter().enumerate() {
            let class = levels.partition_point(|&level| level <= self.weight(now)) - 1;
            if !due[class].contains(now) {
                cost += self.charge(now);
                let wait = |due: &TimeSet| due.last().unwrap_or(0).saturating_sub(now) as f64;
                let seeming = (0..due.len())
                    .rev()
                    .map(|at| (wait(&due[at]) / scales[at], at));
                let longest = seeming.max_by(|a, b| a.0.total_cmp(&b.0));
                take_frame(&mut free, &mut due[longest.map_or(0, |it| it.1)]);
            }
            match next {
                NEVER => free += 1,
                _ => due[class].insert(next as usize),
            }
        }
        cost
    }
}

/// Takes a free frame, or else that of the page that is due last.
#[inline]
fn take_frame(free: &mut usize, due: &mut TimeSet) {
    if *free > 0 {
        *free -= 1;
    } else {
        due.remove(due.last().expect("a full cache holds a page"));
    }
}
