//! Real stores that fail under a workload, a program and a region.

use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;
use pagewarden::{Error, PAGE_SIZE, Region};

use crate::contract::open;
use crate::live::{assert_trace_is_kept, churn};
use crate::server::{Server, wait_until};
use crate::support::{BINARY, fails, has_pager, has_program_pager, pagewarden, skip, text};
use crate::{assert_says, serve};

/// What befalls a server, and the words that must report it.
type Disaster = (fn(&mut Server), &'static str);

const DISASTERS: [Disaster; 5] = [
    (Server::kill, "cannot reach the server"),
    (
        |server| server.signal(Signal::SIGSTOP),
        "the server does not answer",
    ),
    (
        |server| server.ask("CONFIG SET maxmemory 1"),
        "the server is out of memory",
    ),
    (start_evicting, "the server evicted it"),
    (flip_a_bit_in_each_page, "fails its checksum"),
];

fn start_evicting(server: &mut Server) {
    let half_the_pages = server.keys().len() * PAGE_SIZE / 2;
    let limit = server.figure("used_memory") - half_the_pages as u64;
    server.ask::<()>("CONFIG SET maxmemory-policy volatile-random");
    server.ask::<()>(&format!("CONFIG SET maxmemory {limit}"));
}

/// One page would not do: it might be resident, and be written anew before it is read.
fn flip_a_bit_in_each_page(server: &mut Server) {
    let mut connection = server.connect();
    for key in server.keys() {
        // A run that has already stopped has deleted the key, which must not come back.
        let flip = "if redis.call('EXISTS', KEYS[1]) == 1 then \
                    redis.call('BITFIELD', KEYS[1], 'INCRBY', 'u1', 20001, 1) end";
        redis::cmd("EVAL")
            .arg((flip, 1, key))
            .exec(&mut connection)
            .unwrap();
    }
}

/// Waits until the run has read this many pages back.
const UNDER_WAY: u64 = 300;

fn strike(server: &mut Server, disaster: fn(&mut Server)) {
    wait_until("the run is under way", || {
        server.figure("keyspace_hits") > UNDER_WAY
    });
    disaster(server);
}

/// Runs `what`, which never ends by itself, into each disaster.
fn assert_each_disaster_stops(folder: &Path, what: &str, status: i32) {
    for (disaster, cause) in DISASTERS {
        let Some(mut server) = serve("") else { return };
        let store = server.url("?timeout=0.5");
        let mut run = pagewarden(&format!(
            "run -k 32 --policy fifo --store {store} --trace-out kept.pwt {what}"
        ));
        let child = run
            .current_dir(folder)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        strike(&mut server, disaster);
        let output = child.wait_with_output().unwrap();
        let message = text(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{message}");
        assert_says(&message, &format!("store `{}`", server.url("")));
        assert_says(&message, cause);
        assert!(!message.contains("WRONG BYTE"), "{message}");
        assert_trace_is_kept(&folder.join("kept.pwt"), UNDER_WAY / 2);
        std::fs::remove_file(folder.join("kept.pwt")).unwrap();
        if !cause.contains("reach") && !cause.contains("answer") {
            assert_eq!(server.keys().len(), 0, "keys stay after: {cause}");
        }
    }
}

#[test]
fn a_failing_server_stops_a_workload_with_the_cause() {
    if has_pager() {
        let folder = tempfile::tempdir().unwrap();
        assert_each_disaster_stops(
            folder.path(),
            "--workload loop:pages=400,passes=1000000,write=1",
            1,
        );
    }
}

#[test]
fn a_failing_server_stops_a_program_with_the_cause() {
    if has_program_pager() {
        let folder = tempfile::tempdir().unwrap();
        churn(folder.path());
        assert_each_disaster_stops(folder.path(), "-- ./churn 400 1000000", 125);
    }
}

/// The error that ends endless work in a region over `store`.
fn failure_of_region(store: &str) -> Error {
    let region = Region::builder(400, 32).store(open(store)).build().unwrap();
    let work = |bytes: &mut [u8]| {
        for pass in (0..=u8::MAX).cycle() {
            for page in bytes.chunks_mut(PAGE_SIZE) {
                assert!(page == [pass; PAGE_SIZE], "wrong byte");
                page.fill(pass.wrapping_add(1));
            }
        }
    };
    region.run(work).unwrap_err()
}

#[test]
fn a_failing_server_is_an_error_value_for_a_region() {
    if !has_pager() {
        return;
    }
    for (disaster, cause) in DISASTERS {
        let Some(mut server) = serve("") else { return };
        let store = server.url("?timeout=0.5");
        let run = std::thread::spawn(move || failure_of_region(&store));
        strike(&mut server, disaster);
        let error = run.join().unwrap();
        assert!(matches!(error, Error::Store(_)), "{error:?}");
        assert_says(error, cause);
    }
}

/// A file system of 256 KiB, mounted where only one process of ours sees it.
struct SmallDisk(Child);

impl SmallDisk {
    fn mount(folder: &Path) -> Option<(Self, String)> {
        let script = r#"mount -t tmpfs -o size=256k small "$0" && echo && exec cat"#;
        let mut unshare = Command::new("unshare");
        unshare
            .args(["--map-root-user", "--mount", "sh", "-c", script])
            .arg(folder);
        let mounted = unshare
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .ok()
            .map(Self);
        let mounted = mounted.and_then(|mut disk| {
            disk.0
                .stdout
                .take()?
                .read_exact(&mut [0])
                .ok()
                .map(|()| disk)
        });
        let Some(disk) = mounted else {
            skip("`unshare`, and leave to mount a tmpfs in a namespace");
            return None;
        };
        let store = format!("file:/proc/{}/root{}", disk.0.id(), folder.display());
        Some((disk, store))
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // This closes the input of `cat`, which then ends.
        self.0.wait().unwrap();
    }
}

/// Runs a workload and a program, each of 32 MiB, after the shell command `limit`.
fn assert_a_full_store_stops(limit: &str, store: &str, cause: &str) {
    let folder = tempfile::tempdir().unwrap();
    churn(folder.path());
    let mut forms = vec![("--workload sort:n=4000000", 1)];
    forms.extend(has_program_pager().then_some(("-- ./churn 8192 2", 125)));
    for (what, status) in forms {
        let words = format!("run -k 32 --policy fifo --store {store} --trace-out kept.pwt {what}");
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("{limit}; exec \"$0\" {words}"), BINARY]);
        assert_says(fails(shell.current_dir(&folder), status), cause);
        assert_trace_is_kept(&folder.path().join("kept.pwt"), 64);
        std::fs::remove_file(folder.path().join("kept.pwt")).unwrap();
    }
}

#[test]
fn a_full_disk_stops_a_workload_a_program_and_a_region() {
    let folder = tempfile::tempdir().unwrap();
    if let Some((_disk, store)) = has_pager()
        .then(|| SmallDisk::mount(folder.path()))
        .flatten()
    {
        assert_a_full_store_stops("true", &store, "is full after 0.2 MiB");
        assert_says(failure_of_region(&store), "No space left on device");
    }
}

#[test]
fn the_file_size_limit_is_an_error_and_not_a_signal() {
    if has_pager() {
        assert_a_full_store_stops("ulimit -f 16384", "file", "raise `ulimit -f`");
    }
}
