//! Calls for many pages, and calls that overlap on siblings.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use pagewarden_store::{PAGE_SIZE, Store, StoreError};

use crate::contract::{fill, holds, open, page, verify};
use crate::latency::{Latency, MARK};
use crate::local::is_tmpfs;
use crate::proxy::Proxy;
use crate::server::{Server, key_of, migrate, owner_and_other, wait_until};
use crate::support::skip;
use crate::{assert_says, serve, serve_cluster, with_login};

fn seed(slot: u32, round: u64) -> u64 {
    u64::from(slot) * 7 + round
}

fn write_all(store: &mut dyn Store, slots: &[u32], round: u64) -> Result<(), StoreError> {
    let pages: Vec<_> = slots.iter().map(|&it| page(seed(it, round))).collect();
    store.write_many(&slots.iter().copied().zip(&pages).collect::<Vec<_>>())
}

fn read_all(store: &mut dyn Store, slots: &[u32], round: u64) -> Result<(), StoreError> {
    let mut pages = vec![[0xa5; PAGE_SIZE]; slots.len()];
    store.read_many(&mut slots.iter().copied().zip(&mut pages).collect::<Vec<_>>())?;
    for (&slot, found) in slots.iter().zip(pages) {
        assert!(found == page(seed(slot, round)), "slot {slot}");
    }
    Ok(())
}

fn assert_keeps_batches(store: &mut dyn Store) {
    let mixed = [9, 10, 11, 3, 700, 701, 2, 1, 255, 256, 257];
    let long: Vec<u32> = (100..356).collect();
    for (round, slots) in (0..).zip([&[][..], &[5], &mixed, &long, &mixed]) {
        write_all(store, slots, round).unwrap();
        read_all(store, slots, round).unwrap();
        for &slot in slots {
            holds(store, slot, seed(slot, round)).unwrap();
        }
    }
    read_all(store, &long[..150], 3).unwrap();
    assert!(read_all(store, &[701, 100_000, 100_001], 4).is_err());
    read_all(store, &mixed, 4).unwrap();
}

/// Each handle writes slots of its own, all at once. The one that is left then reads them all.
fn assert_siblings_share(store: Box<dyn Store>) -> Box<dyn Store> {
    let mut handles: Vec<_> = (0..16).map(|_| store.sibling().unwrap()).collect();
    let share = |index: u32| (0..12).map(move |at| at / 3 * 300 + index * 3 + at % 3);
    thread::scope(|scope| {
        for (index, handle) in (0..).zip(&mut handles) {
            let slots: Vec<u32> = share(index).collect();
            scope.spawn(move || {
                for round in 0..10 {
                    write_all(&mut **handle, &slots, round).unwrap();
                    read_all(&mut **handle, &slots, round).unwrap();
                }
            });
        }
    });
    let mut last = handles[7].sibling().unwrap();
    drop((store, handles));
    read_all(&mut *last, &(0..16).flat_map(share).collect::<Vec<_>>(), 9).unwrap();
    last
}

#[test]
fn each_local_store_takes_batches() {
    for name in ["memory", "compressed", "file"] {
        assert_keeps_batches(&mut *open(name));
    }
    assert_siblings_share(open("file"));
}

#[test]
fn a_batch_that_runs_past_the_end_of_the_file_names_the_slot() {
    let mut store = open("file");
    write_all(&mut *store, &[0, 1, 2], 0).unwrap();
    let error = read_all(&mut *store, &[1, 2, 3, 4], 0).unwrap_err();
    assert_says(error, "slot 3 was never written");
}

#[test]
fn direct_io_takes_batches_and_gives_siblings() {
    if is_tmpfs(env!("CARGO_TARGET_TMPDIR")) {
        return skip("a target folder on a disk");
    }
    let name = format!("file:{}:direct=1", env!("CARGO_TARGET_TMPDIR"));
    assert_keeps_batches(&mut *open(&name));
    assert_siblings_share(open(&name));
}

#[test]
fn a_server_takes_batches_and_its_keys_go_with_the_last_sibling() {
    let Some(server) = serve("") else { return };
    assert_keeps_batches(&mut *open(&server.url("")));
    let last = assert_siblings_share(open(&server.url("")));
    assert_eq!(server.keys().len(), 16 * 12);
    drop(last);
    assert_eq!(server.keys().len(), 0);
}

#[test]
fn a_batch_is_one_round_trip_and_a_discard_is_none() {
    let Some(server) = serve("") else { return };
    let proxy = Latency::before(server.port, Duration::ZERO);
    let mut store = open(&proxy.url("?timeout=60"));
    // So few that they go in one segment, and the server cannot reply in between.
    let (slots, before) = ([4, 900, 5], proxy.round_trips());
    write_all(&mut *store, &slots, 0).unwrap();
    read_all(&mut *store.sibling().unwrap(), &slots, 0).unwrap();
    slots.iter().for_each(|&slot| store.discard(slot));
    assert_eq!(proxy.round_trips() - before, 2);
}

