//! Seeded comparisons with slow methods that are plainly right.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use pagewarden_analysis::{
    AnalysisError, Counted, Future, LruCurve, Stage, Switch, WorkingSet, optimum, optimum_recipe,
    replay,
};
use pagewarden_policy::{Page, Recipe, Setup};
use pagewarden_trace::{Bits, Free, Trace};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

/// A trace with some locality, random weights and random writes.
fn random_trace(random: &mut Pcg64, pages: u64, requests: usize) -> Trace {
    let mut page = 0;
    let style = random.random_range(0..3);
    let mut trace = Trace::from_numbers((0..requests).map(|_| {
        page = match style {
            0 => random.random_range(0..pages),
            1 => (random.random::<f64>().powi(3) * pages as f64) as u64,
            _ => (page + pages + random.random_range(0..4) - 1) % pages,
        };
        page
    }));
    let heavy_cost = [1, 2, 3, 10, 1_000_000][random.random_range(0..5)];
    let share = random.random();
    trace
        .catalog
        .reweigh(heavy_cost, |_| random.random_bool(share));
    // Each number of weights has a solver of its own.
    let kinds = [0, 0, 0, 2, 4, 8, 16, 1000][random.random_range(0..8)];
    let mut any = || random.random_range(1..=20 * heavy_cost);
    let weights: Vec<u64> = (0..kinds).map(|_| any()).collect();
    for page in trace.catalog.pages().filter(|_| kinds > 0) {
        (trace.catalog).set_weight(page, weights[random.random_range(0..kinds)]);
    }
    let mut writes = Bits::default();
    (0..requests)
        .filter(|_| random.random_bool(0.3))
        .for_each(|at| writes.set(at));
    trace.writes = Some(writes);
    trace
}

fn unweighted(trace: &Trace) -> Trace {
    let mut trace = trace.clone();
    trace.catalog.reweigh(1, |_| false);
    trace
}

/// The cheapest way to reach every content of the cache, request by request.
fn brute_force(trace: &Trace, k: usize, warmup: usize) -> u64 {
    let mut cheapest = HashMap::from([(0u32, 0)]);
    for (at, &page) in trace.requests.iter().enumerate() {
        let wanted = 1 << page.0;
        let mut after: HashMap<u32, u64> = HashMap::new();
        let mut reach = |content, cost: u64| {
            let known = after.entry(content).or_insert(cost);
            *known = cost.min(*known);
        };
        let frees = trace
            .circumstances
            .frees
            .iter()
            .filter(|free| free.at as usize == at);
        let freed = frees.fold(0, |all, free| all | 1 << free.page.0);
        for (&content, &cost) in &cheapest {
            let content = content & !freed;
            let missed = cost + u64::from(at >= warmup) * trace.catalog.weight(page);
            if content & wanted != 0 {
                reach(content, cost);
            } else if (content.count_ones() as usize) < k {
                reach(content | wanted, missed);
            } else {
                let victims = (0..trace.catalog.len()).filter(|bit| content >> bit & 1 == 1);
                victims.for_each(|victim| reach(content ^ 1 << victim | wanted, missed));
            }
        }
        cheapest = after;
    }
    cheapest.into_values().min().unwrap()
}

/// The least cost at sizes 1 to `k`, by Bellman and Ford's shortest paths on the whole network.
fn textbook_flow(trace: &Trace, k: usize) -> Vec<u64> {
    let points = trace.requests.len() + 1;
    let mut arcs: Vec<(usize, usize, usize, i64)> = Vec::new();
    let mut link = |from, to, room, cost: i64| {
        arcs.extend([(from, to, room, cost), (to, from, 0, -cost)]);
    };
    let mut latest = HashMap::new();
    let mut total = 0;
    for (at, &page) in trace.requests.iter().enumerate() {
        let weight = trace.catalog.weight(page) as i64;
        link(at, at + 1, k, 0);
        match latest.insert(page, at) {
            Some(before) if before + 1 == at => continue,
            Some(before) => link(before + 1, at, 1, -weight),
            None => {}
        }
        total += weight;
    }
    let mut costs = vec![total as u64];
    while costs.len() < k {
        let (mut distance, mut via) = (vec![i64::MAX / 2; points], vec![0; points]);
        distance[0] = 0;
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for (arc, &(from, to, room, cost)) in arcs.iter().enumerate() {
                if room > 0 && distance[from] + cost < distance[to] {
                    (distance[to], via[to], changed) = (distance[from] + cost, arc, true);
                }
            }
        }
        let mut point = points - 1;
        total += distance[point];
        while point != 0 {
            arcs[via[point]].2 -= 1;
            arcs[via[point] ^ 1].2 += 1;
            point = arcs[via[point]].0;
        }
        costs.push(total as u64);
    }
    costs
}

