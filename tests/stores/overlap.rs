//! Real faults that overlap, over a real server.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::Write;
use std::path::Path;
use std::process::Stdio;
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use pagewarden::{Delivery, PAGE_SIZE, Recipe, Region, Setup, read_trace, replay};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde_json::Value;

use crate::contract::{open, page};
use crate::latency::{Latency, MARK};
use crate::serve;
use crate::server::{Server, wait_until};
use crate::support::{
    compile, finish, has_pager, has_program_pager, pagewarden, rows, succeeds, text,
};

pub const DELIVERIES: [Delivery; 2] = [Delivery::Thread, Delivery::Signal];

/// No retry must come to the rescue of a thread that waits behind the held reply.
const FOR_EVER: &str = "?timeout=600";

fn program() -> &'static Path {
    static BUILT: OnceLock<std::path::PathBuf> = OnceLock::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stores/overlap.c");
    BUILT.get_or_init(|| compile("overlap", [source]))
}

/// A server and its proxy, or a skip.
fn distant(can_page: bool, delay: Duration) -> Option<(Server, Latency)> {
    let server = can_page.then(|| serve("")).flatten()?;
    let proxy = Latency::before(server.port, delay);
    Some((server, proxy))
}

/// Lets the reply go even if the test fails, so that its threads end.
struct Holding<'a>(&'a Latency);

impl Drop for Holding<'_> {
    fn drop(&mut self) {
        self.0.release();
    }
}

/// Rewrites each page, and checks that it held what the pass before wrote.
pub fn pass(bytes: &mut [u8], number: u64) {
    for (index, bytes) in (0..).zip(bytes.chunks_mut(PAGE_SIZE)) {
        // Such seeds give pages of noise.
        let contents = |number| page((number * 100_000 + index) * 5 + 4);
        assert!(number == 0 || *bytes == contents(number - 1), "{index}");
        black_box(bytes).copy_from_slice(&contents(number));
    }
}

#[test]
fn a_held_reply_holds_up_no_other_thread_of_a_region() {
    let Some((_server, proxy)) = distant(has_pager(), Duration::ZERO) else {
        return;
    };
    for delivery in DELIVERIES {
        let builder = Region::builder(400, 16).store(open(&proxy.url(FOR_EVER)));
        let builder = builder.contents(|_, bytes| bytes.fill(MARK));
        let mut region = builder.delivery(delivery).build().unwrap();
        let (marked, rest) = region.split_at_mut(PAGE_SIZE);
        let marked = &*marked;
        proxy.hold_marked_page();
        thread::scope(|scope| {
            let _holding = Holding(&proxy);
            let look = || assert!(*black_box(marked) == [MARK; PAGE_SIZE]);
            let first = scope.spawn(look);
            wait_until("the reply is held", || proxy.is_holding());
            let second = scope.spawn(look);
            let other = scope.spawn(|| (0..3).for_each(|number| pass(rest, number)));
            wait_until("the other thread is done", || other.is_finished());
            assert!(!first.is_finished() && !second.is_finished());
        });
        assert!(region.finish().unwrap().misses > 1100);
    }
}

fn assert_the_other_goes_on(other: &str) {
    let Some((_server, proxy)) = distant(has_program_pager(), Duration::ZERO) else {
        return;
    };
    for way in ["", "--no-move"] {
        let said = tempfile::NamedTempFile::new().unwrap();
        let said_so_far = || fs::read_to_string(&said).unwrap();
        let store = proxy.url(FOR_EVER);
        let mut run = pagewarden(&format!("run -k 64 {way} --store {store} --"));
        run.arg(program()).arg(other).stdin(Stdio::piped());
        run.stdout(File::create(&said).unwrap());
        proxy.hold_marked_page();
        let mut child = run.stderr(Stdio::piped()).spawn().unwrap();
        wait_until("the reply is held", || proxy.is_holding());
        child.stdin.take().unwrap().write_all(b"\n").unwrap();
        wait_until("the other is done", || !said_so_far().is_empty());
        assert_eq!(said_so_far(), "the other went on\n");
        proxy.release();
        let output = finish(child);
        assert!(output.status.success(), "{}", text(&output.stderr));
        assert_eq!(said_so_far(), "the other went on\nall bytes right\n");
    }
}

#[test]
fn a_held_reply_holds_up_no_other_thread_of_a_program() {
    assert_the_other_goes_on("thread");
}

#[test]
fn a_held_reply_holds_up_no_other_process_of_a_program() {
    assert_the_other_goes_on("process");
}

