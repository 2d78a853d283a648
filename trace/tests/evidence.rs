//! Text that looks like one layout and is another.

mod support;

use std::io::{self, Read};

use support::{all_read_as, all_refused, all_warn, none_warn, read};

#[test]
fn lines_shaped_like_the_data_are_data() {
    for count in [2, 3, 50, 51, 52, 2000] {
        for shape in [
            "Page: #",
            "page #",
            "Request for page #",
            "Page = #",
            "Key:\t#",
            "page=#",
            "Visit: #",
            "Read: #",
        ] {
            for title in ["", "My little trace\n"] {
                let lines = (0..count).map(|at| shape.replace('#', &(at % 7).to_string()) + "\n");
                let input = title.to_owned() + &lines.collect::<String>();
                let trace = read("t", &input)
                    .unwrap_or_else(|error| panic!("{input}{error}"))
                    .trace;
                assert_eq!(
                    (trace.requests.len(), trace.catalog.len()),
                    (count, count.min(7)),
                    "{input}"
                );
            }
        }
    }
    all_read_as("t", &["Address: 0x1ff8\nAddress: 0x2000"], "csv: 0x1 0x2");
    all_read_as(
        "t",
        &["item,apple\nitem,pear\nitem,apple"],
        "csv: apple pear apple",
    );
    all_read_as(
        "t --column 2",
        &["ann,home\nbob,cart\ncid,404\nann,cart"],
        "csv: home cart 404 cart",
    );
    all_read_as(
        "t --column 3",
        &["10 PUT aa 5\n20 GET bb 9 0 8\n30 GET aa 5 0 4"],
        "csv: aa bb aa",
    );
    all_refused(
        "t",
        &[
            ("Request 1: 4\nRequest 2: 9\nRequest 3: 4", 1, "`column`"),
            ("Ann: foo bar\nBob: baz qux", 1, "`column`"),
        ],
    );
    all_warn(
        "t",
        &[
            ("page 1\npage 2\n3\n4\n5", "are alike"),
            ("home\ncart\n3\n4\n5", "are alike"),
        ],
    );
}

#[test]
fn reads_and_writes_may_be_joined_to_the_pages_of_a_list() {
    let inputs = [
        "4R 9W 4w",
        "4r\n9w\n4W",
        "R4, W9, W4",
        "4:R 9:W 4:W",
        "4 9W 4W",
        "R 4 W 9 W 4",
        "4(R) 9(W) 4(W)",
        "Pages: 4R 9W 4W",
    ];
    all_read_as("t", &inputs, "text: 4 9! 4!");
    all_read_as("t", &["A:R B:W", "A R B W"], "text: A B!");
    all_read_as("t", &["R1 R2 R1"], "text: R1 R2 R1");
    all_read_as("t --names", &["4R 4W"], "text: 4R 4W");
    all_warn("t", &[("page\n4R\n4W", "parts of the pages' names")]);
}

#[test]
fn counts_around_a_list_are_not_pages() {
    let inputs = [
        "6\n6 2 7 6 5 2\n3",
        "3\n6\n6 2 7 6 5 2",
        "6\n6 2 7\n6 5 2",
        "3 6\n6 2 7 6 5 2",
        "6\n6 2 7 6 5\n2",
    ];
    all_read_as("t", &inputs, "text: 6 2 7 6 5 2");
    all_warn(
        "t",
        &inputs.map(|input| (input, "counts of pages or frames")),
    );
    let doubtful = ["3\n6 2 7 6 5 2", "6 2 7 6 5 2\n3", "6\n1\n2\n3\n1\n2\n3"];
    all_warn("t", &doubtful.map(|input| (input, "if it is a count")));
    all_read_as("t --format text", &["3\n6 2 7"], "text: 3 6 2 7");
}

