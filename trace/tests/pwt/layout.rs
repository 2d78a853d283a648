//! What a loaded trace tells of neighbours, and of the pages that were watched closely.

use pagewarden_trace::pwt::{self, Beginning, Entry, Event, MappingKind};
use pagewarden_trace::{Layout, Options, Trace, read_from};

use crate::files::{file_of, header, mapping, place, rate, request, sealed, space};

fn free(page: u64) -> Entry {
    Entry::Event(Event::Free { page })
}

fn numbers(trace: &Trace) -> Vec<u64> {
    let requests = trace.requests.iter();
    requests.map(|&page| trace.catalog.number(page)).collect()
}

#[test]
fn places_keep_their_order_among_requests_and_frees() {
    let heap = |start| Entry::Mapping(mapping(3, 0, start, 0x8000, MappingKind::Heap));
    let bytes = file_of(&[
        Entry::Space(space(0, Beginning::Fresh, None)),
        heap(0x10000),
        place(7, 3, 2),
        request(7),
        place(8, 3, 3),
        request(8),
        heap(0x50000),
        free(99),
        place(7, 3, 0),
        free(8),
        place(7, 3, 1),
        place(99, 3, 5),
        request(8),
        place(8, 3, 4),
    ]);
    for times in [false, true] {
        let options = Options {
            times,
            ..Options::default()
        };
        let trace = read_from(&bytes[..], "t.pwt", &options).unwrap().trace;
        let Layout::Placed(placings) = &trace.circumstances.layout else {
            panic!("{:?}", trace.circumstances.layout);
        };
        let found = placings.iter();
        let found = found.map(|it| (it.at, it.frees, it.page.0, it.spot.position));
        let expected = [
            (0, 0, 0, 0x12),
            (1, 0, 1, 0x13),
            (2, 0, 0, 0x50),
            (2, 1, 0, 0x51),
        ];
        assert_eq!(Vec::from_iter(found), expected);
        assert!(placings.iter().all(|it| it.spot.mapping == 3));
    }
}

#[test]
fn a_capture_of_version_1_has_neighbours_only_if_no_program_can_have_made_it() {
    let head = serde_json::to_vec(&header()).unwrap();
    // Each request is a step from the page before, and no time.
    for (requests, has_neighbours) in [
        (b"\x00\0\x20\0\x20\0", false),
        (b"\x00\0\x40\0\x10\0", true),
    ] {
        let bytes = sealed(1, &[("HEAD", &head), ("REQS", requests)]);
        let trace = pwt::read(&bytes[..]).unwrap();
        assert_eq!(trace.require_neighbours().is_ok(), has_neighbours);
    }
}

#[test]
fn a_complete_trace_gives_all_its_pages_and_also_its_last_sample() {
    let rank = |page, rank| Entry::Event(Event::Rank { page, rank });
    let bytes = file_of(&[
        rate(4, true, Some(2)),
        rank(1, 4),
        request(1),
        rank(2, 16),
        request(2),
        request(5),
        rate(8, true, Some(2)),
        free(5),
        free(2),
        rank(3, 8),
        request(3),
        request(2),
    ]);
    let trace = pwt::read(&bytes[..]).unwrap();
    assert_eq!((numbers(&trace), trace.scale()), (vec![1, 2, 5, 3, 2], 1));
    let sample = trace.close_sample().unwrap();
    assert_eq!((numbers(&sample), sample.scale()), (vec![2, 3, 2], 8));
    let frees = sample.circumstances.frees.iter();
    assert_eq!(Vec::from_iter(frees.map(|it| (it.at, it.page.0))), [(1, 0)]);

    let only_a_sample = file_of(&[rate(4, true, None), rate(8, false, None), request(1)]);
    let trace = pwt::read(&only_a_sample[..]).unwrap();
    assert!(trace.close_sample().is_none());
}