/// Runs `meanwhile` on a sibling, while the reply to a read of slot 1000 is kept back.
fn beside_a_held_read(
    store: &mut dyn Store,
    proxy: &Latency,
    meanwhile: impl FnOnce(&mut dyn Store),
) {
    let (mut sibling, mut found) = (store.sibling().unwrap(), [0; PAGE_SIZE]);
    store.write(1000, &[MARK; PAGE_SIZE]).unwrap();
    proxy.hold_marked_page();
    thread::scope(|scope| {
        scope.spawn(|| store.read(1000, &mut found).unwrap());
        wait_until("the reply is held", || proxy.is_holding());
        meanwhile(&mut *sibling);
        proxy.release();
    });
    assert!(found == [MARK; PAGE_SIZE]);
}

#[test]
fn a_sibling_is_answered_while_a_reply_is_held_back() {
    let Some(server) = serve("") else { return };
    let proxy = Latency::before(server.port, Duration::ZERO);
    let mut store = open(&proxy.url("?timeout=120"));
    fill(&mut *store, 20);
    beside_a_held_read(&mut *store, &proxy, |sibling| {
        verify(sibling, 20).unwrap();
        // With the one that asks.
        wait_until("the store has two connections", || {
            server.figure("connected_clients") == 3
        });
    });
}

#[test]
fn siblings_take_turns_on_a_server_that_has_room_for_one_connection() {
    let Some(server) = serve("") else { return };
    let proxy = Latency::before(server.port, Duration::from_millis(1));
    let store = open(&proxy.url(""));
    let mut own = server.connect();
    let limit = redis::cmd("CONFIG").arg(("SET", "maxclients", 2)).take();
    limit.exec(&mut own).unwrap();
    drop(assert_siblings_share(store));
    let info: String = redis::cmd("INFO").query(&mut own).unwrap();
    assert!(!info.contains("rejected_connections:0"), "{info}");
    assert_eq!(redis::cmd("DBSIZE").query(&mut own), Ok(0));
}

#[test]
fn a_batch_goes_on_after_a_cut_and_fails_with_its_cause() {
    let Some(server) = serve("") else { return };
    let (mut store, slots) = (open(&server.url("?timeout=60")), [1, 2, 3, 600]);
    for round in 0..2 {
        assert_eq!(server.ask::<u32>("CLIENT KILL TYPE normal"), 1);
        write_all(&mut *store, &slots, round).unwrap();
        assert_eq!(server.ask::<u32>("CLIENT KILL TYPE normal"), 1);
        read_all(&mut *store, &slots, round).unwrap();
    }
    let error = read_all(&mut *store, &[1, 4, 2], 1).unwrap_err();
    assert_says(error, "a page is gone");
    server.ask::<()>("CONFIG SET maxmemory 1");
    let error = write_all(&mut *store, &[7, 8], 0).unwrap_err();
    assert_says(error, "the server is out of memory");
    read_all(&mut *store, &slots, 1).unwrap();
}

#[test]
fn the_late_replies_to_a_batch_are_not_taken_for_the_next() {
    let Some(server) = serve("") else { return };
    let mut store = open(&server.url("?timeout=1"));
    write_all(&mut *store, &[0, 1, 2, 3], 0).unwrap();
    server.signal(Signal::SIGSTOP);
    let error = read_all(&mut *store, &[0, 1], 0).unwrap_err();
    server.signal(Signal::SIGCONT);
    assert_says(error, "does not answer");
    server.ask::<()>("PING");
    read_all(&mut *store, &[2, 3], 0).unwrap();
}

#[test]
fn a_late_batch_replaces_no_page_that_a_sibling_has_written_since() {
    let Some(server) = serve("") else { return };
    let proxy = Proxy::to(server.port);
    let (mut store, slots) = (open(&proxy.url("?timeout=60")), [0, 1, 2]);
    proxy.hold("SET");
    write_all(&mut *store, &slots, 0).unwrap();
    write_all(&mut *store.sibling().unwrap(), &slots, 1).unwrap();
    proxy.release();
    read_all(&mut *store, &slots, 1).unwrap();
    drop(store);
    assert_eq!(server.keys().len(), 0);
}

#[test]
fn a_batch_spreads_over_a_cluster_and_follows_keys_that_move() {
    let Some(nodes) = serve_cluster() else {
        return;
    };
    let url = with_login(":hunter2", &nodes[0].url("?timeout=60"));
    let mut store = open(&url);
    let slots: Vec<u32> = (0..120).map(|at| at / 3 * 256 + at % 3).collect();
    write_all(&mut *store, &slots, 0).unwrap();
    assert!(nodes.iter().all(|node| !node.keys().is_empty()));

    let key = key_of(&nodes, 0);
    let (from, to) = owner_and_other(&nodes, &key);
    migrate(&key, &nodes[from], &nodes[to], || {
        read_all(&mut *store, &slots, 0).unwrap();
        write_all(&mut *store, &slots, 1).unwrap();
    });
    read_all(&mut *store, &slots, 1).unwrap();
    drop(assert_siblings_share(store));
    assert_eq!(nodes.iter().flat_map(Server::keys).count(), 0);
}
