//! Binary formats, and binary files that are none of them.

mod support;

use pagewarden_trace::{Format, Output, Trace, save};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use support::{lcs, npy, oracle_general, read, requests, vscsi};

/// The format and the requests, or the error.
fn found(command: &str, bytes: impl AsRef<[u8]>) -> String {
    match read(command, bytes) {
        Ok(reading) => format!("{}: {}", reading.format, requests(&reading.trace)),
        Err(error) => error.to_string(),
    }
}

#[track_caller]
fn refused(command: &str, bytes: impl AsRef<[u8]>, words: &str) {
    let error = read(command, bytes)
        .map(|it| it.choice())
        .unwrap_err()
        .to_string();
    assert!(error.contains(words), "{error}");
}

fn warnings(command: &str, bytes: impl AsRef<[u8]>) -> String {
    read(command, bytes).unwrap().warnings.join("\n")
}

fn array(width: usize, numbers: impl IntoIterator<Item = u64>) -> Vec<u8> {
    numbers
        .into_iter()
        .flat_map(|number| number.to_le_bytes().into_iter().take(width))
        .collect()
}

#[test]
fn no_array_of_integers_is_taken_for_a_format() {
    let mut rng = Pcg64::seed_from_u64(3);
    for width in [2, 4, 8] {
        for base in [0, 1, 1 << 16, 0x60_1000, 1 << 33, 0x7ffd_0000_0000] {
            for spread in [2, 10, 1000, 1 << 20] {
                for count in [12, 24, 120, 6000] {
                    let random: Vec<u64> = (0..count)
                        .map(|_| base + rng.random_range(0..spread))
                        .collect();
                    let scan = (0..count).map(|at| base + at % spread);
                    for bytes in [array(width, random), array(width, scan)] {
                        let read = read("t.bin", &bytes).map(|it| it.choice());
                        assert!(
                            read.is_err(),
                            "{width} {base:#x} {spread} {count}: {read:?} for {}",
                            bytes.escape_ascii()
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn long_names_in_a_code_page_are_not_taken_for_binary() {
    let lines = (0..40).flat_map(|at| [vec![0xe0 + at % 5; 12], vec![b'\n']]);
    let trace = read("t", lines.flatten().collect::<Vec<u8>>())
        .unwrap()
        .trace;
    assert_eq!((trace.requests.len(), trace.catalog.len()), (40, 5));
}

#[test]
fn a_format_that_is_known_and_not_read_is_named() {
    let instruction = |at: u64| {
        array(
            8,
            [
                0x40_a000 + 4 * at,
                0x0005_0003_0001,
                0,
                0,
                0x60_1000,
                0,
                0,
                0,
            ],
        )
    };
    refused(
        "t",
        (0..30).flat_map(instruction).collect::<Vec<_>>(),
        "ChampSim",
    );
    refused(
        "t",
        array(4, [0x6561_7407, 1, 0, 0, 8, 0, 4096, 1, 90, 0, 0, 0]),
        "blkparse -i",
    );
    refused("t", array(4, [3, 5, 8, 3, 5, 9, 3, 8]), "`format` u32");
    refused("t", array(8, [3, 5, 8, 3, 5, 9]), "`format` u64");
}

#[test]
fn oracle_general_is_known_when_it_is_cut_thinned_or_lacks_next_uses() {
    let mut bytes = Vec::new();
    let trace = Trace::from_numbers((0..3000).map(|at| at * at % 101));
    pagewarden_trace::write(&trace, Format::OracleGeneral, &mut bytes).unwrap();
    let thinned: Vec<u8> = bytes
        .chunks(24)
        .filter(|record| record[4] % 3 == 0)
        .flatten()
        .copied()
        .collect();
    let mut unfilled = bytes.clone();
    unfilled
        .chunks_mut(24)
        .for_each(|record| record[16..].fill(0));
    let cut = [&bytes[..240], &bytes[24_000..]];
    for bytes in [&bytes[..], cut[0], cut[1], &thinned, &unfilled] {
        let reading = read("t", bytes).unwrap();
        assert_eq!(
            (reading.format, reading.warnings.len()),
            (Format::OracleGeneral, 0)
        );
    }
    assert!(
        warnings("t.oracleGeneral", array(4, (0..60).map(|at| 1 + at % 7))).contains("are unlike")
    );
}

#[test]
fn sizes_that_are_dropped_are_mentioned() {
    assert!(warnings("t", oracle_general(&[(1, 70, -1), (2, 15, -1)])).contains("object sizes"));
    assert!(warnings("t", lcs(3, &[(1, 70, 1), (2, 1 << 32, 1)])).contains("object sizes"));
    assert_eq!(
        warnings("t", oracle_general(&[(1, 70, -1), (2, 70, -1)])),
        ""
    );
    let mut records = vscsi(1, &[(7, 0x28), (8, 0x28)]);
    records[5] = 16;
    assert!(warnings("t", records).contains("sizes were ignored"));
}

#[test]
fn lcs_is_read_in_every_version() {
    let records = [
        (4, 1, 1),
        (9, 1, 3),
        (5, 0, 1),
        (u64::MAX, 1, 13),
        (4, 1, 12),
    ];
    assert_eq!(
        found("t", lcs(1, &records)),
        format!("lcs: 4 9 {} 4", u64::MAX)
    );
    for version in 2..=8 {
        assert_eq!(
            found("t", lcs(version, &records)),
            format!("lcs: 4 9! {}! 4", u64::MAX)
        );
    }
    let whole = lcs(1, &records);
    let cut = &whole[..whole.len() - 24];
    refused("t", cut, "promises 5 records, and it holds 4");
    assert!(warnings("t --format lcs", cut).contains("promises 5"));
    refused(
        "t",
        &whole[..whole.len() - 1],
        "record 5 at byte 8288 is cut short",
    );
    refused("t", &whole[..8000], "header");
    refused("t", [&whole[..8], &[9], &whole[9..]].concat(), "version 9");
    refused("t --format oracle-general", &whole, "looks like `lcs`");
}

#[test]
fn npy_is_read_in_any_whole_type_and_order() {
    let big: Vec<u8> = [4_u32, 9, 4]
        .into_iter()
        .flat_map(u32::to_be_bytes)
        .collect();
    let floats = |values: &[f64]| array(8, values.iter().map(|value| value.to_bits()));
    for bytes in [
        npy("'<i8'", "False", "(3,)", &array(8, [4, 9, 4])),
        npy("'|u1'", "False", "(3, 1)", &[4, 9, 4]),
        npy("'<u2'", "True", "(1L, 3L)", &array(2, [4, 9, 4])),
        npy("'>u4'", "False", "(3,)", &big),
        npy("'<f8'", "False", "(3,)", &floats(&[4.0, 9.0, 4.0])),
    ] {
        assert_eq!(found("t", &bytes), "npy: 4 9 4");
        assert_eq!(found("t --page-size 4", bytes), "npy: 1 2 1");
    }
    let table = |order| npy("'|i1'", order, "(3, 2)", &[1, 2, 3, 4, 5, 6]);
    assert_eq!(found("t --column 2", table("False")), "npy: 2 4 6");
    assert_eq!(found("t --column 2", table("True")), "npy: 4 5 6");
    let long = npy("'<u4'", "False", "(50000, 3)", &array(4, 0..150_000));
    let trace = read("t --column 3", long).unwrap().trace;
    assert!(
        trace
            .requests
            .iter()
            .map(|&page| trace.catalog.number(page))
            .eq((2..150_000).step_by(3))
    );
    for (bytes, words) in [
        (table("False"), "`column`"),
        (npy("'|i1'", "False", "(2,)", &[1, 255]), "element 1, -1,"),
        (npy("'<f8'", "False", "(1,)", &floats(&[2.5])), "2.5"),
        (
            npy("'<f8'", "False", "(1,)", &floats(&[1e17])),
            "not a page number",
        ),
        (npy("'|O'", "False", "(1,)", &[0]), "not whole numbers"),
        (
            npy("[('a', '<i8')]", "False", "(1,)", &[0; 8]),
            "named fields",
        ),
        (npy("'|u1'", "False", "(3,)", &[1, 2]), "cut short"),
        (npy("'|u1'", "False", "(1,)", &[1, 2]), "more follows"),
    ] {
        refused("t", bytes, words);
    }
}

#[test]
fn bare_integers_are_read_when_they_are_named() {
    let numbers = [3, 5, 8, 3, 5, 9, 3, 8];
    assert_eq!(
        found("t --format u32", array(4, numbers)),
        "u32: 3 5 8 3 5 9 3 8"
    );
    assert_eq!(found("t.u64", array(8, numbers)), "u64: 3 5 8 3 5 9 3 8");
    assert_eq!(
        found("t --format u64 --page-size 4096", array(8, [8191, 8192])),
        "u64: 1 2"
    );
    assert!(warnings("t --format u32", array(8, numbers)).contains("`format` u64"));
    assert!(warnings("t --format u64", array(4, numbers)).contains("`format` u32"));
    refused("t --format u64", array(4, [1, 2, 3]), "cut short");
    refused("t --format u32", "1\n2\n3\n4\n", "it is text");
}

#[test]
fn gzip_may_be_padded_with_zeros_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.gz");
    save(
        &Trace::from_numbers([4, 9]),
        Format::Text,
        Output::create(&path).unwrap(),
    )
    .unwrap();
    let member = std::fs::read(path).unwrap();
    for zeros in [1, 512, 300_000] {
        let padded = [&member[..], &vec![0; zeros]].concat();
        assert_eq!(found("t", padded.repeat(2)), "text: 4 9 4 9");
        refused("t", [&padded[..], b"5\n"].concat(), "damaged");
    }
}
