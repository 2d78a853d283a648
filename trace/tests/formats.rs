//! The formats of other tools, compression, and the limits.

mod support;

use std::cell::Cell;
use std::collections::HashMap;

use pagewarden_trace::{Format, Options, Output, Progress, Trace, save, write};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use support::{all_read_as, all_refused, oracle_general, read, requests, vscsi};

#[test]
fn addresses_are_read_in_each_layout() {
    let inputs = [
        "l 0x401ff8 1\ns 0x500010 6 1 100",
        "00401000 R\n00500010 w",
        "401ff8,Read\n500010,Write",
        "R: 0X401FF8\nW: 0X500010",
        "0x7f01: R 0x401008\n0x7f05: W 0x500020\n#eof\n",
        "Memory trace of gcc\n\n401000 R # first\n50001f W",
    ];
    all_read_as("t.trace", &inputs, "address: 0x401 0x500!");
    all_read_as("t.txt", &["0x401000\n0x500000"], "address: 0x401 0x500");
    all_read_as("t --page-size 64", &["l 0x7f\nl 0x80"], "address: 0x1 0x2");
    all_read_as("t --format address", &["12345678 R"], "address: 0x12345");
    all_read_as("t", &["0x1\n0xa"], "text: 0x1 0xa");
    all_refused(
        "t",
        &[
            ("0041f7a0 R\n0041zz R\n0041f7a0 W", 2, "read as `address`"),
            (
                "0041zz R\n0041f7a0 R\n0041f7a0 W",
                1,
                "not a hexadecimal address",
            ),
            ("0041f7a0 R\n0041f7a0 W\n0041", 3, "lacks the operation"),
            ("12345678 R\n12345679 W", 1, "`format` address"),
            ("0041f7a0\n00401000", 1, "`format` address"),
            ("1 R 0x1000\n2 W 0x2000", 1, "`column`"),
        ],
    );
}

#[test]
fn lackey_records_are_found_amid_the_programs_output() {
    let inputs = [
        "I  04001100,3\n S 1ffefff8,8\n L 04002000,4\n M 04002000,4",
        "==7== Lackey\nI  04001100,3\nI have 3 files\nL 12\n S 1ffefff8,8\n# 50% L 04002000,4\n M 04002000,4",
        "i  04001100,3\r\ns 1FFEFFF8,8\r\nl 04002000,4\r\nm 04002000,4 # last\r\n",
    ];
    all_read_as("t.log", &inputs, "lackey: 0x4001 0x1ffef! 0x4002 0x4002!");
    all_refused(
        "t",
        &[(
            "==7== Lackey\nI  04001100,3\nI  0400",
            3,
            "not a whole record",
        )],
    );
    let untraced = read("t", "==7== Lackey\n==7== Exit code: 0").unwrap_err();
    assert!(untraced.to_string().contains("--trace-mem=yes"));
}

#[test]
fn an_arc_line_is_a_run_of_pages() {
    all_read_as(
        "t",
        &["10 3 0 0\n5 1 0 1", "Trace P3\n10\t3 0 0\r\n5 1 0 0"],
        "arc: 10 11 12 5",
    );
    all_read_as("t.lis", &["10 3 7 9\n99 0 0 0\n5 1 4 2"], "arc: 10 11 12 5");
    all_refused("t.lis", &[("1 1 0 0\n2 1 0", 2, "four whole numbers")]);
    all_refused("t.txt", &[("1 2 3 4\n2 3 4 5", 1, "`format` text")]);
}

