//! `--prefetch`, replayed and live.

#[path = "support/live.rs"]
#[allow(dead_code, reason = "each test binary uses its own part")]
mod live;
mod support;

use std::path::Path;
use std::process::Command;

use pagewarden::{Comparison, Policies, Prefetch, Prefetcher, Trace};
use pagewarden_trace::pwt::{self, Entry, Event};
use pagewarden_trace::{Fault, Header, Summary, Window};
use serde_json::{Value, json};
use support::{fails, has_pager, has_program_pager, pagewarden, rows, succeeds, text};
use tempfile::TempDir;

/// A folder with `scan.txt`, three passes over 64 pages.
fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let scan: String = (0..192).map(|at| format!("{}\n", at % 64)).collect();
    std::fs::write(folder.path().join("scan.txt"), scan).unwrap();
    folder
}

fn within(folder: &TempDir, words: &str) -> Command {
    let mut command = pagewarden(words);
    command.current_dir(folder);
    command
}

fn flat(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn shown(folder: &TempDir, words: &str) -> String {
    flat(&text(&succeeds(&mut within(folder, words)).stdout))
}

/// Writes a capture of the scan, after `entries`.
fn capture(path: &Path, entries: &[Entry]) {
    let header = Header {
        source: "scan".into(),
        k: Some(32),
        policy: Some("lru".into()),
        seed: 1,
        window: Window::Pages(1),
        heavy_cost: 1,
        page_size: 4096,
    };
    let mut writer = pwt::Writer::new(std::fs::File::create(path).unwrap(), &header).unwrap();
    entries.iter().for_each(|it| writer.entry(it).unwrap());
    for page in (0..192).map(|at| at % 64) {
        let fault = Fault {
            page,
            ..Fault::default()
        };
        writer.faults(&[fault]).unwrap();
    }
    let summary = Summary {
        widest_window: Some(1),
        ..Summary::default()
    };
    writer.finish(&summary).unwrap();
}

const SCAN: &str = "compare scan.txt -k 32 --policy lru";

#[test]
fn waits_and_loads_are_counted_apart_and_the_cost_counts_every_load() {
    let folder = folder();
    let row = &rows(&mut within(
        &folder,
        &format!("{SCAN} --prefetch readahead"),
    ))[0];
    // The second pass waits at 0, 1, 3, 7, 15 and every eighth page. The third comes to 0 with a
    // window of 4 that surrounds it, and waits at 0, 3, 7, 15 and so on.
    let waits = 64 + 11 + 10;
    assert_eq!((&row["misses"], &row["cost"]), (&json!(waits), &json!(192)));
    let prefetch = json!({"name": "readahead", "loads": 192, "used": 192 - waits});
    assert_eq!(row["prefetch"], prefetch);
    assert_eq!(row["ratio"], 1.5);
    assert!(row["guarantee"].is_null());

    let plain = rows(&mut within(&folder, SCAN));
    assert!(plain[0].get("prefetch").is_none() && plain[0]["misses"] == 192);
    let none = rows(&mut within(&folder, &format!("{SCAN} --prefetch none")));
    assert_eq!(none, plain);
}

#[test]
fn every_report_shows_the_waits_the_loads_and_the_share_used() {
    let folder = folder();
    let words = format!("{SCAN} --prefetch readahead");
    let finding = "With readahead, requests waited for 85 of the 192 loads, and 100% of the \
                   prefetches were used.";
    let table = shown(&folder, &words);
    for part in [
        finding,
        "waits ratio cold loads used",
        "lru 85 44.27% 64 192 100% 128",
    ] {
        assert!(table.contains(part), "no {part:?} in {table}");
    }
    let page = shown(&folder, &format!("{words} --html -"));
    assert!(page.contains(finding) && page.contains("Loads beside the optimum"));
    let csv = shown(&folder, &format!("{words} --csv -"));
    assert!(csv.contains(",prefetch,loads,prefetches_used,"));
    assert!(csv.contains(",\"readahead\",192,107,"), "{csv}");

    let sweep = "compare scan.txt -k 16..48+8 --prefetch leap";
    let table = shown(&folder, sweep);
    for part in [
        "Loads, of which 64 are cold",
        "Waits k",
        "Prefetches used k",
    ] {
        assert!(table.contains(part), "no {part:?} in {table}");
    }
    assert!(shown(&folder, &format!("{sweep} --html -")).contains("Waits against k"));
}

#[test]
fn saved_runs_with_different_prefetchers_share_a_table_but_not_a_sweep() {
    let folder = folder();
    for (name, shard) in [("none", 1), ("readahead", 2)] {
        shown(&folder, &format!("{SCAN} --prefetch {name} --json {name}"));
        let words = format!("{SCAN},fifo --prefetch {name} --shard {shard}/2 --json {shard}");
        shown(&folder, &words);
    }
    let table = shown(&folder, "report none readahead");
    assert!(table.contains("lru 192 100.00% 64 192 - 128"), "{table}");
    assert!(
        table.contains("lru + readahead 85 44.27% 64 192"),
        "{table}"
    );
    let refusal = support::output(&mut within(&folder, "report 1 2"));
    assert!(text(&refusal.stderr).contains("another sweep"));
}

#[test]
fn a_bad_name_or_option_is_refused_with_the_remedy() {
    for (given, remedy) in [
        ("readahed", "did you mean `readahead`?"),
        ("markov", "choose from none, readahead, leap"),
        ("pages=4", "as in readahead:pages=32"),
        ("none:pages=4", "takes no options"),
        ("leap:page=4", "did you mean `pages`?"),
        ("leap:pages=0", "write leap:pages=1..256"),
        ("leap:pages=257", "write leap:pages=1..256"),
        ("readahead:pages", "write readahead:pages=1..256"),
        ("leap:pages=2:pages=4", "only once"),
    ] {
        let error = fails(&mut pagewarden(&format!("{SCAN} --prefetch {given}")), 2);
        assert!(flat(&error).contains(remedy), "{error}");
    }
}

#[test]
fn a_trace_that_does_not_tell_neighbours_is_refused_with_the_remedy() {
    let folder = folder();
    std::fs::write(folder.path().join("names.txt"), "A B C A B C\n").unwrap();
    let sample = Entry::Sample(pwt::Sample {
        one_in: 4,
        complete: false,
        window: None,
    });
    let rank = Entry::Event(Event::Rank { page: 1, rank: 4 });
    capture(&folder.path().join("sample.pwt"), &[sample, rank]);
    let of_program = Entry::Figures(pwt::Figures {
        space: None,
        values: [(pwt::figure::PAGED_BYTES.to_owned(), 4096)].into(),
    });
    capture(&folder.path().join("joined.pwt"), &[of_program]);
    for (file, remedy) in [
        ("names.txt", "give them numbers"),
        ("sample.pwt", "`record` all of them"),
        ("joined.pwt", "capture it again"),
    ] {
        let words = format!("compare {file} -k 8 --prefetch");
        let error = flat(&fails(within(&folder, &words).arg("leap"), 2));
        assert!(error.contains("--prefetch must know") && error.contains(remedy));
        succeeds(within(&folder, &words).arg("none"));
    }
}

#[test]
fn a_capture_that_is_replayed_as_it_ran_has_the_prefetcher_of_its_run() {
    let folder = folder();
    for name in ["readahead", "mine"] {
        let entry = Entry::Prefetcher(pwt::Prefetcher { name: name.into() });
        capture(&folder.path().join(name), &[entry]);
    }
    for (words, waits) in [
        ("readahead", 85),
        ("readahead --prefetch none", 192),
        ("readahead -k 32 --policy lru", 192),
        ("mine --prefetch readahead", 85),
    ] {
        let rows = rows(&mut within(&folder, &format!("compare {words}")));
        assert_eq!(rows[0]["misses"], waits, "{words}");
    }
    let error = flat(&fails(&mut within(&folder, "compare mine"), 2));
    assert!(error.contains("`mine`, which is not built in") && error.contains("--prefetch"));
}

struct Next;

impl Prefetcher for Next {
    fn missed(&mut self, position: u64, guesses: &mut Vec<u64>) {
        guesses.push(position + 1);
    }
}

#[test]
fn the_library_replays_a_prefetcher_of_ones_own_at_every_size() {
    let results = Comparison::new()
        .trace("scan", Trace::from_numbers((0..128).map(|at| at % 64)))
        .k([8, 16, 24, 32].map(Into::into))
        .policies(Policies::named(["lru"]).unwrap())
        .prefetch(Prefetch::new("next", || Next))
        .run(&())
        .unwrap();
    assert_eq!(results.results.len(), 4);
    for row in results.results {
        let prefetch = row.prefetch.unwrap();
        assert_eq!(
            (row.misses, prefetch.loads, prefetch.used),
            (96., 128., 32.)
        );
    }
}

/// Runs with `words`, and holds the row to the replay of its trace with `replay`.
#[track_caller]
fn live_and_replayed(folder: &TempDir, words: &str, replay: &str) -> Value {
    let words = format!("run --store memory --trace-out run.pwt --json run.json {words}");
    succeeds(&mut within(folder, &words));
    let saved = std::fs::read(folder.path().join("run.json")).unwrap();
    let live = serde_json::from_slice::<Value>(&saved).unwrap()["results"][0].take();
    let replayed = rows(&mut within(folder, &format!("compare run.pwt {replay}")));
    assert_eq!(live["live"]["overrides"], 0, "{words}");
    for field in ["requests", "misses", "cost", "prefetch", "optimum"] {
        assert_eq!(live[field], replayed[0][field], "{field} of {words}");
    }
    assert!(live["prefetch"]["used"].as_u64() > Some(0), "{words}");
    let [low, high] = [0, 1].map(|end| live["live"]["true_optimum_cost"][end].as_u64().unwrap());
    assert!(
        low <= high && Some(high) <= live["cost"].as_u64(),
        "{words}"
    );
    assert!(live["live"]["peak_resident"].as_u64() <= live["k"].as_u64());
    live
}

#[test]
fn a_workload_and_the_replay_of_its_trace_wait_load_and_use_alike() {
    if !has_pager() {
        return;
    }
    let folder = folder();
    for (workload, window) in [
        ("scan:pages=200,passes=4,write=0.5", "8"),
        ("scan:pages=200,passes=4", "auto"),
        ("sort:n=60000", "auto"),
        ("matmul:n=96", "8"),
    ] {
        for (policy, prefetch) in [("lru", "readahead:pages=16"), ("fifo", "leap")] {
            let settings = format!("-k 32 --policy {policy} --prefetch {prefetch}");
            let words = format!("{settings} --workload {workload} --window {window}");
            live_and_replayed(&folder, &words, &settings);
        }
    }
    let settings = "--prefetch readahead --warmup 300";
    let words = format!("{settings} -k 32 --policy marking --heavy 25% --workload scan:pages=90");
    live_and_replayed(&folder, &words, settings);
}

#[test]
fn a_trace_as_real_faults_is_prefetched_by_its_page_numbers() {
    if !has_pager() {
        return;
    }
    let folder = folder();
    let words = "-k 32 --policy lru --prefetch readahead --from-trace";
    let row = live_and_replayed(&folder, &format!("{words} scan.txt"), "");
    assert_eq!(row["misses"], 85);

    std::fs::write(folder.path().join("names.txt"), "A B C A B C\n").unwrap();
    let error = fails(&mut within(&folder, &format!("run {words} names.txt")), 2);
    assert!(flat(&error).contains("give them numbers"), "{error}");
}

#[test]
fn a_program_and_the_replay_of_its_trace_wait_load_and_use_alike() {
    if !has_program_pager() {
        return;
    }
    let folder = folder();
    live::churn(folder.path());
    for (prefetch, window) in [
        ("readahead:pages=32", "auto"),
        ("leap", "auto"),
        ("leap", "16"),
    ] {
        let settings = format!("-k 512 --policy lru --prefetch {prefetch}");
        let words = format!("{settings} --window {window} -- ./churn 1500 4");
        let row = live_and_replayed(&folder, &words, &settings);
        let reloads =
            |count: &Value| count.as_u64().unwrap() - row["cold_misses"].as_u64().unwrap();
        assert!(4 * reloads(&row["misses"]) < reloads(&row["prefetch"]["loads"]));
    }
    let words = "run -k 512 --prefetch leap --from-trace run.pwt";
    let error = fails(&mut within(&folder, words), 2);
    assert!(flat(&error).contains("`compare` goes by the addresses"));

    let converted = succeeds(&mut within(&folder, "convert run.pwt run.txt"));
    assert!(flat(&text(&converted.stderr)).contains("the addresses, which a prefetcher needs"));

    let Some(sort) = support::program("sort") else {
        return;
    };
    let lines: String = (0..60_000u64)
        .map(|at| format!("{}\n", at * at % 99_991))
        .collect();
    std::fs::write(folder.path().join("lines"), lines).unwrap();
    let sort = format!("{} --parallel=1 -o sorted lines", sort.display());
    live_and_replayed(
        &folder,
        &format!("-k 256 --prefetch readahead -- {sort}"),
        "",
    );
}

#[test]
fn the_time_of_a_wait_is_shared_among_the_pages_that_it_loads() {
    if !has_pager() {
        return;
    }
    let words = "run -k 128 --policy lru --prefetch readahead --workload scan:pages=400,passes=8";
    let live = &rows(&mut pagewarden(words))[0]["live"];
    let seconds = |field: &str| live[field].as_f64().unwrap();
    // The optimum loads fewer pages, so at the same price for each it cannot take longer.
    let share = seconds("optimum_miss_seconds_estimate") / seconds("miss_seconds");
    assert!(share < 1.02, "{share}");
}
