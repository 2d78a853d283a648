//! Runs save faults, and change the counts by no more than they may.

use std::collections::HashSet;
use std::sync::Arc;

use pagewarden_engine::{
    Access, Arrival, Engine, Figures, JobOutcome, PutOutcome, Rules, Secret, Taken, Task, Thrift,
    Vault,
};
use pagewarden_page::PAGE_SIZE;
use pagewarden_policy::{Recipe, Setup};
use pagewarden_trace::Window;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const ALL: usize = 1 << 20;
/// A second thread uses this page, always by the same instruction.
const TICKER: usize = ALL / 2;

#[derive(Default)]
struct Counts {
    faults: usize,
    misses: usize,
    lone_takes: usize,
    figures: Figures,
}

fn serve(policy: &str, k: usize, window: Window, pages: &[usize]) -> Counts {
    serve_with(Way::DearTakes, policy, k, window, pages)
}

/// How an engine saves faults.
#[derive(Clone, Copy, PartialEq)]
enum Way {
    CheapTakes,
    DearTakes,
    /// It has no sample and no runs.
    Unthrifty,
}

fn serve_with(way: Way, policy: &str, k: usize, window: Window, pages: &[usize]) -> Counts {
    let rules = Rules {
        limit: Some((Recipe::builtin(policy).unwrap(), Setup::new(k))),
        window,
        thrift: (way != Way::Unthrifty).then(|| Thrift {
            one_in: 16,
            is_sampled: Box::new(|address| (address / PAGE_SIZE) % 16 == 5),
            doubt_in_1000: 15,
            runs_in_k: Thrift::RUNS_IN_K,
        }),
        prefetch: Default::default(),
        heavy: Arc::new(|_| false),
        heavy_cost: 1,
        numbering: None,
        is_stepped: false,
    };
    let mut engine = Engine::new(
        rules,
        Arc::new(Vault::new(false, &[7; size_of::<Secret>()])),
    )
    .unwrap();
    let (space, mut counts) = (engine.open(), Counts::default());
    engine.note_cheap_takes(way == Way::CheapTakes);
    for (mark, &page) in (0..).zip(pages) {
        let (thread, mark) = if page == TICKER { (2, 0) } else { (1, mark) };
        let address = page * PAGE_SIZE;
        while !engine.space(space).is_mapped(address) {
            let (write, began_ns) = (true, 0);
            let access = Access {
                address,
                thread,
                mark,
                write,
                began_ns,
            };
            let Arrival::Request(request) = engine.fault(space, access, None).unwrap() else {
                panic!("no other thread waits");
            };
            counts.faults += 1;
            counts.misses += usize::from(!request.is_hit);
            while let Some(address) = engine.next_in_run(&(0..ALL * PAGE_SIZE)) {
                let request = engine.presume(space, Access { address, ..access }, None);
                counts.misses += usize::from(!request.unwrap().is_hit);
            }
            while engine.owes(space) || engine.awaited(space).is_some() {
                let takes = engine.takes(space, |_| true).len();
                counts.lone_takes += usize::from(takes == 1);
                engine.finish_takes(space, |_| Taken::Bytes(&[0; PAGE_SIZE]));
                while let Some(mut job) = engine.write().unwrap() {
                    assert!(matches!(job.task(), Task::Discard), "zeros need no store");
                    engine.finish_job(job, JobOutcome::Done).unwrap();
                }
                for put in engine.puts(space).collect::<Vec<_>>() {
                    engine.finish_put(put, PutOutcome::Mapped);
                }
                assert!(engine.space(space).mapped_pages() <= k);
            }
        }
    }
    let figures = engine.figures();
    Counts { figures, ..counts }
}

