//! A million faults from several threads over stores that fail, with every byte checked.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pagewarden::{Delivery, PAGE_SIZE, PageBytes, Recipe, Region, Store, StoreError};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::assert_says;
use crate::contract::open;
use crate::server::Server;
use crate::support::has_pager;

const FAULTS: u64 = 1_000_000;
const PAGES: usize = 256;
const THREADS: usize = 4;
/// Each thread has a part of every page, so that they meet on pages that are being evicted.
const PART: usize = PAGE_SIZE / THREADS;
const STEPS: usize = 8_000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Injury {
    None,
    RefusedWrite,
    DroppedWrite,
    RefusedRead,
    FlippedBit,
    Zeros,
    OtherSlot,
}

/// Each with the words that must report it.
const INJURIES: [(Injury, &str); 7] = [
    (Injury::None, ""),
    (Injury::RefusedWrite, "injected"),
    (Injury::DroppedWrite, "checksum"),
    (Injury::RefusedRead, "injected"),
    (Injury::FlippedBit, "checksum"),
    (Injury::Zeros, "checksum"),
    (Injury::OtherSlot, "checksum"),
];

/// A real store that goes wrong once, after some calls of the kind that it spoils.
struct Injured {
    inner: Box<dyn Store>,
    injury: Injury,
    calls_left: i64,
}

impl Injured {
    fn strikes(&mut self, injury: Injury) -> bool {
        self.calls_left -= i64::from(self.injury == injury);
        self.injury == injury && self.calls_left == 0
    }
}

impl Store for Injured {
    fn name(&self) -> String {
        self.inner.name()
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        if self.strikes(Injury::RefusedWrite) {
            // What a write that fails half-way leaves behind.
            self.inner.write(slot, &[0xee; PAGE_SIZE])?;
            return Err(StoreError::new("injected"));
        }
        if self.strikes(Injury::DroppedWrite) {
            Ok(())
        } else {
            self.inner.write(slot, page)
        }
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        let slot = slot ^ u32::from(self.strikes(Injury::OtherSlot));
        self.inner.read(slot, page)?;
        page[slot as usize] ^= u8::from(self.strikes(Injury::FlippedBit));
        if self.strikes(Injury::Zeros) {
            page.fill(0);
        }
        if self.strikes(Injury::RefusedRead) {
            Err(StoreError::new("injected"))
        } else {
            Ok(())
        }
    }
}

/// A far store whose connection the server cuts at seeded moments.
struct Cut {
    inner: Box<dyn Store>,
    server: Arc<Server>,
    rng: Pcg64Mcg,
}

impl Cut {
    fn now_and_then(&mut self) -> &mut dyn Store {
        if self.rng.random_ratio(1, 300) {
            self.server.ask::<()>("CLIENT KILL TYPE normal");
        }
        &mut *self.inner
    }
}

impl Store for Cut {
    fn name(&self) -> String {
        self.inner.name()
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        self.now_and_then().write(slot, page)
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        self.now_and_then().read(slot, page)
    }
}

/// A part's bytes. The stamp 0 gives the zeros that a region starts with.
fn contents(stamp: u64) -> [u8; PART] {
    let mut part = [0; PART];
    for (index, word) in part.as_chunks_mut().0.iter_mut().enumerate() {
        *word = stamp.wrapping_mul(index as u64 / 4 + 1).to_le_bytes();
    }
    part
}

/// Rewrites parts at random, and counts each that does not hold what was last written to it.
fn churn(bytes: &mut [u8], seed: u64, wrong: &AtomicU64) {
    let mut shares: [Vec<&mut [u8]>; THREADS] = Default::default();
    for (index, part) in bytes.chunks_mut(PART).enumerate() {
        shares[index % THREADS].push(part);
    }
    let work = |mut parts: Vec<&mut [u8]>, mut rng: Pcg64Mcg| {
        let mut stamps = [0; PAGES];
        for step in 0..STEPS + PAGES {
            let page = step
                .checked_sub(STEPS)
                .unwrap_or_else(|| rng.random_range(0..PAGES));
            wrong.fetch_add(
                (*parts[page] != contents(stamps[page])).into(),
                Ordering::Relaxed,
            );
            if step < STEPS && rng.random_bool(0.4) {
                stamps[page] = rng.random();
                parts[page].copy_from_slice(&contents(stamps[page]));
            }
        }
    };
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    std::thread::scope(|scope| {
        for parts in shares {
            let rng = Pcg64Mcg::from_rng(&mut rng);
            scope.spawn(move || work(parts, rng));
        }
    });
}

/// Runs one region into one injury, and returns its faults.
fn round(seed: u64, server: Option<&Arc<Server>>) -> u64 {
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    let (injury, cause) = INJURIES[seed as usize % INJURIES.len()];
    let inner = open(["memory", "compressed", "memory", "file"][seed as usize % 4]);
    let calls = if matches!(injury, Injury::RefusedWrite | Injury::DroppedWrite) {
        5_000
    } else {
        12_000
    };
    let near = Injured {
        inner,
        injury,
        calls_left: rng.random_range(calls..2 * calls),
    };
    let far = server.map_or_else(
        || open("file"),
        |server| {
            Box::new(Cut {
                inner: open(&server.url("?timeout=60")),
                server: Arc::clone(server),
                rng: rng.clone(),
            })
        },
    );
    let policy = [
        "lru",
        "fifo",
        "marking",
        "randcache",
        "clock",
        "greedy-dual",
    ]
    .choose(&mut rng)
    .unwrap();
    let mut region = Region::builder(PAGES, rng.random_range(8..32))
        .policy(Recipe::builtin(policy).unwrap())
        .seed(seed)
        .heavy(0..4)
        .store(Box::new(near))
        .heavy_store(far)
        .use_move(rng.random())
        .delivery(if seed % 15 == 3 {
            Delivery::Thread
        } else {
            Delivery::Signal
        })
        .build()
        .unwrap();

    let (control, wrong) = (region.control(), Arc::new(AtomicU64::new(0)));
    let outcome = if injury == Injury::RefusedWrite {
        // No page is lost, so the work must come to its end with every byte right.
        churn(&mut region, seed, &wrong);
        region.finish().map(drop)
    } else {
        let wrong = Arc::clone(&wrong);
        region
            .run(move |bytes| churn(bytes, seed, &wrong))
            .map(drop)
    };
    assert_eq!(
        wrong.load(Ordering::Relaxed),
        0,
        "seed {seed}: wrong bytes after {injury:?}"
    );
    match outcome {
        Ok(()) => assert_eq!(injury, Injury::None, "seed {seed}: it went unnoticed"),
        Err(error) if injury == Injury::None => panic!("seed {seed}: {error}"),
        Err(error) => assert_says(error, cause),
    }
    control.stats().requests()
}

#[test]
fn a_million_faults_with_injected_errors_never_show_a_wrong_byte() {
    if !has_pager() {
        return;
    }
    let server = Server::start("").map(Arc::new);
    let (mut faults, mut seed) = (0, 0);
    while faults < FAULTS {
        faults += round(seed, server.as_ref());
        seed += 1;
    }
}
