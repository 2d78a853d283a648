//! `--blame` finds a loop that walks a matrix by columns.

use std::fs;

use serde_json::Value;

use crate::harness::{SOURCES, Stage, build};
use crate::support::{fails, pagewarden, succeeds};

const RUN: &str = "run -k 900 --blame stacks.txt --json report.json --html page.html";

fn first(stage: &Stage) -> Value {
    stage.report()["sites"][0].clone()
}

/// Requires that the function ranks first, and that the stacks add up to the misses.
fn ranks(stage: &Stage, program: &str, function: &str) -> Value {
    stage.says(&format!("{RUN} -- {program}"));
    let (site, misses) = (first(stage), stage.total("misses"));
    let name = site["name"].as_str().unwrap();
    assert!(name.contains(function), "{}", stage.report()["sites"]);
    assert!(site["misses"].as_u64().unwrap() > misses / 4 * 3, "{site}");
    // A loop that is a little larger than k is LRU's worst case.
    assert!(site["excess"].as_u64().unwrap() > misses / 2, "{site}");
    let all: u64 = stacks(stage).iter().map(|it| it.1).sum();
    assert!(all.abs_diff(misses) < 50, "{all} {misses}");
    site
}

/// Each folded stack, and its misses.
fn stacks(stage: &Stage) -> Vec<(String, u64)> {
    let parse = |line: &str| {
        let (stack, count) = line.rsplit_once(' ').unwrap();
        (stack.to_owned(), count.parse().unwrap())
    };
    let text = fs::read_to_string(stage.path("stacks.txt")).unwrap();
    text.lines().map(parse).collect()
}

/// Requires that most stacks lead from `caller` to the function.
fn leads(stage: &Stage, caller: &str, function: &str) {
    let (mut all, mut own) = (0, 0);
    for (stack, count) in stacks(stage) {
        let places = stack.find(caller).zip(stack.find(function));
        all += count;
        own += count * u64::from(places.is_some_and(|(outer, inner)| outer < inner));
    }
    assert!(own > all / 4 * 3, "{own} {all}");
}

fn blames(stage: &Stage, program: &str, caller: &str, function: &str) -> Value {
    let site = ranks(stage, program, function);
    leads(stage, caller, function);
    site
}

fn names_the_line(site: &Value, file: &str) {
    let source = fs::read_to_string(format!("{SOURCES}/{file}")).unwrap();
    let line = source.lines().position(|it| it.contains("the culprit"));
    let end = format!("{file}:{}", line.unwrap() + 1);
    assert!(site["line"].as_str().unwrap().ends_with(&end), "{site}");
}

#[test]
fn c() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    // The first finds its frames by the frame pointer, and the second by the stack pointer.
    for (name, flags) in [("columns-0", "-g -O0"), ("columns-2", "-g -O2")] {
        let program = build(name, "columns.c", flags);
        let site = blames(&stage, &program, "main", "sum_columns");
        names_the_line(&site, "columns.c");
        let mapping = &stage.report()["blame"]["mappings"][0];
        assert!(
            mapping["name"].as_str().unwrap().contains("4 MiB"),
            "{mapping}"
        );
    }
}

#[test]
fn c_plus_plus() {
    if let Some(stage) = Stage::with(&["g++"]) {
        let source = format!("{SOURCES}/columns.c");
        succeeds(&mut stage.native(&["g++", "-O2", "-x", "c++", &source]));
        blames(&stage, "./a.out", "main", "matrix::sum_columns");
    }
}

#[test]
fn rust() {
    if let Some(stage) = Stage::with(&["rustc"]) {
        let source = format!("{SOURCES}/columns.rs");
        succeeds(&mut stage.native(&["rustc", "-O", "-g", &source]));
        blames(&stage, "./columns", "columns::main", "columns::sum_columns");
    }
}

