//! A seeded fuzzer for every parser. `PAGEWARDEN_MUTATIONS=N` runs it for longer.

mod support;

use std::io::{self, Read};

use pagewarden_trace::{Format, Options, read_from, write};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use support::{oracle_general, requests, vscsi};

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
    ];
    let mut seeds = texts.map(|text| text.as_bytes().to_vec()).to_vec();
    seeds.extend([
        "\u{feff}1 😀\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        oracle_general(&[(5, 1, 3), (6, 1, -1), (5, 1, -1)]),
        vscsi(1, &[(7, 0x28), (8, 0x2a)]),
        vscsi(2, &[(7, 0x28), (8, 0x2a)]),
        include_bytes!("samples/version-1.pwt").to_vec(),
        include_bytes!("samples/version-1-converted.pwt").to_vec(),
    ]);
    seeds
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

/// Gives a few bytes at a time, as a pipe may.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let most = into.len().min(3);
        self.0.read(&mut into[..most])
    }
}

fn check(bytes: &[u8], options: &Options) -> bool {
    let trace = match read_from(bytes, "t", options) {
        Ok(reading) => reading.trace,
        Err(error) => {
            let message = error.to_string();
            assert!(message.starts_with("t:"));
            assert!(!message.contains(|c: char| c.is_control() && c != '\n'));
            return false;
        }
    };
    if trace.requests.len() > 1000 {
        return true;
    }
    let trickled = read_from(Trickle(bytes), "t", options).unwrap().trace;
    assert_eq!(requests(&trickled), requests(&trace));
    for format in Format::ALL
        .into_iter()
        .filter(|format| format.is_writable())
    {
        let mut written = Vec::new();
        if write(&trace, format, &mut written).is_ok() {
            let back = read_from(&written[..], "t", &Options::default()).unwrap();
            assert_eq!(back.trace.requests, trace.requests, "{format}");
        }
    }
    true
}

#[test]
fn any_input_is_refused_in_plain_words_or_survives_a_round_trip() {
    let rounds = std::env::var("PAGEWARDEN_MUTATIONS").map_or(8000, |n| n.parse().unwrap());
    let (seeds, mut accepted) = (seeds(), 0);
    for round in 0..rounds {
        let rng = &mut Pcg64::seed_from_u64(round);
        let mut bytes = seeds.choose(rng).unwrap().clone();
        (0..rng.random_range(1..5)).for_each(|_| mutate(&mut bytes, rng));
        if bytes.starts_with(b"\x89PWT") {
            reseal(&mut bytes);
        }
        let options = Options {
            format: Format::ALL
                .choose(rng)
                .copied()
                .filter(|_| rng.random_ratio(1, 4)),
            column: rng.random_ratio(1, 8).then_some("2"),
            page_size: rng.random_ratio(1, 8).then_some(512),
            names: rng.random_ratio(1, 8),
            times: rng.random(),
            ..Options::default()
        };
        let outcome =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(&bytes, &options)));
        let passed = outcome.unwrap_or_else(|_| panic!("round {round}: {}", bytes.escape_ascii()));
        accepted += u64::from(passed);
    }
    assert!(
        accepted > rounds / 10 && accepted < rounds * 9 / 10,
        "{accepted}"
    );
}
