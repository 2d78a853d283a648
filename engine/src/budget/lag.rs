//! Notices when a wide window costs a policy misses, or is about to.
//!
//! Two small LRU caches serve the sample, whose pages are watched closely. One is shown every
//! request, and the other only those that the wide window would have let through. What the second
//! misses beyond the first is a debt, and the policy lags until its allowance has paid that off.
//!
//! A loop loses all its pages at once, so a debt would come too late. Two signs come sooner: hidden
//! pages sink so fast that they will be gone by their next use, or pages come back after nearly
//! k others. A loop shows such a sign many times in a row, and random access only now and then.

use std::collections::VecDeque;

use pagewarden_policy::Page;

/// The debt counts in hundredths of a miss.
const MISS: i64 = 100;
/// Each miss that no window could have saved allows this much.
const ALLOWANCE: i64 = 3;
/// The two caches also differ by chance, so this much can be saved up. An eighth is there at the start.
const MOST_CREDIT: i64 = 32 * MISS;
/// So many signs in a row are a loop's.
const SINKING_SIGNS: usize = 4;
const LOOP_SIGNS: usize = 12;
const STEADY_SIGNS: usize = 6;
/// In 32nds of k: how far below k a loop needs more hits, how far below it needs the room that a run
/// would take, and how far above it counts as well.
const LARGE_BELOW: usize = 9;
const BRIMMING_BELOW: usize = 3;
const LOOPS_ABOVE: usize = 2;
/// The pages of a steady loop come back from depths that differ by no more.
const JITTER: usize = 3;
/// The caches are searched from end to end. A larger sample, as after a change of k, is thinned.
const MOST_PLACES: usize = 256;

/// A sign raises it, and a request without that sign lowers it.
#[derive(Default)]
struct Streak(usize);

impl Streak {
    /// Says whether this is one sign of many.
    fn note(&mut self, is_sign: bool, signs: usize) -> bool {
        self.0 = match is_sign {
            true => (self.0 + 1).min(signs),
            false => self.0.saturating_sub(1),
        };
        self.0 == signs
    }
}

/// A loop of some kind, which is believed in for a number of misses after its last sign.
struct Loop {
    signs: usize,
    lasts: usize,
    streak: Streak,
    misses_left: usize,
}

impl Loop {
    fn new(signs: usize, lasts: usize) -> Self {
        Self {
            signs,
            lasts,
            streak: Streak::default(),
            misses_left: 0,
        }
    }

    fn note(&mut self, is_sign: bool, misses: bool) {
        self.misses_left = match self.streak.note(is_sign, self.signs) {
            true => self.lasts,
            false => self.misses_left.saturating_sub(misses.into()),
        };
    }

    fn is_believed(&self) -> bool {
        self.misses_left > 0
    }
}

/// A page of the cache that misses the hidden hits.
struct Shown {
    page: Page,
    /// When it was last shown.
    time: u32,
    /// Its place at its last request.
    depth: usize,
}

pub struct Lag {
    places: usize,
    /// The caches serve one of the sample's pages in this many.
    one_in: usize,
    /// Both have the latest page first. The first also remembers a few that it has evicted.
    sighted: VecDeque<Page>,
    blinkered: VecDeque<Shown>,
    /// Counts the requests for pages outside the sample, by which the wide window moves.
    now: u32,
    debt: i64,
    sinking: Streak,
    large: Loop,
    brimming: Loop,
    /// One that fits and fills over half of k, and the depth from which its pages come back.
    steady: Loop,
    steady_depth: usize,
}

impl Lag {
    /// For a sample that has this many of the k places.
    pub fn new(places: usize) -> Self {
        let one_in = places.div_ceil(MOST_PLACES);
        let places = places / one_in;
        Self {
            places,
            one_in,
            sighted: VecDeque::with_capacity(2 * MOST_PLACES),
            blinkered: VecDeque::with_capacity(MOST_PLACES),
            now: 0,
            debt: -MOST_CREDIT / 8,
            sinking: Streak::default(),
            large: Loop::new(LOOP_SIGNS, places / 4),
            brimming: Loop::new(LOOP_SIGNS, places / 2),
            steady: Loop::new(STEADY_SIGNS, places),
            steady_depth: 0,
        }
    }

    /// How many of its two alarms are on: a debt, and a loop that fills most of k.
    pub fn alarms(&self) -> u32 {
        u32::from(self.debt > 0) + u32::from(self.large.is_believed())
    }

    /// Whether a few more pages could push a whole loop out.
    pub fn is_brimming(&self) -> bool {
        self.brimming.is_believed()
    }

    /// Whether there is a loop that LRU would keep whole, if it had the pages in the right order.
    pub fn has_steady_loop(&self) -> bool {
        self.steady.is_believed()
    }

    /// Takes in a request, while the wide window has this width. If pages are about to be lost, it
    /// gives a width that would have shown this one.
    pub fn note(&mut self, page: Page, is_sampled: bool, width: usize) -> Option<usize> {
        self.now = self.now.wrapping_add(u32::from(!is_sampled));
        if !is_sampled || !page.index().is_multiple_of(self.one_in) {
            return None;
        }
        let is_full = self.sighted.len() >= self.places;
        let must_miss = self.show_to_sighted(page);
        let (misses, doomed_age) = self.show_to_blinkered(page, width);
        let allowed = MISS + ALLOWANCE * i64::from(is_full);
        let excess = MISS * i64::from(misses) - allowed * i64::from(must_miss);
        self.debt = (self.debt + excess).max(-MOST_CREDIT);
        let is_sinking = self.sinking.note(doomed_age.is_some(), SINKING_SIGNS);
        doomed_age
            .filter(|_| is_sinking && is_full)
            .map(|age| age - age / 8)
    }

    /// Says whether the page misses.
    fn show_to_sighted(&mut self, page: Page) -> bool {
        let found = self.sighted.iter().position(|&it| it == page);
        let remembered = self.places + self.places * LOOPS_ABOVE / 32;
        self.sighted.remove(found.unwrap_or(remembered - 1));
        self.sighted.push_front(page);
        let misses = found.is_none_or(|depth| depth >= self.places);
        let places = self.places;
        let is_within = |below| found.is_some_and(|depth| depth + places * below / 32 >= places);
        self.large.note(is_within(LARGE_BELOW), misses);
        self.brimming.note(is_within(BRIMMING_BELOW), misses);
        let new_depth = found.filter(|depth| depth.abs_diff(self.steady_depth) > JITTER);
        if let Some(depth) = new_depth {
            (self.steady_depth, self.steady.streak) = (depth, Streak::default());
        }
        let is_steady = new_depth.is_none() && !misses && self.steady_depth >= places / 2;
        self.steady.note(is_steady, misses);
        misses
    }

    /// Says whether the page misses. If it is hidden, and would be evicted by sinking as far again
    /// as since its last request, gives its age too.
    fn show_to_blinkered(&mut self, page: Page, width: usize) -> (bool, Option<usize>) {
        let found = self.blinkered.iter().position(|it| it.page == page);
        if let Some(depth) = found {
            let own = &mut self.blinkered[depth];
            let age = self.now.wrapping_sub(own.time) as usize;
            if age < width {
                let sunk = depth.saturating_sub(std::mem::replace(&mut own.depth, depth));
                return (false, (depth + sunk >= self.places).then_some(age));
            }
        }
        self.blinkered.remove(found.unwrap_or(self.places - 1));
        let (time, depth) = (self.now, 0);
        self.blinkered.push_front(Shown { page, time, depth });
        (found.is_none(), None)
    }
}
