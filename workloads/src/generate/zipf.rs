//! Zipf's law, sampled exactly, in constant time and a few kilobytes.
//!
//! Ranks are grouped in bins so narrow that the law is nearly flat across each. Walker's alias
//! table picks a bin as if all its ranks were as likely as its first, and a rejection step, which
//! seldom has to compute a power, takes the excess back.

use pagewarden_policy::Random;

/// A bin is no wider than its first rank divided by this.
const FINENESS: u64 = 64;

#[derive(Clone, Copy, Debug)]
struct Bin {
    first: u64,
    width: u64,
    /// The last rank's weight over the first's, below which every rank is accepted.
    flatness: f64,
    /// The chance that a draw of this bin stays here, and where it goes otherwise.
    keep: f64,
    alias: usize,
}

/// Draws ranks from 1 to `pages`, rank r with a chance in proportion to r^-`exponent`.
#[derive(Clone, Debug)]
pub struct Zipf {
    exponent: f64,
    bins: Vec<Bin>,
}

impl Zipf {
    /// `pages` must be at least 1, and `exponent` at least 0.
    pub fn new(pages: u64, exponent: f64) -> Self {
        let mut bins = Vec::new();
        let mut covered = 0;
        while covered < pages {
            let first = covered + 1;
            let width = (first / FINENESS).clamp(1, pages - covered);
            covered += width;
            bins.push(Bin {
                first,
                width,
                flatness: (first as f64 / covered as f64).powf(exponent),
                keep: width as f64 * (first as f64).powf(-exponent),
                alias: bins.len(),
            });
        }
        pair_up(&mut bins);
        Self { exponent, bins }
    }

    /// One rank.
    #[inline]
    pub fn sample(&self, random: &mut Random) -> u64 {
        loop {
            let drawn = random.index(self.bins.len());
            let Bin { keep, alias, .. } = self.bins[drawn];
            let bin =
                &self.bins[std::hint::select_unpredictable(random.unit() < keep, drawn, alias)];
            let (rank, height) = (bin.first + random.below(bin.width), random.unit());
            if height < bin.flatness
                || height < (bin.first as f64 / rank as f64).powf(self.exponent)
            {
                return rank;
            }
        }
    }
}

/// Turns the weights in `keep` into an alias table, by Vose's method.
fn pair_up(bins: &mut [Bin]) {
    let mean = bins.iter().map(|bin| bin.keep).sum::<f64>() / bins.len() as f64;
    bins.iter_mut().for_each(|bin| bin.keep /= mean);
    let (mut short, mut tall): (Vec<_>, Vec<_>) =
        (0..bins.len()).partition(|&at| bins[at].keep < 1.0);
    while let (Some(taker), Some(&giver)) = (short.pop(), tall.last()) {
        bins[taker].alias = giver;
        bins[giver].keep -= 1.0 - bins[taker].keep;
        if bins[giver].keep < 1.0 {
            short.extend(tall.pop());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pearson's statistic for a million draws, in standard deviations from its mean.
    fn misfit(pages: u64, drawn_with: f64, judged_by: f64) -> f64 {
        const DRAWS: u32 = 1_000_000;
        let (zipf, mut random) = (Zipf::new(pages, drawn_with), Random::new(pages));
        let mut counts = vec![0.0; pages as usize];
        for _ in 0..DRAWS {
            counts[zipf.sample(&mut random) as usize - 1] += 1.0;
        }
        let weights = (1..=pages).map(|rank| (rank as f64).powf(-judged_by));
        let scale = f64::from(DRAWS) / weights.clone().sum::<f64>();
        let terms = weights
            .zip(counts)
            .map(|(w, n)| (n - w * scale).powi(2) / (w * scale));
        let freedom = (pages - 1) as f64;
        (terms.sum::<f64>() - freedom) / (2.0 * freedom).sqrt()
    }

    #[test]
    fn ranks_follow_the_law_and_not_a_near_one() {
        for (pages, exponent) in [(2, 1.0), (50, 2.5), (1000, 0.0), (1000, 1.0), (5000, 0.7)] {
            assert!(
                misfit(pages, exponent, exponent) < 4.0,
                "{pages} {exponent}"
            );
        }
        assert!(misfit(1000, 1.02, 1.0) > 10.0);
    }

    #[test]
    fn the_mass_of_wide_bins_is_not_that_of_their_first_rank() {
        // Without the rejection step this share is about 0.0015 too high: seven deviations.
        let (zipf, mut random) = (Zipf::new(1_000_000, 1.0), Random::new(1));
        let beyond = (0..5_000_000)
            .filter(|_| zipf.sample(&mut random) > 100)
            .count();
        let harmonic = pagewarden_policy::theory::harmonic;
        let expected = 1.0 - harmonic(100) / harmonic(1_000_000);
        assert!((beyond as f64 / 5e6 - expected).abs() < 0.0007, "{beyond}");
    }

    #[test]
    fn extreme_sizes_and_exponents_stay_in_range() {
        let mut random = Random::new(1);
        assert_eq!(Zipf::new(1, 1.0).sample(&mut random), 1);
        assert_eq!(Zipf::new(1 << 40, 1e6).sample(&mut random), 1);
        assert!(Zipf::new(u64::MAX, 0.0).sample(&mut random) > 1 << 40);
    }
}
