//! How far the misses of a replay may be from those of a live run: through the hits that a capture
//! hid, and through the pages that a sample left out.

use pagewarden_analysis::{Counted, Reuse, Tally};
use pagewarden_policy::{PerPage, Recipe, Setup};
use pagewarden_results::Row;
use pagewarden_trace::Bits;

use crate::error::Result;

/// Most often a page is used again just after the next fault, as when two are used in turn.
const LIKELY: Reuse = Reuse {
    resident: 2,
    evicted: 0,
};
/// Guesses at the hidden hits leave no doubt if they agree this well. Otherwise their range is
/// widened by the second share, since a live run mixes them.
const AGREEMENT: f64 = 0.03;
const MARGIN: f64 = 0.1;
/// Each end of a sample's range is this many standard errors away.
const ERRORS: f64 = 2.0;

/// Which hits a trace lacks.
#[derive(Clone, Copy)]
pub enum Hidden {
    /// None that matter.
    Nothing,
    /// Those on the pages of this many latest faults.
    Window(usize),
    Any,
}

/// All in the trace's own counts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Doubt {
    /// What the likely hidden hits add to the misses, the cost, the prefetches and those used.
    pub shift: [f64; 4],
    /// How many fewer and how many more misses there may be, after that shift.
    pub spread: Option<[f64; 2]>,
}

/// A replay of the trace as it is.
pub struct Replay<'a> {
    pub counted: Counted<'a>,
    pub recipe: &'a Recipe,
    pub setup: Setup,
    pub tally: Tally,
}

/// By how many of a sample's pages a size that holds so many may be off, if they lie together.
pub fn doubt_of_size(pages: usize) -> usize {
    ((pages as f64).sqrt() / 3.0).round().max(1.0) as usize
}

impl Doubt {
    fn add(&mut self, [fewer, more]: [f64; 2]) {
        let spread = self.spread.get_or_insert_default();
        *spread = [spread[0] + fewer.max(0.0), spread[1] + more.max(0.0)];
    }

    /// Widens the range to hold a count that is known, around these `misses`.
    pub fn include(&mut self, known: u64, misses: u64) {
        let above = known as f64 - misses as f64;
        self.add([-above, above]);
    }

    /// The range around a row's misses, whose counts are `scale` times the trace's.
    pub fn range(&self, row: &Row, scale: u64) -> Option<[u64; 2]> {
        let [fewer, more] = self.spread?.map(|misses| misses * scale as f64);
        // A sample's cold misses are themselves in doubt.
        let floor = if scale == 1 { row.cold_misses } else { 0 };
        let high = ((row.misses + more).ceil() as u64).min(Row::NO_LIMIT);
        Some([((row.misses - fewer) as u64).max(floor).min(high), high])
    }
}

impl Replay<'_> {
    pub fn doubt(&self, hidden: Hidden, missed: Option<&Bits>) -> Result<Doubt> {
        let (mut doubt, misses) = (Doubt::default(), self.tally.misses as f64);
        // With nothing evicted, no hit could have become a miss.
        let evicts = || self.counted.facts().footprint > self.setup.k as u64;
        match hidden {
            Hidden::Window(window) if evicts() => {
                self.guess(window, &mut doubt)?;
                // A loop of more than k pages may have run within the window, without a fault.
                if self.counted.trace().scale() > 1 && self.setup.k < window {
                    doubt.add([0.0, f64::INFINITY]);
                }
            }
            Hidden::Any if evicts() => doubt.add([misses, f64::INFINITY]),
            _ => {}
        }
        if let Some(missed) = missed.filter(|_| self.counted.trace().scale() > 1) {
            let (k, scatter) = (self.setup.k, if evicts() { self.scatter() } else { 0.0 });
            let off = doubt_of_size(k).max((ERRORS * scatter).round() as usize);
            let mut others = [self.misses_at(k + off)?, f64::INFINITY];
            if k > off {
                others[1] = self.misses_at(k - off)?;
            }
            let noise = ERRORS * self.noise(missed);
            let (fewer, more) = (
                misses - others[0].min(others[1]),
                others[0].max(others[1]) - misses,
            );
            doubt.add([fewer, more].map(|by_size| by_size.max(0.0).hypot(noise)));
        }
        Ok(doubt)
    }

    fn misses_at(&self, k: usize) -> Result<f64> {
        let setup = Setup::new(k).seed(self.setup.seed);
        Ok((self
            .counted
            .replay(self.recipe, &setup, &[], None, &|_| {})?)
        .misses as f64)
    }

    fn guess(&self, window: usize, doubt: &mut Doubt) -> Result<()> {
        let guessing = |reuse| {
            self.counted
                .replay_guessing(self.recipe, &self.setup, reuse)
        };
        let likely = guessing(LIKELY)?.unwrap_or(self.tally);
        let busiest = guessing(Reuse {
            resident: window,
            evicted: window,
        })?;
        let busiest = busiest.map_or(f64::INFINITY, |tally| tally.misses as f64);
        let (plain, misses) = (self.tally.misses as f64, likely.misses as f64);
        let [guessed, known] =
            [likely, self.tally].map(|it| [it.misses, it.cost, it.prefetched, it.prefetches_used]);
        doubt.shift = std::array::from_fn(|at| guessed[at] as f64 - known[at] as f64);
        let (low, high) = (
            misses.min(plain).min(busiest),
            misses.max(plain).max(busiest),
        );
        if high - low > AGREEMENT * misses {
            doubt.add([
                misses - low * (1.0 - MARGIN),
                high * (1.0 + MARGIN) - misses,
            ]);
        }
        Ok(())
    }

    /// The standard error of the number of busy pages in the sample. It has one page of each block,
    /// so a run of busy pages is counted almost exactly, and scattered ones only by chance. Pages
    /// that were first used in turn are taken to lie side by side.
    fn scatter(&self) -> f64 {
        let trace = self.counted.trace();
        let mut requests = vec![0u32; trace.catalog.len()];
        for page in &trace.requests[self.counted.warmup()..] {
            requests[page.index()] += 1;
        }
        let mut busiest: Vec<usize> = (0..requests.len()).collect();
        busiest.sort_by_key(|&page| std::cmp::Reverse(requests[page]));
        busiest.truncate(self.setup.k);
        busiest.sort_unstable();
        (busiest.chunk_by(|a, b| a + 1 == *b).count() as f64).sqrt()
    }

    /// The standard error of the misses, from how much they differ between the sample's pages.
    fn noise(&self, missed: &Bits) -> f64 {
        let (trace, mut misses) = (self.counted.trace(), PerPage::<u32>::default());
        let counted = (trace.requests.iter().enumerate()).skip(self.counted.warmup());
        counted.for_each(|(at, &page)| misses[page] += u32::from(missed.get(at)));
        let mean = self.tally.misses as f64 / trace.catalog.len() as f64;
        let squares = trace
            .catalog
            .pages()
            .map(|page| (f64::from(misses[page]) - mean).powi(2));
        // Even pages that all miss alike are too few or too many, at the ends of mappings.
        let ends = mean * doubt_of_size(trace.catalog.len()) as f64 / ERRORS;
        squares.sum::<f64>().sqrt().hypot(ends)
    }
}
