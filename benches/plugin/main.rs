//! A C plugin's replay against the same policy built in. The target is at most 2 x.
//!
//! Only the replay is timed, with the watchdog on. Reading a trace costs both sides the same
//! and would flatter the ratio.

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};
use pagewarden_policy::{Cache, Catalog, Page, Recipe, Setup};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

const REQUESTS: usize = 4_000_000;

const POLICIES: [(&str, &str); 3] = [
    ("fifo", "benches/plugin/fifo.c"),
    ("lru", "benches/plugin/lru.c"),
    ("clock", "examples/clock.c"),
];

/// Requests in which a page's popularity falls as 1 / rank, and a k of a tenth of the pages.
struct Job {
    requests: Vec<Page>,
    catalog: Catalog,
    k: usize,
}

impl Job {
    fn new(pages: u32) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(1);
        let (mut catalog, mut ids) = (Catalog::new(1), HashMap::new());
        let request = |_| {
            let number = f64::from(pages).powf(rng.random()) as u64;
            *ids.entry(number)
                .or_insert_with(|| catalog.add(number, false))
        };
        let requests = (0..REQUESTS).map(request).collect();
        Self {
            requests,
            catalog,
            k: pages as usize / 10,
        }
    }

    fn misses(&self, recipe: &Recipe) -> u64 {
        let mut cache = Cache::new(recipe, &Setup::new(self.k)).unwrap();
        cache.replay(&self.requests, &self.catalog).unwrap();
        cache.counts().misses
    }
}

fn compile(source: &str, library: &Path) -> Recipe {
    let mut cc = Command::new("cc");
    cc.args(["-O2", "-shared", "-fPIC", "-Iinclude", source, "-o"])
        .arg(library);
    assert!(
        cc.current_dir(env!("CARGO_MANIFEST_DIR"))
            .status()
            .unwrap()
            .success()
    );
    pagewarden_plugin::resolve(&format!("plugin:{}", library.display())).unwrap()
}

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    let folder = tempfile::tempdir().unwrap();
    let mut ratios = Vec::new();
    for pages in [10_000, 1_000_000] {
        let job = Job::new(pages);
        let mut group = criterion.benchmark_group(format!("plugin/{pages} pages"));
        group
            .sampling_mode(SamplingMode::Flat)
            .throughput(Throughput::Elements(REQUESTS as u64));
        for (name, source) in POLICIES {
            let plugin = compile(source, &folder.path().join(name));
            let builtin = Recipe::builtin(name).unwrap();
            // The two take turns, so that a change in the machine's speed meets both.
            let mut turns: Vec<[Duration; 2]> = Vec::new();
            let mut turn = |_| {
                let [(plugin, ours), (builtin, theirs)] = [&plugin, &builtin].map(|recipe| {
                    let start = Instant::now();
                    let misses = job.misses(recipe);
                    (start.elapsed(), misses)
                });
                assert_eq!(ours, theirs);
                turns.push([plugin, builtin]);
                plugin
            };
            group.bench_function(name, |bencher| {
                bencher.iter_custom(|count| (0..count).map(&mut turn).sum())
            });

            let ratio = |[plugin, builtin]: &[Duration; 2]| plugin.div_duration_f64(*builtin);
            turns.sort_by(|one, other| ratio(one).total_cmp(&ratio(other)));
            if let Some(median) = turns.get(turns.len() / 2) {
                let [plugin, builtin] =
                    median.map(|time| time.as_secs_f64() * 1e9 / REQUESTS as f64);
                ratios.push(format!(
                    "{name:>5}, {pages:>7} pages: {plugin:5.1} ns a request against {builtin:5.1}, {:.2} x",
                    ratio(median)
                ));
            }
        }
    }
    println!("A C plugin against the same policy built in (median turn; target 2 x):");
    println!("{}", ratios.join("\n"));
}
