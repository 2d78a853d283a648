//! Belady's rule at many sizes, in far less than a pass for each.
//!
//! What it keeps at one size it keeps at every larger one. So between two solved sizes only the
//! reuses on which they differ are open, and the sizes between can be solved on those alone.

use super::time_set::TimeSet;
use super::{NEVER, Stage};

/// Reuses on a time line. At each position one may end, then a request is served, and then one
/// may start.
#[derive(Clone, Copy)]
pub struct Reuses<'a> {
    /// Per position, where the reuse that starts there ends.
    next: &'a [u32],
    /// Per position, the frames held for reuses that are settled and left out. Empty for none.
    settled: &'a [u32],
}

/// The reuses that one size keeps.
pub struct Kept {
    ends: TimeSet,
    pub count: u64,
}

impl<'a> Reuses<'a> {
    pub fn of_trace(next: &'a [u32]) -> Self {
        Self { next, settled: &[] }
    }

    /// Keeps each reuse until its frame is needed and none ends later.
    pub fn keep(self, k: usize) -> Kept {
        // Past ends are left in the set, since they are never the greatest.
        let mut ends = TimeSet::new(self.next.len());
        let (mut held, mut count) = (0, 0);
        for (now, &next) in self.next.iter().enumerate() {
            let hit = ends.contains(now);
            held -= usize::from(hit);
            count += u64::from(hit);
            while held + self.settled_at(now) as usize >= k {
                ends.remove(ends.last().expect("settled reuses leave a frame free"));
                held -= 1;
            }
            if next != NEVER {
                ends.insert(next as usize);
                held += 1;
            }
        }
        Kept { ends, count }
    }

    /// How many reuses are kept at each of these rising sizes.
    pub fn kept_at(self, sizes: &[usize], report: &(dyn Fn(Stage) + Sync)) -> Vec<u64> {
        let mut counts = vec![0; sizes.len()];
        let last = sizes.len() - 1;
        let (low, high) = rayon::join(|| self.keep(sizes[0]), || self.keep(sizes[last]));
        report(Stage::Misses { sizes: 2 });
        (counts[0], counts[last]) = (low.count, high.count);
        let rungs = Rungs {
            sizes: &sizes[1..last],
            counts: &mut counts[1..last],
            report,
        };
        // A narrowed copy takes up to 20 bytes for each open reuse, and every thread may hold one.
        self.between(&low, &high, rungs, 16 * rayon::current_num_threads());
        counts
    }

    /// Solves sizes that lie between two solved ones. The line is narrowed once no more than one
    /// position in `sparse` ends an open reuse.
    fn between(self, low: &Kept, high: &Kept, rungs: Rungs<'_>, sparse: usize) {
        let Rungs {
            sizes,
            counts,
            report,
        } = rungs;
        let open = high.count - low.count;
        if open == 0 || sizes.is_empty() {
            counts.fill(low.count);
            return report(Stage::Misses { sizes: sizes.len() });
        }
        if sizes.len() > 1 && open as usize <= self.next.len() / sparse {
            let (next, settled) = self.narrow(&low.ends, &high.ends);
            let narrowed = Reuses {
                next: &next,
                settled: &settled,
            };
            let none = Kept {
                ends: TimeSet::new(next.len()),
                count: 0,
            };
            let rungs = Rungs {
                sizes,
                counts,
                report,
            };
            narrowed.between(&none, &narrowed.keep(usize::MAX), rungs, 4);
            return counts.iter_mut().for_each(|count| *count += low.count);
        }
        let half = sizes.len() / 2;
        let middle = self.keep(sizes[half]);
        report(Stage::Misses { sizes: 1 });
        counts[half] = middle.count;
        let (smaller, larger) = counts.split_at_mut(half);
        let [smaller, larger] = [
            (&sizes[..half], smaller),
            (&sizes[half + 1..], &mut larger[1..]),
        ]
        .map(|(sizes, counts)| Rungs {
            sizes,
            counts,
            report,
        });
        rayon::join(
            || self.between(low, &middle, smaller, sparse),
            || self.between(&middle, high, larger, sparse),
        );
    }

    /// The `next` and `settled` of a line that has only the reuses in `high` and not in `low`.
    /// A run of requests with no open reuse starting or ending in it becomes one position.
    fn narrow(self, low: &TimeSet, high: &TimeSet) -> (Vec<u32>, Vec<u32>) {
        let (mut next, mut settled) = (Vec::new(), Vec::new());
        // The new position of each open end, in order, and how many lie before each word.
        let mut positions = Vec::new();
        let mut open_before = Vec::with_capacity(self.next.len() / 64 + 1);
        let open_in = |word: usize| high.word(word) & !low.word(word);
        let (mut held, mut busiest) = (0, 0);
        for (word, chunk) in self.next.chunks(64).enumerate() {
            open_before.push(positions.len() as u32);
            let (kept_ends, open_ends) = (low.word(word), open_in(word));
            for (bit, &end) in chunk.iter().enumerate() {
                if open_ends >> bit & 1 == 1 {
                    next.push(NEVER);
                    settled.push(std::mem::take(&mut busiest));
                    positions.push(next.len() as u32);
                }
                held -= (kept_ends >> bit & 1) as u32;
                busiest = busiest.max(held + self.settled_at(word * 64 + bit));
                // No set holds the position after the last.
                let at = self.next.len().min(end as usize);
                held += u32::from(low.contains(at));
                if open_in(at / 64) >> (at % 64) & 1 == 1 {
                    next.push(end);
                    settled.push(std::mem::take(&mut busiest));
                }
            }
        }
        next.push(NEVER);
        settled.push(0);
        for end in next.iter_mut().filter(|end| **end != NEVER) {
            let (word, bit) = (*end as usize / 64, *end % 64);
            let earlier = (open_in(word) & ((1 << bit) - 1)).count_ones();
            *end = positions[(open_before[word] + earlier) as usize];
        }
        (next, settled)
    }

    #[inline]
    fn settled_at(self, position: usize) -> u32 {
        self.settled.get(position).copied().unwrap_or(0)
    }
}

/// Rising sizes that are still to be solved, and where their answers go.
struct Rungs<'a> {
    sizes: &'a [usize],
    counts: &'a mut [u64],
    report: &'a (dyn Fn(Stage) + Sync),
}
