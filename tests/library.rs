//! Comparisons and experiments through the public API.

#[expect(dead_code, reason = "its `main` only passes the arguments on")]
#[path = "../examples/compare.rs"]
mod example;
mod support;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use pagewarden::{
    Comparison, Event, Experiment, HeavyCost, Observer, Policies, Recipe, ReportFormat, Results,
    RunErrorKind, Scoring, Trace, TraceFile, Weights, write_report,
};
use support::{has_pager, pagewarden, succeeds, text};

const CHANGES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/changes.pwt");

fn named(names: &[&str]) -> Policies {
    Policies::named(names).unwrap()
}

fn looping(requests: u64) -> Trace {
    Trace::from_numbers((0..requests).map(|at| at % 10))
}

/// Keeps the name of each event, and asks to stop once it has heard one called `last`.
#[derive(Default)]
struct Log {
    last: &'static str,
    names: Mutex<Vec<String>>,
    planned: AtomicU64,
    done: AtomicU64,
}

impl Log {
    fn until(last: &'static str) -> Self {
        Self {
            last,
            ..Self::default()
        }
    }

    fn has(&self, name: &str) -> bool {
        self.names.lock().unwrap().iter().any(|heard| heard == name)
    }

    fn steps(&self) -> [u64; 2] {
        [&self.done, &self.planned].map(|steps| steps.load(Ordering::Relaxed))
    }
}

impl Observer for Log {
    fn notice(&self, event: Event<'_>) {
        match event {
            Event::Planned { steps, .. } => self.planned.fetch_add(steps, Ordering::Relaxed),
            Event::Advanced { steps, .. } => self.done.fetch_add(steps, Ordering::Relaxed),
            _ => 0,
        };
        let shown = format!("{event:?}");
        let name = shown.split(' ').next().unwrap();
        self.names.lock().unwrap().push(name.to_owned());
    }

    fn stop(&self) -> Option<String> {
        self.has(self.last).then(|| "enough".to_owned())
    }
}

#[test]
fn the_example_prints_what_the_command_does() {
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("zipf.txt");
    succeeds(pagewarden("generate zipf -n 5000 -o").arg(&trace));
    let mut printed = Vec::new();
    example::compare(trace.to_str().unwrap(), "16..256", &mut printed).unwrap();
    let command = succeeds(pagewarden("compare -k 16..256 --policy lru,sieve,marking").arg(&trace));
    assert_eq!(text(&printed), text(&command.stdout));
    assert!(text(&printed).contains("5,000 requests"));
}

#[test]
fn a_capture_is_replayed_with_its_changes_and_saved_as_the_command_saves_it() {
    let comparison = Comparison::new()
        .file(CHANGES)
        .scoring(Scoring::new().map(true));
    let results = comparison.run(&()).unwrap();
    assert_eq!(results.results[0].misses, 187.0);
    let mut json = Vec::new();
    write_report(&results, ReportFormat::Json, &mut json).unwrap();
    assert_eq!(serde_json::from_slice::<Results>(&json).unwrap(), results);

    let saved = succeeds(pagewarden("compare --json -").arg(CHANGES)).stdout;
    let saved: Results = serde_json::from_slice(&saved).unwrap();
    assert_eq!(
        (saved.results, saved.notes),
        (results.results, results.notes)
    );
}

#[test]
fn errors_and_remarks_name_settings_and_no_flags() {
    let comparison = Comparison::new().trace("loop", looping(20));
    let sized = comparison.clone().k([4.into()]);
    let costing = |cost| sized.clone().weights(Weights::new().heavy_cost(cost));
    let misread = Comparison::new().file(TraceFile::from(CHANGES).format(pagewarden::Format::Csv));
    for (wrong, kind, words) in [
        (
            comparison.clone(),
            RunErrorKind::Usage,
            "loop: `k` is needed",
        ),
        (
            comparison.k([0.into()]),
            RunErrorKind::Usage,
            "`k` must be at least 1",
        ),
        (
            sized.clone().scoring(Scoring::new().warmup(20)),
            RunErrorKind::Usage,
            "`warmup` 20",
        ),
        (
            costing(HeavyCost::Fixed(0)),
            RunErrorKind::Usage,
            "`heavy_cost` must be from 1",
        ),
        (
            sized.clone().trace("none", looping(0)),
            RunErrorKind::Usage,
            "none: it holds no",
        ),
        (misread, RunErrorKind::Input, "leave out `format`"),
    ] {
        let error = wrong.run(&()).unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }
    let warning = costing(HeavyCost::Fixed(3))
        .run(&())
        .unwrap()
        .warnings
        .remove(0);
    assert_eq!(
        warning.message().spelled(|setting| format!("{setting}=")),
        "loop: heavy_cost= does nothing, as no page is heavy; add heavy="
    );
}

#[test]
fn an_observer_hears_every_step_and_can_stop_each_kind_of_work() {
    let weights = Weights::new().heavy(Some("0-4".parse().unwrap()));
    let comparison = Comparison::new()
        .trace("loop", looping(200_000))
        .k(["2..8".parse().unwrap()])
        .policies(named(&["lru"]).with(Recipe::builtin("fifo").unwrap()))
        .weights(weights);
    let log = Log::default();
    assert_eq!(comparison.run(&log).unwrap().results.len(), 14);
    let [done, planned] = log.steps();
    assert!(done == planned && done > 0);

    for last in ["Replaying", "Advanced", "Searched"] {
        let log = Log::until(last);
        let error = comparison.run(&log).unwrap_err();
        assert_eq!(error.kind(), RunErrorKind::Stopped, "{last}");
        assert_eq!(error.to_string(), "loop: enough");
        assert!(log.has("Ended"));
        let names = log.names.lock().unwrap();
        assert!(names.iter().filter(|name| *name == "Searched").count() <= 1);
    }
    let log = Log::until("Reading");
    let error = TraceFile::from(CHANGES).read(&log).unwrap_err();
    assert_eq!(
        (error.kind(), log.has("Read")),
        (RunErrorKind::Stopped, false)
    );
}

