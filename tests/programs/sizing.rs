//! `size` and sampled recordings of programs whose needs are known.

use serde_json::Value;

use crate::harness::{Stage, cases};
use crate::support::{BINARY, fails, output, rows, succeeds, text};

pub fn mib(bytes: &Value) -> f64 {
    bytes.as_f64().unwrap() / f64::from(1 << 20)
}

impl Stage {
    /// `pagewarden WORDS`, where `cases` stands for that program.
    pub fn pagewarden(&self, words: &str) -> std::process::Command {
        let words = words
            .split(' ')
            .map(|word| if word == "cases" { cases() } else { word });
        self.native(&[BINARY].into_iter().chain(words).collect::<Vec<_>>())
    }

    /// What a command prints to standard error, on one line.
    pub fn says(&self, words: &str) -> String {
        let said = text(&succeeds(&mut self.pagewarden(words)).stderr);
        said.split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn the_answer_is_the_hot_part_and_a_real_run_bears_it_out() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let job = "cases reads_at_random 4096 1024 40000";
    let said = stage.says(&format!(
        "size --miss-time 1ms --json report.json --html page.html -- {job}"
    ));
    let report = stage.report();
    let (sizing, coverage) = (&report["sizing"], &report["coverage"]);
    assert!(
        (16.0..16.6).contains(&mib(&sizing["footprint_bytes"])),
        "{sizing}"
    );
    assert!(
        (15.8..16.6).contains(&mib(&coverage["paged_bytes"])),
        "{coverage}"
    );
    assert!(mib(&coverage["peak_rss_bytes"]) < 24.0, "{coverage}");
    assert!(said.starts_with("The footprint is about 16."), "{said}");
    let unpaged = mib(&coverage["peak_rss_bytes"]) - mib(&coverage["paged_bytes"]);
    let more = mib(&sizing["memory_max_bytes"]) - mib(&sizing["recommended_bytes"]);
    assert!((unpaged..unpaged + 0.5).contains(&more), "{sizing}");
    assert!(
        said.contains("Under linux-lru it needs") && said.contains("that is memory.max="),
        "{said}"
    );
    assert!(
        said.contains("These are estimates") && said.contains("cost 1.0 ms"),
        "{said}"
    );
    assert!(
        stage
            .rows()
            .iter()
            .all(|row| row["estimate"] == true && row["misses_range"].is_array())
    );
    assert!(
        std::fs::read_to_string(stage.path("page.html"))
            .unwrap()
            .contains("Predicted slowdown against k")
    );

    // The hot pages are the first to be filled, so with less than all of it they miss once more.
    stage.says(&format!("size --miss-time 1us --slowdown 1000% -k 2MiB,5MiB --policy lru --json report.json -- {job}"));
    for row in stage.rows() {
        stage.says(&format!(
            "run -k {} --window 32 --json live.json -- {job}",
            row["k"]
        ));
        let live: Value =
            serde_json::from_slice(&std::fs::read(stage.path("live.json")).unwrap()).unwrap();
        let (live, predicted) = (
            live["results"][0]["misses"].as_f64().unwrap(),
            row["misses"].as_f64().unwrap(),
        );
        assert!(
            (0.9..1.1).contains(&(predicted / live)),
            "{predicted} against {live}"
        );
    }
}

#[test]
fn memory_that_moves_before_it_is_filled_is_counted_whole() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    stage.says("size --sample 8 --json report.json -- cases moves_before_it_fills");
    let footprint = mib(&stage.report()["sizing"]["footprint_bytes"]);
    assert!((15.5..17.0).contains(&footprint), "{footprint}");
}

#[test]
fn a_sampled_trace_says_so_to_every_command() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    stage.says("record --sample 10 -o job.pwt -- cases reads_at_random 2000 2000 30000");
    stage.says("convert job.pwt copy.pwt");
    for file in ["job.pwt", "copy.pwt"] {
        let row = &rows(&mut stage.pagewarden(&format!("compare {file} -k 1000 --policy lru")))[0];
        assert_eq!(
            (&row["estimate"], &row["sample"], &row["k_bytes"]),
            (&true.into(), &10.into(), &4_096_000.into())
        );
        assert!(
            (15_000.0..19_000.0).contains(&row["misses"].as_f64().unwrap()),
            "{row}"
        );
    }
    assert!(
        stage
            .says("convert job.pwt job.txt")
            .contains("one page in 10")
    );
    assert!(
        text(&succeeds(&mut stage.pagewarden("inspect job.pwt")).stdout).contains("one page in 10")
    );
    stage.says("size job.pwt --json report.json");
    let sizing = &stage.report()["sizing"];
    assert!(
        (7.7..8.3).contains(&mib(&sizing["footprint_bytes"])),
        "{sizing}"
    );
    assert!(sizing["assumed_request_seconds"].is_null());
}

