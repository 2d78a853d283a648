//! A file becomes a trace only if its replay is right, and a copy of it loses nothing in silence.

use pagewarden_trace::pwt::{self, Beginning, Entry, Event, Origin, Outcome, Space};
use pagewarden_trace::{Format, Options, Reading, Trace, read_from, write};

use crate::files::{copy, ending, entries_of, file_of, rate, request, sealed, space};
use crate::sample;

const INFO: &[u8] = br#"{"heavy_cost":1,"writes":false,"hexadecimal":false,"units":[]}"#;
const DONE: &[u8] = br#"{"requests":1,"summary":null}"#;

fn weight(page: u64, weight: u64) -> Entry {
    Entry::Event(Event::Weight { page, weight })
}

/// Reads requests for pages 1, 2 and 1, with `entries` before the last.
fn read_with(entries: &[Entry]) -> Result<Reading, String> {
    let bytes = file_of(&[&[request(1), request(2)], entries, &[request(1)]].concat());
    read_from(&bytes[..], "t.pwt", &Options::default()).map_err(|error| error.to_string())
}

fn weights(trace: &Trace) -> Vec<u64> {
    let catalog = &trace.catalog;
    catalog.pages().map(|page| catalog.weight(page)).collect()
}

#[test]
fn any_weights_are_read_and_written_again() {
    for given in [[10, 100], [100, 10], [1, 7], [7, 7]] {
        let read = read_with(&[weight(1, given[0]), weight(2, given[1])]);
        let trace = read.unwrap().trace;
        assert_eq!(weights(&trace), given);
        for format in [pagewarden_trace::Format::Pwt, pagewarden_trace::Format::Csv] {
            let mut bytes = Vec::new();
            pagewarden_trace::write(&trace, format, &mut bytes).unwrap();
            let again = read_from(&bytes[..], "t", &Options::default()).unwrap();
            assert_eq!(weights(&again.trace), given);
        }
    }
}

