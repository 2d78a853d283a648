//! Binary files of fixed-size records.

use crate::ReadError;
use crate::error::Result;
use crate::source::Source;

/// The little-endian bytes of a field.
#[inline(always)]
pub(super) fn field<const N: usize>(record: &[u8], at: usize) -> [u8; N] {
    record[at..at + N]
        .try_into()
        .expect("the slice has N bytes")
}

/// Whether there is a whole record at the start, and the first few are all `valid`.
pub(super) fn begins_with<const N: usize>(start: &[u8], valid: impl Fn(&[u8; N]) -> bool) -> bool {
    let (records, _) = start.as_chunks();
    !records.is_empty() && records.iter().take(16).all(valid)
}

/// Visits the records, a chunk at a time. The first that is not `valid` is an error, for the reason `why`.
#[inline(always)]
pub(super) fn each_chunk<const N: usize>(
    source: &mut Source,
    check: (impl Fn(&[u8; N]) -> bool, &str),
    visit: impl FnMut(&[[u8; N]]) -> Result<()>,
) -> Result<()> {
    each_chunk_from(source, 0, check, visit)
}

/// The same, after a header of `header` bytes that has been consumed.
#[inline(always)]
pub(super) fn each_chunk_from<const N: usize>(
    source: &mut Source,
    header: usize,
    (valid, why): (impl Fn(&[u8; N]) -> bool, &str),
    mut visit: impl FnMut(&[[u8; N]]) -> Result<()>,
) -> Result<()> {
    let mut done = 0;
    let refuse = |index: usize, what: String| {
        let offset = header + index * N;
        ReadError::new(format!("record {} at byte {offset} {what}", index + 1)).remedy(
            match index {
                0 => "copy or download the file again".to_owned(),
                _ => format!("copy the file again, or keep its first {offset} uncompressed bytes"),
            },
        )
    };
    loop {
        let (records, rest) = source.fill(N)?.as_chunks::<N>();
        match (records.len(), rest.len()) {
            (0, 0) => return Ok(()),
            (0, left) => {
                return Err(refuse(
                    done,
                    format!("is cut short, at {left} of {N} bytes"),
                ));
            }
            _ => {}
        }
        if let Some(at) = records.iter().position(|record| !valid(record)) {
            return Err(refuse(done + at, format!("is damaged: {why}")));
        }
        visit(records)?;
        let count = records.len();
        done += count;
        source.consume(count * N);
    }
}
