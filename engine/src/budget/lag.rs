//! Notices when a wide window costs a policy misses, or is about to.
//!
//! Three small LRU caches serve the sample, whose pages are watched closely. One is shown every
//! request. The second is shown only those that the wide window would have let through. What it
//! misses beyond the first is a debt, and the policy lags until its allowance has paid that off.
//! The third is a trial of a wider window, which costs nothing if it fails.
//!
//! A loop loses all its pages at once, so a debt would come too late. Two signs come sooner: hidden
//! pages sink so fast that they will be gone by their next use, or pages come back after nearly
//! k others. A loop shows such a sign many times in a row, and random access only now and then.

use std::collections::VecDeque;

use pagewarden_policy::Page;

/// A debt counts in hundredths of a miss.
const MISS: i64 = 100;

/// How a cache runs up a debt and pays it off.
struct Terms {
    first_debt: i64,
    /// Each miss that no window could have saved allows this much.
    allowance: i64,
    /// A hidden hit leaves its page deeper than it should be, which a later phase may pay for.
    /// This is the charge for a depth of k.
    risk: i64,
    /// The caches also differ by chance, so this much can be saved up.
    most_credit: i64,
    /// No hit wins an old loss back, so the rest is written off.
    most_debt: i64,
}

const ACTUAL: Terms = Terms {
    first_debt: -4 * MISS,
    allowance: 2,
    risk: 0,
    most_credit: 32 * MISS,
    most_debt: 8 * MISS,
};

const TRIAL: Terms = Terms {
    first_debt: 2 * MISS,
    allowance: 5,
    risk: 30,
    most_credit: 16 * MISS,
    most_debt: 4 * MISS,
};

/// The factors on a policy's hits while there is a debt, and while a loop fills most of k.
const DEBT_HASTE: usize = 3;
const LOOP_HASTE: usize = 4;

/// So many signs in a row are a loop's.
const SINKING_SIGNS: usize = 4;
const LARGE_SIGNS: usize = 8;
const BRIMMING_SIGNS: usize = 12;
/// Random access gives the sign of a large loop one time in three, so its absence counts for more.
const LARGE_SETBACK: usize = 2;
/// A steady loop stops the windows from narrowing, and so hides the hits that would refute it. A
/// row of a table must not pass for one, so it takes signs from this part of k.
const STEADY_PART_OF_K: usize = 3;
/// In 32nds of k: how far below k a loop needs more hits, how far below it needs the room that a run
/// would take, and how far above it counts as well.
const LARGE_BELOW: usize = 12;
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
    fn note(&mut self, is_sign: bool, signs: usize, setback: usize) -> bool {
        self.0 = match is_sign {
            true => (self.0 + 1).min(signs),
            false => self.0.saturating_sub(setback),
        };
        self.0 == signs
    }
}

/// A loop of some kind, which is believed in for a number of misses after its last sign.
struct Loop {
    signs: usize,
    setback: usize,
    lasts: usize,
    streak: Streak,
    misses_left: usize,
}

impl Loop {
    fn new(signs: usize, lasts: usize) -> Self {
        Self {
            signs,
            setback: 1,
            lasts,
            streak: Streak::default(),
            misses_left: 0,
        }
    }

    fn note(&mut self, is_sign: bool, misses: bool) {
        self.misses_left = match self.streak.note(is_sign, self.signs, self.setback) {
            true => self.lasts,
            false => self.misses_left.saturating_sub(misses.into()),
        };
    }

    fn is_believed(&self) -> bool {
        self.misses_left > 0
    }
}

/// A page of a [`Blinkered`] cache.
struct Shown {
    page: Page,
    /// When it was last shown.
    time: u32,
    /// Its place at its last request.
    depth: usize,
}

/// A cache that is shown only the requests that a window lets through. Its latest page is first.
struct Blinkered {
    places: usize,
    pages: VecDeque<Shown>,
    terms: Terms,
    debt: i64,
}

