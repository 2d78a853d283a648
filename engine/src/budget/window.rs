//! The pages of the latest faults. Only these stay mapped, so hits on the others are seen.
//!
//! An automatic window widens at each hit and narrows at each miss that evicts, so it settles at
//! a set number of hits for each miss. Where there is a sample, its pages have a window of their
//! own, which takes many hits for the optimum's sake. The others take only what the policy needs:
//! their window stays wide while the sample shows that to be harmless.
//!
//! Once a window covers a loop, the policy keeps the order in which it last saw the pages. That is
//! the true order only if it saw whole passes. So after a burst of misses the window starts empty,
//! and lets no page go until it covers the loop.

use std::collections::VecDeque;

use pagewarden_policy::{Hits, Page, PerPage};

use super::lag::Lag;

/// Widths and rates count in these parts of a page.
const PARTS: usize = 16;
/// Hits for each miss, where every page is watched closely.
const CLOSE_RATE: usize = 4 * PARTS;
/// The fewest that a sample takes for each miss of any page.
const SAMPLE_RATE: usize = PARTS / 4;
/// Those of the other pages, for a policy that needs every hit and does not lag.
const NEEDED_RATE: usize = PARTS;
/// A policy that asks for its hits needs no window, but victims are cheaper to take in batches.
const UNNEEDED_RATE: usize = PARTS / 16;
/// A policy that needs every hit gets at least this many times the hits while the window leaves
/// under a quarter of k to be watched.
const CROWDED_FACTOR: usize = 8;
const NARROWEST_CLOSE: usize = 8;
const NARROWEST_LOOSE: usize = 256;
/// So many pages leave a loose window together, or half as many where takes are cheap. Each run
/// then has takes of its own, during which it is read.
const BATCH: usize = 32;
/// A page waits for a batch if one of this many behind it may be its neighbour.
const COMPANY: usize = 2;

/// The widest window that leaves enough of k to be watched.
fn crowded_width(k: usize) -> usize {
    k.min(usize::MAX / PARTS) / 4 * 3
}

/// The latest faults on one set of pages.
struct Lane {
    /// In parts, as are the next four.
    width: usize,
    narrowest: usize,
    /// It is at most this wide after the next eviction.
    first: usize,
    widest: usize,
    /// Beyond this it narrows faster. It stays this wide while a trial of that width is passed.
    crowded: usize,
    /// What it could not narrow by since it last started afresh, if it ever does that.
    arrears: Option<usize>,
    /// So many of its oldest faults are from before that start, and are to leave.
    stale: usize,
    /// What it narrows by at each miss that evicts.
    rate: usize,
    /// How far it may overflow before it is trimmed.
    slack: usize,
    /// Each page, with the number of its fault.
    faults: VecDeque<(Page, u32)>,
}

impl Lane {
    fn fixed(pages: usize) -> Self {
        let width = pages.saturating_mul(PARTS);
        Self {
            width,
            narrowest: width,
            first: width,
            widest: width,
            crowded: usize::MAX,
            arrears: None,
            stale: 0,
            rate: 0,
            slack: 0,
            faults: VecDeque::new(),
        }
    }

    /// It starts as wide as the cache, so a program that fits takes no fault but first touches.
    fn close(k: usize) -> Self {
        let widest = k.saturating_mul(2 * PARTS);
        Self {
            narrowest: NARROWEST_CLOSE.min(k.div_ceil(4)) * PARTS,
            first: widest,
            widest,
            rate: CLOSE_RATE,
            ..Self::fixed(k)
        }
    }

    fn sample(k: usize, one_in: usize) -> Self {
        let close = Self::close(k.div_ceil(one_in));
        let narrowest = close.narrowest.max(close.width / 16);
        Self {
            width: close.widest,
            narrowest,
            first: narrowest,
            arrears: Some(0),
            rate: (CLOSE_RATE / one_in).max(SAMPLE_RATE),
            ..close
        }
    }

    fn loose(k: usize, hits: Hits) -> Self {
        let close = Self::close(k);
        let narrowest = NARROWEST_LOOSE.min(k.div_ceil(16));
        Self {
            width: close.widest,
            narrowest: narrowest * PARTS,
            first: close.width / 5,
            rate: match hits {
                Hits::Every => NEEDED_RATE,
                Hits::Watched => UNNEEDED_RATE,
            },
            crowded: match hits {
                Hits::Every => crowded_width(k) * PARTS,
                Hits::Watched => usize::MAX,
            },
            slack: BATCH.min(narrowest / 2),
            arrears: Some(0),
            ..close
        }
    }

    /// Whether the oldest page was first used near one of the next few, and so may lie near it.
    fn leaves_in_company(&self) -> bool {
        let mut ids = self.faults.iter().map(|it| it.0.index());
        let oldest = ids.next().unwrap_or(0);
        ids.take(COMPANY).any(|id| id.abs_diff(oldest) <= BATCH)
    }

    fn narrow(&mut self, haste: usize, passes_trial: bool) {
        let least = match self.width > self.crowded {
            true => CROWDED_FACTOR,
            false if passes_trial => return,
            false => 1,
        };
        let factor = haste.max(least);
        let first = std::mem::replace(&mut self.first, self.widest);
        let (width, step) = (self.width.min(first), self.rate * factor);
        self.width = width.saturating_sub(step).max(self.narrowest);
        let left = (self.width + step).saturating_sub(width);
        self.arrears = self.arrears.map(|it| it.saturating_add(left));
    }

    fn widen(&mut self) {
        if self.arrears >= Some(self.narrowest + self.slack * PARTS) {
            (self.arrears, self.stale) = (Some(0), self.faults.len());
        }
        self.width = self.width.saturating_add(PARTS).min(self.widest);
    }
}

