//! LRU at every size in one pass (Mattson et al., 1970), write-backs included (Thompson and
//! Smith, 1989).
//!
//! A request's *reuse distance* is the number of distinct pages since the last request for its
//! page, that page included. LRU misses exactly when it exceeds k.

use pagewarden_policy::Page;

use crate::recency::Recency;
use crate::{Counted, Tally};

/// Requests whose distances are found before any is tallied. Apart, the two loops overlap their
/// cache misses.
const BATCH: usize = 1 << 12;

/// The exact result of LRU at every k.
#[derive(Clone, Debug)]
pub struct LruCurve {
    /// Each of these is indexed by k, up to the number of pages.
    misses: Vec<u32>,
    costs: Option<Vec<u64>>,
    write_backs: Option<Vec<u32>>,
}

impl LruCurve {
    /// Takes one pass, and no account of frees. `advance` hears how many more requests were served.
    pub fn new(counted: Counted<'_>, advance: &dyn Fn(u64)) -> Self {
        let (trace, catalog) = (counted.trace, &counted.trace.catalog);
        let pages = catalog.len();
        let mut recency = Recency::new(trace.requests.len(), pages);
        let mut misses = vec![0; pages + 1];
        let mut costs = catalog.is_weighted().then(|| vec![0; pages + 1]);
        let mut dirt = trace.writes.as_ref().map(|bits| (bits, Dirt::new(pages)));

        let (warmup, rest) = trace.requests.split_at(counted.warmup);
        let mut distances = Vec::with_capacity(BATCH);
        let mut now = 0;
        for (part, counts) in [(warmup, false), (rest, true)] {
            for batch in part.chunks(BATCH).take_while(|_| !counted.is_stopped()) {
                recency.serve(batch, pages as u32 + 1, &mut distances);
                let served = || batch.iter().copied().zip(distances.iter().copied());
                if counts {
                    served().for_each(|(_, distance)| misses[distance as usize - 1] += 1);
                }
                if let Some(costs) = costs.as_mut().filter(|_| counts) {
                    for (page, distance) in served() {
                        costs[distance as usize - 1] += catalog.weight(page);
                    }
                }
                if let Some((writes, dirt)) = &mut dirt {
                    for (at, (page, distance)) in (now..).zip(served()) {
                        dirt.sank(page, distance);
                        if writes.get(at) {
                            dirt.written(page);
                        }
                    }
                }
                now += batch.len();
                advance(batch.len() as u64);
            }
            if let Some((_, dirt)) = &mut dirt {
                for page in catalog.pages() {
                    dirt.sank(page, recency.depth(page).unwrap_or(0));
                }
                if !counts {
                    dirt.steps.fill(0);
                }
            }
        }
        if let Some(costs) = &mut costs {
            (0..pages).rev().for_each(|k| costs[k] += costs[k + 1]);
        }
        Self {
            misses: sum_from_the_end(misses),
            costs,
            write_backs: dirt.map(|(_, dirt)| sum_from_the_end(dirt.steps)),
        }
    }

    /// What a replay of LRU with `k` pages would give. At k = 0 every request misses.
    pub fn at(&self, k: usize) -> Tally {
        let read = |curve: &Vec<u32>| u64::from(curve[k.min(curve.len() - 1)]);
        let misses = read(&self.misses);
        Tally {
            misses,
            cost: (self.costs.as_ref()).map_or(misses, |costs| costs[k.min(costs.len() - 1)]),
            write_backs: self.write_backs.as_ref().map(read),
            ..Tally::default()
        }
    }
}

/// Which pages are dirty, at every size at once.
struct Dirt {
    /// Per page, the least k at which it is resident and dirty.
    from: Vec<u32>,
    /// Write-backs at k less those at k + 1, modulo 2^32.
    steps: Vec<u32>,
}

impl Dirt {
    fn new(pages: usize) -> Self {
        Self {
            from: vec![u32::MAX; pages],
            steps: vec![0; pages + 1],
        }
    }

    fn written(&mut self, page: Page) {
        self.from[page.index()] = 1;
    }

    /// The page has reached `depth`, so every smaller cache has evicted it.
    fn sank(&mut self, page: Page, depth: u32) {
        let from = &mut self.from[page.index()];
        if *from < depth {
            let (first, last) = (*from as usize, depth as usize - 1);
            self.steps[last] = self.steps[last].wrapping_add(1);
            self.steps[first - 1] = self.steps[first - 1].wrapping_sub(1);
            *from = depth;
        }
    }
}

fn sum_from_the_end(mut steps: Vec<u32>) -> Vec<u32> {
    let mut sum = 0u32;
    for step in steps.iter_mut().rev() {
        sum = sum.wrapping_add(*step);
        *step = sum;
    }
    steps
}