impl Blinkered {
    fn new(places: usize, terms: Terms) -> Self {
        Self {
            places,
            pages: VecDeque::with_capacity(MOST_PLACES),
            debt: terms.first_debt,
            terms,
        }
    }

    /// Takes in a request, which has or has not missed in the cache that sees all. If the page is
    /// hidden, and would be evicted by sinking as far again as since its last request, gives its age.
    fn show(&mut self, page: Page, must_miss: bool, now: u32, width: usize) -> Option<usize> {
        let is_full = self.pages.len() == self.places;
        let found = self.pages.iter().position(|it| it.page == page);
        let age = |depth: usize| now.wrapping_sub(self.pages[depth].time) as usize;
        let (mut doomed_age, mut risk) = (None, 0);
        if let Some((depth, age)) = found.map(|it| (it, age(it))).filter(|it| it.1 < width) {
            let sunk = depth.saturating_sub(std::mem::replace(&mut self.pages[depth].depth, depth));
            risk = self.terms.risk * sunk as i64 / self.places as i64;
            doomed_age = (is_full && depth + sunk >= self.places).then_some(age);
        } else {
            self.pages.remove(found.unwrap_or(self.places - 1));
            let (time, depth) = (now, 0);
            self.pages.push_front(Shown { page, time, depth });
        }
        let terms = &self.terms;
        let paid = MISS * i64::from(found.is_none()) + risk * i64::from(is_full);
        let allowed = (MISS + terms.allowance * i64::from(is_full)) * i64::from(must_miss);
        self.debt = (self.debt + paid - allowed).clamp(-terms.most_credit, terms.most_debt);
        doomed_age
    }
}

pub struct Lag {
    places: usize,
    /// The caches serve one of the sample's pages in this many.
    one_in: usize,
    /// It has the latest page first, and remembers a few that it has evicted.
    sighted: VecDeque<Page>,
    actual: Blinkered,
    trial: Blinkered,
    trial_width: usize,
    /// Counts the requests for pages outside the sample, by which the wide window moves.
    now: u32,
    sinking: Streak,
    large: Loop,
    brimming: Loop,
    /// One that fits and fills over half of k, and the depth from which its pages come back.
    steady: Loop,
    steady_depth: usize,
}

impl Lag {
    /// For a sample that has this many of the k places.
    pub fn new(places: usize, trial_width: usize) -> Self {
        let one_in = places.div_ceil(MOST_PLACES);
        let places = places / one_in;
        Self {
            places,
            one_in,
            sighted: VecDeque::with_capacity(2 * MOST_PLACES),
            actual: Blinkered::new(places, ACTUAL),
            trial: Blinkered::new(places, TRIAL),
            trial_width,
            now: 0,
            sinking: Streak::default(),
            large: Loop {
                setback: LARGE_SETBACK,
                ..Loop::new(LARGE_SIGNS, places / 4)
            },
            brimming: Loop::new(BRIMMING_SIGNS, places / 2),
            steady: Loop::new(places.div_ceil(STEADY_PART_OF_K), places),
            steady_depth: 0,
        }
    }

    /// How many times the usual hits the policy should get.
    pub fn haste(&self) -> usize {
        let factor = |applies: bool, factor: usize| if applies { factor } else { 1 };
        factor(self.actual.debt > 0, DEBT_HASTE) * factor(self.large.is_believed(), LOOP_HASTE)
    }

    /// Whether a window as wide as the trial's would lately have cost next to nothing.
    pub fn passes_trial(&self) -> bool {
        self.trial.debt < 0 && !self.large.is_believed()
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
        let must_miss = self.show_to_sighted(page);
        (self.trial).show(page, must_miss, self.now, self.trial_width);
        let doomed_age = self.actual.show(page, must_miss, self.now, width);
        let is_sinking = self.sinking.note(doomed_age.is_some(), SINKING_SIGNS, 1);
        doomed_age.filter(|_| is_sinking).map(|age| age - age / 8)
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
}