#[test]
fn a_sample_is_thinned_as_the_heap_grows_and_keeps_every_byte() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for way in ["", " --no-move"] {
        stage.says(&format!(
            "size --json report.json{way} -- cases reads_at_random 20000 20000 20000"
        ));
        assert!(stage.rows()[0]["sample"].as_u64() >= Some(64));
        for job in ["serves 700", "soak 1 600 3100"] {
            stage.says(&format!("record --sample 4 -o job.pwt{way} -- cases {job}"));
        }
    }
}

#[test]
fn the_processes_of_a_program_share_one_answer() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let job = format!("{} reads_at_random 2048 1 1", cases());
    let idle = format!("sleep 1 | {} idles_and_then_daemonizes", cases());
    for (script, least, most) in [
        (format!("{job}; {job}; {job}"), 8.0, 9.5),
        (format!("({idle}) & {idle}; wait"), 32.0, 66.0),
    ] {
        succeeds(
            stage
                .pagewarden("size --json report.json -- sh -c")
                .arg(script),
        );
        let footprint = mib(&stage.report()["sizing"]["footprint_bytes"]);
        assert!((least..most).contains(&footprint), "{footprint}");
    }
}

#[test]
fn start_up_is_left_out_by_the_clock_and_the_time_ends_a_server() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let script = format!(
        "{} reads_at_random 1024 1024 4000; touch ready; exec sleep 1000",
        cases()
    );
    succeeds(
        stage
            .pagewarden("size --after 3s --for 200ms --json report.json -- sh -c")
            .arg(script),
    );
    let row = &stage.rows()[0];
    assert!(stage.path("ready").exists());
    assert!(
        row["warmup"].as_u64() > Some(4000) && row["misses"] == 0 && row["incomplete"] == false,
        "{row}"
    );
    assert!(
        fails(&mut stage.pagewarden("size --after 1h -- cases ring"), 125)
            .contains("shorter --after")
    );
}

#[test]
fn the_program_keeps_its_output_and_status_and_may_be_tiny() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let ended = output(
        stage
            .pagewarden("size --sample 1000000 -- sh -c")
            .arg("echo mine; exit 3"),
    );
    assert_eq!(
        (ended.status.code(), text(&ended.stdout)),
        (Some(3), "mine\n".into())
    );
    assert!(text(&ended.stderr).starts_with("The footprint is about"));
}

#[test]
fn a_sample_of_a_few_pages_is_called_rough() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for (one_in, is_rough) in [(16, false), (128, true)] {
        let said = stage.says(&format!(
            "size --sample {one_in} -- cases reads_at_random 4096 1024 4000"
        ));
        assert_eq!(said.contains("rough"), is_rough, "{said}");
    }
}

#[test]
fn the_refaults_under_the_limit_allow_for_the_room_of_mapped_files() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    // The files are a third as large as the heap, so their room saves far more than the doubt.
    let job = "--sample 4 -- cases reads_at_random 1024 1024 20000";
    let said = stage.says(&format!("size --miss-time 1ns --json report.json {job}"));
    let sizing = &stage.report()["sizing"];
    let count = |value: &Value| value.as_u64().unwrap();
    let (row, range) = (&sizing["rows"][0], &sizing["memory_max_refaults"]);
    let [least, most] = [0, 1].map(|end| count(&row["misses_range"][end]));
    let cold = count(&row["cold_misses"]);
    assert_eq!(count(&range[1]), most - cold, "{sizing}");
    assert!((1..least - cold).contains(&count(&range[0])), "{sizing}");
    assert!(said.contains("refaults"), "{said}");
}

#[test]
fn no_size_is_recommended_at_which_the_window_hides_every_miss() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let job = "--sample 16 --window 12 -k 512KiB -- cases reads_at_random 160 160 20000";
    stage.says(&format!("size --policy lru --json report.json {job}"));
    assert!(stage.rows()[0]["misses_range"][1].as_u64() > Some(20_000));
    assert!(stage.report()["sizing"]["recommended_bytes"].as_u64() > Some(512 << 10));
}