#[test]
fn one_request_is_taken_for_a_misreading() {
    let inputs = [
        "0172327103",
        "ABCABDA",
        "A-B-C",
        "123412",
        "70120304230321201701",
        "ABCDABEABCDE",
        "7-0-1-2",
    ];
    all_refused("t", &inputs.map(|input| (input, 1, "the only request")));
    all_refused(
        "t",
        &[
            ("Pages: 0172327103", 1, "the only request"),
            ("Homework\n7", 2, "the only request"),
        ],
    );
    all_warn(
        "t",
        &[
            ("7", "only one request"),
            ("page\n7", "only one request"),
            ("0172327103\n1203012301", "only 2 requests"),
            ("3\n0172327103", "only 2 requests"),
            (
                "0172327103\n3210123012\n1230123012\n0123012333\n01230",
                "only 5 requests",
            ),
        ],
    );
    all_read_as("t --format text", &["123412"], "text: 123412");
}

#[test]
fn uneven_rows_are_a_table_if_their_columns_differ() {
    let tables = ["4 81920\n0 90112 98304", "1 a\n2 b 7\n3 a\n4 c 8 9\n5 a 1"];
    all_refused("t", &tables.map(|input| (input, 1, "`column`")));
    all_warn("t", &[("1 2\n3 1 2\n4 1\n2 3 4 1", "uneven rows")]);
    all_warn(
        "t --column 2",
        &[("1,5\n2,6\n3,1,200\n4,5", "line 3 has another number")],
    );
    all_refused("t --column 3", &[("1 2 3\n4 5 6\n7 8", 3, "missing")]);
}

#[test]
fn an_address_beside_another_is_not_guessed_at() {
    let inputs = [
        "0x40a010,r,8,0x601000\n0x40a014,w,8,0x7ffd2000",
        "R 0x40a010 0x601000\nW 0x40a014 0x602000",
        "0040a010 R 00601000",
    ];
    all_refused("t", &inputs.map(|input| (input, 1, "two addresses")));
    all_read_as(
        "t --column 4 --page-size 4096",
        &inputs[..1],
        "csv: 0x601 0x7ffd2!",
    );
    all_warn("t --format address", &[(inputs[0], "two addresses")]);
    all_warn("t", &[("R 0x1000 8192\nW 0x3000 4096", "`length_column`")]);
    all_read_as(
        "t",
        &["0x40a010: R 0x601000 8 0x7ffd2000"],
        "address: 0x601",
    );
}

#[test]
fn other_tables_are_not_taken_for_spc_or_arc() {
    let timed: String = (0..9)
        .map(|at| format!("{},{},4096,R,{}\n", 1_600_000_000 + at, at * 4096, 90 - at))
        .collect();
    let spaced: String = (0..9)
        .map(|at| format!("{} 3 {} 0\n", 1000 * at, 8 + at))
        .collect();
    all_refused("t", &[(&timed, 1, "`column`"), (&spaced, 1, "`column`")]);
    all_read_as(
        "t",
        &["0,8,512,r,0.1\n0,16,512,w,0.2,alpha\n0,8,512,r,0.3,beta,7"],
        "spc: 1 2! 1",
    );
}

#[test]
fn a_lackey_log_says_what_it_mixes_or_skips() {
    all_read_as(
        "t --page-size 16",
        &[" L 30,4\n S 8,1", "L 30,4\nS 8,1"],
        "lackey: 0x3 0x0!",
    );
    all_warn(
        "t",
        &[
            (
                "==7== Lackey\nI  04001100,3\n==8== Exit code: 0\nI  04001100,3",
                "processes 7 and 8",
            ),
            (" L 30,4\n X 31,4\n S 8,1\n S 8,1", "line 2 is not a record"),
        ],
    );
    none_warn(
        "t",
        &["==7== Lackey\nI  04001100,3\nhello\nI  04001100,3\n==7== Exit code: 0"],
    );
}