#[test]
fn a_trace_costs_the_same_live_replayed_and_recorded() {
    if !has_pager() {
        return;
    }
    let trace = Trace::from_numbers((0..500).map(|at| at * at % 61));
    let policies = named(&["fifo", "marking"]).trials(1);
    let experiment = Experiment::trace("squares", trace.clone()).policies(policies.clone());
    let folder = tempfile::tempdir().unwrap();
    let recorded = experiment.record(folder.path().join("a.pwt"), &()).unwrap();
    assert_eq!(
        (recorded.traces[0].faults, recorded.results.results.len()),
        (500, 0)
    );

    let comparison = Comparison::new().k([8.into()]).policies(policies);
    let [live, replayed, from_recording] = [
        experiment.run(8.into(), &()).unwrap().results,
        comparison.clone().trace("squares", trace).run(&()).unwrap(),
        comparison.file(&recorded.traces[0].path).run(&()).unwrap(),
    ]
    .map(|all| {
        Vec::from_iter(
            all.results
                .into_iter()
                .map(|row| (row.misses, row.optimum, row.expected)),
        )
    });
    assert_eq!((&live, &from_recording), (&replayed, &replayed));
}

#[test]
fn a_live_run_loads_its_trace_only_if_the_row_needs_it() {
    if !has_pager() {
        return;
    }
    for (policy, optimum, loads) in [
        ("lru", false, false),
        ("lru", true, true),
        ("marking", false, true),
    ] {
        let log = Log::default();
        let experiment = Experiment::workload("loop:pages=12,passes=3")
            .policies(named(&[policy]))
            .scoring(Scoring::new().optimum(optimum));
        let row = &experiment.run(8.into(), &log).unwrap().results.results[0];
        assert_eq!((row.distinct_pages, row.guarantee.is_some()), (12, true));
        assert_eq!(log.has("Scoring"), loads, "{policy}");
    }
}

#[test]
fn a_stopped_experiment_keeps_its_first_row_and_says_why() {
    if !has_pager() {
        return;
    }
    let endless = Experiment::workload("loop:pages=100,passes=10000000");
    let results = endless.run(8.into(), &Log::until("Paged")).unwrap().results;
    assert_eq!(
        (results.failure.as_deref(), results.results.len()),
        (Some("enough"), 1)
    );
}

#[test]
fn a_size_is_enough_for_what_a_larger_start_up_would_have_evicted() {
    let mut trace = Trace::from_numbers((0..100).chain([99]).chain((0..1000).map(|at| at % 10)));
    let spent = trace.requests[10..99].iter();
    trace.circumstances.frees = spent
        .map(|&page| pagewarden_trace::Free { at: 100, page })
        .collect();
    let sizer = pagewarden::Sizer::new()
        .slowdown(0.0)
        .scoring(Scoring::new().warmup(101));
    let sizing = sizer.trace("job", trace, &()).unwrap().sizing.unwrap();
    assert_eq!(
        (sizing.footprint_bytes, sizing.recommended_bytes),
        (11 << 12, 100 << 12)
    );
    assert_eq!(sizing.rows[0].misses, 0.0);
}

#[test]
fn the_range_of_a_sample_allows_for_busy_pages_that_are_scattered() {
    use rand::{Rng, SeedableRng};
    let random = &mut rand_pcg::Pcg64::seed_from_u64(1);
    let busy: Vec<u64> = (0..8192).filter(|_| random.random_bool(0.25)).collect();
    let requests = || (0..8192).chain(busy.repeat(10));
    let row = |trace: Trace| {
        let comparison = Comparison::new().trace("job", trace).k([1920.into()]);
        comparison
            .policies(named(&["lru"]))
            .run(&())
            .unwrap()
            .results
            .remove(0)
    };
    let truth = row(Trace::from_numbers(requests())).misses as u64;
    let held = (0..60).filter(|_| {
        let chosen: Vec<u64> = (0..128).map(|_| random.random_range(0..64)).collect();
        let mut sample =
            Trace::from_numbers(requests().filter(|page| chosen[*page as usize / 64] == page % 64));
        sample.circumstances.one_in = Some(64);
        let [low, high] = row(sample).misses_range.unwrap();
        // A sample that wrongly has room for the loop would be three times off.
        (low..=high + high / 4).contains(&truth)
    });
    let held = held.count();
    assert!(held >= 54, "{held}");
}

#[test]
fn a_policy_of_the_users_is_run_even_if_it_is_called_lru() {
    let mru = Recipe::builtin("mru").unwrap();
    let misses = |recipe: Recipe| {
        let comparison = Comparison::new()
            .trace("loop", looping(100))
            .k(["2..8+1".parse().unwrap()])
            .policies(Policies::new().with(recipe));
        let rows = comparison.run(&()).unwrap().results;
        Vec::from_iter(rows.iter().map(|row| row.misses))
    };
    let expected = misses(mru.clone());
    let namesake = Recipe::fallible("Lru", move |setup| mru.build(setup));
    assert_eq!(misses(namesake), expected);
}
