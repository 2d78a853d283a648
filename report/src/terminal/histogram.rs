//! A one-line histogram for each kind of fault, on a shared logarithmic axis.

use hdrhistogram::Histogram;

use super::{Screen, Tone, WIDTH};
use crate::summary::Timing;
use crate::text::{count, round_time, time, width};

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// Room for a label such as `100 µs` and a space.
const LABEL: usize = 7;

/// Whole powers of ten of nanoseconds, spread over some columns.
struct Axis {
    first_decade: u32,
    decades: usize,
    per_decade: usize,
}

impl Axis {
    fn over(histograms: &[Histogram<u64>], columns: usize) -> Option<Self> {
        let first_decade = histograms
            .iter()
            .map(|times| times.min().max(1).ilog10())
            .min()?;
        let last_decade = histograms
            .iter()
            .map(|times| times.max().max(1).ilog10())
            .max()?;
        let decades = (last_decade - first_decade + 1) as usize;
        Some(Self {
            first_decade,
            decades,
            per_decade: (columns / decades).clamp(1, 16),
        })
    }

    fn labels(&self) -> String {
        let every = LABEL.div_ceil(self.per_decade);
        let fits = |decade: &usize| (self.decades - decade) * self.per_decade >= LABEL - 1;
        let label = |decade: usize| {
            let label = round_time(10f64.powi(self.first_decade as i32 + decade as i32));
            format!("{label:<0$}", every * self.per_decade)
        };
        (0..self.decades)
            .step_by(every)
            .filter(fits)
            .map(label)
            .collect()
    }

    fn bars(&self, times: &Histogram<u64>) -> String {
        let mut counts = vec![0u64; self.decades * self.per_decade];
        let last = counts.len() - 1;
        for bucket in times.iter_recorded() {
            let decade = (bucket.value_iterated_to().max(1) as f64).log10();
            let column = (decade - f64::from(self.first_decade)) * self.per_decade as f64;
            counts[(column as usize).min(last)] += bucket.count_at_value();
        }
        let tallest = counts.iter().copied().max().unwrap_or(1) as f64;
        let bar = |&count: &u64| match count {
            0 => ' ',
            _ => BARS[(count as f64 / tallest * 7.0).round() as usize],
        };
        counts.iter().map(bar).collect()
    }
}

impl Screen {
    pub(super) fn histograms(&mut self, timings: &[Timing], pooled: bool) {
        let (timings, histograms): (Vec<&Timing>, Vec<_>) = timings
            .iter()
            .filter_map(|timing| Some((timing, timing.latency.times()?)))
            .unzip();
        let title = if pooled { "all policies" } else { "latency" };
        let mut lines = vec![[title, "count", "p50", "p99"].map(str::to_owned)];
        lines.extend(timings.iter().map(|Timing { label, latency, .. }| {
            [
                label.clone(),
                count(latency.count),
                time(latency.p50 as f64),
                time(latency.p99 as f64),
            ]
        }));
        let [a, b, c, d] =
            [0, 1, 2, 3].map(|at| lines.iter().map(|line| width(&line[at])).max().unwrap_or(0));
        let Some(axis) = Axis::over(&histograms, WIDTH.saturating_sub(a + b + c + d + 8)) else {
            return;
        };
        self.gap();
        let pictures = histograms
            .iter()
            .map(|times| (Tone::Plain, axis.bars(times)));
        let pictures = std::iter::once((Tone::Faint, axis.labels())).chain(pictures);
        for ([label, count, p50, p99], (tone, picture)) in lines.iter().zip(pictures) {
            let padding = " ".repeat(a - width(label));
            self.line(
                tone,
                &format!("{label}{padding}  {count:>b$}  {p50:>c$}  {p99:>d$}  {picture}"),
            );
        }
    }
}
