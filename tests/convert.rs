//! `pagewarden convert`.

mod support;

use std::fs;
use std::process::{Command, Stdio};

use support::{fails, pagewarden, rows, skip, succeeds, text};
use tempfile::TempDir;

const CAPTURE: &[u8] = include_bytes!("../trace/tests/samples/version-1.pwt");

fn folder_with(name: &str, contents: impl AsRef<[u8]>) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(name), contents).unwrap();
    folder
}

fn run(folder: &TempDir, words: &str) -> (String, String) {
    let output = succeeds(pagewarden(words).current_dir(folder));
    (text(&output.stdout), text(&output.stderr))
}

fn squares(requests: u64) -> String {
    (0..requests)
        .map(|at| format!("{}\n", at * at / 7 % 503))
        .collect()
}

#[test]
fn a_trace_survives_every_format_and_compression_in_turn() {
    let folder = folder_with("t.txt", squares(3000));
    let names = [
        "t.txt",
        "t.csv.gz",
        "t.oracleGeneral.bin.zst",
        "t.pwt.xz",
        "-",
    ];
    let outputs = names
        .windows(2)
        .map(|pair| run(&folder, &format!("convert {} {}", pair[0], pair[1])));
    assert!(outputs.collect::<Vec<_>>()[3].0 == squares(3000));
}

#[test]
fn names_and_weights_are_kept_where_they_can_be_and_a_loss_is_noted() {
    let folder = folder_with("t.txt", "A B A");
    run(&folder, "convert t.txt t.pwt --heavy A --heavy-cost 7");
    assert_eq!(
        run(&folder, "convert t.pwt - --to csv").0,
        "page,cost\nA,7\nB,1\nA,7\n"
    );
    let (pages, notes) = run(&folder, "convert t.pwt -");
    assert_eq!(pages, "A\nB\nA\n");
    assert!(notes.contains("no place for the weights"), "{notes}");
}

#[test]
fn a_capture_keeps_its_threads_and_times() {
    let folder = folder_with("t.pwt", CAPTURE);
    run(&folder, "convert t.pwt again.pwt.zst");
    let (table, _) = run(&folder, "convert again.pwt.zst - --to csv");
    let start = "page,op,cost,outcome,thread,time_ns\n7,write,1,miss,41,1000\n\
                 8,read,10,miss,41,11000\n7,read,1,hit,42,10900\n";
    assert!(table.starts_with(start), "{table}");
    let capture = |name| pagewarden_trace::read(folder.path().join(name), &Default::default());
    let [before, after] =
        ["t.pwt", "again.pwt.zst"].map(|name| capture(name).unwrap().trace.capture);
    assert_eq!(before, after);
}

#[test]
fn a_capture_that_was_cut_short_still_says_so_once_converted() {
    let folder = folder_with("t.pwt", &CAPTURE[..CAPTURE.len() - 5]);
    assert!(
        run(&folder, "convert t.pwt again.pwt")
            .1
            .contains("warning: t.pwt: the file is cut short")
    );
    assert!(run(&folder, "convert again.pwt -").1.contains("cut short"));
}

#[test]
fn a_failure_leaves_the_old_output_and_nothing_else() {
    let folder = folder_with("bad.txt", "1\n2\noops\n");
    fs::write(folder.path().join("old.csv"), "old").unwrap();
    for (words, status, hint) in [
        ("convert bad.txt old.csv", 1, "bad.txt:3:"),
        ("convert bad.txt no/out.csv", 1, "cannot write no/out.csv"),
        ("convert bad.txt out.dat", 2, "--to"),
        (
            "convert bad.txt old.csv --to msr",
            2,
            "read but not written",
        ),
    ] {
        let message = fails(pagewarden(words).current_dir(&folder), status);
        assert!(message.contains(hint), "{message}");
    }
    assert_eq!(
        fs::read_to_string(folder.path().join("old.csv")).unwrap(),
        "old"
    );
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
}

#[test]
fn a_full_disk_is_an_error_and_a_closed_pipe_is_not() {
    let folder = folder_with("t.txt", squares(100_000));
    let message = fails(
        pagewarden("convert t.txt /dev/full --to csv").current_dir(&folder),
        1,
    );
    assert!(message.contains("cannot write /dev/full"), "{message}");
    let mut command = pagewarden("convert t.txt -");
    command
        .current_dir(&folder)
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    drop(child.stdout.take());
    assert!(child.wait().unwrap().success());
}

/// Prints each case's misses. Belady there trusts the file's next uses, so it checks them.
const PEER: &str = "
import libcachesim as lcs
T = lcs.TraceType
def misses(policy, name, kind):
    params = lcs.ReaderInitParam(ignore_obj_size=kind != T.ORACLE_GENERAL_TRACE)
    if kind == T.CSV_TRACE:
        params.has_header = params.has_header_set = True
        params.obj_id_field = 1
    cache = policy(50)
    print('misses', sum(not cache.get(request) for request in lcs.TraceReader(name, kind, params)))
misses(lcs.Belady, 't.oracleGeneral', T.ORACLE_GENERAL_TRACE)
misses(lcs.LRU, 't.oracleGeneral', T.ORACLE_GENERAL_TRACE)
misses(lcs.LRU, 't.oracleGeneral.zst', T.ORACLE_GENERAL_TRACE)
misses(lcs.LRU, 'out.txt', T.PLAIN_TXT_TRACE)
misses(lcs.LRU, 't.csv', T.CSV_TRACE)
";

#[test]
fn libcachesim_counts_the_same_misses_on_what_we_write() {
    let import = Command::new("python3")
        .args(["-c", "import libcachesim"])
        .output();
    if !import.is_ok_and(|output| output.status.success()) {
        return skip("libCacheSim: pip install libcachesim");
    }
    let folder = folder_with("t.txt", squares(5000));
    // Its CSV reader needs two columns, and the weights make a second.
    run(&folder, "convert t.txt t.pwt --heavy 25%");
    for name in ["t.oracleGeneral", "t.oracleGeneral.zst", "out.txt", "t.csv"] {
        run(&folder, &format!("convert t.pwt {name}"));
    }
    let ours = &rows(pagewarden("compare t.pwt -k 50 --policy lru").current_dir(&folder))[0];
    let [optimum, lru] = [&ours["optimum"]["misses"], &ours["misses"]].map(|n| n.as_f64().unwrap());
    let output = text(
        &succeeds(
            Command::new("python3")
                .args(["-c", PEER])
                .current_dir(&folder),
        )
        .stdout,
    );
    let counts = output
        .lines()
        .filter_map(|line| line.strip_prefix("misses "));
    let theirs: Vec<f64> = counts.map(|count| count.parse().unwrap()).collect();
    assert_eq!(theirs, [optimum, lru, lru, lru, lru]);
    assert!(optimum < lru);
}
