//! Whole commands, each as a ratio to a baseline that runs in turn with it.

use std::fmt::Write;
use std::process::{Command, Stdio};
use std::time::Instant;

use pagewarden::{PAGE_SIZE, Recipe, Region, StoreSpec, Window};
use pagewarden_pager::kernel::Kernel;
use rand::{Rng, SeedableRng};
use serde_json::Value;

use crate::bare::{self, K, PAGES, number, output};

const ROUNDS: usize = 9;
/// Names another build of the command, to set beside this one.
const OTHER: &str = "PAGEWARDEN_BENCH_AGAINST";
pub const FOLDER: &str = env!("CARGO_TARGET_TMPDIR");

pub fn command(words: &str) -> Command {
    let mut words = words.split(' ').map(|word| match word {
        "pagewarden" => env!("CARGO_BIN_EXE_pagewarden").into(),
        "other" => std::env::var(OTHER).expect(OTHER),
        "baseline" => bare::program().into(),
        word => word.to_string(),
    });
    let mut command = Command::new(words.next().expect("a command has a name"));
    // Cargo's path would slow the start of every program.
    command
        .args(words)
        .current_dir(FOLDER)
        .env_remove("LD_LIBRARY_PATH");
    command
}

pub fn wall_ns(words: &str) -> f64 {
    let began = Instant::now();
    output(&mut command(words));
    began.elapsed().as_nanos() as f64
}

/// The rows of the latest run.
pub fn rows() -> Vec<Value> {
    let json = std::fs::read(format!("{FOLDER}/faults.json")).expect("the run wrote its results");
    let mut json = serde_json::from_slice::<Value>(&json).expect("they are JSON");
    serde_json::from_value(json["results"].take()).expect("they have rows")
}

fn row() -> Value {
    rows().swap_remove(0)
}

/// The whole command's time per fault.
fn fault_ns(flags: &str) -> f64 {
    wall_ns(&format!("pagewarden run --json faults.json {flags}"))
        / row()["requests"].as_f64().expect("a count")
}

fn ratio(what: &str, ours: impl Fn() -> f64, baseline: impl Fn() -> f64) {
    ratio_of(ROUNDS, what, ours, baseline);
}

/// Prints the median ratio of `ours` to `baseline`, and its range.
pub fn ratio_of(count: usize, what: &str, ours: impl Fn() -> f64, baseline: impl Fn() -> f64) {
    let mut rounds: Vec<_> = (0..count)
        .map(|_| (baseline(), ours()))
        .map(|(base, ours)| (ours / base, base))
        .collect();
    rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
    let ((median, base), least, most) = (rounds[count / 2], rounds[0].0, rounds[count - 1].0);
    let base = if base < 1e6 {
        format!("{:.1} µs", base / 1e3)
    } else {
        format!("{:.0} ms", base / 1e6)
    };
    println!("{what:<40}{median:>5.2} × {base:<8} ({least:.2}–{most:.2})");
}