#[test]
fn walks_in_either_direction_side_by_side_or_a_little_shuffled_take_few_faults() {
    let walks: [fn(usize) -> usize; 4] = [
        |n| n,
        |n| ALL - 1 - n,
        |n| n % 3 * 100_000 + n / 3,
        |n| n / 4 * 4 + [1, 3, 0, 2][n % 4],
    ];
    for walk in walks {
        let pages: Vec<_> = (0..30_000).map(walk).collect();
        let counts = serve("lru", ALL, Window::Auto, &pages);
        assert!(counts.faults < 2500, "{} faults", counts.faults);
        assert!((30_000..30_600).contains(&counts.figures.distinct_pages));
    }
}

#[test]
fn no_way_of_leaving_pages_out_adds_two_percent_to_the_distinct_pages() {
    let mut random = Pcg64::seed_from_u64(1);
    for period in [2, 3, 4, 5, 8, 16, 17, 32, 50, 64, 100, 200] {
        for (start, used) in [
            (0, 1),
            (0, period - 1),
            (5000, period / 2),
            (5000, period - 1),
        ] {
            let periodic = (0..20_000).filter(|n| *n < start || n % period < used);
            let share = used as f64 / period as f64;
            let scattered = (0..20_000).filter(|n| *n < start || random.random_bool(share));
            for pages in [periodic.collect::<Vec<_>>(), scattered.collect()] {
                let figures = serve("lru", ALL, Window::Auto, &pages).figures;
                assert!(figures.distinct_pages - figures.doubtful <= pages.len() as u64);
                let excess = figures.distinct_pages as f64 / pages.len() as f64 - 1.0;
                assert!(excess <= 0.02, "{used} of {period} from {start}: {excess}");
            }
        }
    }
}

#[test]
fn a_window_given_as_a_number_sees_every_first_touch() {
    let pages: Vec<_> = (0..5000).collect();
    let counts = serve("lru", ALL, Window::Pages(8), &pages);
    assert_eq!((counts.faults, counts.figures.presumed), (5000, 0));
}

#[test]
fn runs_add_few_misses_to_a_loop_under_any_policy() {
    let pages: Vec<_> = (0..30_000).map(|n| n % 6000).collect();
    for policy in ["lru", "fifo", "clock", "sieve", "random", "marking", "lfu"] {
        let [exact, thrifty] =
            [Window::Pages(8), Window::Auto].map(|it| serve(policy, 3000, it, &pages));
        let excess = thrifty.misses as f64 / exact.misses as f64 - 1.0;
        assert!(excess.abs() <= 0.05, "{policy}: {excess}");
        assert!(thrifty.figures.presumed > 0 && !thrifty.figures.is_exact);
    }
}

#[test]
fn random_access_is_hardly_presumed() {
    let mut random = Pcg64::seed_from_u64(2);
    let pages: Vec<_> = (0..40_000).map(|_| random.random_range(0..4000)).collect();
    let counts = serve("lru", 2000, Window::Auto, &pages);
    assert!(counts.figures.presumed < 100);
    let distinct = pages.iter().collect::<HashSet<_>>().len();
    assert!(counts.figures.distinct_pages.abs_diff(distinct as u64) <= 5);
}

#[test]
fn lru_gets_more_hits_when_its_working_set_nearly_fills_k() {
    let sliding = (0..400).flat_map(|turn| turn * 80..turn * 80 + 1800);
    let stream = |turn: usize| (turn * 400..turn * 400 + 400).map(|n| 4000 + n % 10_000);
    let loop_and_stream = (0..400).flat_map(|turn| (0..1600).chain(stream(turn)));
    let up_and_down = (0..80).flat_map(|_| (0..2600).chain((0..2600).rev()));
    let all: [Vec<_>; 3] = [
        sliding.collect(),
        loop_and_stream.collect(),
        up_and_down.collect(),
    ];
    let excess = all.map(|pages| excess_of_lru(2048, &pages));
    assert!(excess.iter().all(|&it| it <= 0.05), "{excess:?}");
}

