//! A miss on each store, against the memory store's miss plus that store's bare read and write.
//! The target is at most 1.3 x.
//!
//! Every miss here reads one page from the store and writes another to it.
//!
//! `cargo bench --bench stores -- overlap` runs only the figures of `overlap.rs`.

#[allow(dead_code, reason = "only the program is needed here")]
#[path = "../faults/bare.rs"]
mod bare;
#[path = "../../tests/stores/latency.rs"]
mod latency;
mod overlap;
#[path = "../../tests/stores/server.rs"]
mod server;

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};
use pagewarden::{Delivery, Error, PAGE_SIZE, PageBytes, Recipe, Region, Store, StoreSpec, Window};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

const PAGES: usize = 1024;
const K: usize = 64;

/// Words of which half the bytes are noise, so that LZ4 has work to do and something to gain.
fn contents(number: usize, page: &mut PageBytes) {
    let mut rng = Pcg64Mcg::seed_from_u64(number as u64);
    page.chunks_mut(32)
        .for_each(|record| rng.fill(&mut record[..16]));
}

fn paged(store: &StoreSpec) -> Result<Region, Error> {
    let builder = Region::builder(PAGES, K)
        .policy(Recipe::builtin("fifo")?)
        .window(Window::Off);
    let mut region = builder
        .delivery(Delivery::Signal)
        .store(store.open()?)
        .contents(contents)
        .build()?;
    misses(&mut region);
    Ok(region)
}

/// One pass, in which each page misses and is made dirty.
fn misses(region: &mut Region) -> Duration {
    let (before, start) = (region.stats().misses, Instant::now());
    for page in region.chunks_mut(PAGE_SIZE) {
        page[0] = black_box(page[0].wrapping_add(1));
    }
    let time = start.elapsed();
    assert_eq!(region.stats().misses - before, PAGES as u64);
    time
}

fn unpaged(store: &StoreSpec) -> Result<Box<dyn Store>, Error> {
    let (mut store, mut page) = (store.open()?, [0; PAGE_SIZE]);
    for slot in 0..PAGES {
        contents(slot, &mut page);
        store.write(slot as u32, &page)?;
    }
    Ok(store)
}

/// The reads and writes of one pass, with no pager.
fn bare(store: &mut dyn Store) -> Duration {
    let (mut page, start) = ([0; PAGE_SIZE], Instant::now());
    for slot in 0..PAGES {
        store.read(slot as u32, &mut page).unwrap();
        store
            .write(((slot + PAGES - K) % PAGES) as u32, &page)
            .unwrap();
    }
    start.elapsed()
}

/// Returns a line for the table, unless a filter left the store out.
fn measure(criterion: &mut Criterion, label: &str, spec: &str) -> Result<Option<String>, Error> {
    let spec: StoreSpec = spec.parse()?;
    let (mut region, mut store) = (paged(&spec)?, unpaged(&spec)?);
    let mut in_memory = paged(&"memory".parse()?)?;

    // The three take turns, so that a change in the machine's speed meets them all.
    let mut turns = Vec::new();
    let mut turn = |_| {
        let times = [
            misses(&mut region),
            misses(&mut in_memory),
            bare(&mut *store),
        ];
        turns.push(times.map(|time| time.as_secs_f64() * 1e6 / PAGES as f64));
        times[0]
    };
    let mut group = criterion.benchmark_group("stores");
    group
        .sampling_mode(SamplingMode::Flat)
        .throughput(Throughput::Elements(PAGES as u64));
    group.bench_function(label, |bencher| {
        bencher.iter_custom(|count| (0..count).map(&mut turn).sum())
    });

    let ratio = |[miss, memory, bare]: &[f64; 3]| miss / (memory + bare);
    turns.sort_by(|one, other| ratio(one).total_cmp(&ratio(other)));
    Ok(turns
        .get(turns.len() / 2)
        .map(|median @ [miss, memory, bare]| {
            format!(
                "{label:>11}: {miss:6.1} us against {memory:4.1} + {bare:6.1}, {:.2} x",
                ratio(median)
            )
        }))
}

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(3))
        .configure_from_args();
    let server = server::Server::start("");
    let stores = [
        ("compressed", Some("compressed".into())),
        ("file", Some("file".into())),
        ("direct file", Some("file:direct=1".into())),
        ("valkey", server.as_ref().map(|server| server.url(""))),
    ];
    let mut lines = Vec::new();
    for (label, spec) in stores {
        match spec.map(|spec| measure(&mut criterion, label, &spec)) {
            Some(Ok(line)) => lines.extend(line),
            Some(Err(error)) => lines.push(format!("{label:>11}: skipped: {error}")),
            None => lines.push(format!("{label:>11}: skipped: it needs {}", server::NEEDED)),
        }
    }
    if !lines.is_empty() {
        println!(
            "A miss against the memory store's plus a bare read and write (median turn; target 1.3 x):"
        );
        println!("{}", lines.join("\n"));
    }

    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let has = |word: &str| arguments.iter().any(|argument| argument == word);
    // `cargo test` runs benchmarks too, but without `--bench`.
    if has("--bench") && (has("overlap") || arguments.len() == 1) {
        match (&server, Region::new(1, 1)) {
            (Some(server), Ok(_)) => overlap::main(server),
            (None, _) => println!("skipped overlapping calls: they need {}", server::NEEDED),
            (_, Err(lack)) => println!("skipped overlapping calls: {lack}"),
        }
    }
}
