//! Notices when a wide window costs a policy misses.
//!
//! Two small LRU caches serve the sample, whose pages are watched closely. One is shown every
//! request, and the other only those that the wide window would have let through. What the second
//! misses beyond the first is a debt, and the policy lags until its allowance has paid that off.

use std::collections::VecDeque;

use pagewarden_policy::Page;

/// The debt counts in hundredths of a miss.
const MISS: i64 = 100;
/// Each miss that no window could have saved allows this much.
const ALLOWANCE: i64 = 3;
/// The two caches also differ by chance, so this much can be saved up. Half is there at the start.
const MOST_CREDIT: i64 = 32 * MISS;
/// The caches are searched from end to end. A larger sample, as after a change of k, is thinned.
const MOST_PLACES: usize = 256;

/// Its pages, the latest first, each with the time when it was last shown.
struct Miniature(VecDeque<(Page, u32)>);

impl Miniature {
    /// Says whether the page misses. A hit within `hidden_for` of the last one shown is not shown.
    fn request(&mut self, page: Page, now: u32, hidden_for: usize, places: usize) -> bool {
        let found = self.0.iter().position(|it| it.0 == page);
        if found.is_some_and(|at| (now.wrapping_sub(self.0[at].1) as usize) < hidden_for) {
            return false;
        }
        self.0.remove(found.unwrap_or(places - 1));
        self.0.push_front((page, now));
        found.is_none()
    }
}

pub struct Lag {
    places: usize,
    /// The caches serve one of the sample's pages in this many.
    one_in: usize,
    sighted: Miniature,
    blinkered: Miniature,
    /// Counts the requests for pages outside the sample, by which the wide window moves.
    now: u32,
    debt: i64,
}

impl Lag {
    /// For a sample that has this many of the k places.
    pub fn new(places: usize) -> Self {
        let one_in = places.div_ceil(MOST_PLACES);
        let empty = || Miniature(VecDeque::with_capacity(MOST_PLACES));
        Self {
            places: places / one_in,
            one_in,
            sighted: empty(),
            blinkered: empty(),
            now: 0,
            debt: -MOST_CREDIT / 2,
        }
    }

    pub fn is_lagging(&self) -> bool {
        self.debt > 0
    }

    /// Takes in a request, while the wide window has this width.
    pub fn note(&mut self, page: Page, is_sampled: bool, width: usize) {
        if !is_sampled {
            self.now = self.now.wrapping_add(1);
        } else if page.index().is_multiple_of(self.one_in) {
            let allowed = MISS + ALLOWANCE * i64::from(self.sighted.0.len() == self.places);
            let must_miss = self.sighted.request(page, self.now, 0, self.places);
            let misses = self.blinkered.request(page, self.now, width, self.places);
            let excess = MISS * i64::from(misses) - allowed * i64::from(must_miss);
            self.debt = (self.debt + excess).max(-MOST_CREDIT);
        }
    }
}