fn excess_of_lru(k: usize, pages: &[usize]) -> f64 {
    let misses = |window| serve("lru", k, window, pages).misses as f64;
    misses(Window::Auto) / misses(Window::Pages(8)) - 1.0
}

#[test]
fn lru_keeps_a_hot_set_among_pages_that_are_seldom_used() {
    for (hot, share) in [(1300, 0.85), (1100, 0.8), (1000, 0.9)] {
        let mut random = Pcg64::seed_from_u64(3);
        let draw = |_| match random.random_bool(share) {
            true => random.random_range(0..hot),
            false => random.random_range(hot..14_000),
        };
        let excess = excess_of_lru(2048, &(0..250_000).map(draw).collect::<Vec<_>>());
        assert!(excess <= 0.05, "{hot}: {excess}");
    }
}

#[test]
fn lru_keeps_most_of_a_set_that_nearly_fills_k_and_is_used_in_any_order() {
    let mut random = Pcg64::seed_from_u64(5);
    let turn = |turn: usize| {
        let mut pages: Vec<_> = (0..1760)
            .chain(4000 + turn * 120..4120 + turn * 120)
            .collect();
        pages.shuffle(&mut random);
        pages
    };
    let excess = excess_of_lru(2048, &(0..60).flat_map(turn).collect::<Vec<_>>());
    assert!(excess <= 0.25, "{excess}");
}

#[test]
fn runs_do_not_push_a_loop_that_just_fits_out_of_k() {
    let fresh = |turn: usize| (turn * 250..turn * 250 + 250).map(|n| 4000 + n);
    let pages = (0..300).flat_map(|turn| (0..735).chain(fresh(turn)));
    let excess = excess_of_lru(1024, &pages.collect::<Vec<_>>());
    assert!(excess <= 0.05, "{excess}");
}

/// Asserts that thrift adds at most 5% to LRU's misses with every page watched closely.
fn assert_thrift_costs_little(k: usize, pages: impl Iterator<Item = usize>, hop: usize) {
    let pages: Vec<_> = pages.map(|page| page * hop % (1 << 17)).collect();
    let [close, thrifty] = [Way::Unthrifty, Way::CheapTakes]
        .map(|it| serve_with(it, "lru", k, Window::Auto, &pages).misses);
    assert!(thrifty * 100 <= close * 105, "{thrifty} to {close}");
}

#[test]
fn lru_misses_hardly_more_in_short_runs_near_k() {
    const K: usize = 2048;
    let mut random = Pcg64::seed_from_u64(4);
    for case in 0..96 {
        let (step, both) = (
            random.random_range(40..600),
            random.random_range(K * 3 / 4..=K),
        );
        let (hot, wide) = (both - step, K + 400 + step);
        let turn = |turn: usize| match case % 4 {
            0 if turn.is_multiple_of(2) => (0..wide).collect::<Vec<_>>(),
            0 => (0..wide).rev().collect(),
            1 => (turn * step / 3..turn * step / 3 + both).collect(),
            _ => ((0..hot).chain(K + turn * step..K + turn * step + step)).collect(),
        };
        assert_thrift_costs_little(K, (0..20).flat_map(turn), [1, 7919][case / 4 % 2]);
    }
}

#[test]
fn lru_keeps_the_pages_of_a_loop_that_moves_on_in_steps() {
    for (case, width) in (1400..2000).step_by(20).enumerate() {
        let step = [800, 900, 1024][case % 3];
        let phase = |at: usize| (0..5).flat_map(move |_| at * step..at * step + width);
        assert_thrift_costs_little(2048, (0..10).flat_map(phase), [1, 7919][case % 2]);
    }
}

#[test]
fn no_run_at_the_end_of_a_long_burst_pushes_a_loop_out() {
    let fresh = |turn: usize| (turn * 590..turn * 590 + 590).map(|n| 4000 + n);
    let pages = (0..48).flat_map(|turn| (0..1440).chain(fresh(turn)));
    assert_thrift_costs_little(2048, pages, 1);
}

