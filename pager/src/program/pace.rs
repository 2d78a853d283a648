//! Keeps a sample cheap, by thinning it and by widening its window.

use pagewarden_sys::lottery::{HIGHEST_RANK, Lottery};

/// An automatic sample begins with one page in this many.
const FIRST_ONE_IN: u64 = 8;
/// It is thinned once it has more pages than this, and to save time only while it has that many.
const MOST_PAGES: u64 = 512;
const FEWEST_THINNED: u64 = 48;
/// The window covers at least this many of the program's pages, and a twentieth of the sample.
const NARROWEST: u64 = 128;
/// The program may wait for this long, and then for this share of the time that it runs.
const GRACE_NS: f64 = 1e9;
const SHARE: f64 = 0.5;
/// The time that a sample gets to show what it costs after each step to make it cheaper.
const RESPITE_NS: f64 = 1.5e8;
/// A sample of this many pages does without the grace, and so does one of that many if it is still
/// growing: its dense part would be thrown away later. Few programs end at the first rate, so that
/// is given up sooner.
const AMPLE: u64 = 380;
const AMPLE_IF_GROWING: u64 = 220;
const AMPLE_AT_FIRST: u64 = 128;
/// It may then cost this much, times its N. So the early rates together cost no more than the last.
const DEBT_NS: f64 = 3.5e6;
const FAULTS_PER_REVIEW: u64 = 256;

/// Which pages of a program are watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sample {
    /// As many as the program can afford.
    Auto,
    /// One in so many, from 1 to 16,777,216.
    OneIn(u64),
}

impl std::str::FromStr for Sample {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.parse()) {
            ("auto", _) => Ok(Self::Auto),
            (_, Ok(one_in @ 1..=HIGHEST_RANK)) => Ok(Self::OneIn(one_in)),
            _ => Err(format!(
                "give `auto`, or N from 1 to {HIGHEST_RANK} for one page in N"
            )),
        }
    }
}

/// How far a sample has come.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub now_ns: u64,
    pub stalled_ns: u64,
    pub faults: u64,
    /// The sample's pages that are in use.
    pub pages: u64,
}

#[derive(Clone)]
pub struct Pace {
    pub lottery: Lottery,
    pub one_in: u64,
    pub window: u64,
    may_thin: bool,
    may_resize: bool,
    /// How often the limit on the window has been doubled.
    widenings: u32,
    /// The most that the window has covered, in the program's pages.
    widest: u64,
    credit_ns: f64,
    /// The wait beyond its share that the present rate has caused, and the pages when that began.
    debt_ns: f64,
    pages_before_debt: u64,
    last: Option<Progress>,
}

impl Pace {
    /// Without a `window`, it chooses one.
    pub fn new(sample: Sample, window: Option<usize>, seed: u64) -> Self {
        let base = match sample {
            Sample::Auto => FIRST_ONE_IN,
            Sample::OneIn(one_in) => one_in.clamp(1, HIGHEST_RANK),
        };
        let width = window.map_or((NARROWEST / base).max(2), |it| it as u64);
        Self {
            lottery: Lottery { base, seed },
            one_in: base,
            window: width,
            may_thin: sample == Sample::Auto,
            may_resize: window.is_none(),
            widenings: 0,
            widest: width * base,
            credit_ns: GRACE_NS,
            debt_ns: 0.0,
            pages_before_debt: 0,
            last: None,
        }
    }

    /// That of a forked child, which has only this sample's pages to watch.
    pub fn forked(&self) -> Self {
        Self {
            last: None,
            ..self.clone()
        }
    }

    /// The page's rank, if it is in the sample.
    pub fn rank(&self, address: usize) -> Option<u64> {
        Some(self.lottery.rank(address)).filter(|&rank| rank >= self.one_in)
    }

    /// The most that the window has covered, in pages of the present sample.
    pub fn widest_window(&self) -> usize {
        self.widest.div_ceil(self.one_in) as usize
    }

    /// Thins the sample until a program with so many pages fits it.
    pub fn expect(&mut self, pages: u64) {
        while pages / self.one_in > MOST_PAGES && self.thin() {}
    }

    fn thin(&mut self) -> bool {
        let may = self.may_thin && 2 * self.one_in <= HIGHEST_RANK;
        (self.one_in, self.debt_ns) = (self.one_in << u32::from(may), 0.0);
        if may && self.may_resize {
            self.window = (self.window / 2).max(2);
        }
        may
    }

    /// Whether a review is due.
    pub fn is_due(&self, faults: u64) -> bool {
        self.last
            .is_none_or(|last| faults >= last.faults + FAULTS_PER_REVIEW)
    }

