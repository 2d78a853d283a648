//! The engine against a simulated kernel, program and stores, under seeded schedules.
//!
//! Each step of a schedule is chosen at random: a thread touches a page, the program forks or
//! changes its memory, the kernel does part of an order or refuses it, a store works or fails, or
//! the driver reports what was done, however long ago. Every read is checked against a plain copy,
//! and every put against k.
//!
//! `PAGEWARDEN_SEEDS=17..18` runs one schedule, and a wider range runs more.

mod driver;
mod kernel;
mod program;
mod stores;
mod world;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use self::world::World;

/// Schedules beyond the usual range that find a bug which `plant-bugs` plants.
const RARE: [u64; 1] = [24_700];

#[test]
fn no_schedule_loses_a_byte_or_exceeds_k() {
    let chosen = std::env::var("PAGEWARDEN_SEEDS").ok();
    let (first, end) = chosen
        .as_deref()
        .unwrap_or("0..10000")
        .split_once("..")
        .unwrap();
    let mut seen = BTreeMap::new();
    let rare = RARE.into_iter().filter(|_| chosen.is_none());
    for seed in (first.parse().unwrap()..end.parse().unwrap()).chain(rare) {
        let Ok(happened) = catch_unwind(|| World::new(seed).run()) else {
            panic!(
                "seed {seed} fails; repeat it with PAGEWARDEN_SEEDS={seed}..{}",
                seed + 1
            );
        };
        for what in happened {
            *seen.entry(what).or_insert(0) += 1;
        }
    }
    println!("schedules in which each thing happened: {seen:#?}");
    for what in world::HAZARDS.iter().filter(|_| chosen.is_none()) {
        assert!(
            seen.get(what) >= Some(&20),
            "`{what}` is too rare to be tested"
        );
    }
}