#[test]
fn go() {
    if let Some(stage) = Stage::with(&["go"]) {
        let mut build = stage.native(&["go", "build", &format!("{SOURCES}/columns.go")]);
        succeeds(build.env("GOCACHE", concat!(env!("CARGO_TARGET_TMPDIR"), "/go")));
        names_the_line(&ranks(&stage, "./columns", "main.sumColumns"), "columns.go");
        // Go's stacks are on its heap, where a run may evict them.
        stage.says("size --sample 16 --policy lru --blame stacks.txt -- ./columns");
        // A thread of its runtime wakes now and then, which must hide none of the 32 passes.
        assert!(stacks(&stage).iter().map(|it| it.1).sum::<u64>() > 30_000);
        leads(&stage, "main.main", "main.sumColumns");
    }
}

#[test]
fn code_without_symbols_is_a_file_and_an_offset_and_names_stay_text() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let program = build("columns-stripped", "columns.c", "-s");
    fs::copy(program, stage.path("<img>;x")).unwrap();
    stage.says(&format!("{RUN} -- ./<img>;x"));
    assert!(
        first(&stage)["name"]
            .as_str()
            .unwrap()
            .starts_with("<img>;x+0x")
    );
    let page = fs::read_to_string(stage.path("page.html")).unwrap();
    assert!(page.contains("&lt;img&gt;;x+0x") && !page.contains("<img>"));
    let stacks = fs::read_to_string(stage.path("stacks.txt")).unwrap();
    assert!(stacks.contains("<img>,x+0x"), "{stacks}");
}

#[test]
fn size_blames_a_child_now_and_from_its_trace() {
    let Some(stage) = Stage::with(&["timeout"]) else {
        return;
    };
    let program = build("columns-sized", "columns.c", "-g");
    let size = "size --miss-time 1ms --blame stacks.txt --json report.json";
    stage.says(&format!("{size} -o job.pwt -- timeout 600 {program}"));
    let live = first(&stage);
    assert_eq!(live["name"], "sum_columns");
    stage.says(&format!("{size} job.pwt"));
    assert_eq!(first(&stage), live);
}

#[test]
fn a_library_that_takes_the_place_of_another_gets_its_own_misses() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let libraries = ["one", "two"].map(|name| {
        let flags = format!("-shared -fPIC -Dsum_columns={name}");
        build(&format!("columns-{name}.so"), "columns.c", &flags)
    });
    stage.says(&format!(
        "{RUN} -- cases runs_libraries_in_turn {}",
        libraries.join(" ")
    ));
    let sites = stage.report()["sites"].clone();
    let mut names = [0, 1].map(|at| sites[at]["name"].as_str().unwrap());
    names.sort_unstable();
    assert_eq!(names, ["one", "two"], "{sites}");
    assert!(
        sites[1]["misses"].as_u64().unwrap() > stage.total("misses") / 3,
        "{sites}"
    );
}

#[test]
fn no_output_replaces_the_program_or_what_was_to_be_blamed() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    fs::copy("/bin/true", stage.path("job")).unwrap();
    fs::write(stage.path("job.sh"), "exit").unwrap();
    let read = || ["job", "job.sh"].map(|name| fs::read(stage.path(name)).unwrap());
    let before = read();
    for words in [
        "run -k 64 --blame job -- true",
        "run -k 64 --blame job.sh -- sh job.sh",
        "run -k 64 --json job -- ./job",
        "size --blame job -- true",
        "size -o job -- ./job",
        "record -o job -- ./job",
    ] {
        let message = fails(pagewarden(words).current_dir(stage.path("")), 2);
        assert!(message.contains("would overwrite job"), "{message}");
        assert!(read() == before, "{words}");
    }
}

#[test]
fn a_caller_is_named_only_if_most_of_the_misses_came_through_it() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for (more, caller) in [("", None), (" alone", Some("first_caller"))] {
        let run = "run -k 100 --blame stacks.txt --json report.json";
        stage.says(&format!("{run} -- cases shares_a_callee{more}"));
        let site = first(&stage);
        assert_eq!(site["name"], "touch");
        assert_eq!(site["caller"].as_str(), caller);
    }
}