fn future(trace: &Trace, warmup: usize) -> Future<'_> {
    Future::new(Counted::new(trace, warmup).unwrap())
}

/// Frees some pages that are in use.
fn with_frees(random: &mut Pcg64, mut trace: Trace) -> Trace {
    let mut in_use = Vec::new();
    for (at, &page) in (0..).zip(&trace.requests) {
        while !in_use.is_empty() && random.random_bool(0.2) {
            let page = in_use.swap_remove(random.random_range(0..in_use.len()));
            trace.circumstances.frees.push(Free { at, page });
        }
        if !in_use.contains(&page) {
            in_use.push(page);
        }
    }
    trace
}

#[test]
fn with_frees_the_optimum_equals_brute_force_and_no_replay_is_cheaper() {
    let random = &mut Pcg64::seed_from_u64(14);
    for _ in 0..500 {
        let (pages, requests) = (random.random_range(2..9), random.random_range(1..50));
        let trace = random_trace(random, pages, requests);
        let trace = with_frees(random, trace);
        let facts = Counted::new(&trace, 0).unwrap().facts();
        for k in 1..6 {
            let best = optimum(&trace, k).unwrap().cost;
            assert_eq!(best, brute_force(&trace, k, 0), "k = {k} on {trace:?}");
            for name in ["lru", "sieve", "arc", "greedy-dual"] {
                let recipe = Recipe::builtin(name).unwrap();
                let cost = replay(&trace, &recipe, &Setup::new(k)).unwrap().cost;
                assert!(cost >= best, "{name} at k = {k} on {trace:?}");
                assert!(cost == facts.cold_cost || facts.footprint > k as u64);
            }
        }
    }
}

#[test]
fn the_optimum_equals_brute_force_at_every_size_and_warmup() {
    let random = &mut Pcg64::seed_from_u64(1);
    for case in 0..1500 {
        let (pages, requests) = (random.random_range(2..9), random.random_range(1..50));
        let trace = random_trace(random, pages, requests);
        let warmup = case % 2 * random.random_range(0..=requests);
        let sizes = [3, 1, 2, 5, 4, 1000];
        let found = future(&trace, warmup)
            .optima(&sizes, None, &|_| {})
            .unwrap();
        for (k, found) in sizes.into_iter().zip(found) {
            let cost = brute_force(&trace, k, warmup);
            let misses = brute_force(&unweighted(&trace), k, warmup);
            assert_eq!(
                (found.misses, found.lower, found.upper),
                (misses, cost, cost),
                "case {case}, k = {k}"
            );
        }
    }
}

#[test]
fn the_optimum_equals_a_textbook_flow_on_traces_that_fill_several_levels_of_its_trees() {
    let random = &mut Pcg64::seed_from_u64(2);
    for requests in [
        [255, 256, 257, 4095, 4096, 4097, 6000].as_slice(),
        &[600; 40],
    ]
    .concat()
    {
        let trace = random_trace(random, 60, requests);
        let sizes: Vec<usize> = (1..=24).collect();
        let found = future(&trace, 0).optima(&sizes, None, &|_| {}).unwrap();
        let costs: Vec<u64> = found.iter().map(|found| found.lower).collect();
        assert_eq!(costs, textbook_flow(&trace, 24), "{requests} requests");
    }
}

#[test]
fn with_a_weight_for_each_page_the_optimum_equals_brute_force() {
    let random = &mut Pcg64::seed_from_u64(18);
    for case in 0..300 {
        // Pages that are requested once are enough to make the weights many.
        let mut numbers: Vec<u64> = (0..40).map(|_| random.random_range(0..7)).collect();
        let short = Trace::from_numbers(numbers.clone());
        numbers.extend(100..120);
        let mut traces = [short, Trace::from_numbers(numbers)];
        let weights: Vec<u64> = (0..27)
            .map(|at| 1 + at + 30 * random.random_range(0..9))
            .collect();
        for trace in &mut traces {
            for page in trace.catalog.pages() {
                trace.catalog.set_weight(page, weights[page.index()]);
            }
        }
        let once: u64 = weights[traces[0].catalog.len()..][..20].iter().sum();
        let (k, warmup) = (2 + case % 4, case % 3 * 7);
        let found = future(&traces[1], warmup).optima(&[k], None, &|_| {});
        assert_eq!(
            found.unwrap()[0].lower,
            brute_force(&traces[0], k, warmup) + once
        );
    }
}

