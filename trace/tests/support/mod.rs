//! Reads small inputs, and shows what they were taken for.
#![allow(dead_code, reason = "each test binary uses its own part")]

pub mod oracle;

use pagewarden_trace::{Extents, Options, ReadError, Reading, Trace, read_stream};

/// Reads `bytes` as a command line such as `t.csv --column 2` would.
pub fn read(command: &str, bytes: impl AsRef<[u8]>) -> Result<Reading, ReadError> {
    let mut words = command.split(' ');
    let name = words.next().unwrap();
    let (mut options, mut extents) = (Options::default(), Extents::default());
    while let Some(flag) = words.next() {
        match flag {
            "--names" => options.names = true,
            "--format" => options.format = Some(words.next().unwrap().parse().unwrap()),
            "--column" => options.column = words.next(),
            "--cost-column" => options.cost_column = words.next(),
            "--unit-column" => extents.unit_column = words.next(),
            "--length-column" => extents.length_column = words.next(),
            "--count-column" => extents.count_column = words.next(),
            "--sector-size" => extents.sector_size = Some(words.next().unwrap().parse().unwrap()),
            "--page-size" => options.page_size = Some(words.next().unwrap().parse().unwrap()),
            _ => panic!("unknown flag {flag}"),
        }
    }
    read_stream(bytes.as_ref(), name, &options, extents)
}

/// Each request's label, then `!` if it writes and `*M` if the page is heavy.
pub fn requests(trace: &Trace) -> String {
    let shown = trace.requests.iter().enumerate().map(|(at, &page)| {
        let write = if trace.is_write(at) { "!" } else { "" };
        match trace.catalog.weight(page) {
            1 => format!("{}{write}", trace.label(page)),
            weight => format!("{}{write}*{weight}", trace.label(page)),
        }
    });
    shown.collect::<Vec<_>>().join(" ")
}

/// Checks that each input gives `expected`, which is as `text: 1 2 1`.
#[track_caller]
pub fn all_read_as(command: &str, inputs: &[&str], expected: &str) {
    let wrong = inputs.iter().filter_map(|input| {
        let found = match read(command, input) {
            Ok(reading) => format!("{}: {}", reading.format, requests(&reading.trace)),
            Err(error) => error.to_string(),
        };
        (found != expected).then(|| format!("\n{input:?} gave {found}"))
    });
    let wrong: String = wrong.collect();
    assert!(wrong.is_empty(), "expected {expected}, but{wrong}");
}

/// Checks that each input is refused at its line, with its words in the message.
#[track_caller]
pub fn all_refused(command: &str, cases: &[(&str, u64, &str)]) {
    let wrong = cases.iter().filter_map(|&(input, line, words)| {
        let found = match read(command, input) {
            Ok(reading) => format!("{}: {}", reading.format, requests(&reading.trace)),
            Err(error) if error.line() == Some(line) && error.to_string().contains(words) => {
                return None;
            }
            Err(error) => error.to_string(),
        };
        Some(format!(
            "\n{input:?} should fail at line {line} with {words:?}, but gave {found}"
        ))
    });
    let wrong: String = wrong.collect();
    assert!(wrong.is_empty(), "{wrong}");
}

/// Checks that each input is read, with its words in a warning.
#[track_caller]
pub fn all_warn(command: &str, cases: &[(&str, &str)]) {
    let wrong = cases.iter().filter_map(|&(input, words)| {
        let found = read(command, input).map(|reading| reading.warnings.join("\n"));
        let found = found.map_err(|error| error.to_string());
        let warns = found
            .as_ref()
            .is_ok_and(|warnings| warnings.contains(words));
        (!warns).then(|| format!("\n{input:?} should warn of {words:?}, but gave {found:?}"))
    });
    let wrong: String = wrong.collect();
    assert!(wrong.is_empty(), "{wrong}");
}

/// Checks that each input is read without a warning.
#[track_caller]
pub fn none_warn(command: &str, inputs: &[&str]) {
    for input in inputs {
        assert_eq!(read(command, input).unwrap().warnings, [""; 0], "{input:?}");
    }
}

/// An `lcs` file of records that are each an object, a size and an operation.
pub fn lcs(version: usize, records: &[(u64, u64, u8)]) -> Vec<u8> {
    let magic = 0x1234_5678_9abc_def0;
    let mut header = [0_u64; 1024];
    header[..4].copy_from_slice(&[magic, version as u64, 1, records.len() as u64]);
    header[1023] = magic;
    let mut bytes: Vec<u8> = header.into_iter().flat_map(u64::to_le_bytes).collect();
    for &(object, size, operation) in records {
        bytes.extend([7; 4]);
        bytes.extend(object.to_le_bytes());
        bytes.extend(&size.to_le_bytes()[..if version < 3 { 4 } else { 8 }]);
        bytes.extend(&[operation, 1, 0, 0, 60, 0, 0, 0][..4 * (version - 1).min(2)]);
        bytes.extend((-1_i64).to_le_bytes());
        bytes.extend(vec![0x77; 4 * [0, 0, 0, 1, 2, 4, 8, 16][version - 1]]);
    }
    bytes
}

/// An `npy` file, with its header's fields as Python spells them.
pub fn npy(dtype: &str, by_columns: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': {dtype}, 'fortran_order': {by_columns}, 'shape': {shape}, }}");
    [
        b"\x93NUMPY\x01\x00\x76\x00",
        format!("{header:117}\n").as_bytes(),
        data,
    ]
    .concat()
}

/// Records of `oracle-general`, each a page, a size and a next use.
pub fn oracle_general(records: &[(u64, u32, i64)]) -> Vec<u8> {
    let bytes = |&(page, size, next): &(u64, u32, i64)| {
        [
            &[0; 4][..],
            &page.to_le_bytes(),
            &size.to_le_bytes(),
            &next.to_le_bytes(),
        ]
        .concat()
    };
    records.iter().flat_map(bytes).collect()
}

/// Records of `vscsi`, each a block and a SCSI command.
pub fn vscsi(version: u8, records: &[(u64, u8)]) -> Vec<u8> {
    let bytes = |&(block, command): &(u64, u8)| {
        let (tag, counts) = (
            [command, 0, 0, version],
            [9, 0, 0, 128, 0, 2, 0, 0, 1, 0, 0, 0],
        );
        match version {
            1 => [&counts[..], &tag, &block.to_le_bytes(), &[5; 8]].concat(),
            _ => [&tag[..], &counts, &block.to_le_bytes(), &[5; 16]].concat(),
        }
    };
    records.iter().flat_map(bytes).collect()
}
