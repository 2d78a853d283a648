//! Replay with prefetching, against a slow model of LRU and of both prefetchers.

use std::collections::{HashMap, HashSet};

use pagewarden_analysis::{Counted, Reuse, Tally, optimum};
use pagewarden_policy::{Page, Prefetch, Recipe, Setup, Spot};
use pagewarden_trace::{Bits, Free, Layout, Placing, Trace};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

/// Two mappings of 40 pages, each across the edge of a 2 MiB block.
fn spot_of(number: u64) -> Spot {
    Spot {
        mapping: (number / 40) as u32,
        position: 490 + number % 40,
    }
}

/// Runs of various strides, with weights, writes and frees.
fn random_trace(random: &mut Pcg64) -> Trace {
    let (mut number, mut stride) = (0, 1);
    let mut trace = Trace::from_numbers((0..1500).map(|_| {
        if random.random_bool(0.06) {
            number = random.random_range(0..80);
            stride = [1, 1, 79, 3, 77][random.random_range(0..5)];
        }
        number = (number + stride) % 80;
        number
    }));
    trace.catalog.reweigh(5, |_| random.random_bool(0.3));
    let (mut writes, mut placings, mut in_use) = (Bits::default(), Vec::new(), HashSet::new());
    let frees = &mut trace.circumstances.frees;
    for (at, &page) in (0..).zip(&trace.requests) {
        let other = Page(random.random_range(0..1600));
        if in_use.remove(&other) {
            frees.push(Free { at, page: other });
        }
        if in_use.insert(page) {
            placings.push(Placing {
                at,
                frees: frees.len() as u32,
                page,
                spot: spot_of(trace.catalog.number(page)),
            });
        }
        if random.random_bool(0.3) {
            writes.set(at as usize);
        }
    }
    (trace.writes, trace.circumstances.layout) = (Some(writes), Layout::Placed(placings));
    trace
}

/// What a mapping remembers.
#[derive(Default)]
struct Memory {
    positions: Vec<i64>,
    hits: i64,
    window: i64,
}

impl Memory {
    fn guesses(&mut self, at: i64, is_leap: bool, most: i64) -> Vec<i64> {
        self.positions.push(at);
        let steps = Vec::from_iter(self.positions.windows(2).rev().map(|it| it[1] - it[0]));
        let majority = |span: usize| {
            let last = &steps[..span.min(steps.len())];
            let votes = |step| last.iter().filter(|&&it| it == step).count();
            last.iter().copied().find(|&step| 2 * votes(step) > span)
        };
        let stride = [8, 16, 32].into_iter().find_map(majority);
        let (stride, step) = (stride.filter(|&it| it != 0), steps.first().copied());
        let follows = match is_leap {
            true => stride.is_some() && stride == step,
            false => step == Some(1) || step == Some(-1),
        };
        let mut pages = if follows { 2 } else { 1 };
        while self.hits > 0 && pages < (self.hits + 2).max(4) {
            pages *= 2;
        }
        let pages = pages.min(most).max(self.window / 2);
        (self.hits, self.window) = (0, pages);
        if is_leap {
            let along = |stride| (1..pages).map(move |steps| at + steps * stride);
            return stride.into_iter().flat_map(along).collect();
        }
        let first = match step {
            Some(1) => at,
            Some(-1) => at - (pages - 1),
            _ => at - (pages - 1) / 2,
        };
        let around = (at + 1..first + pages).chain((first..at).rev());
        around.filter(|it| it / 512 == at / 512).collect()
    }
}

