//! What overlapping calls and writing in the background gain, over a real server.

use std::hint::black_box;
use std::process::Command;
use std::time::{Duration, Instant};

use pagewarden::{Delivery, PAGE_SIZE, Recipe, Region, StoreSpec, Window};
use pagewarden_pager::kernel::Kernel;

use crate::bare::{self, number};
use crate::contents;
use crate::latency::Latency;
use crate::server::Server;

const ROUNDS: usize = 7;
const K: usize = 64;
/// So many that a victim has long been written by the time that it is wanted again.
const PAGES: usize = 4096;
/// For the store that answers in 1 ms. Each of eight threads still has more than k.
const FAR_PAGES: usize = 1024;

const DELIVERIES: [Delivery; 2] = [Delivery::Thread, Delivery::Signal];

/// Prints the median ratio of a round's first time to its second, and its range.
fn ratio(what: &str, mut round: impl FnMut() -> [f64; 2]) {
    let mut rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
    let ratio = |[one, other]: [f64; 2]| one / other;
    rounds.sort_by(|&a, &b| ratio(a).total_cmp(&ratio(b)));
    let [least, median, most] = [0, ROUNDS / 2, ROUNDS - 1].map(|at| ratio(rounds[at]));
    let [one, other] = rounds[ROUNDS / 2].map(|ns| ns / 1e3);
    println!(
        "{what:>16}: {median:.2} x ({least:.2}-{most:.2}), {one:.1} us a miss against {other:.1}"
    );
}

fn region(store: &str, pages: usize, delivery: Delivery) -> Region {
    let store = store.parse::<StoreSpec>().unwrap().open().unwrap();
    let builder = Region::builder(pages, K).policy(Recipe::builtin("fifo").unwrap());
    let builder = builder.window(Window::Off).delivery(delivery);
    builder.store(store).contents(contents).build().unwrap()
}

/// The wall time per miss of one pass, which `threads` share.
fn miss_ns(region: &mut Region, threads: usize, is_dirty: bool) -> f64 {
    let (before, share, began) = (
        region.stats().misses,
        region.len() / threads,
        Instant::now(),
    );
    std::thread::scope(|scope| {
        for bytes in region.chunks_mut(share) {
            scope.spawn(move || {
                for byte in bytes.iter_mut().step_by(PAGE_SIZE).map(black_box) {
                    let old = black_box(*byte);
                    if is_dirty {
                        *byte = old.wrapping_add(1);
                    }
                }
            });
        }
    });
    began.elapsed().as_nanos() as f64 / (region.stats().misses - before) as f64
}

/// What `baseline WORDS` prints when it is paged.
fn program_ns(store: &str, words: &str) -> f64 {
    let flags = format!("run -k {K} --policy fifo --window off --no-optimum --store {store} --");
    let mut run = Command::new(env!("CARGO_BIN_EXE_pagewarden"));
    run.args(flags.split(' ')).arg(bare::program());
    number(run.args(words.split(' ')))
}

pub fn main(server: &Server) {
    let has_programs = Kernel::probe().is_ok_and(|kernel| kernel.serves_system_calls());
    let program = |round: &dyn Fn() -> [f64; 2]| match has_programs {
        true => ratio("program", round),
        false => println!("skipped programs: they need a privilege that `pagewarden doctor` names"),
    };

    println!("\nFaults a second of eight threads to one, on a store 1 ms away:");
    let proxy = Latency::before(server.port, Duration::from_millis(1));
    let far = proxy.url("");
    for delivery in DELIVERIES {
        let mut region = region(&far, FAR_PAGES, delivery);
        ratio(&format!("Region, {delivery:?}"), || {
            [1, 8].map(|threads| miss_ns(&mut region, threads, false))
        });
    }
    program(&|| [1, 8].map(|threads| program_ns(&far, &format!("crowd {FAR_PAGES} {threads}"))));

    println!("\nA miss with a dirty victim to one with a clean victim, over Valkey:");
    let near = server.url("");
    for delivery in DELIVERIES {
        let mut regions = [true, false].map(|is_dirty| (region(&near, PAGES, delivery), is_dirty));
        ratio(&format!("Region, {delivery:?}"), || {
            (regions.each_mut()).map(|(region, is_dirty)| miss_ns(region, 1, *is_dirty))
        });
    }
    program(&|| ["rewrite", "scan"].map(|mode| program_ns(&near, &format!("{mode} {PAGES} 2"))));
}