#[test]
fn no_run_laps_a_loop_that_just_fits_or_that_grows_through_k() {
    for spare in (0..32).step_by(3) {
        assert_thrift_costs_little(2048, (0..8).flat_map(|_| 0..2048 - spare), 1);
        let turn = |turn: usize| 0..2048 - spare + turn * 60 - 600;
        assert_thrift_costs_little(2048, (0..13).flat_map(turn), 1);
    }
}

#[test]
fn few_hits_are_taken_where_they_would_save_no_miss() {
    let mut random = Pcg64::seed_from_u64(6);
    let draw = |n: usize| match n % 8 {
        0 => 1000 + n / 8 * 7919 % 30_000,
        _ => random.random_range(0..300),
    };
    let pages: Vec<_> = (0..240_000).map(draw).collect();
    let counts = serve("lru", 2048, Window::Auto, &pages);
    let hits = counts.faults - counts.misses;
    assert!(hits < counts.misses * 7 / 10, "{hits} hits");
    assert!(counts.misses < 30_300 * 102 / 100, "{}", counts.misses);
}

#[test]
fn random_access_to_little_more_than_k_does_not_pass_for_a_loop() {
    let (mut faults, mut misses) = (0, 0);
    for seed in 0..16 {
        let mut random = Pcg64::seed_from_u64(seed);
        let reads = (0..40_000).map(|_| random.random_range(0..2600));
        let pages: Vec<_> = (0..3000).chain(reads).collect();
        let counts = serve("lru", 2048, Window::Auto, &pages);
        (faults, misses) = (faults + counts.faults, misses + counts.misses);
    }
    let each = faults as f64 / misses as f64;
    assert!(each < 2.0, "{each} faults for each miss");
}

#[test]
fn hits_come_in_runs_although_few_loads_may_be_in_doubt() {
    let turn = |turn: usize| (0..1700).chain((0..40).map(move |n| 4000 + (turn * 40 + n) * 3));
    let pages: Vec<_> = (0..150).flat_map(turn).collect();
    let counts = serve("lru", 2048, Window::Auto, &pages);
    let presumed = counts.figures.presumed as usize;
    assert!(counts.faults < presumed, "{} to {presumed}", counts.faults);
}

#[test]
fn rows_that_are_walked_at_random_do_not_pass_for_a_loop() {
    let mut random = Pcg64::seed_from_u64(7);
    let row = |_| {
        let start = random.random_range(0..19) * 120;
        start..start + 120
    };
    let pages: Vec<_> = (0..800).flat_map(row).collect();
    let counts = serve("lru", 2048, Window::Auto, &pages);
    let hits = counts.faults + counts.figures.presumed as usize - counts.misses;
    assert!(hits > 2 * counts.misses, "{hits} to {}", counts.misses);
}

#[test]
fn where_takes_are_cheap_only_neighbours_leave_together() {
    let lone_takes = |way, hop: usize| {
        let pages = (0..8192).chain((0..16_384).map(|n| n * hop % 8192));
        let pages: Vec<_> = pages.collect();
        serve_with(way, "lru", 2048, Window::Auto, &pages).lone_takes
    };
    let counts = [
        (Way::CheapTakes, 3001),
        (Way::CheapTakes, 1),
        (Way::DearTakes, 3001),
    ]
    .map(|it| lone_takes(it.0, it.1));
    assert!(
        counts[0] > 14_000 && counts[1] < 1500 && counts[2] < 1500,
        "{counts:?}"
    );
}

#[test]
fn a_page_that_is_kept_for_an_idle_thread_hides_no_hits_on_the_others() {
    let ticks = (0..5).flat_map(|_| (0..50).chain([TICKER]));
    let pages: Vec<_> = ticks.chain((0..5000).map(|n| n % 50)).collect();
    let counts = serve("lru", ALL, Window::Pages(8), &pages);
    assert!(counts.faults > 5250, "{}", counts.faults);
}