    /// May change the rate and the window.
    pub fn review(&mut self, now: Progress) {
        let Some(last) = self.last.replace(now) else {
            return;
        };
        // The waits of several threads overlap.
        let elapsed = now.now_ns.saturating_sub(last.now_ns) as f64;
        let stalled = elapsed.min(now.stalled_ns.saturating_sub(last.stalled_ns) as f64);
        let own = elapsed - stalled;
        if self.debt_ns == 0.0 {
            self.pages_before_debt = now.pages;
        }
        let is_growing = now.pages > last.pages && now.pages * 10 > self.pages_before_debt * 11;
        let ample = match is_growing {
            true if self.one_in == FIRST_ONE_IN => AMPLE_AT_FIRST,
            true => AMPLE_IF_GROWING,
            false => AMPLE,
        };
        self.credit_ns = (self.credit_ns + SHARE * own - stalled).min(GRACE_NS);
        self.debt_ns = (self.debt_ns + stalled - SHARE * own).max(0.0);
        let (program_pages, is_overdrawn) = (now.pages * self.one_in, self.credit_ns < 0.0);
        if is_overdrawn {
            self.credit_ns = RESPITE_NS;
            if now.pages < FEWEST_THINNED || !self.thin() {
                self.widenings = (self.widenings + u32::from(self.may_thin)).min(8);
            }
        } else if self.debt_ns > DEBT_NS * self.one_in as f64 && now.pages > ample {
            self.thin();
        }
        self.expect(program_pages);
        if self.may_resize {
            let pages = program_pages / self.one_in;
            let least = (NARROWEST / self.one_in).max(pages / 20).max(2);
            let most = least.max(pages / 12) << self.widenings;
            // A storm of faults comes from a few hot pages that just outnumber the window.
            let wanted = match stalled {
                _ if is_overdrawn || stalled > 2.0 * own => self.window + self.window.div_ceil(4),
                _ if stalled < SHARE / 2.0 * own => self.window - 1,
                _ => self.window,
            };
            self.window = wanted.clamp(least, most);
        }
        self.widest = self.widest.max(self.window * self.one_in);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads `pages` at random for ten seconds, one each `access_ns`. Gives the slowdown.
    fn slowdown(pace: &mut Pace, pages: u64, access_ns: f64) -> f64 {
        let (mut now, mut own_ns) = (Progress::default(), 0.0);
        while own_ns < 1e10 {
            now.pages = pages / pace.one_in;
            pace.review(now);
            let watched = (pages / pace.one_in).saturating_sub(pace.window);
            let gap_ns = (256.0 * access_ns * pages as f64 / watched as f64).min(1e10 - own_ns);
            own_ns += gap_ns;
            now.stalled_ns += 256 * 15_000;
            now.now_ns = now.stalled_ns + own_ns as u64;
        }
        now.now_ns as f64 / own_ns
    }

    #[test]
    fn a_program_that_faults_seldom_keeps_a_full_sample() {
        let mut pace = Pace::new(Sample::Auto, None, 1);
        assert!(slowdown(&mut pace, 1 << 18, 1000.0) < 1.05);
        assert_eq!((pace.one_in, pace.window), (512, 25));
    }

    #[test]
    fn reads_at_random_take_under_twice_their_time_whatever_the_heap() {
        for pages in [1 << 9, 1 << 12, 1 << 18, 1 << 24] {
            let mut pace = Pace::new(Sample::Auto, None, 1);
            let slowdown = slowdown(&mut pace, pages, 4.0);
            assert!(
                slowdown < 2.0 && pages / pace.one_in >= 24,
                "{pages}: {slowdown}"
            );
        }
    }

    /// The rate after a storm of faults, which has this many pages at each review.
    fn after_storm(pages: impl Iterator<Item = u64>) -> u64 {
        let (mut pace, mut now) = (Pace::new(Sample::Auto, None, 1), Progress::default());
        for pages in pages {
            (now.now_ns, now.stalled_ns) = (now.now_ns + 4_000_000, now.stalled_ns + 4_000_000);
            now.pages = pages / pace.one_in;
            pace.review(now);
        }
        pace.one_in
    }

    #[test]
    fn a_costly_sample_is_thinned_early_only_while_it_still_grows() {
        assert_eq!(after_storm((0..100).map(|turn| 400 + 10 * turn)), 16);
        let settling = (0..100).map(|turn| 1600 + 200 * turn.min(4));
        assert_eq!(after_storm(settling), 8);
    }

    #[test]
    fn a_rate_and_a_window_that_were_given_stay() {
        let mut pace = Pace::new(Sample::OneIn(100), Some(5), 1);
        slowdown(&mut pace, 1 << 18, 400.0);
        assert_eq!(
            (pace.one_in, pace.window, pace.widest_window()),
            (100, 5, 5)
        );
    }
}
