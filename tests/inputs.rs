//! Awkward inputs and public traces, through the binary.

mod support;

use std::collections::BTreeSet;
use std::fs::{self, File};

use serde_json::Value;
use support::{corpus, fails, pagewarden, rows, succeeds, text};

fn bytes_of(case: &Value) -> Vec<u8> {
    let Some(hex) = case["hex"].as_str() else {
        return case["text"].as_str().unwrap().into();
    };
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    (0..hex.len()).step_by(2).map(byte).collect()
}

#[test]
fn every_awkward_input_gets_its_answer_or_its_error_from_a_file_and_from_a_pipe() {
    let lists = [
        include_str!("data/inputs.json"),
        include_str!("data/outside-inputs.json"),
    ];
    let cases = lists
        .map(|list| serde_json::from_str::<Vec<Value>>(list).unwrap())
        .concat();
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(cases.len(), 40);
    for case in cases {
        let (name, file) = (&case["name"], case["file"].as_str().unwrap());
        let path = folder.path().join(file);
        fs::write(&path, bytes_of(&case)).unwrap();
        let compare = |trace: &str| {
            let args = case["args"].as_array().unwrap().iter();
            let mut command = pagewarden("compare --policy lru,fifo");
            command
                .current_dir(&folder)
                .arg(trace)
                .args(args.map(|arg| arg.as_str().unwrap()));
            command.stdin(File::open(&path).unwrap());
            command
        };
        if let Some(words) = case["error_mentions"].as_str() {
            let message = fails(&mut compare(file), if words == "-k" { 2 } else { 1 });
            assert!(message.contains(words), "{name}: {message}");
            continue;
        }
        for trace in [file, "-"] {
            let rows = rows(&mut compare(trace));
            let found = [
                ("requests", &rows[0]["requests"]),
                ("lru_misses", &rows[0]["misses"]),
                ("fifo_misses", &rows[1]["misses"]),
                ("optimum_cost", &rows[0]["optimum"]["cost"]),
            ];
            for (field, found) in found {
                let expected = case["expected"][field].as_f64().unwrap();
                assert_eq!(found.as_f64(), Some(expected), "{name}, {trace}: {field}");
            }
        }
    }
}

#[test]
fn every_public_trace_is_detected_from_its_content_alone() {
    let Some(folder) = corpus() else { return };
    let table = fs::read_to_string(folder.join("expected.tsv")).unwrap();
    let rows = table
        .lines()
        .skip(1)
        .map(|row| row.split('\t').collect::<Vec<_>>());
    let traces: BTreeSet<_> = rows.map(|row| (row[0], row[1], row[4])).collect();
    assert!(!traces.is_empty());
    for (file, format, requests) in traces {
        let input = File::open(folder.join(file)).unwrap();
        let reading = pagewarden_trace::read_from(input, "", &Default::default()).unwrap();
        assert_eq!(reading.format.name(), format, "{file}");
        assert_eq!(reading.trace.requests.len().to_string(), requests, "{file}");
        // Each of these requests has a size, and the published counts ignore it.
        let has_sizes = file.contains("cloudPhysics") && format != "text";
        assert_eq!(
            reading.warnings.len(),
            usize::from(has_sizes),
            "{file}: {:?}",
            reading.warnings
        );
        assert!(
            reading
                .warnings
                .iter()
                .all(|warning| warning.contains("size")),
            "{file}"
        );
    }
}

#[test]
fn the_choice_of_format_and_column_is_shown() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("t.csv"), "My run\ntime,lbn\n1,5\n").unwrap();
    let output = succeeds(pagewarden("compare t.csv -k 1").current_dir(&folder));
    let shown = "t.csv: read as csv, pages from column \"lbn\", the title \"My run\" skipped";
    assert!(
        text(&output.stderr).contains(shown),
        "{}",
        text(&output.stderr)
    );
}

#[test]
fn a_wrong_path_or_flag_says_what_would_be_right() {
    for (words, status, hint) in [
        ("compare /no/such.txt -k 1", 1, "/no/such.txt: No such file"),
        ("compare / -k 1", 1, "it is a folder"),
        ("compare /dev/zero -k 1", 1, "not text"),
        ("compare t -k 1 --format lakey", 2, "did you mean `lackey`?"),
        ("compare t -k 1 --page-size 0", 2, "from 1 up"),
    ] {
        let message = fails(&mut pagewarden(words), status);
        assert!(message.contains(hint), "{message}");
    }
}
