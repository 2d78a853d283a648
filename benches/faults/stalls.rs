//! The stall that a thread sees per fault, by policy, store, delivery and number of threads.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode};
use hdrhistogram::Histogram;
use pagewarden::{Delivery, PAGE_SIZE, Recipe, Region, RegionBuilder, StoreSpec, Window};
use pagewarden_policy::Builtin;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use crate::bare;

const PAGES: usize = 2048;
const K: usize = 1024;

type Stalls = BTreeMap<&'static str, Histogram<u64>>;

fn builder(policy: &str, store: &str, delivery: Delivery) -> RegionBuilder {
    let store = store.parse::<StoreSpec>().unwrap().open().unwrap();
    let builder = Region::builder(PAGES, K)
        .policy(Recipe::builtin(policy).unwrap())
        .store(store);
    builder
        .delivery(delivery)
        .window(Window::Pages(8))
        .heavy(0..PAGES / 4)
        .contents(|page, bytes| {
            Pcg64::seed_from_u64(page as u64).fill(&mut bytes[..PAGE_SIZE / 2]);
        })
}

fn read(bytes: &[u8], page: usize) {
    black_box(*black_box(&bytes[page * PAGE_SIZE]));
}

/// Reads random pages on all the threads, and returns the time of `count` faults.
fn time_faults(region: &Region, threads: usize, count: u64, seed: u64) -> Duration {
    let (before, began) = (region.stats().requests(), Instant::now());
    std::thread::scope(|scope| {
        for thread in 0..threads as u64 {
            let mut random = Pcg64::seed_from_u64(seed * 8 + thread);
            let share = count.div_ceil(threads as u64) + 8;
            scope.spawn(move || {
                (0..share).for_each(|_| read(region, random.random_range(0..PAGES)))
            });
        }
    });
    // A few reads land in the window and take no fault.
    let (time, faults) = (began.elapsed(), region.stats().requests() - before);
    time.mul_f64(count as f64 / faults.max(1) as f64)
}

/// Times single reads of a fresh region, and sorts them by what the pager made of each.
fn stalls_by_kind(region: &Region) -> Stalls {
    let (mut random, mut stalls, mut seen) =
        (Pcg64::seed_from_u64(1), Stalls::new(), vec![false; PAGES]);
    let counts = || {
        let stats = region.stats();
        (stats.misses, stats.observed_hits)
    };
    let mut before = counts();
    for _ in 0..10 * PAGES {
        let (page, began) = (random.random_range(0..PAGES), Instant::now());
        read(region, page);
        let (time, after) = (began.elapsed().as_nanos() as u64, counts());
        let kind = match (
            std::mem::replace(&mut seen[page], true),
            after.0 > before.0,
            after.1 > before.1,
        ) {
            (false, ..) => "first touch",
            (_, true, _) => "store miss",
            (_, _, true) => "hit",
            _ => continue,
        };
        stalls
            .entry(kind)
            .or_insert_with(|| Histogram::new(2).unwrap())
            .record(time)
            .unwrap();
        before = after;
    }
    stalls
}

pub fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("fault");
    group.sampling_mode(SamplingMode::Flat).sample_size(10);
    group
        .warm_up_time(Duration::from_millis(50))
        .measurement_time(Duration::from_millis(250));

    let policies = Builtin::all()
        .iter()
        .map(|policy| (policy.name(), "memory", Delivery::Signal, 1));
    let stores = ["file", "compressed"].map(|store| ("lru", store, Delivery::Signal, 1));
    let crowds = [
        (Delivery::Signal, 2),
        (Delivery::Signal, 8),
        (Delivery::Thread, 1),
        (Delivery::Thread, 2),
        (Delivery::Thread, 8),
    ];
    let crowds = crowds.map(|(delivery, threads)| ("lru", "memory", delivery, threads));
    let mut lines = Vec::new();
    for (policy, store, delivery, threads) in policies.chain(stores).chain(crowds) {
        let name = format!("{policy}/{store}/{delivery:?}/{threads}").to_lowercase();
        let (mut started, mut total, mut faults) = (None, Duration::ZERO, 0);
        group.bench_function(&name, |bencher| {
            let (region, _) = started.get_or_insert_with(|| {
                let region = builder(policy, store, delivery).build().unwrap();
                let stalls = stalls_by_kind(&region);
                (region, stalls)
            });
            bencher.iter_custom(|count| {
                // Starting threads would swamp a handful of faults.
                let enough = count.max(500);
                let time = time_faults(region, threads, enough, faults);
                (total, faults) = (total + time, faults + enough);
                time.mul_f64(count as f64 / enough as f64)
            });
        });
        let Some((_, stalls)) = started else { continue };
        let (mean, bare) = (total.as_nanos() as f64 / faults as f64, bare::miss_ns());
        lines.push(format!(
            "{name:<32}{:<12}{:>7.1}{:>26.2} ×",
            "all, mean",
            mean / 1e3,
            mean / bare
        ));
        for (kind, times) in stalls.iter().filter(|_| threads == 1) {
            let [p50, p99, p999] =
                [0.5, 0.99, 0.999].map(|at| times.value_at_quantile(at) as f64 / 1e3);
            lines.push(format!(
                "{:<32}{kind:<12}{p50:>7.1}{p99:>8.1}{p999:>8.1}{:>10.2} ×",
                "",
                p50 * 1e3 / bare
            ));
        }
    }
    group.finish();
    if !lines.is_empty() {
        println!(
            "\nStall per fault in µs, on random reads; with several threads, wall time per fault"
        );
        println!(
            "{:<32}{:<12}{:>7}{:>8}{:>8}{:>12}",
            "policy/store/delivery/threads", "kind", "p50", "p99", "p99.9", "bare loop"
        );
        println!("{}", lines.join("\n"));
    }
}
