//! Whole runs over each store.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::live::churn;
use crate::server::wait_until;
use crate::support::{fails, has_pager, has_program_pager, pagewarden, rows, succeeds, text};
use crate::{assert_says, serve};

const SORT: &str = "run -k 32 --policy lru --workload sort:n=40000";

#[test]
fn the_store_changes_no_count_and_only_compressed_has_a_ratio() {
    let Some(server) = has_pager().then(|| serve("")).flatten() else {
        return;
    };
    let stores = ["memory", "file", "compressed", &server.url("")];
    // A victim whose write is unfinished comes back without a read, so there must be many more.
    let sort = "run -k 32 --policy lru --workload sort:n=400000";
    let rows =
        stores.map(|store| rows(&mut pagewarden(&format!("{sort} --store {store}"))).remove(0));
    for (row, store) in rows.iter().zip(stores) {
        assert_eq!(row["misses"], rows[0]["misses"], "{store}");
        let used = &row["live"]["stores"][0];
        assert_says(&used["name"], store);
        assert_eq!(used["compression_ratio"].is_number(), store == "compressed");
    }
    assert!(server.figure("keyspace_hits") > 100);
    assert_eq!(server.keys().len(), 0);
}

#[test]
fn a_program_goes_on_when_its_connection_is_cut() {
    let Some(server) = has_program_pager().then(|| serve("")).flatten() else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    let mut run = pagewarden(&format!(
        "run -k 32 --store {} --",
        server.url("?timeout=60")
    ));
    run.arg(churn(folder.path())).args(["200", "20"]);
    let mut child = run
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut cuts = 0;
    wait_until("the program ends", || {
        if server.figure("keyspace_hits") > 100 * (cuts + 1) {
            cuts += server.ask::<u64>("CLIENT KILL TYPE normal");
        }
        child.try_wait().unwrap().is_some()
    });
    let output = child.wait_with_output().unwrap();
    assert_eq!(
        text(&output.stdout),
        "all bytes right\n",
        "{}",
        text(&output.stderr)
    );
    assert!(output.status.success() && cuts > 0);
    assert_eq!(server.keys().len(), 0);
}

#[test]
fn the_keys_of_a_killed_run_expire() {
    let Some(server) = has_pager().then(|| serve("")).flatten() else {
        return;
    };
    let endless = "run -k 32 --workload loop:pages=200,passes=1000000 --store";
    let mut child = pagewarden(endless)
        .arg(server.url("?expire=1"))
        .spawn()
        .unwrap();
    wait_until("the run has keys", || server.keys().len() > 100);
    child.kill().unwrap();
    child.wait().unwrap();
    wait_until("the keys have expired", || server.ask::<u64>("DBSIZE") == 0);
    assert!(server.figure("expired_keys") > 100);
}

#[test]
fn an_interrupted_run_deletes_its_keys() {
    let Some(server) = has_program_pager().then(|| serve("")).flatten() else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    churn(folder.path());
    crate::support::hear_signals();
    for what in [
        "--workload loop:pages=200,passes=1000000",
        "-- ./churn 200 1000000",
    ] {
        let mut run = pagewarden(&format!("run -k 32 --store {} {what}", server.url("")));
        run.current_dir(&folder)
            .process_group(0)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let (reads, mut child) = (server.figure("keyspace_hits"), run.spawn().unwrap());
        wait_until("the run is under way", || {
            server.figure("keyspace_hits") > reads + 100
        });
        killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGINT).unwrap();
        child.wait().unwrap();
        assert_eq!(server.keys().len(), 0, "{what}");
    }
}

#[test]
fn a_password_reaches_no_output() {
    let Some(server) = has_pager()
        .then(|| serve("--requirepass hunter2"))
        .flatten()
    else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    let with = |password: &str| server.url("").replace("//", &format!("//:{password}@"));
    let outputs = "--trace-out t.pwt --json r.json --csv r.csv --html r.html --hlog r.hlog";
    let far = with("hunter2");
    let mut run = pagewarden(&format!(
        "{SORT} --heavy 25% --store={far} --heavy-store {far} {outputs}"
    ));
    let output = succeeds(run.current_dir(&folder));
    let files = fs::read_dir(&folder)
        .unwrap()
        .map(|file| fs::read(file.unwrap().path()).unwrap());
    let mut shown: Vec<_> = files
        .chain([output.stdout, output.stderr])
        .map(|bytes| text(&bytes))
        .collect();
    assert_eq!(shown.len(), 7);

    for (store, status) in [
        (with("hunter2-wrong"), 1),
        (far.replace("valkey", "valky"), 2),
        (far + "/x", 2),
    ] {
        shown.push(fails(
            &mut pagewarden(&format!("{SORT} --store {store}")),
            status,
        ));
    }
    assert!(shown.iter().all(|text| !text.contains("hunter2")));
}

#[test]
fn the_password_can_come_from_the_environment() {
    let Some(server) = has_pager()
        .then(|| serve("--requirepass hunter2"))
        .flatten()
    else {
        return;
    };
    let mut run = pagewarden(&format!("{SORT} --store {}", server.url("")));
    assert_says(fails(&mut run, 1), "set PAGEWARDEN_VALKEY_PASSWORD");
    succeeds(run.env("PAGEWARDEN_VALKEY_PASSWORD", "hunter2"));
}

#[test]
fn the_default_store_follows_tmpdir() {
    if has_pager() {
        let message = fails(pagewarden(SORT).env("TMPDIR", "/no/such/place"), 1);
        assert_says(message, "/no/such/place");
    }
}