#[test]
fn a_digest_is_a_name_even_without_a_letter() {
    let input = format!(
        "{}{}\n",
        format!("{}\n", "0".repeat(40)).repeat(3000),
        "5e".repeat(20)
    );
    assert_eq!(read("t", input).unwrap().trace.catalog.len(), 2);
}

#[test]
fn long_runs_of_zeros_do_not_make_names_into_numbers() {
    let names = format!("{}67b7de037ce7a26a\n", "0000000000000000\n".repeat(40));
    let keyed = format!("key\n{names}");
    for input in [&names, &keyed] {
        assert_eq!(read("t", input).unwrap().trace.catalog.len(), 2);
    }
    let padded = format!("{}0000000000000007\n", "0000000000000000\n".repeat(3));
    all_read_as("t", &[&padded], "text: 0 0 0 7");
}

/// Gives its bytes over and over.
struct Endless(Vec<u8>);

impl Read for Endless {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.as_slice().read(into)
    }
}

#[test]
fn a_stream_that_has_stopped_giving_requests_is_refused() {
    let line = |start: &str| format!("{start}{}\n", " ".repeat(4000)).into_bytes();
    let sizeless = support::oracle_general(&[(1, 0, -1); 100]);
    let cases = [
        (b"".to_vec(), line("")),
        (b"1\n2\n".to_vec(), line("#")),
        (b"==7== Lackey\nI  04001100,3\n".to_vec(), line("output")),
        (support::oracle_general(&[(1, 1, -1); 100]), sizeless),
    ];
    for (start, filling) in cases {
        let stream = start.as_slice().chain(Endless(filling));
        let error = pagewarden_trace::read_from(stream, "t", &Default::default()).unwrap_err();
        assert!(error.to_string().contains("next to no requests"), "{error}");
    }
}

const BLKPARSE: &str = "\
Input file sda.blktrace.0 added
  8,0    3        1     0.000000000   697  A   W 2056 + 8 <- (8,1) 8
  8,0    3        2     0.000001000   697  Q  WS 8 + 16 [kworker/3:1]
  8,0    3        3     0.000002000   697  G  WS 8 + 16 [kworker/3:1]
  8,0    3        4     0.000003000   697  P   N [kworker/3:1]
  8,0    3        0     0.000003500     0  m   N cfq697 insert_request
  8,0    3        5     0.000004000   697  D  WS 8 + 16 [kworker/3:1]
  8,16   1        6     0.000005000    90  Q  RA 15 + 2 [Web Content]
  8,0    3        7     0.000006000   697  Q FWS [jbd2/sda1-8]
  8,0    3        8     0.000007000   697  Q   R 36 (12 01 00 ..) [scsi_id]
  8,0    3        9     0.000008000     0  C  WS 8 + 16 (    8000) [0]
CPU3 (8,0):
 Reads Queued:           0,        0KiB\t Writes Queued:           1,        8KiB
Throughput (R/W): 0KiB/s / 0KiB/s
";

#[test]
fn blkparse_gives_each_request_once() {
    all_read_as("t", &[BLKPARSE], "blkparse: 8:0:1! 8:0:2! 8:16:1 8:16:2");
    none_warn("t", &[BLKPARSE]);
    let only = |stage| {
        BLKPARSE
            .lines()
            .filter(|line| line.contains(stage))
            .collect::<Vec<_>>()
            .join("\n")
    };
    all_read_as("t", &[&only(" D "), &only(" C ")], "blkparse: 1! 2!");
    let first = "8,0 3 1 0.1 697 Q R 8 + 16 [db]\n";
    all_warn(
        "t",
        &[(
            &format!("{first}8,0 3 2 0.2 697 Q DS 0 + 999999999999 [fstrim]"),
            "discards",
        )],
    );
    for cut in [
        "8,0 3 2 0.2",
        "8,0 3 2 0.2 697 Q R 8 +",
        "8,0 3 2 0.2 697 Q R 8 + 1",
    ] {
        all_refused("t", &[(&format!("{first}{cut}"), 2, "not a whole event")]);
    }
}
