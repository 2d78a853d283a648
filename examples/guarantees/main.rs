//! Measures each policy's worst ratio against k, beside the lines k, 2 H_k and H_k.
//!
//! `cargo run --release --example guarantees [CHART.svg]` prints the table of
//! `docs/guarantees.md`, and draws its chart if given a file.

mod chart;

use std::io::Write;

use anyhow::{Context, Result};
use pagewarden_analysis::{optimum, replay};
use pagewarden_policy::theory::{guarantee, harmonic};
use pagewarden_policy::{Builtin, Recipe, Setup};
use pagewarden_workloads::generate::Generator;
use rayon::prelude::*;

const SIZES: [usize; 6] = [2, 4, 8, 16, 32, 64];
const TRIALS: u32 = 10;
/// A trace's length is this many times its adversary's unit.
const UNITS: usize = 2000;

/// A line of the table.
struct Series {
    name: &'static str,
    /// The policy's proven ratio; `None` for a line that is itself a bound.
    proven: Option<&'static str>,
    ratios: [f64; SIZES.len()],
}

fn main() -> Result<()> {
    let bound = |name, ratio: fn(usize) -> f64| Series {
        name,
        proven: None,
        ratios: SIZES.map(ratio),
    };
    let mut table = vec![
        bound("k", |k| k as f64),
        bound("2 H_k", |k| 2.0 * harmonic(k)),
        bound("H_k", harmonic),
    ];
    let variants = ["marking:unmark=eager", "clock:initial=1"];
    let specs: Vec<_> = Builtin::all()
        .iter()
        .map(Builtin::name)
        .chain(variants)
        .collect();
    let mut measured: Vec<_> = specs.into_par_iter().map(measure).collect::<Result<_>>()?;
    let last = |series: &Series| (series.ratios[SIZES.len() - 1] * 10.0).round() as u64;
    measured.sort_by_key(last);
    table.extend(measured);

    print(&table, &mut std::io::stdout().lock())?;
    if let Some(path) = std::env::args_os().nth(1) {
        let written = std::fs::write(&path, chart::draw(&table));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn measure(name: &'static str) -> Result<Series> {
    let recipe = Recipe::builtin(name)?;
    let mut ratios = [0.0_f64; SIZES.len()];
    for (worst, k) in ratios.iter_mut().zip(SIZES) {
        for (generator, unit) in adversaries(&recipe, k) {
            *worst = worst.max(ratio(&recipe, k, &generator, UNITS * unit)?);
        }
    }
    let proven = guarantee(&recipe).map_or("none", |guarantee| guarantee.formula());
    Ok(Series {
        name,
        proven: Some(proven),
        ratios,
    })
}

/// Each with its unit of length, in requests. Those for a randomized policy are all oblivious.
fn adversaries(recipe: &Recipe, k: usize) -> Vec<(Generator, usize)> {
    let (policy, pages) = (recipe.clone(), k as u64 + 1);
    let (working_set, dwell) = (k as u64, k * k);
    let shifting = Generator::Shifting {
        pages,
        working_set,
        dwell: dwell as u64,
    };
    let mut adversaries = vec![
        (Generator::Uniform { pages }, 4 * k),
        (Generator::AgainstMarking { k }, k),
        (shifting, dwell / 8 + k),
    ];
    if recipe.is_randomized() {
        adversaries.push((
            Generator::Constructive {
                k,
                policy,
                copies: 64,
            },
            k,
        ));
    } else {
        adversaries.push((Generator::Adaptive { k, policy }, k));
        // The optimum misses once on it, which is too little for a mean over a few seeds.
        adversaries.push((Generator::AgainstLfu { k }, k));
    }
    adversaries
}

/// Mean misses over the optimum's, both without the k that fill the cache.
fn ratio(recipe: &Recipe, k: usize, generator: &Generator, requests: usize) -> Result<f64> {
    let trace = generator.trace(requests as u64, 1, &|_| {})?;
    let trials = if recipe.is_randomized() { TRIALS } else { 1 };
    let mut misses = 0;
    for seed in 1..=trials {
        misses += replay(&trace, recipe, &Setup::new(k).seed(seed.into()))?.misses - k as u64;
    }
    let least = optimum(&trace, k)?.misses - k as u64;
    Ok(misses as f64 / f64::from(trials) / least as f64)
}

fn print(table: &[Series], out: &mut impl Write) -> Result<()> {
    let row = |name: &str, proven: &str, cells: [String; SIZES.len()]| {
        format!(
            "| {name:<22} | {proven:<8} |{}",
            cells.map(|cell| format!(" {cell:>6} |")).concat()
        )
    };
    writeln!(
        out,
        "{}",
        row("Policy", "Proven", SIZES.map(|k| format!("k = {k}")))
    )?;
    writeln!(
        out,
        "{}",
        row(
            &"-".repeat(22),
            &"-".repeat(8),
            SIZES.map(|_| "-----:".into())
        )
    )?;
    for series in table {
        let name = match series.proven {
            Some(_) => format!("`{}`", series.name),
            None => format!("**{}**", series.name),
        };
        let cell = |ratio: f64| format!("{ratio:.*}", if ratio < 100.0 { 2 } else { 0 });
        writeln!(
            out,
            "{}",
            row(&name, series.proven.unwrap_or(""), series.ratios.map(cell))
        )?;
    }
    Ok(())
}
