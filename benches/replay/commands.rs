//! `pagewarden compare` from start to exit, beside the `libcachesim` package from PyPI.

use std::process::Command;

use tempfile::TempPath;

use crate::process::{Measured, measure};

const BINARY: &str = env!("CARGO_BIN_EXE_pagewarden");

/// Prints the miss ratio of each policy named after the trace and k.
const PEER: &str = "
import sys, libcachesim as peer
path, k, *policies = sys.argv[1:]
for policy in policies:
    by_page = peer.ReaderInitParam(ignore_obj_size=True)
    reader = peer.TraceReader(path, peer.TraceType.ORACLE_GENERAL_TRACE, by_page)
    print(getattr(peer, policy)(int(k)).process_trace(reader)[0])
";

/// Zipf(1.0) requests in a file of the peer's own format.
struct Zipf {
    file: TempPath,
    requests: u64,
}

impl Zipf {
    fn new(requests: u64, pages: u64) -> Self {
        let mut builder = tempfile::Builder::new();
        let file = builder
            .suffix(".oracleGeneral")
            .tempfile_in(env!("CARGO_TARGET_TMPDIR"));
        let file = file.unwrap().into_temp_path();
        let words = format!("generate zipf -n {requests} --pages {pages} -o");
        let made = Command::new(BINARY)
            .args(words.split(' '))
            .arg(&file)
            .output();
        assert!(made.unwrap().status.success());
        println!("\n{requests} Zipf(1.0) requests over {pages} pages; whole process, one core");
        Self { file, requests }
    }

    /// The same requests, each page with a weight that follows from a hash of its number.
    fn with_weights(&self, weight: fn(u64) -> u64) -> Self {
        let reading = pagewarden_trace::read(&self.file, &Default::default());
        let mut trace = reading.unwrap().trace;
        for page in trace.catalog.pages() {
            let hash = trace
                .catalog
                .number(page)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15);
            trace.catalog.set_weight(page, weight(hash >> 32));
        }
        let mut file = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        pagewarden_trace::write(&trace, pagewarden_trace::Format::Pwt, &mut file).unwrap();
        let (file, requests) = (file.into_temp_path(), self.requests);
        Self { file, requests }
    }

    fn compare(&self, flags: &str, runs: usize) -> Measured {
        let mut command = vec![BINARY, "compare", self.file.to_str().unwrap()];
        command.extend(flags.split(' '));
        measure(&command, runs)
    }

    fn peer(&self, policies: &str, runs: usize) -> Measured {
        let mut command = vec!["python3", "-c", PEER, self.file.to_str().unwrap(), "100000"];
        command.extend(policies.split(' '));
        measure(&command, runs)
    }

    /// LRU and Belady's rule against the budget of 12 bytes a request and 64 a distinct page.
    fn memory(&self, k: u64) {
        let ours = self.compare(&format!("-k {k} --policy lru --json -"), 1);
        let pages = rows(&ours)[0]["distinct_pages"].as_f64().unwrap();
        let requests = self.requests as f64;
        let share = ours.peak_bytes / (12.0 * requests + 64.0 * pages);
        let each = ours.seconds * 1e9 / requests;
        let remark = format!("{share:.2} × the memory budget (target 1); {each:.0} ns a request");
        line("LRU and the optimum, as JSON", &ours, &remark);
    }
}

fn rows(ours: &Measured) -> Vec<serde_json::Value> {
    let results: serde_json::Value = serde_json::from_str(&ours.stdout).unwrap();
    results["results"].as_array().unwrap().clone()
}

fn line(what: &str, measured: &Measured, remark: &str) {
    let (seconds, mib) = (measured.seconds, measured.peak_bytes / f64::from(1 << 20));
    println!("  {what:<34}{seconds:>7.3} s{mib:>6.0} MiB  {remark}");
}

fn beside(what: &str, ours: &Measured, peer: Option<&Measured>, target: &str) {
    let speed = peer.map(|peer| peer.seconds / ours.seconds);
    let remark = speed.map(|speed| format!("{speed:.1} × as fast{target}"));
    line(what, ours, &remark.unwrap_or_default());
}