#[test]
fn a_block_request_touches_every_page_of_its_range_on_its_own_disk() {
    let msr = [
        "1,web,0,Read,4095,2,100\n2,web,1,Write,4096,4096,90\n3,WEB.,0,read,0,1,9",
        "Timestamp;Hostname;DiskNumber;Type;Offset;Size;ResponseTime\n\
         1,28E+17;web;0;Read;4095;2;100\n1,28E+17;web;1;Write;4096;4096;90\n3;web;0;Read;0;1;9",
    ];
    all_read_as("t.csv", &msr, "msr: web:0:0 web:0:1 web:1:1! web:0:0");
    let spc = [
        "0,7,1024,r,0.1\n1, 8, 4096, W, 0.2\n1,8,0,r,0.3",
        "ASU,LBA,Size,Opcode,Timestamp\n0,7,1024,R,0.1\n1,8,4096,w,0.2",
    ];
    all_read_as("t", &spc, "spc: 0:0 0:1 1:1!");
    all_read_as("t --page-size 512", &["0,7,1024,r,0.1"], "spc: 7 8");
    all_read_as("t.spc", &["0,8,512,r,0.1,more"], "spc: 1");
    all_read_as(
        "t",
        &["time,host,disk,type,size,offset,ms\n1,web,0,Read,512,8192,9"],
        "csv: 2",
    );
    all_read_as("t --column 2", &["0,7,1024,r,0.1"], "csv: 7");
    all_refused(
        "t.csv",
        &[
            (
                "1,web,0,Read,0,1,9\n2,web,0,Raed,0,1,9",
                2,
                "\"Raed\" in column 4",
            ),
            ("1,web\0,0,Read,0,1,9", 1, "name of a host"),
            ("1,web,0,Read,x,1,9\n2,web,0,Read,0,1,9", 1, "column 5"),
            (
                "1,web,0,Read,0,1,9\n2,web,0,Read,0,1,9\n3,web,0,Read,0,40",
                3,
                "7 columns, not 6",
            ),
        ],
    );
}

#[test]
fn a_small_file_that_stands_for_too_much_is_refused_before_it_is_expanded() {
    let many = "0 1000000 0 0\n".repeat(5000);
    all_refused(
        "t.lis",
        &[
            ("1 1048577 0 0", 1, "the limit is 1048576"),
            ("18446744073709551615 2 0 0", 1, "64 bits"),
        ],
    );
    assert!(
        read("t.lis", many)
            .unwrap_err()
            .to_string()
            .contains("take a sample")
    );
    let distinct: String = (0..1100)
        .map(|at| format!("{at}000000 1000000 0 0\n"))
        .collect();
    assert!(
        read("t.lis", distinct)
            .unwrap_err()
            .to_string()
            .contains("take a sample")
    );
    all_refused(
        "t",
        &[
            ("1,web,0,Read,0,999999999999,9", 1, "the limit is"),
            ("0,18446744073709551615,512,r,0.1", 1, "past page"),
        ],
    );
}

#[test]
fn binary_formats_are_known_without_a_name() {
    let oracle = oracle_general(&[
        (u64::MAX, 1, 3),
        (9, 0, -1),
        (5, 512, i64::MAX),
        (u64::MAX, 1, -1),
    ]);
    let reading = read("t", &oracle).unwrap();
    assert_eq!(reading.format, Format::OracleGeneral);
    assert_eq!(requests(&reading.trace), format!("{0} 5 {0}", u64::MAX));
    assert!(reading.warnings[0].contains("size 0"));
    for version in [1, 2] {
        let reading = read("t", vscsi(version, &[(7, 0x28), (8, 0x2a), (7, 0x8a)])).unwrap();
        assert_eq!(
            (reading.format, &*requests(&reading.trace)),
            (Format::Vscsi, "7 8! 7!")
        );
    }
}

#[test]
fn a_damaged_or_foreign_file_is_named_for_what_it_is() {
    let oracle = oracle_general(&[(1 << 60, 4096, -1); 100]);
    let shifted = [&oracle[..1200], &oracle[1212..]].concat();
    let wrong_version = [vscsi(1, &[(7, 0x28); 20]), vec![9; 32]].concat();
    let cases: [(&str, &[u8], &str); 11] = [
        ("t", &oracle[..2399], "record 100 at byte 2376 is cut short"),
        ("t", &shifted, "record 51 at byte 1200 is damaged"),
        ("t", &wrong_version, "record 21"),
        ("t --format text", &oracle, "looks like `oracle-general`"),
        (
            "t --format oracle-general",
            &b"1\n2\n3\n".repeat(4),
            "damaged",
        ),
        ("t --format pwt", b"1 2 3 4 5 6", "signature"),
        ("t", &[0; 5000], "not text"),
        ("t.xlsx", b"PK\x03\x04\x14\0", "save the sheet as CSV"),
        ("t.bz2", b"BZh91AY&SY", "bzip2"),
        ("t.gz", b"\n<!DOCTYPE html>", "web page"),
        ("t.json", b"{\"pages\": [1, 2]}", "JSON"),
    ];
    for (command, bytes, words) in cases {
        let error = read(command, bytes).unwrap_err().to_string();
        assert!(error.contains(words), "{command}: {error}");
    }
}

