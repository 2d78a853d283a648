//! From any common encoding to UTF-8, and from typographic characters to plain ones.

use std::borrow::Cow;
use std::io::{self, Read};

use crate::ReadError;
use crate::source::Source;

/// UTF-16 or UTF-32.
#[derive(Clone, Copy)]
pub(crate) struct Wide {
    unit: usize,
    big_endian: bool,
}

impl Wide {
    /// Known by its byte-order mark, or else by reading as ASCII.
    pub(crate) fn of_content(start: &[u8]) -> Option<Self> {
        let start = &start[..start.len().min(512)];
        let all = [(4, false), (4, true), (2, false), (2, true)];
        let all = all.map(|(unit, big_endian)| Self { unit, big_endian });
        all.into_iter().find(|wide| {
            let units: Vec<u32> = wide.units(start).collect();
            let ascii = units.iter().filter(|unit| matches!(unit, 9..=13 | 32..127));
            let marked = units.first() == Some(&0xfeff);
            // An array of small page numbers reads as ASCII too, but not as lines or a list.
            let listed = units
                .iter()
                .all(|unit| matches!(unit, 9 | 32 | 44 | 48..=57 | 59));
            let typed = ascii.count() * 10 > units.len() * 9;
            let has_lines = units.iter().any(|unit| matches!(unit, 10 | 13));
            let spaced =
                units.iter().filter(|unit| matches!(unit, 32 | 44)).count() * 10 > units.len();
            !units.contains(&0) && (marked || typed && (listed || has_lines || spaced))
        })
    }

    pub(crate) fn name(self) -> String {
        format!("UTF-{}", self.unit * 8)
    }

    fn units(self, bytes: &[u8]) -> impl Iterator<Item = u32> {
        let append = |unit: u32, &byte: &u8| unit << 8 | u32::from(byte);
        bytes.chunks_exact(self.unit).map(move |bytes| {
            if self.big_endian {
                bytes.iter().fold(0, append)
            } else {
                bytes.iter().rev().fold(0, append)
            }
        })
    }

    pub(crate) fn decode(self, source: Source) -> Source {
        Source::new(Box::new(Decoder {
            source,
            wide: self,
            decoded: io::Cursor::default(),
        }))
    }
}

struct Decoder<'a> {
    source: Source<'a>,
    wide: Wide,
    decoded: io::Cursor<String>,
}

impl Read for Decoder<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.decoded.position() == self.decoded.get_ref().len() as u64 {
            let wide = self.wide;
            let bytes = self.source.fill(4)?;
            let mut units: Vec<u32> = wide.units(bytes).collect();
            // The other half of a surrogate pair comes with the next chunk.
            units.pop_if(|unit| wide.unit == 2 && (0xd800..0xdc00).contains(unit));
            let text: Option<String> = match wide.unit {
                2 => char::decode_utf16(units.iter().map(|&unit| unit as u16))
                    .map(Result::ok)
                    .collect(),
                _ => units.iter().map(|&unit| char::from_u32(unit)).collect(),
            };
            let Some(text) = text.filter(|text| text.is_empty() == bytes.is_empty()) else {
                let what = format!("its {} text is damaged or cut short", wide.name());
                let error = ReadError::new(what).remedy("save it again, as UTF-8 if you can");
                return Err(io::Error::other(error));
            };
            self.source.consume(units.len() * wide.unit);
            self.decoded = io::Cursor::new(text);
        }
        self.decoded.read(into)
    }
}

/// Appends the line as UTF-8, with what word processors and input methods put in place of ASCII
/// changed back. A line that is not UTF-8 is taken as Windows-1252, which covers Latin-1.
pub(crate) fn plain(line: &[u8], out: &mut String) {
    let text = match str::from_utf8(line) {
        Ok(text) => Cow::Borrowed(text),
        Err(_) => line.iter().map(|&byte| windows_1252(byte)).collect(),
    };
    out.extend(text.chars().filter_map(|c| {
        Some(match c {
            '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\u{ad}' => {
                return None;
            }
            // The end-of-file mark of DOS.
            '\x1a' => return None,
            '\u{ff01}'..='\u{ff5e}' => char::from((c as u32 - 0xfee0) as u8),
            '、' | '،' => ',',
            '。' => '.',
            '‘' | '’' => '\'',
            '“' | '”' | '„' => '"',
            '‐'..='―' | '−' => '-',
            '→' | '⇒' | '⟶' | '⟨' | '⟩' => ' ',
            _ if c.is_whitespace() && !c.is_ascii() => ' ',
            _ => c,
        })
    }));
}

fn windows_1252(byte: u8) -> char {
    const FROM_0X80: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";
    let special = (0x80..0xa0)
        .contains(&byte)
        .then(|| usize::from(byte - 0x80));
    special
        .and_then(|at| FROM_0X80.chars().nth(at))
        .unwrap_or(char::from(byte))
}