#[test]
fn many_sizes_at_once_have_the_fewest_misses_that_each_has_alone() {
    let random = &mut Pcg64::seed_from_u64(8);
    // More threads would make it share less work between sizes.
    let one_core = rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .build()
        .unwrap();
    for case in 0..150 {
        let (pages, requests) = (random.random_range(2..300), random.random_range(1..5000));
        let trace = unweighted(&random_trace(random, pages, requests));
        let future = future(&trace, case % 2 * requests / 3);
        let sizes: Vec<usize> = (1..150).step_by(random.random_range(1..9)).collect();
        let found = one_core.install(|| future.optima(&sizes, None, &|_| {}).unwrap());
        for (&k, found) in sizes.iter().zip(found) {
            assert_eq!(
                found.misses,
                future.fewest_misses(k),
                "case {case}, k = {k}"
            );
        }
    }
}

#[test]
fn the_facts_cover_the_counted_requests_alone() {
    let mut trace = Trace::from_numbers([5, 6, 7, 6, 8, 6, 9]);
    trace.catalog.reweigh(10, |page| page.0 % 2 == 1);
    let facts = Counted::new(&trace, 3).unwrap().facts();
    assert_eq!([facts.requests, facts.distinct_pages], [4, 3]);
    assert_eq!([facts.cold_misses, facts.cold_cost], [2, 11]);
}

#[test]
fn the_optimal_schedule_is_a_real_one_that_pays_the_least_cost() {
    let random = &mut Pcg64::seed_from_u64(3);
    for case in 0..200 {
        let requests = if case < 2 { 70_000 } else { 300 };
        let trace = random_trace(random, 40, requests);
        let (k, warmup) = (random.random_range(1..30), case % 2 * 100);
        let counted = Counted::new(&trace, warmup).unwrap();
        let schedule = optimum_recipe(counted, k);
        let paid = counted.replay(&schedule, &Setup::new(k), &[], None, &|_| {});
        let least = Future::new(counted).optima(&[k], None, &|_| {}).unwrap();
        let paid = paid.unwrap();
        assert_eq!(
            (paid.cost, Some(paid.misses)),
            (least[0].lower, least[0].cheapest_misses),
            "case {case}"
        );
    }
}

#[test]
fn bounds_hold_the_optimum_wherever_time_runs_out() {
    let random = &mut Pcg64::seed_from_u64(4);
    let mut inexact = 0;
    for case in 0..120 {
        let trace = random_trace(random, 30, 400);
        let future = future(&trace, case % 3 * 50);
        let sizes = [2, 6, 12, 20];
        let exact = future.optima(&sizes, None, &|_| {}).unwrap();
        let deadline = Instant::now() + Duration::from_millis(case as u64 % 2 * 10);
        let stall = |stage| {
            if matches!(stage, Stage::Cost { reached: 5, .. }) {
                std::thread::sleep(deadline.saturating_duration_since(Instant::now()));
            }
        };
        let bounded = future.optima(&sizes, Some(deadline), &stall).unwrap();
        for (exact, bounded) in exact.iter().zip(bounded) {
            assert_eq!(bounded.misses, exact.misses);
            assert!(
                (bounded.lower..=bounded.upper).contains(&exact.lower),
                "case {case}"
            );
            inexact += usize::from(bounded.lower < bounded.upper);
        }
    }
    assert!(inexact > 50);
}

/// What a pager sees of `full`, and where each fault lies in it. A request may be hidden when its
/// page is among those of the `window` latest faults.
fn capture(full: &Trace, window: usize, random: &mut Pcg64) -> (Trace, Vec<usize>) {
    let hidden = [1.0, 0.7][random.random_range(0..2)];
    let (mut faults, mut positions) = (Vec::new(), Vec::new());
    for (at, &page) in full.requests.iter().enumerate() {
        let mapped = faults[faults.len().saturating_sub(window)..].contains(&page);
        if !(mapped && random.random_bool(hidden)) {
            faults.push(page);
            positions.push(at);
        }
    }
    (Trace::new(faults, full.catalog.clone()), positions)
}

