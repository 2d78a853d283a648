//! A seeded fuzzer for every parser. `PAGEWARDEN_MUTATIONS=N` runs it for longer.

mod support;

use pagewarden_trace::pwt::{Entry, Event, Reader, Writer};
use pagewarden_trace::{Extents, Format, Header, Options, ReadError, Summary, read_from, write};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use support::oracle::{check, try_input};
use support::{lcs, npy, oracle_general, requests, vscsi};

const VERSION_2: &[u8] = include_bytes!("samples/version-2.pwt");

const PIECES: [&str; 30] = [
    "\n",
    "\r",
    ",",
    ";",
    "\t",
    " ",
    "\"",
    "'",
    "#",
    "//",
    ":",
    "=",
    "-",
    ".",
    "|",
    "[",
    "0x",
    "e+",
    "0",
    "R",
    "page",
    "cost",
    "total",
    "18446744073709551615",
    "\0",
    "\u{feff}",
    "é",
    "，",
    "\u{a0}",
    "\x1b",
];

fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        "Title here\nPages: 7, 0, 1\n2 0 # c\n",
        "A B 'C' -> A.\nZoë\n",
        "Run 2;\r\nTime;Page;Op;Cost\r\n0,5;1;r;1\r\n1,5;\"2\";w;10\r\n",
        "# key,note\n\"a b\",\"x\ny\"\n=c,\n",
        "address\n0x1ff8\n2.00e+01\n",
        "l 0x1fffff50 1\n0041f7a0 W\n0x7f01: W 0x7ffd1008\n#eof\n",
        "==7== Lackey\nI  04001100,3\nout S 1ffefff8,8\n",
        "10 3 0 0\n5 1 0 1\n",
        "1,web,0,Read,4095,2,100\n2,db,1,Write,4096,512,90\n",
        "0,8,4096,r,0.1\n1,8,4096,W,0.2\n",
        "disk,offset,size,count\nsda,4095,2,1\nsdb,0,512,2\n",
        "pid: 1 page: 5\npid: 2 page: A\n",
        "4\n4R 9W 4 6w\n3\n",
        "8,0 3 1 0.1 697 Q R 8 + 16 [db]\n8,0 3 2 0.2 0 C R 8 + 16 [0]\n",
    ];
    let mut seeds = texts.map(|text| text.as_bytes().to_vec()).to_vec();
    seeds.extend([
        "\u{feff}1 😀\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        oracle_general(&[(5, 1, 3), (6, 1, -1), (5, 1, -1)]),
        lcs(3, &[(5, 1, 1), (6, 2, 3)]),
        npy("'<i2'", "False", "(2, 1)", &[5, 0, 6, 0]),
        vscsi(1, &[(7, 0x28), (8, 0x2a)]),
        vscsi(2, &[(7, 0x28), (8, 0x2a)]),
        include_bytes!("samples/version-1.pwt").to_vec(),
        include_bytes!("samples/version-1-converted.pwt").to_vec(),
    ]);
    seeds.extend(version_2_seeds());
    seeds
}

/// The sample with every kind of entry, and the part of it that loads as a trace.
fn version_2_seeds() -> [Vec<u8>; 2] {
    let (header, mut entries) = stream(VERSION_2).unwrap();
    entries.retain(|entry| match entry {
        Entry::Event(Event::Free { .. } | Event::Weight { .. }) => false,
        Entry::Sample(sample) => sample.complete,
        _ => true,
    });
    [VERSION_2.to_vec(), capture(&header.unwrap(), &entries)]
}

fn stream(bytes: &[u8]) -> Result<(Option<Header>, Vec<Entry>), ReadError> {
    let mut reader = Reader::new(bytes)?;
    let entries = std::iter::from_fn(|| reader.next_entry().transpose());
    let entries = entries.collect::<Result<_, _>>()?;
    Ok((reader.header().cloned(), entries))
}

fn capture(header: &Header, entries: &[Entry]) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), header).unwrap();
    entries
        .iter()
        .for_each(|entry| writer.entry(entry).unwrap());
    writer.finish(&Summary::default()).unwrap()
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut Pcg64) {
    let start = rng.random_range(0..=bytes.len());
    let end = bytes.len().min(start + rng.random_range(0..12));
    match rng.random_range(0..6) {
        0 => drop(bytes.drain(start..end)),
        1 => drop(bytes.splice(start..start, bytes[start..end].to_vec())),
        2 if start < end => bytes[start] ^= 1 << rng.random_range(0..8),
        3 if start < end => bytes[start] = rng.random(),
        _ => drop(bytes.splice(start..start, PIECES.choose(rng).unwrap().bytes())),
    }
}

/// Mends the checksums of a `.pwt` file, so that mutations reach the decoders behind them.
fn reseal(bytes: &mut [u8]) {
    let (mut at, mut index) = (12, 0_u64);
    while let Some((frame, rest)) = bytes
        .get_mut(at..)
        .and_then(|rest| rest.split_at_mut_checked(16))
    {
        let length = u32::from_le_bytes(frame[4..8].try_into().unwrap()) as usize;
        let payload = rest.get(..length).unwrap_or_default();
        frame[8..12].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let sum = crc32fast::hash(&[&index.to_le_bytes(), &frame[..12]].concat());
        frame[12..].copy_from_slice(&sum.to_le_bytes());
        (at, index) = (at + 16 + length, index + 1);
    }
}

fn rounds() -> u64 {
    std::env::var("PAGEWARDEN_MUTATIONS").map_or(8000, |n| n.parse().unwrap())
}

