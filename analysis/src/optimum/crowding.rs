//! How many kept reuses pass over each request, and where that number peaks.

const FAN: usize = 16;

/// A run of requests, with heights measured from the request just before it.
#[derive(Clone, Copy, Default)]
struct Span {
    /// The height at its last request.
    rise: i32,
    /// The greatest height in it.
    peak: i32,
    /// A bit for each child that reaches `peak`.
    peaks: u16,
    /// Whether something under it has changed since the above were worked out.
    stale: bool,
}

impl Span {
    /// Joins children given as their rise and peak.
    #[inline]
    fn of(children: impl Iterator<Item = (i32, i32)>) -> Self {
        let mut heights = [i32::MIN; FAN];
        let (mut rise, mut peak) = (0, i32::MIN);
        for (height, (child_rise, child_peak)) in heights.iter_mut().zip(children) {
            *height = rise + child_peak;
            peak = peak.max(*height);
            rise += child_rise;
        }
        let bits = heights.iter().enumerate();
        Self {
            rise,
            peak,
            peaks: bits.fold(0, |bits, (at, &h)| bits | u16::from(h == peak) << at),
            stale: false,
        }
    }
}

/// Changes come in bursts, so they are only noted until [`settle`](Self::settle).
pub struct Crowding {
    /// Per request, its height less that of the one before.
    steps: Vec<[i8; FAN]>,
    /// Leaves first. The last level is one span.
    levels: Vec<Vec<Span>>,
    /// The stale spans of the lowest level.
    stale: Vec<usize>,
}

impl Crowding {
    /// Nothing is kept over any of `0..=limit`.
    pub fn new(limit: usize) -> Self {
        let level = Span {
            peaks: u16::MAX,
            ..Span::default()
        };
        let mut spans = limit / FAN + 1;
        let steps = vec![[0; FAN]; spans];
        let mut levels = vec![vec![level; spans]];
        while spans > 1 {
            spans = spans.div_ceil(FAN);
            levels.push(vec![level; spans]);
        }
        Self {
            steps,
            levels,
            stale: Vec::new(),
        }
    }

    /// Adds `change` to the heights of `start..end`.
    pub fn add(&mut self, start: usize, end: usize, change: i8) {
        for (at, step) in [(start, change), (end, -change)] {
            self.steps[at / FAN][at % FAN] += step;
            if !std::mem::replace(&mut self.levels[0][at / FAN].stale, true) {
                self.stale.push(at / FAN);
            }
        }
    }

    pub fn settle(&mut self) {
        for &at in &self.stale {
            let steps = self.steps[at].iter();
            self.levels[0][at] = Span::of(steps.map(|&step| (step.into(), step.into())));
        }
        for height in 1..self.levels.len() {
            let (below, above) = self.levels.split_at_mut(height);
            let (below, level) = (&below[height - 1], &mut above[0]);
            self.stale.retain_mut(|at| {
                *at /= FAN;
                !std::mem::replace(&mut level[*at].stale, true)
            });
            for &at in &self.stale {
                let children = below[at * FAN..].iter();
                level[at] = Span::of(children.map(|child| (child.rise, child.peak)));
            }
        }
        self.stale.clear();
    }

    /// The last request before `limit` whose height is `full`, which none may exceed.
    #[inline]
    pub fn last_full_before(&self, limit: usize, full: usize) -> Option<usize> {
        if self.levels.last()?[0].peak as usize != full {
            return None;
        }
        // Follow `limit` down while its span holds a peak. The lowest peak to its left is nearest.
        let mut nearest = None;
        for (height, level) in self.levels.iter().enumerate().rev() {
            let child = limit >> (FAN.ilog2() as usize * height);
            let peaks = level[child / FAN].peaks;
            if let Some(left) = (peaks & ((1 << (child % FAN)) - 1)).checked_ilog2() {
                nearest = Some((height, child - child % FAN + left as usize));
            }
            if peaks >> (child % FAN) & 1 == 0 {
                break;
            }
        }
        let (height, span) = nearest?;
        let below = self.levels[..height].iter().rev();
        Some(below.fold(span, |at, level| {
            at * FAN + level[at].peaks.ilog2() as usize
        }))
    }
}
