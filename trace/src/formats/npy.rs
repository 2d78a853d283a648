//! `npy`: a NumPy array of whole numbers, in versions 1 to 3 of NumPy's format.
//!
//! The header is a Python literal. An array of plain numbers has three flat fields in it, so no
//! parser of Python is needed, and no nesting can exhaust the stack.

use pagewarden_text::message;

use super::records::{each_chunk_from, field};
use crate::ReadError;
use crate::error::{Result, quoted};
use crate::parse::Parse;
use crate::source::Source;

pub(crate) const MAGIC: &[u8] = b"\x93NUMPY";
const MAX_HEADER: usize = 1 << 20;
const AGAIN: &str = "copy the file again, or save it again with numpy.save";

struct Array {
    /// The bytes before the first element.
    start: usize,
    /// As NumPy writes it, such as `<i8`.
    dtype: String,
    by_columns: bool,
    shape: Vec<u64>,
}

impl Array {
    fn of(source: &mut Source) -> Result<Self> {
        let damaged =
            || ReadError::new("its header is missing, damaged or cut short").remedy(AGAIN);
        let (before, length) = match source.fill(12)?.strip_prefix(MAGIC) {
            Some([1, 0, rest @ ..]) if rest.len() >= 2 => {
                (10, u16::from_le_bytes(field(rest, 0)).into())
            }
            Some([2 | 3, 0, rest @ ..]) if rest.len() >= 4 => {
                (12, u32::from_le_bytes(field(rest, 0)) as usize)
            }
            _ => return Err(damaged()),
        };
        if length > MAX_HEADER {
            return Err(damaged());
        }
        let start = before + length;
        let header = source.fill(start)?.get(before..start).ok_or_else(damaged)?;
        let header = String::from_utf8_lossy(header)
            .replace('"', "'")
            .replace(' ', "");
        if header.contains("'descr':[") {
            return Err(ReadError::new("its elements have named fields")
                .remedy("save the field of pages alone, or save the table as CSV"));
        }
        let between =
            |before: &str, after: char| Some(header.split_once(before)?.1.split_once(after)?.0);
        let array = || {
            let lengths = between("'shape':(", ')')?.split_terminator(',');
            // Python 2 wrote `6L`.
            let shape = lengths.map(|length| length.trim_end_matches('L').parse().ok());
            Some(Self {
                start,
                dtype: between("'descr':'", '\'')?.to_owned(),
                by_columns: header.split_once("'fortran_order':")?.1.starts_with("True"),
                shape: shape.collect::<Option<_>>()?,
            })
        };
        array().ok_or_else(damaged)
    }

    /// The index of the first page among the elements, the step to the next, and their number.
    fn pages(&self, parse: &mut Parse) -> Result<(u64, u64, u64)> {
        let long: Vec<u64> = self
            .shape
            .iter()
            .copied()
            .filter(|&length| length != 1)
            .collect();
        let (rows, columns) = match (&self.shape[..], &long[..], parse.options.column) {
            (&[rows, columns], _, Some(_)) => (rows, columns),
            (_, [], _) => return Ok((0, 1, 1)),
            (_, &[length], _) => return Ok((0, 1, length)),
            (&[rows, columns], ..) => (rows, columns),
            _ => {
                let what = format!("the array has {} dimensions", self.shape.len());
                return Err(ReadError::new(what).remedy("save the pages as one, with ravel()"));
            }
        };
        let column = parse
            .options
            .column
            .and_then(|column| column.trim().parse().ok());
        let column: u64 = column
            .filter(|column| (1..=columns).contains(column))
            .ok_or_else(|| {
                ReadError::new(format!("the array has {rows} rows of {columns} columns"))
                    .remedy("choose the pages with {column}, counted from 1")
                    .remedy("if every value is a request, save the array with ravel()")
            })?;
        parse.column = Some(column.to_string());
        if columns > 1 {
            parse.warn(message!(
                "its other columns were left out; if one is a device, a length or a repeat count, ",
                "save the array as CSV and pass {unit_column}, {length_column} or {count_column}"
            ));
        }
        Ok(match self.by_columns {
            true => ((column - 1).saturating_mul(rows), 1, rows),
            false => (column - 1, columns, rows),
        })
    }
}

pub(crate) fn read(source: &mut Source, parse: &mut Parse) -> Result<()> {
    let array = Array::of(source)?;
    source.consume(array.start);
    // A float holds every whole number only up to the width of its mantissa.
    let whole = |value: f64, bits: u32| {
        let exact = (0.0..=(1_u64 << bits) as f64).contains(&value) && value.fract() == 0.0;
        exact.then_some(value as u64)
    };
    macro_rules! each {
        ($type:ty, $page:expr) => {
            elements(source, &array, parse, <$type>::from_le_bytes, $page)
        };
    }
    match array
        .dtype
        .strip_prefix(['<', '>', '|'])
        .unwrap_or_default()
    {
        "u1" => each!(u8, |value| Some(value.into())),
        "u2" => each!(u16, |value| Some(value.into())),
        "u4" => each!(u32, |value| Some(value.into())),
        "u8" => each!(u64, Some),
        "i1" => each!(i8, |value| value.try_into().ok()),
        "i2" => each!(i16, |value| value.try_into().ok()),
        "i4" => each!(i32, |value| value.try_into().ok()),
        "i8" => each!(i64, |value| value.try_into().ok()),
        "f4" => each!(f32, |value| whole(value.into(), f32::MANTISSA_DIGITS)),
        "f8" => each!(f64, |value| whole(value, f64::MANTISSA_DIGITS)),
        _ => {
            let what = format!(
                "its elements are {}, not whole numbers",
                quoted(array.dtype.as_bytes())
            );
            Err(ReadError::new(what).remedy("save integers, or save names as text, one to a line"))
        }
    }
}

fn elements<const N: usize, T: Copy + std::fmt::Debug>(
    source: &mut Source,
    array: &Array,
    parse: &mut Parse,
    decode: impl Fn([u8; N]) -> T,
    page: impl Fn(T) -> Option<u64>,
) -> Result<()> {
    let (mut next, step, mut left) = array.pages(parse)?;
    let page_size = parse.options.page_size.map(|_| parse.use_page_size());
    let (big_endian, mut seen) = (array.dtype.starts_with('>'), 0);
    let promised = array
        .shape
        .iter()
        .fold(1_u64, |all, &length| all.saturating_mul(length));
    each_chunk_from(source, array.start, (|_: &[u8; N]| true, ""), |records| {
        while left > 0
            && let Some(&(mut bytes)) = records.get((next - seen) as usize)
        {
            if big_endian {
                bytes.reverse();
            }
            let value = decode(bytes);
            let number = page(value).ok_or_else(|| {
                ReadError::new(format!("element {next}, {value:?}, is not a page number"))
                    .remedy("pages are whole numbers from 0 up; save large ones as uint64")
            })?;
            parse
                .builder
                .push(page_size.map_or(number, |size| number / size))?;
            (next, left) = (next.saturating_add(step), left - 1);
        }
        seen += records.len() as u64;
        if seen > promised {
            let what = format!("more follows the array's {promised} elements");
            return Err(ReadError::new(what).remedy("save one array to a file"));
        }
        Ok(())
    })?;
    if seen < promised {
        let what = format!("it is cut short, at {seen} of {promised} elements");
        return Err(ReadError::new(what).remedy(AGAIN));
    }
    Ok(())
}
