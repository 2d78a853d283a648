//! Files that people take for traces that can be read.

use crate::ReadError;
use crate::error::Result;
use crate::textual::sample::most;

const UNPACK: &str = "unpack it first; gzip, zstd and xz are read directly";
const EXPORT: &str = "save it as CSV or plain text";
const DOWNLOAD: &str = "if it was downloaded, fetch the raw file instead";
const BLKPARSE: &str = "turn it into text first: blkparse -i FILE | pagewarden compare - ...";

/// Where a signature lies, what it marks, and the remedy.
const SIGNATURES: [(usize, &[u8], &str, &str); 21] = [
    (
        0,
        b"PK\x03\x04",
        "a zip archive or a workbook",
        "unpack it, or save the sheet as CSV",
    ),
    (0, b"\xd0\xcf\x11\xe0", "an Office document", EXPORT),
    (0, b"%PDF-", "a PDF document", EXPORT),
    (0, b"{\\rtf", "rich text", EXPORT),
    (0, b"PAR1\x15", "a Parquet table", EXPORT),
    (0, b"ARROW1\0", "an Arrow table", EXPORT),
    (0, b"\x89HDF\r\n", "an HDF5 file", EXPORT),
    (0, b"SQLite format 3\0", "an SQLite database", EXPORT),
    (4, b"1AY&SY", "compressed with bzip2", UNPACK),
    (0, b"7z\xbc\xaf", "a 7-Zip archive", UNPACK),
    (0, b"\x04\x22\x4d\x18", "compressed with LZ4", UNPACK),
    (257, b"ustar", "a tar archive", UNPACK),
    (0, b"<!doctype", "a web page", DOWNLOAD),
    (0, b"<html", "a web page", DOWNLOAD),
    (0, b"<?xml", "XML", EXPORT),
    (
        0,
        b"version https://git-lfs",
        "a Git LFS pointer",
        "run `git lfs pull`",
    ),
    (
        0,
        b"\x7fELF",
        "a program",
        "`record` makes a trace of a program",
    ),
    (
        0,
        b"PERFILE2",
        "perf's binary output",
        "print its addresses with `perf script -F addr`",
    ),
    (0, b"\x07tae", "blktrace's binary output", BLKPARSE),
    (0, b"\x08tae", "blktrace's binary output", BLKPARSE),
    (0, b"eat\x07", "blktrace's binary output", BLKPARSE),
];

/// Refuses a file that has the signature of something else.
pub(crate) fn refuse_signed(start: &[u8]) -> Result<()> {
    let trimmed = start
        .strip_prefix(b"\xef\xbb\xbf")
        .unwrap_or(start)
        .trim_ascii_start();
    let has = |at: usize, signature: &[u8]| {
        let bytes = if at == 0 { trimmed } else { start };
        let found = bytes.get(at..at + signature.len());
        found.is_some_and(|found| found.eq_ignore_ascii_case(signature))
    };
    let is_json = matches!(trimmed.first(), Some(b'{' | b'['))
        && !trimmed.contains(&0)
        && trimmed.windows(2).any(|pair| pair == b"\":");
    let found = SIGNATURES
        .into_iter()
        .find(|&(at, signature, ..)| has(at, signature));
    let found = found.map(|(.., what, remedy)| (what, remedy));
    match found.or(is_json.then_some(("JSON with named fields", EXPORT))) {
        Some((what, remedy)) => Err(ReadError::new(format!(
            "it is {what}, not a trace that can be read"
        ))
        .remedy(remedy)),
        None => Ok(()),
    }
}

/// Why a binary file of no known format is refused.
pub(crate) fn unknown_binary(start: &[u8]) -> ReadError {
    if is_champsim(start) {
        return ReadError::new(
            "it looks like a ChampSim trace of instructions, which cannot be read",
        )
        .remedy("print its memory operands in hexadecimal, one to a line, and read that");
    }
    let error = ReadError::new("it is not text, nor any binary format that is known");
    match crate::formats::integers::likely_width(start) {
        Some(4) => error.remedy("if it is an array of 32-bit page numbers, pass {format} u32"),
        Some(_) => error.remedy("if it is an array of 64-bit page numbers, pass {format} u64"),
        None => error,
    }
    .remedy("those are pwt, oracle-general, lcs, vscsi, npy, u32 and u64; choose one with {format}")
}

/// A record is a code address, two flags, six registers, and six addresses that are mostly unused.
fn is_champsim(start: &[u8]) -> bool {
    let (records, _) = start.as_chunks::<64>();
    let is_instruction = |record: &[u8; 64]| {
        let code = u64::from_le_bytes(std::array::from_fn(|at| record[at]));
        code >= 4096 && record[8] <= 1 && record[9] <= 1
    };
    let operands = records.iter().flat_map(|record| record[16..].chunks(8));
    records.len() > 1
        && records.iter().all(is_instruction)
        && most(operands, |operand| operand == [0; 8])
}
