//! What a set of weights comes to, for those who know only two.

/// A summary of the weights of some pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grades {
    /// How many different weights there are.
    pub distinct: u64,
    /// The lightest.
    pub least: u64,
    /// The greatest weight in the light group.
    pub most_light: u64,
    /// How many light pages a heavy one is worth, as a whole number.
    pub ratio: u64,
    /// Whether the groups and the ratio lose nothing.
    pub is_exact: bool,
}

impl Grades {
    /// Those of the weights 1 and M.
    pub fn of_two(heavy_cost: u64) -> Self {
        Self {
            distinct: 1 + u64::from(heavy_cost > 1),
            least: 1,
            most_light: 1,
            ratio: heavy_cost,
            is_exact: true,
        }
    }

    /// Splits the pages where the logarithms of their weights vary least within the two groups.
    /// The ratio is that of the groups' geometric means.
    pub(crate) fn of(weights: &[u64]) -> Self {
        let mut sorted = weights.to_vec();
        sorted.sort_unstable();
        let runs: Vec<_> = sorted.chunk_by(|a, b| a == b).collect();
        let logarithms = |run: &[u64]| run.len() as f64 * (run[0] as f64).ln();
        let (all, least) = (runs.iter().map(|it| logarithms(it)).sum::<f64>(), sorted[0]);
        let (mut pages, mut sum, mut best) = (0.0, 0.0, (0.0, least, 0.0));
        for run in &runs[..runs.len() - 1] {
            (pages, sum) = (pages + run.len() as f64, sum + logarithms(run));
            let others = sorted.len() as f64 - pages;
            let gap = (all - sum) / others - sum / pages;
            let apart = pages * others * gap * gap;
            if apart > best.0 {
                best = (apart, run[0], gap);
            }
        }
        let (greatest, ratio) = (sorted[sorted.len() - 1], f64::exp(best.2).round() as u64);
        Self {
            distinct: runs.len() as u64,
            least,
            most_light: if ratio > 1 { best.1 } else { greatest },
            ratio,
            is_exact: runs.len() <= 2 && least.checked_mul(ratio) == Some(greatest),
        }
    }
}

#[test]
fn the_groups_part_at_the_widest_gap() {
    let brief = |weights: &[u64]| {
        let grades = Grades::of(weights);
        (grades.most_light, grades.ratio, grades.is_exact)
    };
    assert_eq!(brief(&[100, 10, 10]), (10, 10, true));
    assert_eq!(brief(&[10, 27]), (10, 3, false));
    assert_eq!(brief(&[10, 11]), (11, 1, false));
    assert_eq!(brief(&[1, 2, 4, 100, 400]), (4, 100, false));
}
