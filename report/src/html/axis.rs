//! An axis with ticks at round values.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use crate::study::thinned;

/// As many labels as stay apart on a phone.
const MOST_TICKS: usize = 7;

#[derive(Clone)]
pub(super) struct Axis {
    pub title: String,
    pub low: f64,
    pub high: f64,
    pub ticks: Vec<(f64, String)>,
    logarithmic: bool,
}

impl Axis {
    /// From `low` to `high`, with the given ticks.
    pub fn marked(title: &str, low: f64, high: f64, ticks: Vec<(f64, String)>) -> Self {
        Self {
            title: title.to_owned(),
            low,
            high: if high > low { high } else { low + 1.0 },
            ticks,
            logarithmic: false,
        }
    }

    /// From `low` to `high`. A step is never under `finest`, and is 1, 2 or 5 times a power of ten.
    pub fn linear(title: &str, low: f64, high: f64, finest: f64) -> Self {
        let high = high.max(low + finest);
        let least = ((high - low) / (MOST_TICKS - 1) as f64).max(finest);
        let power = 10f64.powf(least.log10().floor());
        let step = [1.0, 2.0, 5.0]
            .map(|times| times * power)
            .into_iter()
            .find(|&step| step >= least);
        let step = step.unwrap_or(10.0 * power);
        let first = (low / step - 1e-9).ceil();
        let values = (0..=MOST_TICKS).map(|at| (first + at as f64) * step);
        let values = values.filter(|&value| value <= high + step * 1e-9);
        Self::marked(
            title,
            low,
            high,
            values.map(|value| (value, short(value))).collect(),
        )
    }

    /// From `low` to `high`, which are positive, with equal room for each power of ten.
    pub fn logarithmic(title: &str, low: f64, high: f64, label: fn(f64) -> String) -> Self {
        let (first, last) = (low.log10().floor() as i32, high.log10().ceil() as i32);
        let ticks = |multiples: &[f64], every: usize| -> Vec<f64> {
            let powers = (first..=last).step_by(every).map(|power| 10f64.powi(power));
            let all = powers.flat_map(|power| multiples.iter().map(move |times| times * power));
            all.filter(|value| (low..=high).contains(value)).collect()
        };
        let every = ((last - first).max(1) as usize).div_ceil(MOST_TICKS);
        let fine = [ticks(&[1.0, 2.0, 5.0], 1), ticks(&[1.0, 3.0], 1)];
        let values = fine.into_iter().find(|values| values.len() <= MOST_TICKS);
        let values = values.unwrap_or_else(|| ticks(&[1.0], every));
        let ticks = values
            .into_iter()
            .map(|value| (value, label(value)))
            .collect();
        Self {
            logarithmic: true,
            ..Self::marked(&format!("{title}, log scale"), low, high, ticks)
        }
    }

    /// For two or more sizes, in order: logarithmic if they grow by factors.
    pub fn of_sizes(title: &str, sizes: &[f64]) -> Self {
        let (low, high) = (sizes[0], sizes[sizes.len() - 1]);
        let middle = sizes[(sizes.len() - 1) / 2];
        let mut axis = if low > 0.0 && high >= 8.0 * low && middle < high / 3.0 {
            Self::logarithmic(title, low, high, short)
        } else {
            Self::linear(
                title,
                low,
                high,
                if low.fract() == 0.0 { 1.0 } else { 0.001 },
            )
        };
        let apart = |pair: &[f64]| axis.share(pair[1]) - axis.share(pair[0]) >= 0.12;
        let labelled = thinned(sizes.iter().copied(), MOST_TICKS + 1);
        if labelled.len() == sizes.len()
            && high < 1e5
            && sizes.iter().all(|it| it.fract() == 0.0)
            && labelled.windows(2).all(apart)
        {
            axis.ticks = labelled.into_iter().map(|k| (k, k.to_string())).collect();
        }
        axis
    }

    /// For amounts from `low` to `high`: linear from `origin`, unless they span a wide range.
    pub fn of_amounts(title: &str, origin: f64, [low, high]: [f64; 2], finest: f64) -> Self {
        if low > 0.0 && high > 30.0 * low {
            return Self::logarithmic(title, low / 1.2, high * 1.2, short);
        }
        let low = origin.min(low);
        Self::linear(title, low, high + (high - low) * 0.06, finest)
    }

    /// How far along the axis a value lies, from 0 to 1.
    fn share(&self, value: f64) -> f64 {
        let scaled = |value: f64| if self.logarithmic { value.ln() } else { value };
        let value = value.max(self.low).min(self.high);
        (scaled(value) - scaled(self.low)) / (scaled(self.high) - scaled(self.low))
    }
}

/// A round number in few characters, such as `1.25`, `20K` or `1.5M`.
pub(super) fn short(value: f64) -> String {
    let units = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "K")];
    let (size, unit) = units
        .into_iter()
        .find(|&(size, _)| value >= size)
        .unwrap_or((1.0, ""));
    // Adding zero turns a negative zero into zero.
    let digits = format!("{:.6}", value / size + 0.0);
    format!(
        "{}{unit}",
        digits.trim_end_matches('0').trim_end_matches('.')
    )
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, &value: &f64, (from, to): (i32, i32)) -> i32 {
        from + (f64::from(to - from) * self.share(value)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() {
            return Vec::new();
        }
        self.ticks.iter().map(|&(value, _)| value).collect()
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(at, _)| at == value);
        tick.map(|(_, label)| label.clone()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis) -> String {
        let labels: Vec<String> = axis.ticks.into_iter().map(|(_, label)| label).collect();
        labels.join(" ")
    }

    #[test]
    fn ticks_fall_on_round_values() {
        assert_eq!(labels(Axis::linear("", 0.0, 1.3e6, 1.0)), "0 500K 1M");
        assert_eq!(labels(Axis::linear("", 1.0, 1.3, 0.01)), "1 1.1 1.2 1.3");
        assert_eq!(labels(Axis::linear("", 0.0, 2.0, 1.0)), "0 1 2");
        assert_eq!(
            labels(Axis::logarithmic("", 9.0, 2e5, short)),
            "10 100 1K 10K 100K"
        );
        assert_eq!(
            labels(Axis::of_sizes("k", &[64.0, 128.0, 256.0, 512.0])),
            "64 128 256 512"
        );
    }
}