/// The waits, the cost, the prefetches, those used and the write-backs.
fn model(trace: &Trace, k: usize, warmup: usize, is_leap: bool, most: i64) -> [u64; 5] {
    let spot = |page| spot_of(trace.catalog.number(page));
    let (mut resident, mut in_use) = (Vec::<Page>::new(), HashSet::<Page>::new());
    let (mut memories, mut dirty) = (HashMap::<u32, Memory>::new(), HashSet::new());
    // For each unused prefetch, the request and the reload at which it came.
    let mut unused = HashMap::<Page, (usize, u64)>::new();
    let ([mut waits, mut cost, mut fetched, mut used, mut written], mut reloads) = ([0; 5], 0);
    for (now, &page) in trace.requests.iter().enumerate() {
        let frees = trace.circumstances.frees.iter();
        for free in frees.filter(|it| it.at as usize == now) {
            resident.retain(|&it| it != free.page);
            in_use.remove(&free.page);
            dirty.remove(&free.page);
            unused.remove(&free.page);
            memories.retain(|&id, _| in_use.iter().any(|&it| spot(it).mapping == id));
        }
        let (Spot { mapping, position }, counts) = (spot(page), u64::from(now >= warmup));
        let (memory, mut loads) = (memories.entry(mapping).or_default(), Vec::new());
        if let Some((then, reload)) = unused.remove(&page) {
            used += u64::from(then >= warmup);
            memory.positions.push(position as i64);
            memory.hits += i64::from(reloads - reload <= 8);
        }
        if !in_use.insert(page) && !resident.contains(&page) {
            reloads += 1;
            for guess in memory.guesses(position as i64, is_leap, most) {
                let position = guess as u64;
                let is_there = |&&it: &&Page| spot(it) == Spot { mapping, position };
                loads.extend(in_use.iter().find(is_there));
            }
            loads.retain(|it| !resident.contains(it));
            loads.truncate(k / 4);
            unused.extend(loads.iter().map(|&it| (it, (now, reloads))));
            fetched += counts * loads.len() as u64;
        }
        if resident.contains(&page) {
            resident.retain(|&it| it != page);
            resident.push(page);
        } else {
            waits += counts;
            loads.push(page);
        }
        for load in loads {
            if resident.len() == k {
                let victim = resident.remove(0);
                unused.remove(&victim);
                written += counts * u64::from(dirty.remove(&victim));
            }
            resident.push(load);
            cost += counts * trace.catalog.weight(load);
        }
        dirty.extend(trace.is_write(now).then_some(page));
    }
    [waits, cost, fetched, used, written]
}

fn figures(tally: Tally) -> [u64; 5] {
    let (fetched, used) = (tally.prefetched, tally.prefetches_used);
    let written = tally.write_backs.unwrap_or(0);
    [tally.misses, tally.cost, fetched, used, written]
}

#[test]
fn lru_with_either_prefetcher_agrees_with_the_model() {
    let (lru, mut all_used) = (Recipe::builtin("lru").unwrap(), [0, 0]);
    for seed in 0..120 {
        let random = &mut Pcg64::seed_from_u64(seed);
        let (trace, is_leap) = (random_trace(random), seed % 2 == 1);
        let (k, most) = (random.random_range(1..70), random.random_range(1..20));
        let warmup = random.random_range(0..2) * random.random_range(0..1000);
        let name = if is_leap { "leap" } else { "readahead" };
        let prefetch: Prefetch = format!("{name}:pages={most}").parse().unwrap();
        let counted = Counted::new(&trace, warmup).unwrap().prefetching(&prefetch);
        let (setup, mut missed) = (Setup::new(k), Bits::default());
        let tally = counted.replay(&lru, &setup, &[], Some(&mut missed), &|_| {});
        let found = figures(tally.unwrap());
        let expected = model(&trace, k, warmup, is_leap, most);
        assert_eq!(found, expected, "seed {seed}");
        let waits = (warmup..trace.requests.len()).filter(|&at| missed.get(at));
        assert_eq!(waits.count() as u64, found[0], "seed {seed}");
        all_used[usize::from(is_leap)] += found[3];

        let (resident, evicted) = (0, 0);
        let unguessed = counted.replay_guessing(&lru, &setup, Reuse { resident, evicted });
        let unguessed = figures(unguessed.unwrap().unwrap());
        assert_eq!(unguessed[..4], found[..4], "seed {seed}");
    }
    assert!(all_used.iter().all(|&it| it > 5000), "{all_used:?}");
}

#[test]
fn no_policy_loads_less_than_the_optimum_by_prefetching() {
    for seed in 0..10 {
        let random = &mut Pcg64::seed_from_u64(seed);
        let (trace, k) = (random_trace(random), random.random_range(8..60));
        let least = optimum(&trace, k).unwrap();
        let prefetch = ["readahead", "leap"][seed as usize % 2].parse().unwrap();
        let counted = Counted::new(&trace, 0).unwrap().prefetching(&prefetch);
        for name in ["mru", "arc", "lirs", "s3fifo", "fwf", "online-min"] {
            let recipe = Recipe::builtin(name).unwrap();
            let tally = counted.replay(&recipe, &Setup::new(k), &[], None, &|_| {});
            let [waits, cost, fetched, used, _] = figures(tally.unwrap());
            let holds = cost >= least.cost && waits + fetched >= least.misses && used <= fetched;
            assert!(holds, "{name}, seed {seed}");
        }
    }
}
