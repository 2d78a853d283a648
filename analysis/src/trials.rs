//! The mean of several trials, and how far to trust it.

/// A sample's mean.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mean {
    /// The mean itself.
    pub value: f64,
    /// Student's 95% confidence interval for the true mean. One trial gives none.
    pub ci95: Option<[f64; 2]>,
}

impl Mean {
    /// The mean of at least one count.
    pub fn of(counts: impl ExactSizeIterator<Item = u64> + Clone) -> Self {
        let trials = counts.len();
        let value = counts.clone().map(u128::from).sum::<u128>() as f64 / trials as f64;
        let ci95 = (trials > 1).then(|| {
            let squares: f64 = counts.map(|count| (count as f64 - value).powi(2)).sum();
            let error = (squares / (trials - 1) as f64 / trials as f64).sqrt();
            let margin = student_975(trials - 1) * error;
            [(value - margin).max(0.0), value + margin]
        });
        Self { value, ci95 }
    }
}

/// The 97.5th percentile of Student's t distribution, to four decimals.
fn student_975(freedom: usize) -> f64 {
    const FEW: [f64; 7] = [12.7062, 4.3027, 3.1824, 2.7764, 2.5706, 2.4469, 2.3646];
    // The Cornish-Fisher expansion about the normal percentile, in powers of 1 / freedom.
    const SERIES: [f64; 5] = [1.959_964, 2.372_272, 2.822_499, 2.555_850, 1.589_534];
    FEW.get(freedom - 1).copied().unwrap_or_else(|| {
        let terms = SERIES.iter().rev();
        terms.fold(0.0, |sum, term| sum / freedom as f64 + term)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_match_the_printed_tables() {
        for (freedom, percentile) in [(8, 2.3060), (9, 2.2622), (30, 2.0423), (1000, 1.9623)] {
            assert!((student_975(freedom) - percentile).abs() < 1e-4);
        }
    }

    #[test]
    fn the_interval_is_the_standard_error_times_students_percentile() {
        let mean = Mean::of([10, 12, 14].into_iter());
        let [low, high] = mean.ci95.unwrap();
        assert_eq!(mean.value, 12.0);
        assert!((low - 7.0317).abs() < 1e-3 && (high - 16.9683).abs() < 1e-3);
    }

    #[test]
    fn one_trial_gives_no_interval() {
        assert_eq!(Mean::of([7].into_iter()).ci95, None);
    }
}
