//! Reading a trace in each format, beside a bare pass over the same file's bytes.

use std::fs::File;
use std::hint::black_box;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};
use pagewarden_policy::Random;
use pagewarden_trace::{Format, Options, Output, Trace, read, save};
use pagewarden_workloads::generate::Zipf;

const REQUESTS: usize = 4_000_000;
const PAGES: u64 = 1_000_000;

/// The floor: the file's bytes from the page cache, and no more.
fn bare_pass(path: &Path) {
    let (mut file, mut buffer) = (File::open(path).unwrap(), vec![0; 96 << 10]);
    while file.read(black_box(&mut buffer)).unwrap() > 0 {}
}

fn fastest(work: impl Fn()) -> f64 {
    let timed = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..3).map(timed).fold(f64::INFINITY, f64::min)
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("read");
    group
        .throughput(Throughput::Elements(REQUESTS as u64))
        .sampling_mode(SamplingMode::Flat)
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_millis(1500));
    let folder = tempfile::tempdir().unwrap();
    let zipf = Zipf::new(PAGES, 1.0);
    // Small numbers take the direct table, and scattered ones the hash table.
    for (name, scatter) in [
        ("small.oracleGeneral", 1),
        ("scattered.oracleGeneral", 0x9e37_79b9_7f4a_7c15),
        ("small.pwt", 1),
        ("small.txt", 1),
        ("small.csv", 1),
    ] {
        let path = folder.path().join(name);
        let mut random = Random::new(1);
        let numbers = (0..REQUESTS).map(|_| zipf.sample(&mut random).wrapping_mul(scatter));
        let (format, output) = (
            Format::of_path(&path).unwrap(),
            Output::create(&path).unwrap(),
        );
        save(&Trace::from_numbers(numbers), format, output).unwrap();
        let work = || drop(black_box(read(&path, &Options::default()).unwrap()));
        group.bench_function(name, |bencher| bencher.iter(work));
        let (ours, floor) = (fastest(work), fastest(|| bare_pass(&path)));
        let each = ours * 1e9 / REQUESTS as f64;
        println!(
            "{name}: {each:.1} ns a request, {:.1} x a bare pass over the file",
            ours / floor
        );
    }
    group.finish();
}