/// Reads and writes pieces at random, each checked against a plain copy.
fn wander(mut pieces: Vec<&mut [u8]>, seed: u64) {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut plain: Vec<_> = pieces.iter().map(|it| vec![0; it.len()]).collect();
    for _ in 0..600 {
        let at = random.random_range(0..pieces.len());
        assert!(*black_box(&*pieces[at]) == *plain[at], "page {at}");
        if random.random_ratio(2, 3) {
            random.fill(&mut plain[at][..]);
            black_box(&mut *pieces[at]).copy_from_slice(&plain[at]);
        }
    }
}

/// On a busy machine a thread may lose its page before it runs again. That ends in overrides, and
/// only a run without any replays exactly.
fn without_overrides<T>(mut run: impl FnMut() -> Option<T>) -> T {
    (0..8).find_map(|_| run()).expect("every run had overrides")
}

#[test]
fn eight_threads_that_share_each_page_of_a_region_lose_nothing_and_the_trace_replays() {
    let Some((server, proxy)) = distant(has_pager(), Duration::from_micros(200)) else {
        return;
    };
    for (delivery, policy) in DELIVERIES.into_iter().zip(["lru", "fifo"]) {
        let policy = Recipe::builtin(policy).unwrap();
        let (live, file) = without_overrides(|| {
            let file = tempfile::NamedTempFile::new().unwrap();
            let builder = Region::builder(500, 200).store(open(&proxy.url("?timeout=60")));
            let builder = builder.policy(policy.clone()).trace(file.reopen().unwrap());
            let mut region = builder.delivery(delivery).build().unwrap();
            let mut shares: [Vec<&mut [u8]>; 8] = Default::default();
            for (at, piece) in region.chunks_mut(PAGE_SIZE / 8).enumerate() {
                shares[at % 8].push(piece);
            }
            thread::scope(|scope| {
                for (seed, pieces) in (0..).zip(shares) {
                    scope.spawn(move || wander(pieces, seed));
                }
            });
            let live = region.finish().unwrap();
            assert!(live.write_backs > 500 && live.stores[0].reads.len() > 500);
            assert_eq!(live.peak_resident, 200);
            (live.overrides == 0).then_some((live, file))
        });
        let trace = read_trace(file.path(), &Default::default()).unwrap().trace;
        let replayed = replay(&trace, &policy, &Setup::new(200)).unwrap();
        assert_eq!(live.misses, replayed.misses, "{delivery:?}");
        assert_eq!(server.keys().len(), 0, "{delivery:?}");
    }
}

#[test]
fn eight_threads_of_a_program_lose_nothing_and_the_trace_replays() {
    let Some((server, proxy)) = distant(has_program_pager(), Duration::from_micros(200)) else {
        return;
    };
    let (folder, store) = (tempfile::tempdir().unwrap(), proxy.url("?timeout=60"));
    for (cache, way) in [
        ("-k 512 --policy lru", ""),
        ("-k 512 --policy fifo", "--no-move"),
    ] {
        let outputs = "--trace-out run.pwt --json run.json";
        let live = without_overrides(|| {
            let mut run = pagewarden(&format!("run {cache} {way} --store {store} {outputs} --"));
            let output = succeeds(run.arg(program()).arg("crowd").current_dir(&folder));
            assert_eq!(text(&output.stdout), "all bytes right\n");
            let json = fs::read(folder.path().join("run.json")).unwrap();
            let live = serde_json::from_slice::<Value>(&json).unwrap()["results"][0].take();
            assert!(live["misses"].as_u64() > Some(4000), "{live}");
            (live["live"]["overrides"] == 0).then_some(live)
        });
        let mut compare = pagewarden(&format!("compare run.pwt {cache}"));
        let replayed = rows(compare.current_dir(&folder)).remove(0);
        assert_eq!(live["misses"], replayed["misses"], "{cache}");
        assert_eq!(server.keys().len(), 0);
    }
}

#[test]
fn forks_moves_and_drops_lose_nothing_while_pages_are_on_their_way() {
    let Some((server, proxy)) = distant(has_program_pager(), Duration::from_micros(200)) else {
        return;
    };
    let store = proxy.url("?timeout=60");
    for flags in [
        "-k 256 --prefetch readahead:pages=32",
        "-k 64 --prefetch leap --no-move",
        "-k 16 --policy random",
    ] {
        let mut run = pagewarden(&format!("run {flags} --no-optimum --store {store} --"));
        let output = succeeds(run.arg(program()).arg("upheaval"));
        assert_eq!(text(&output.stdout), "all bytes right\n", "{flags}");
        assert_eq!(server.keys().len(), 0, "{flags}");
    }
}