pub struct Recent {
    /// For all pages, or for the sample.
    close: Lane,
    /// For the pages outside the sample.
    loose: Option<Lane>,
    /// The sample has one page in this many.
    one_in: usize,
    is_automatic: bool,
    /// `None` unless the policy depends on the loose window.
    lag: Option<Lag>,
    /// The number of each page's latest fault, from 1. An older entry for the page counts for nothing.
    latest: PerPage<u32>,
    count: u32,
    widest: usize,
    /// Whether only neighbours gain by leaving together.
    pub has_cheap_takes: bool,
}

impl Recent {
    pub fn fixed(width: usize) -> Self {
        Self {
            close: Lane::fixed(width),
            loose: None,
            one_in: 1,
            is_automatic: false,
            lag: None,
            latest: PerPage::default(),
            count: 1,
            widest: 1,
            has_cheap_takes: false,
        }
    }

    pub fn automatic(k: usize, one_in: usize, hits: Hits) -> Self {
        let (close, loose) = match one_in {
            1 => (Lane::close(k), None),
            _ => (Lane::sample(k, one_in), Some(Lane::loose(k, hits))),
        };
        Self {
            lag: (loose.is_some() && hits == Hits::Every)
                .then(|| Lag::new(k.div_ceil(one_in), crowded_width(k))),
            close,
            loose,
            one_in,
            is_automatic: true,
            ..Self::fixed(k)
        }
    }

    fn lanes(&mut self) -> impl Iterator<Item = &mut Lane> {
        std::iter::once(&mut self.close).chain(&mut self.loose)
    }

    /// Fixes the width from the next fault on.
    pub fn resize(&mut self, width: usize) {
        (self.is_automatic, self.lag) = (false, None);
        for lane in self.lanes() {
            let faults = std::mem::take(&mut lane.faults);
            *lane = Lane {
                faults,
                ..Lane::fixed(width)
            };
        }
    }

    /// Follows a change of k or of the policy.
    pub fn refit(&mut self, k: usize, hits: Hits) {
        if self.is_automatic {
            let mut new = Self::automatic(k, self.one_in, hits);
            self.lag = new.lag.take();
            for (lane, new) in self.lanes().zip(new.lanes()) {
                std::mem::swap(lane, new);
                lane.faults = std::mem::take(&mut new.faults);
                lane.width = new.width.clamp(lane.narrowest, lane.widest);
            }
        }
    }

    /// Whether a few pages that are loaded early could cost the policy many misses.
    pub fn is_brimming(&self) -> bool {
        self.lag.as_ref().is_some_and(Lag::is_brimming)
    }

    /// Whether a page that misses belongs to a loop that fits, and was lost for want of a hit.
    pub fn has_lost(&self, page: Page, k: usize) -> bool {
        self.lag.as_ref().is_some_and(Lag::has_steady_loop)
            && self.latest[page] != 0
            && (self.count.wrapping_sub(self.latest[page]) as usize) < 2 * k
    }

    /// Notes a miss that evicts.
    pub fn narrow(&mut self) {
        let haste = self.lag.as_ref().map_or(1, Lag::haste);
        let passes_trial = self.lag.as_ref().is_some_and(Lag::passes_trial);
        self.close.narrow(haste, false);
        if let Some(loose) = &mut self.loose {
            loose.narrow(haste, passes_trial);
        }
    }

    /// Notes a request. If it `widens`, it is a hit that a wider window would have saved, or
    /// should have been one.
    pub fn admit(&mut self, page: Page, is_sampled: bool, widens: bool) {
        if let (Some(lag), Some(loose)) = (&mut self.lag, &mut self.loose)
            && let Some(pages) = lag.note(page, is_sampled, loose.faults.len())
        {
            loose.width = loose.width.min(pages * PARTS).max(loose.narrowest);
        }
        let loose = self.loose.as_mut().filter(|_| !is_sampled);
        let lane = loose.unwrap_or(&mut self.close);
        if widens {
            lane.widen();
        }
        lane.faults.push_back((page, self.count));
        self.latest[page] = self.count;
        self.count = self.count.wrapping_add(1);
    }

    /// Adds the pages that fall out to `leaving`. A protected page stays beside the width. If it
    /// held back those behind it, a short loop would take no more faults, and none would free it.
    pub fn trim(&mut self, is_protected: impl Fn(Page) -> bool, leaving: &mut Vec<Page>) {
        for lane in self.loose.iter_mut().chain([&mut self.close]) {
            let (width, mut kept) = (lane.width / PARTS, 0);
            let slack = lane.slack.min(BATCH >> u8::from(self.has_cheap_takes));
            let is_due = lane.faults.len().saturating_sub(slack) > width;
            while kept < lane.stale
                || lane.faults.len() - kept > width
                    && (is_due || self.has_cheap_takes && !lane.leaves_in_company())
            {
                let (page, number) = lane.faults[kept];
                let is_latest = self.latest[page] == number;
                if is_latest && is_protected(page) {
                    kept += 1;
                    continue;
                }
                leaving.extend(is_latest.then_some(page));
                lane.faults.remove(kept);
                lane.stale -= usize::from(kept < lane.stale);
            }
        }
        self.measure();
    }

    /// Notes how far back the window reaches now.
    pub fn measure(&mut self) {
        for lane in self.loose.iter().chain([&self.close]) {
            let oldest = lane.faults.front().map_or(self.count, |it| it.1);
            self.widest = self.widest.max(self.count.wrapping_sub(oldest) as usize);
        }
    }

    /// The most faults that it has covered.
    pub fn widest(&self) -> usize {
        self.widest
    }
}