#[test]
fn a_capture_brackets_the_optimum_of_the_full_stream() {
    let random = &mut Pcg64::seed_from_u64(5);
    let mut tighter = 0;
    for case in 0..4000 {
        let pages = random.random_range(3..20);
        let full = random_trace(random, pages, 150);
        let k = random.random_range(1..10);
        let window = random.random_range(1..=k);
        let (faults, positions) = capture(&full, window, random);
        let warmup = case % 2 * random.random_range(0..positions.len());
        // The full stream's warm-up ends with the last fault that is not counted.
        let served = warmup.checked_sub(1).map_or(0, |last| positions[last] + 1);
        let (full, faults) = (future(&full, served), future(&faults, warmup));
        let solve = |future: &Future, k| future.optima(&[k], None, &|_| {}).unwrap()[0];
        let truth = solve(&full, k);
        let (lower, upper) = (solve(&faults, k), solve(&faults, k - window + 1));
        let holding = faults.fewest_misses_holding(k, window).unwrap();
        assert!(
            (lower.lower..=upper.upper).contains(&truth.lower),
            "case {case}"
        );
        assert!(
            (lower.misses..=holding).contains(&truth.misses),
            "case {case}"
        );
        assert!(holding <= upper.misses, "case {case}");
        tighter += usize::from(holding < upper.misses);
    }
    assert!(tighter > 1000);
}

#[test]
fn the_lru_curve_equals_a_replay_at_every_size() {
    let random = &mut Pcg64::seed_from_u64(6);
    let lru = Recipe::builtin("lru").unwrap();
    for case in 0..150 {
        let requests = if case < 4 {
            20_000
        } else {
            random.random_range(1..400)
        };
        let trace = random_trace(random, 25, requests);
        let warmup = case % 2 * random.random_range(0..=requests);
        let counted = Counted::new(&trace, warmup).unwrap();
        let curve = LruCurve::new(counted, &|_| {});
        for k in 1..28 {
            let replayed = counted.replay(&lru, &Setup::new(k), &[], None, &|_| {});
            assert_eq!(curve.at(k), replayed.unwrap(), "case {case}, k = {k}");
        }
    }
}

#[test]
fn working_sets_equal_a_count_of_every_span() {
    let trace = random_trace(&mut Pcg64::seed_from_u64(7), 30, 200);
    for span in [1, 7, 200] {
        let distinct = |span: &[Page]| span.iter().collect::<HashSet<_>>().len();
        let sizes: Vec<usize> = trace.requests.windows(span).map(distinct).collect();
        let found = WorkingSet::new(&trace, span);
        assert_eq!(found.peak, *sizes.iter().max().unwrap());
        assert_eq!(
            found.mean,
            sizes.iter().sum::<usize>() as f64 / sizes.len() as f64
        );
    }
}

fn all_written(numbers: &[u64]) -> Trace {
    let mut trace = Trace::from_numbers(numbers.iter().copied());
    let writes = trace.writes.insert(Bits::default());
    (0..numbers.len()).for_each(|at| writes.set(at));
    trace
}

#[test]
fn a_flush_writes_back_every_dirty_page() {
    let fwf = Recipe::builtin("fwf").unwrap();
    let tally = replay(&all_written(&[1, 2, 3, 4]), &fwf, &Setup::new(3)).unwrap();
    assert_eq!(tally.write_backs, Some(3));
}

#[test]
fn shrinking_the_cache_writes_back_what_no_longer_fits() {
    let trace = all_written(&[1, 2, 3, 3, 1]);
    let recipe = Recipe::builtin("fifo").unwrap();
    let switch = Switch {
        at: 3,
        k: 1,
        recipe: recipe.clone(),
    };
    let counted = Counted::new(&trace, 0).unwrap();
    let tally = counted
        .replay(&recipe, &Setup::new(3), &[switch], None, &|_| {})
        .unwrap();
    assert_eq!((tally.misses, tally.write_backs), (4, Some(3)));
}

#[test]
fn no_room_and_costs_past_63_bits_are_errors() {
    let mut trace = Trace::from_numbers([1, 2, 1]);
    assert_eq!(optimum(&trace, 0), Err(AnalysisError::NoRoom));
    trace.catalog.reweigh(u64::MAX / 4, |page| page.0 == 0);
    assert!(matches!(
        optimum(&trace, 1),
        Err(AnalysisError::TooCostly { .. })
    ));
}

#[test]
fn an_empty_trace_costs_nothing() {
    let trace = Trace::from_numbers([]);
    assert_eq!(optimum(&trace, 3).unwrap().cost, 0);
    assert_eq!(
        LruCurve::new(Counted::new(&trace, 0).unwrap(), &|_| {})
            .at(3)
            .misses,
        0
    );
}
