//! Real jobs that fit, that have half their memory, that prefetch and that fork.

use std::cell::Cell;

use crate::commands::{FOLDER, has_other_build, ratio_of, rows, wall_ns};
use crate::sizes;

const ROUNDS: usize = 5;
/// For runs that take seconds.
const FEW_ROUNDS: usize = 3;
/// For a small difference between short runs.
const MANY_ROUNDS: usize = 15;

const FITS: &str = "-k 1GiB";
const PYTHON: &str = "env PYTHONHASHSEED=1 /usr/bin/python3";

const CRC: &str = "import zlib
data = bytes(range(256)) * (1 << 19)
for _ in range(4): zlib.crc32(data)";

const POOL: &str = "import multiprocessing
table = {str(n): n for n in range(300_000)}
def total(start): return sum(range(start, start + 2_000_000))
with multiprocessing.get_context('fork').Pool(4) as pool: pool.map(total, range(8))";

/// Of a heap of 32 MiB.
const HEAP_PAGES: usize = 8192;

/// A figure of the latest run, summed over its processes.
fn count(field: &str) -> u64 {
    let each = |row: serde_json::Value| row[field].as_f64().expect(field) as u64;
    rows().into_iter().map(each).sum()
}

/// The time of a run, whose figures [`count`] then gives.
fn run_ns(build: &str, flags: &str, job: &str) -> f64 {
    wall_ns(&format!("{build} run --json faults.json {flags} -- {job}"))
}

/// One run that is not timed warms the caches, and leaves the figures.
fn to_native(rounds: usize, what: &str, flags: &str, job: &str) {
    run_ns("pagewarden", flags, job);
    let ours = || wall_ns(&format!("pagewarden run {flags} -- {job}"));
    ratio_of(rounds, &format!("{what}, to native"), ours, || wall_ns(job));
}

/// Prints the ratio of two runs of a job, each a build with its flags, and then their misses.
fn between(rounds: usize, what: &str, job: &str, ours: &str, (build, flags): (&str, &str)) {
    let misses = [Cell::new(0), Cell::new(0)];
    let run = |side: usize, build, flags| {
        let time = run_ns(build, flags, job);
        misses[side].set(count("misses"));
        time
    };
    let baseline = || run(1, build, flags);
    ratio_of(rounds, what, || run(0, "pagewarden", ours), baseline);
    let [ours, theirs] = misses.map(Cell::into_inner);
    let share = ours as f64 / theirs as f64;
    println!("{:<40}{share:>5.2} × {theirs}", "  its misses");
}

fn python(name: &'static str, file: &str, script: &str) -> Option<(&'static str, String)> {
    std::fs::write(format!("{FOLDER}/{file}"), script).expect("the target folder is writable");
    let job = format!("{PYTHON} {file}");
    sizes::can_run(name, &job).then_some((name, job))
}

fn fitting_and_at_half(has_other: bool) {
    let jobs = sizes::jobs(3).map(|(name, job)| (name, job.to_owned()));
    for (name, job) in jobs.chain(python("CRC", "jobs-crc.py", CRC)) {
        to_native(MANY_ROUNDS, &format!("{name} that fits"), FITS, &job);
        let half = format!("-k {} --policy lru", count("footprint") / 2);
        let (what, ours) = match name {
            "CRC" => ("with readahead", " --prefetch readahead:pages=32"),
            _ => ("at half", ""),
        };
        let (what, ours) = (format!("{name} {what}"), format!("{half}{ours}"));
        let rounds = match name {
            "Python" | "CRC" => FEW_ROUNDS,
            _ => MANY_ROUNDS,
        };
        if has_other {
            let what = format!("{what}, to the other build");
            between(rounds, &what, &job, &ours, ("other", &half));
        } else {
            to_native(rounds, &what, &ours, &job);
            println!("{:<40}{:>5}", "  its misses", count("misses"));
        }
    }
}

fn random_access() {
    let job = format!("baseline random {HEAP_PAGES} 65536");
    let plain = format!("-k {} --policy lru", HEAP_PAGES / 2);
    for prefetcher in ["readahead", "leap"] {
        let what = format!("random with {prefetcher}, to without");
        let ours = format!("{plain} --prefetch {prefetcher}");
        between(MANY_ROUNDS, &what, &job, &ours, ("pagewarden", &plain));
    }
}

fn forks(has_other: bool) {
    let idle = Some((
        "four idle children",
        format!("baseline idle {HEAP_PAGES} 4"),
    ));
    let pool = python("multiprocessing", "jobs-pool.py", POOL);
    for (name, job) in idle.into_iter().chain(pool) {
        to_native(ROUNDS, name, FITS, &job);
        let mut line = format!("{:<40}{:>5}", "  its write-backs", count("write_backs"));
        if has_other {
            run_ns("other", FITS, &job);
            line += &format!(", and {} in the other build", count("write_backs"));
        }
        println!("{line}");
    }
}

pub fn main() {
    println!("\n{:<40}median (range)", "Jobs");
    let has_other = has_other_build();
    fitting_and_at_half(has_other);
    random_access();
    forks(has_other);
}

pub fn services() {
    println!("\n{:<40}median (range)", "Services");
    for (name, job) in sizes::jobs(3) {
        run_ns("pagewarden", FITS, job);
        let half = format!("run -k {}", count("footprint") / 2);
        for (what, words) in [("at half", &*half), ("sized", "size")] {
            let time = |flags| wall_ns(&format!("pagewarden {words} {flags}-- {job}"));
            let what = format!("{name} {what}, with blame to without");
            let rounds = if name == "Python" {
                ROUNDS
            } else {
                MANY_ROUNDS
            };
            ratio_of(rounds, &what, || time("--blame stacks.txt "), || time(""));
        }
    }
    if let Some((name, job)) = python("multiprocessing", "jobs-pool.py", POOL) {
        let tree = format!("{FITS} --scope tree");
        to_native(ROUNDS, &format!("{name} as a tree"), &tree, &job);
    }
}
