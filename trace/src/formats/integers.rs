//! `u32` and `u64`: bare little-endian integers, each a page.

use super::records::each_chunk;
use crate::ReadError;
use crate::error::Result;
use crate::parse::Parse;
use crate::source::Source;
use crate::textual::sample::most;

/// Reads integers of `N` bytes.
pub(crate) fn read<const N: usize>(source: &mut Source, parse: &mut Parse) -> Result<()> {
    let start = source.fill(4096)?;
    let start = &start[..start.len().min(4096)];
    let is_typed = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    if start.len() > N && start.iter().all(is_typed) {
        return Err(ReadError::new("it is text, not binary integers"));
    }
    match (N, likely_width(start)) {
        (4, Some(8)) => parse.warn(
            "every second number is the same; if the numbers have 64 bits, pass {format} u64",
        ),
        (8, Some(4)) => {
            parse.warn("each number looks like two; if the numbers have 32 bits, pass {format} u32")
        }
        _ => {}
    }
    let page_size = parse.options.page_size.map(|_| parse.use_page_size());
    each_chunk(source, (|_: &[u8; N]| true, ""), |records| {
        let numbers = records.iter().map(|record| {
            let mut bytes = [0; 8];
            bytes[..N].copy_from_slice(record);
            u64::from_le_bytes(bytes)
        });
        match page_size {
            Some(size) => parse.builder.extend(numbers.map(|address| address / size)),
            None => parse.builder.extend(numbers),
        }
    })
}

/// The bytes in each integer, if the file looks like an array of them.
pub(crate) fn likely_width(start: &[u8]) -> Option<usize> {
    const SMALL: u64 = 1 << 24;
    let words = start
        .as_chunks()
        .0
        .iter()
        .map(|&word| u64::from_le_bytes(word));
    let halves: Vec<_> = words.map(|word| (word & 0xffff_ffff, word >> 32)).collect();
    let &(low, high) = halves.first().filter(|_| halves.len() >= 4)?;
    if halves.iter().all(|half| half.1 == high) {
        return halves.iter().any(|half| half.0 != low).then_some(8);
    }
    let small = halves.iter().all(|half| half.0.max(half.1) < SMALL);
    (small && most(&halves, |half| half.1 != 0)).then_some(4)
}
