//! The traces of the suite. Page numbers start at 1, so that no page's number is its id.

use super::case::Case;
use crate::Random;

/// Every trace up to this length is tried, but for the names of its pages.
const SHORT: usize = 6;
/// Sizes on both sides of the points where a percentage of k first reaches a page.
const SIZES: [usize; 14] = [1, 2, 3, 4, 5, 7, 8, 10, 16, 21, 33, 64, 100, 257];
const HEAVY_COSTS: [u64; 4] = [1, 2, 10, 1_000_000];

pub fn all() -> impl Iterator<Item = Case> {
    short().chain(long())
}

fn short() -> impl Iterator<Item = Case> {
    let longer = |traces: &Vec<Vec<u64>>| {
        let extended = traces.iter().flat_map(|trace| {
            let unseen = trace.iter().max().map_or(1, |most| most + 1);
            (1..=unseen).map(move |page| [trace, &[page][..]].concat())
        });
        Some(extended.collect())
    };
    let traces = std::iter::successors(Some(vec![Vec::new()]), longer).take(SHORT + 1);
    traces.flatten().flat_map(|trace| {
        let settings = (1..=4).flat_map(|k| [(k, 1, vec![]), (k, 2, vec![1, 3]), (k, 3, vec![2])]);
        settings.map(move |(k, heavy_cost, heavy)| Case {
            k,
            seed: 1,
            heavy_cost,
            heavy,
            trace: trace.clone(),
        })
    })
}

fn long() -> impl Iterator<Item = Case> {
    let settings = SIZES
        .into_iter()
        .flat_map(|k| (0..16).map(move |variant| (k, variant)));
    settings.zip(1..).map(|((k, variant), seed)| {
        let mut random = Random::stream(seed, 1);
        let pages = [k + 1, k + k / 2 + 2, 3 * k + 1, 8 * k][variant / 4] as u64;
        let heavy_cost = HEAVY_COSTS[variant % 4];
        let heavy_in_ten = if heavy_cost > 1 {
            1 + random.below(10)
        } else {
            0
        };
        let heavy = (1..=pages)
            .filter(|_| random.below(10) < heavy_in_ten)
            .collect();
        let trace = mixture(&mut random, k as u64, pages, 200 + 20 * k);
        Case {
            k,
            seed,
            heavy_cost,
            heavy,
            trace,
        }
    })
}

/// Stretches of uniform, skewed, looping and repeated requests.
fn mixture(random: &mut Random, k: u64, pages: u64, len: usize) -> Vec<u64> {
    let mut trace = Vec::new();
    while trace.len() < len {
        let (kind, base) = (random.below(4), random.below(pages));
        let span = 1 + random.below(pages.min(2 * k + 1));
        for step in 0..1 + random.below(3 * k + 8) {
            let page = match kind {
                0 => random.below(pages),
                1 => random.below(pages) * random.below(pages) / pages,
                2 => base + step % span,
                _ => base + random.below(span.min(3)),
            };
            trace.push(1 + page % pages);
        }
    }
    trace
}
