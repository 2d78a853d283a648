//! Each policy and each optimum on a trace in memory, as a ratio to a bare pass over it.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};
use pagewarden_analysis::{Counted, Future, LruCurve, optimum, replay};
use pagewarden_policy::{Builtin, Recipe, Setup};
use pagewarden_trace::Trace;
use pagewarden_workloads::generate::Generator;

const REQUESTS: u64 = 1_000_000;
const PAGES: u64 = 100_000;
const K: usize = 10_000;
const BASELINE: &str = "bare pass";

struct Timings {
    criterion: Criterion,
    /// Each benchmark's median nanoseconds a request.
    medians: Vec<(String, f64)>,
}

impl Timings {
    fn add<T>(&mut self, name: &str, trace: &Trace, run: impl Fn(&Trace) -> T) {
        let requests = trace.requests.len() as u64;
        let mut samples = Vec::new();
        let mut group = self.criterion.benchmark_group("replay");
        group.sampling_mode(SamplingMode::Flat);
        group.throughput(Throughput::Elements(requests));
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|runs| {
                let started = Instant::now();
                (0..runs).for_each(|_| drop(black_box(run(black_box(trace)))));
                let elapsed = started.elapsed();
                samples.push(elapsed.as_nanos() as f64 / (runs * requests) as f64);
                elapsed
            });
        });
        group.finish();
        samples.sort_by(f64::total_cmp);
        if let Some(&median) = samples.get(samples.len() / 2) {
            self.medians.push((name.to_owned(), median));
        }
    }

    fn print(&self) {
        let Some((_, baseline)) = self.medians.iter().find(|(name, _)| name == BASELINE) else {
            return;
        };
        println!("\nZipf(1.0), {PAGES} pages, k = {K}, one thread");
        println!("{:<38}{:>12}{:>14}", "", "ns a request", "× bare pass");
        for (name, median) in &self.medians {
            println!("{name:<38}{median:>12.1}{:>14.1}", median / baseline);
        }
    }
}

fn zipf(requests: u64) -> Trace {
    let generator = Generator::Zipf {
        pages: PAGES,
        exponent: 1.0,
    };
    generator.trace(requests, 1, &|_| {}).unwrap()
}

pub fn main() {
    let criterion = Criterion::default()
        .sample_size(10)
        .nresamples(2000)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1));
    let mut timings = Timings {
        criterion: criterion.configure_from_args(),
        medians: Vec::new(),
    };
    let one_thread = rayon::ThreadPoolBuilder::new().num_threads(1);
    let _this_thread = one_thread.use_current_thread().build().unwrap();
    let trace = zipf(REQUESTS);

    // The least that any policy does: touch one word for each request's page.
    timings.add(BASELINE, &trace, |trace| {
        let mut counts = vec![0u32; trace.catalog.len()];
        trace
            .requests
            .iter()
            .for_each(|page| counts[page.index()] += 1);
        counts
    });
    for builtin in Builtin::all() {
        let recipe = Recipe::builtin(builtin.name()).unwrap();
        timings.add(builtin.name(), &trace, |trace| {
            replay(trace, &recipe, &Setup::new(K)).unwrap()
        });
    }
    timings.add("lru at every size", &trace, |trace| {
        LruCurve::new(Counted::new(trace, 0).unwrap(), &|_| {})
    });
    timings.add("optimum", &trace, |trace| optimum(trace, K).unwrap());
    let sizes: Vec<usize> = (1..=100).map(|step| step * K / 100).collect();
    timings.add("optimum at 100 sizes", &trace, |trace| {
        let future = Future::new(Counted::new(trace, 0).unwrap());
        future.optima(&sizes, None, &|_| {}).unwrap()
    });

    let mut weighted = zipf(REQUESTS / 20);
    weighted.catalog.reweigh(10, |page| page.0 % 5 == 0);
    timings.add("weighted optimum, k = 1000", &weighted, |trace| {
        optimum(trace, 1000).unwrap()
    });
    timings.add("weighted bounds, k = 1000", &weighted, |trace| {
        let future = Future::new(Counted::new(trace, 0).unwrap());
        future
            .optima(&[1000], Some(Instant::now()), &|_| {})
            .unwrap()
    });
    timings.print();
}