fn has_peer() -> bool {
    let import = Command::new("python3")
        .args(["-c", "import libcachesim"])
        .output();
    let found = import.is_ok_and(|output| output.status.success());
    if !found {
        println!("\nskipped the comparison with libCacheSim: `pip install libcachesim` adds it");
    }
    found
}

pub fn main() {
    let has_peer = has_peer();
    let trace = Zipf::new(10_000_000, 1_000_000);

    let peer = has_peer.then(|| trace.peer("LRU", 3));
    peer.iter()
        .for_each(|peer| line("libCacheSim: LRU", peer, ""));
    let lru = "-k 100000 --policy lru --no-optimum";
    let alone = trace.compare(lru, 5);
    beside("LRU", &alone, peer.as_ref(), " (target 10)");
    let json = trace.compare(&format!("{lru} --json -"), 5);
    beside("LRU, as JSON with the page map", &json, peer.as_ref(), "");

    let peer = has_peer.then(|| trace.peer("LRU FIFO Sieve S3FIFO ARC Belady", 1));
    peer.iter()
        .for_each(|peer| line("libCacheSim: five and Belady", peer, ""));
    let five = "-k 100000 --policy lru,fifo,sieve,s3fifo,arc";
    beside(
        "five and the optimum",
        &trace.compare(five, 3),
        peer.as_ref(),
        " (target 6)",
    );
    if let Some(peer) = peer {
        let rows = rows(&trace.compare(&format!("{five} --json -"), 1));
        let ours = rows
            .iter()
            .map(|row| &row["misses"])
            .chain([&rows[0]["optimum"]["misses"]]);
        let ours: Vec<f64> = ours.map(|misses| misses.as_f64().unwrap()).collect();
        let misses = |ratio: &str| (ratio.parse::<f64>().unwrap() * trace.requests as f64).round();
        let theirs: Vec<f64> = peer.stdout.lines().map(misses).collect();
        assert_eq!(ours, theirs, "the two did not do the same work");
    }

    let curve = "-k 1000..100000+1000 --policy lru";
    for (what, flag, target) in [
        ("LRU at 100 sizes", " --no-optimum", " (target 3 s)"),
        ("LRU and the optimum at 100 sizes", "", ""),
    ] {
        let ours = trace.compare(&format!("{curve}{flag}"), 3);
        let ratio = ours.seconds / alone.seconds;
        line(
            what,
            &ours,
            &format!("{ratio:.1} × LRU at one size{target}"),
        );
    }
    trace.memory(100_000);
    drop(trace);

    for pages in [1_000_000, 100_000] {
        let trace = Zipf::new(1_000_000, pages);
        let plain = trace.compare("-k 1000 --policy lru", 3);
        let weighted = trace.compare("-k 1000 --policy lru --heavy 20% --heavy-cost 10", 3);
        let ratio = weighted.seconds / plain.seconds;
        let remark = format!("{ratio:.0} × without weights (target 5 s)");
        line("LRU and the weighted optimum", &weighted, &remark);
        let eight = trace
            .with_weights(|hash| 1 + hash % 8 * 3)
            .compare("-k 1000 --policy lru", 3);
        let two = trace.with_weights(|hash| [10, 1, 1, 1, 1][hash as usize % 5]);
        let ratio = eight.seconds / two.compare("-k 1000 --policy lru", 3).seconds;
        line(
            "with 8 weights",
            &eight,
            &format!("{ratio:.1} × with two (target 5)"),
        );
    }
    let each = Zipf::new(100_000, 100_000).with_weights(|hash| 1 + hash % 1_000_000);
    for k in ["1%", "10%", "20%"] {
        let measured = each.compare(&format!("-k {k} --policy lru"), 1);
        line(
            &format!("a weight for each page, k = {k}"),
            &measured,
            "(target 30 s)",
        );
    }

    if std::env::var_os("PAGEWARDEN_BENCH_LARGE").is_some() {
        Zipf::new(100_000_000, 1_000_000).memory(100_000);
        Zipf::new(100_000_000, 10_000_000).memory(1_000_000);
    } else {
        println!("\nskipped 100 million requests: PAGEWARDEN_BENCH_LARGE=1 adds them");
    }
}