#[test]
fn what_replay_would_get_wrong_is_refused() {
    for (entries, words) in [
        (vec![rate(1 << 40, false, None)], "takes up to"),
        (vec![weight(1, 0)], "weight 0"),
        (vec![weight(1, u64::MAX)], "1 to 1000000000"),
    ] {
        let error = read_with(&entries).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_run_that_was_partial_loads_with_one_warning() {
    let unpaged = Space {
        unpaged: Some("it is setuid".to_owned()),
        ..space(0, Beginning::Fresh, None)
    };
    for (entry, words) in [
        (ending(None, 0, Outcome::Killed(9)), "signal 9 killed"),
        (ending(None, 0, Outcome::Interrupted(2)), "by signal 2"),
        (ending(None, 0, Outcome::Failed), "the pager failed"),
        (Entry::Space(unpaged), "not paged"),
    ] {
        let Reading {
            trace, warnings, ..
        } = read_with(&[entry]).unwrap();
        assert_eq!(trace.requests.len(), 3);
        assert!(
            warnings.len() == 1 && warnings[0].contains(words),
            "{warnings:?}"
        );
    }
}

#[test]
fn what_changes_no_count_loads_without_a_word() {
    let prefetch = |origin| {
        Entry::Event(Event::Prefetch {
            page: 3,
            origin,
            mapped: false,
        })
    };
    let bytes = file_of(&[
        prefetch(Origin::Store),
        prefetch(Origin::Zeros),
        prefetch(Origin::Inherited),
        rate(1, false, None),
        rate(32, true, Some(4)),
        request(1),
        Entry::Event(Event::Free { page: 1 }),
        ending(None, 0, Outcome::Exited(3)),
    ]);
    assert_eq!(copy(&bytes), (bytes, Vec::new()));
}

#[test]
fn only_the_free_of_a_page_in_use_is_kept() {
    let [one, two, three] = [1, 2, 3].map(|page| Entry::Event(Event::Free { page }));
    let trace = read_with(&[three, two.clone(), two, one]).unwrap().trace;
    let frees = trace
        .circumstances
        .frees
        .iter()
        .map(|it| (it.at, it.page.0));
    assert_eq!(frees.collect::<Vec<_>>(), [(2, 1), (2, 0)]);
}

#[test]
fn a_sampled_trace_and_its_copy_hold_the_pages_of_the_last_sample() {
    let rank = |page, rank| Entry::Event(Event::Rank { page, rank });
    let bytes = file_of(&[
        rate(4, false, None),
        rank(1, 4),
        request(1),
        rank(2, 16),
        request(2),
        request(1),
        Entry::WarmedUp,
        Entry::Event(Event::Free { page: 1 }),
        rate(8, false, None),
        rank(3, 8),
        request(3),
        Entry::Event(Event::Free { page: 2 }),
        request(2),
    ]);
    for bytes in [copy(&bytes).0, bytes] {
        let trace = pwt::read(&bytes[..]).unwrap();
        let numbers = trace.requests.iter().map(|&it| trace.catalog.number(it));
        assert_eq!(numbers.collect::<Vec<_>>(), [2, 3, 2]);
        let run = &trace.circumstances;
        assert_eq!((run.one_in, run.start_up), (Some(8), 1));
        assert_eq!(
            run.frees,
            [pagewarden_trace::Free {
                at: 2,
                page: trace.requests[0]
            }]
        );
    }
}

#[test]
fn weights_of_one_and_one_other_value_load_and_can_be_replaced() {
    let entries = [
        weight(1, 5),
        request(1),
        request(2),
        weight(1, 7),
        weight(3, 99),
    ];
    let options = Options {
        times: true,
        ..Options::default()
    };
    let mut trace = read_from(&file_of(&entries)[..], "t.pwt", &options)
        .unwrap()
        .trace;
    assert_eq!(weights(&trace), [7, 1]);
    let again = copy(&file_of(&entries)).0;
    assert_eq!(weights(&pwt::read(&again[..]).unwrap()), [7, 1]);
    assert!(entries_of(&again).contains(&weight(3, 99)));

    trace.catalog.reweigh(4, |page| page.0 == 1);
    let mut reweighed = Vec::new();
    write(&trace, Format::Pwt, &mut reweighed).unwrap();
    assert_eq!(weights(&pwt::read(&reweighed[..]).unwrap()), [1, 4]);
}

#[test]
fn a_copy_keeps_every_entry_in_its_place() {
    let mut entries = sample::entries();
    entries.retain(|entry| match entry {
        Entry::Event(Event::Weight { .. }) => false,
        Entry::Event(Event::Fault(fault)) => !(fault.page == 8 && fault.heavy),
        Entry::Sample(sample) => sample.complete,
        _ => true,
    });
    let bytes = file_of(&entries);
    assert_eq!(copy(&bytes).0, bytes);
}

#[test]
fn a_copy_of_another_trace_keeps_its_times_and_that_it_was_cut_short() {
    let info = br#"{"heavy_cost":1,"writes":false,"hexadecimal":false,"units":[],"timed":true}"#;
    let blocks = [
        ("INFO", &info[..]),
        ("REQS", b"\x28\x09\x64"),
        ("DONE", DONE),
    ];
    for bytes in [sealed(2, &blocks), sealed(2, &blocks[..2])] {
        let fault = pwt::Reader::new(&bytes[..])
            .unwrap()
            .next()
            .unwrap()
            .unwrap();
        assert_eq!((fault.page, fault.thread, fault.time_ns), (1, 9, 50));
        assert_eq!(copy(&bytes).0, bytes);
    }
}

#[test]
fn optional_parts_are_skipped_and_a_copy_says_so() {
    let spaced = br#"{ "summary" : null, "requests" : 1 }"#;
    let plain = sealed(2, &[("INFO", INFO), ("REQS", b"\x20"), ("DONE", spaced)]);
    let (expected, warnings) = copy(&plain);
    assert!(warnings.is_empty(), "{warnings:?}");
    let more = br#"{"requests":1,"summary":null,"a\"b" :["c"]}"#;
    for blocks in [
        &[
            ("INFO", INFO),
            ("REQS", b"\x20"),
            ("note", b"x"),
            ("DONE", DONE),
        ][..],
        &[
            ("INFO", INFO),
            ("REQS", b"\xef\x02\x20\x20\x20"),
            ("DONE", DONE),
        ],
        &[("INFO", INFO), ("REQS", b"\x20"), ("DONE", more)],
    ] {
        let bytes = sealed(2, blocks);
        let (again, warnings) = copy(&bytes);
        assert_eq!(again, expected);
        assert!(warnings[0].contains("a copy will lack them"));
        let reading = read_from(&bytes[..], "t.pwt", &Options::default()).unwrap();
        assert!(reading.warnings.is_empty());
    }
}