/// The kernel's high-water mark for a command of ours, which is read until the command ends.
fn peak_bytes(words: &str) -> f64 {
    let mut child = command(words)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .expect("it starts");
    let mut peak = 0.0;
    while child.try_wait().expect("it is our child").is_none() {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        peak = line
            .and_then(|line| line.split_whitespace().next()?.parse().ok())
            .unwrap_or(peak);
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    peak * 1024.0
}

/// The bare loop's scan, with the default delivery.
fn region_miss_ns() -> f64 {
    let store = "memory".parse::<StoreSpec>().and_then(|it| it.open());
    let builder = Region::builder(PAGES, K).store(store.expect("it needs nothing"));
    let builder = builder.policy(Recipe::builtin("fifo").expect("it is built in"));
    let builder = builder.window(Window::Off).contents(|_, page| page.fill(1));
    let region = builder.build().expect("regions work here");
    let scan = || {
        let began = Instant::now();
        for byte in region.iter().step_by(PAGE_SIZE) {
            assert_eq!(*std::hint::black_box(byte), 1);
        }
        began.elapsed().as_nanos() as f64 / PAGES as f64
    };
    scan();
    scan()
}

fn workloads() {
    let scan = format!("-k {K} --workload scan:pages={PAGES},passes=8 --store memory");
    let fifo = format!("{scan} --policy fifo --window off");
    ratio(
        "fault of sort, to the bare loop",
        || fault_ns("-k 64 --workload sort --policy lru"),
        bare::miss_ns,
    );
    ratio(
        "miss of a scan, to the bare loop",
        || fault_ns(&fifo),
        bare::miss_ns,
    );
    ratio(
        "  without UFFDIO_MOVE",
        || fault_ns(&format!("{fifo} --no-move")),
        bare::miss_ns,
    );
    output(&mut command(
        "pagewarden generate zipf --pages 2000 --requests 60000 -o faults.txt",
    ));
    ratio(
        "fault of --from-trace, to the bare loop",
        || fault_ns("-k 100 --from-trace faults.txt --policy lru"),
        bare::miss_ns,
    );
    ratio(
        "miss of a Region, to the bare loop",
        region_miss_ns,
        bare::miss_ns,
    );
    ratio(
        "  the bare loop with no thread pinned",
        || number(&mut command(&format!("baseline apart {PAGES} {K} 1"))),
        bare::miss_ns,
    );
    ratio(
        "fault under LRU, to one under FIFO",
        || fault_ns(&format!("{scan} --policy lru")),
        || fault_ns(&fifo),
    );

    let peak = |pages| {
        peak_bytes(&format!(
            "pagewarden run -k 64 --policy lru --no-optimum --workload scan:pages={pages},passes=1"
        ))
    };
    let per_page = (peak(300_000) - peak(50_000)) / 250_000.0;
    println!(
        "{:<40}{per_page:>5.0} bytes",
        "the pager's memory per page touched"
    );
}

/// Real programs under the default settings, against their native times.
fn jobs() {
    let (mut random, mut text) = (rand_pcg::Pcg64::seed_from_u64(1), String::new());
    while text.len() < 4_700_000 {
        let (number, word) = (random.random_range(0..100_000), random.random::<u32>());
        writeln!(text, "{number} {word:x}").expect("it is a string");
    }
    for (name, contents) in [
        ("faults.lines", &*text),
        ("faults.py", "table = {str(n): n for n in range(1_000_000)}"),
        ("faults.sh", "for _ in $(seq $1); do /bin/true; done"),
    ] {
        std::fs::write(format!("{FOLDER}/{name}"), contents)
            .expect("the target folder is writable");
    }
    let sort = "sort --parallel=1 faults.lines";
    for (what, k, job) in [
        ("xz -1 that fits in k", "1GiB", "xz -1 -T1 -c faults.lines"),
        ("sort that fits in k", "1GiB", sort),
        ("sort at -k 10MiB", "10MiB", sort),
        (
            "Python that fits in k",
            "1GiB",
            "/usr/bin/python3 faults.py",
        ),
        ("100 processes", "1GiB", "sh faults.sh 100"),
        ("  that are forked", "1GiB", "bash faults.sh 100"),
        ("  that are not small", "16", "sh faults.sh 100"),
    ] {
        if command(job).output().is_err() {
            println!("skipped {what}: it needs `{job}`");
            continue;
        }
        ratio(
            &format!("{what}, to native"),
            || wall_ns(&format!("pagewarden run -k {k} -- {job}")),
            || wall_ns(job),
        );
    }
}

/// Whether `other` names a command, or a skip.
pub fn has_other_build() -> bool {
    let is_set = std::env::var_os(OTHER).is_some();
    if !is_set {
        println!("skipped another build: set {OTHER} to its command's full path");
    }
    is_set
}

fn beside_another_build() {
    if !has_other_build() {
        return;
    }
    let scan = format!("--store memory -- baseline scan {PAGES} 2");
    let hops = format!("--store memory -- baseline hop {PAGES} 1");
    for (what, rest) in [
        ("miss", &*scan),
        ("miss without MOVE", &format!("--no-move {scan}")),
        ("lone miss", &*hops),
        ("lone miss without MOVE", &format!("--no-move {hops}")),
        ("mmap with munmap", "-- baseline map 2000"),
    ] {
        let under = |build| number(&mut command(&format!("{build} run -k {K} {rest}")));
        let what = format!("{what}, to the other build");
        ratio(&what, || under("pagewarden"), || under("other"));
    }
    let under = |build| wall_ns(&format!("{build} run -k 1GiB -- sh faults.sh 100"));
    let what = "100 processes, to the other build";
    ratio(what, || under("pagewarden"), || under("other"));
}

fn programs() {
    let scan = |flags: &str| {
        number(&mut command(&format!(
            "pagewarden run -k {K} {flags} -- baseline scan {PAGES} 2"
        )))
    };
    ratio(
        "miss of a program, to the bare loop",
        || scan("--store memory"),
        bare::miss_ns,
    );
    ratio(
        "  with the file store",
        || scan("--store file"),
        bare::miss_ns,
    );
    ratio(
        "  without UFFDIO_MOVE",
        || scan("--store memory --no-move"),
        bare::miss_ns,
    );
    for (what, way) in [
        ("lone miss, to the bare loop", ""),
        ("  without UFFDIO_MOVE", "--no-move "),
    ] {
        let run = format!("pagewarden run -k {K} {way}--store memory -- baseline hop {PAGES} 1");
        ratio(what, || number(&mut command(&run)), bare::miss_ns);
    }

    ratio(
        "mmap with munmap, to native",
        || number(&mut command("pagewarden run -k 64 -- baseline map 2000")),
        || number(&mut command("baseline map 2000")),
    );

    jobs();
    let peak = |count| peak_bytes(&format!("pagewarden run -k 64 -- sh faults.sh {count}"));
    println!(
        "{:<40}{:>5.1} KiB",
        "memory per process, of 10,000 ended",
        (peak(10_000) - peak(0)) / 10_000.0 / 1024.0
    );
    beside_another_build();

    output(&mut command(
        "pagewarden run -k 16MiB --json faults.json -- baseline scan 65536 1",
    ));
    let peak = row()["live"]["peak_rss_bytes"].as_f64().expect("a size") / f64::from(1 << 20);
    println!(
        "{:<40}{peak:>5.1} MiB",
        "VmHWM of a 256 MiB heap at -k 16MiB"
    );
    let cores = |pager: &str| number(&mut command(&format!("{pager}baseline pair 1000")));
    let (native, paged) = (cores(""), cores("pagewarden run -k 512 -- "));
    println!(
        "{:<40}{paged:>5.2}, and {native:.2} natively",
        "cores that two threads use"
    );
}

pub fn main() {
    println!("\n{:<40}median of {ROUNDS} (range)", "Whole commands");
    workloads();
    if Kernel::probe().is_ok_and(|kernel| kernel.serves_system_calls()) {
        programs();
    } else {
        println!("skipped programs: they need a privilege that `pagewarden doctor` names");
    }
}