#[test]
fn compressed_files_are_read_whole_joined_or_not_at_all() {
    let folder = tempfile::tempdir().unwrap();
    let trace = Trace::from_numbers((0..30_000).map(|at| at * at % 1009));
    for ending in ["gz", "zst", "xz"] {
        let path = folder.path().join(format!("t.txt.{ending}"));
        save(&trace, Format::Text, Output::create(&path).unwrap()).unwrap();
        let mut bytes = std::fs::read(&path).unwrap();
        let done = Cell::new(None);
        let progress = |progress: Progress| done.set(Some((progress.done, progress.total)));
        let options = Options {
            progress: Some(&progress),
            ..Options::default()
        };
        let reading = pagewarden_trace::read(&path, &options).unwrap();
        assert!(reading.trace.requests == trace.requests && reading.compression.is_some());
        assert_eq!(
            done.get(),
            Some((bytes.len() as u64, Some(bytes.len() as u64)))
        );

        assert_eq!(
            read("t", bytes.repeat(2)).unwrap().trace.requests.len(),
            60_000
        );
        let cut = read("t", &bytes[..bytes.len() - 3]).unwrap_err();
        assert!(cut.to_string().contains("cut short"), "{ending}: {cut}");
        let middle = bytes.len() / 2;
        bytes[middle] ^= 0x10;
        assert!(read("t", bytes).is_err(), "{ending}");
    }
}

#[test]
fn what_is_written_reads_back_the_same() {
    let both = [Format::Pwt, Format::Csv];
    for (command, input, fits_text) in [
        ("t", "5 1 5", true),
        ("t", "A B A", true),
        ("t", "page,op,cost\nA,w,7\nB,r,1", true),
        ("t", "page\n\"a, \"\"b\"\"\"\n=1+1\n'@x\n\"# c\"", false),
        ("t --names", "007 7 1.5 N/A", false),
        ("t", "n,page\n1,;\n2,q", false),
        ("t", "n,page\n1,a b", false),
        ("t --names", "page A B page total", false),
        ("t --names", "0041f7a0 0041f7a4", false),
    ] {
        let trace = read(command, input).unwrap().trace;
        for format in both {
            let mut bytes = Vec::new();
            write(&trace, format, &mut bytes).unwrap();
            assert_eq!(
                requests(&read("t", &bytes).unwrap().trace),
                requests(&trace)
            );
            assert!(format == Format::Pwt || !String::from_utf8(bytes).unwrap().contains("\n\"="));
        }
        assert_eq!(
            write(&trace, Format::Text, Vec::new()).is_ok(),
            fits_text,
            "{input}"
        );
    }
}

#[test]
fn next_uses_count_from_one_and_never_is_minus_one() {
    let mut bytes = Vec::new();
    write(
        &Trace::from_numbers([5, 6, 5, 5]),
        Format::OracleGeneral,
        &mut bytes,
    )
    .unwrap();
    bytes.chunks_mut(24).for_each(|record| record[..4].fill(0));
    assert_eq!(
        bytes,
        oracle_general(&[(5, 1, 3), (6, 1, -1), (5, 1, 4), (5, 1, -1)])
    );
}

#[test]
fn ids_follow_first_requests_however_the_numbers_are_spread() {
    let mut rng = Pcg64::seed_from_u64(1);
    let spreads: [fn(u64) -> u64; 4] = [
        |draw| draw,
        |draw| draw << 40,
        |draw| draw.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (draw % 64),
        |draw| (1 << 21) + draw,
    ];
    for (spread, range) in spreads.into_iter().zip([50_000, 50_000, 50_000, 2_000_000]) {
        let numbers: Vec<u64> = (0..range * 2)
            .map(|_| spread(rng.random_range(0..range)))
            .collect();
        let trace = Trace::from_numbers(numbers.iter().copied());
        let mut ids = HashMap::new();
        for (&number, &page) in numbers
            .iter()
            .zip(&trace.requests)
            .filter(|_| range < 100_000)
        {
            let next = ids.len();
            assert_eq!(*ids.entry(number).or_insert(next), page.index());
        }
        assert!(
            trace
                .requests
                .iter()
                .map(|&page| trace.catalog.number(page))
                .eq(numbers.iter().copied())
        );
        let mut distinct = numbers;
        distinct.sort_unstable();
        distinct.dedup();
        assert_eq!(trace.catalog.len(), distinct.len());
    }
}