#[test]
fn any_input_is_refused_in_plain_words_or_survives_a_round_trip() {
    let rounds = rounds();
    let (seeds, mut accepted) = (seeds(), 0);
    for round in 0..rounds {
        let rng = &mut Pcg64::seed_from_u64(round);
        let mut bytes = seeds.choose(rng).unwrap().clone();
        (0..rng.random_range(1..5)).for_each(|_| mutate(&mut bytes, rng));
        if bytes.starts_with(b"\x89PWT") {
            reseal(&mut bytes);
        }
        let options = Options {
            format: Format::EVERY
                .choose(rng)
                .copied()
                .filter(|_| rng.random_ratio(1, 4)),
            column: rng.random_ratio(1, 8).then_some("2"),
            page_size: rng.random_ratio(1, 8).then_some(512),
            names: rng.random_ratio(1, 8),
            times: rng.random(),
            ..Options::default()
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            check(&bytes, &options, Extents::default())
        }));
        let passed = outcome.unwrap_or_else(|_| panic!("round {round}: {}", bytes.escape_ascii()));
        accepted += u64::from(passed);
    }
    assert!(
        accepted > rounds / 10 && accepted < rounds * 9 / 10,
        "{accepted}"
    );
}

/// `PAGEWARDEN_CORPUS=DIR` also writes the seeds there, for the fuzzer to start from.
#[test]
fn the_fuzzers_seeds_and_finds_pass() {
    for (at, seed) in seeds().into_iter().enumerate() {
        let input = [&[0xff, 0], &seed[..]].concat();
        try_input(&input);
        if let Some(folder) = std::env::var_os("PAGEWARDEN_CORPUS") {
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(std::path::Path::new(&folder).join(at.to_string()), input).unwrap();
        }
    }
    let finds = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/finds"));
    for find in finds.into_iter().flatten() {
        let find = find.unwrap().path();
        let outcome = std::panic::catch_unwind(|| try_input(&std::fs::read(&find).unwrap()));
        assert!(outcome.is_ok(), "{}", find.display());
    }
}

/// Changes one block's payload and mends its length, so that the blocks after it still count.
fn mutate_a_block(bytes: &mut Vec<u8>, rng: &mut Pcg64) {
    let (mut at, mut payloads) = (12, Vec::new());
    while at < bytes.len() {
        let length = u32::from_le_bytes(bytes[at + 4..at + 8].try_into().unwrap()) as usize;
        // Records are few bytes of the file, and most of the decoder.
        let share = if bytes[at..].starts_with(b"REQS") {
            10
        } else {
            1
        };
        payloads.extend(std::iter::repeat_n(at + 16..at + 16 + length, share));
        at += 16 + length;
    }
    let span = payloads.choose(rng).unwrap().clone();
    let mut payload = bytes[span.clone()].to_vec();
    mutate(&mut payload, rng);
    bytes[span.start - 12..][..4].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    bytes.splice(span, payload);
}

/// Streams the file, and tells whether it could. What was read must survive writing and converting.
fn check_entries(bytes: &[u8]) -> bool {
    let options = Options {
        times: true,
        ..Options::default()
    };
    let loads = check(bytes, &options, Extents::default());
    let plain = read_from(bytes, "t", &Options::default());
    assert_eq!(plain.is_ok(), loads);
    let Ok((Some(header), entries)) = stream(bytes) else {
        assert!(!loads);
        return false;
    };
    assert_eq!(stream(&capture(&header, &entries)).unwrap().1, entries);
    if loads {
        let trace = read_from(bytes, "t", &options).unwrap().trace;
        let mut copy = Vec::new();
        write(&trace, Format::Pwt, &mut copy).unwrap();
        let back = read_from(&copy[..], "t", &options).unwrap().trace;
        assert_eq!(requests(&back), requests(&trace));
        assert_eq!(requests(&plain.unwrap().trace), requests(&trace));
        // The copy of a sample leaves out the entries about other pages.
        let is_whole = trace.scale() == 1;
        assert_eq!(
            back.capture.unwrap().changes,
            trace.capture.unwrap().changes
        );
        // These three were compared above, in the form that a trace gives them.
        let rest = |mut entries: Vec<Entry>| {
            entries.retain(|entry| {
                !matches!(
                    entry,
                    Entry::Event(Event::Fault(_) | Event::Weight { .. }) | Entry::Change(_)
                )
            });
            entries
        };
        let (copied, entries) = (rest(stream(&copy).unwrap().1), rest(entries));
        if is_whole {
            assert_eq!(copied, entries);
        } else {
            let other = |entry: &&Entry| !matches!(entry, Entry::Event(_));
            assert!(copied.iter().filter(other).eq(entries.iter().filter(other)));
        }
    }
    true
}

#[test]
fn any_entries_are_refused_or_survive_a_round_trip() {
    let (rounds, seeds, mut accepted) = (rounds(), version_2_seeds(), 0);
    for round in 0..rounds {
        let rng = &mut Pcg64::seed_from_u64(round);
        let mut bytes = seeds.choose(rng).unwrap().clone();
        (0..rng.random_range(1..3)).for_each(|_| mutate_a_block(&mut bytes, rng));
        reseal(&mut bytes);
        let outcome = std::panic::catch_unwind(|| check_entries(&bytes));
        let passed = outcome.unwrap_or_else(|_| panic!("round {round}: {}", bytes.escape_ascii()));
        accepted += u64::from(passed);
    }
    assert!(
        accepted > rounds / 20 && accepted < rounds * 9 / 10,
        "{accepted}"
    );
}
