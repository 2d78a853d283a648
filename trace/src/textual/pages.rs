//! From the text of one page to its number.
//!
//! A file's pages are either numbers or names. Among numbers a word is damage, not a new page;
//! only letters, as in a textbook's `1 2 A B`, may mix with them.

use super::sample::most;
use crate::ReadError;
use crate::error::{Result, quoted};
use crate::number::{after_0x, decimal, hexadecimal, whole_grouped};
use crate::parse::Parse;

const MAX_NAME: usize = 4096;
const NAMES_REMEDY: &str = "if it is the name of a page, pass {names}";

/// Whether the text is a number or an attempt at one, as are `-1`, `2.5` and `1,234`.
pub(crate) fn looks_numeric(text: &str) -> bool {
    let bytes = text.as_bytes();
    let digits = bytes.iter().any(u8::is_ascii_digit);
    let is_part = |byte: &u8| byte.is_ascii_digit() || b"+-.,' ".contains(byte);
    let exponent = text.contains(['.', ',', '+']) && text.replace(',', ".").parse::<f64>().is_ok();
    // Three dots make a network address.
    digits && (bytes.iter().all(is_part) && text.matches('.').count() != 3 || exponent)
        || after_0x(bytes).is_some()
}

#[derive(Clone, Copy)]
pub(crate) enum Pages {
    Numbers {
        /// Whether digits without `0x` are hexadecimal too.
        hexadecimal: bool,
        /// If the numbers are byte addresses.
        page_size: Option<u64>,
        /// Whether `1,000` is known to be a thousand.
        comma_groups: bool,
        /// Whether names such as `A` and `P1` are pages too.
        letters: bool,
    },
    Names {
        /// Whether the user vouches that every text is a name.
        vouched: bool,
    },
}

impl Pages {
    /// Whether pages like these are names.
    pub(crate) fn are_names<'a>(texts: impl IntoIterator<Item = &'a str>) -> bool {
        // No number has so many digits, though a digest may have no letter.
        let is_digest =
            |text: &str| text.len() > 20 && text.bytes().all(|byte| byte.is_ascii_digit());
        // A row of zeros is as likely an empty name as a padded number.
        let is_blank = |text: &&str| text.len() >= 8 && text.bytes().all(|byte| byte == b'0');
        let telling = texts
            .into_iter()
            .filter(|text| is_digest(text) || !is_blank(text));
        most(telling, |text| !looks_numeric(text) || is_digest(text))
    }

    /// Whether there are enough letters among the numbers for them to be meant. If so, it warns.
    pub(crate) fn has_letters<'a>(
        texts: impl Iterator<Item = &'a str> + Clone,
        parse: &mut Parse,
    ) -> bool {
        let letters = || texts.clone().filter(|text| is_letter(text.as_bytes()));
        let (count, all) = (letters().count(), texts.clone().count());
        let first = texts.clone().next().unwrap_or_default();
        // One letter on top may be a header, and R and W may be operations.
        let header = count == 1 && is_letter(first.as_bytes());
        let operations = letters().all(|text| matches!(text, "R" | "W" | "r" | "w"));
        let meant =
            count * 10 >= all && !header && !operations && parse.options.page_size.is_none();
        if let Some(letter) = letters().next().filter(|_| meant) {
            parse.warn(format!(
                "letters such as \"{letter}\" were taken as pages, beside the numbers"
            ));
        }
        meant
    }

    pub(crate) fn names(parse: &mut Parse, vouched: bool) -> Self {
        parse.details.push("pages are names".to_owned());
        Self::Names { vouched }
    }

    #[inline]
    pub(crate) fn number(self, text: &[u8], parse: &mut Parse) -> Result<u64> {
        match self {
            Self::Numbers {
                hexadecimal: hex,
                page_size,
                comma_groups,
                letters,
            } => {
                if letters && is_letter(text) {
                    return Ok(parse.builder.labels().number_for(name(text, true)?));
                }
                let number = if hex {
                    hexadecimal(text)
                } else {
                    whole_grouped(text, comma_groups)
                };
                let number = number.ok_or_else(|| not_a_number(text))?;
                Ok(page_size.map_or(number, |size| number / size))
            }
            // As names, `7` and `007` differ.
            Self::Names { vouched } => match decimal(text) {
                Some(number) if text[0] != b'0' || text.len() == 1 => Ok(number),
                _ => Ok(parse.builder.labels().number_for(name(text, vouched)?)),
            },
        }
    }
}

/// A letter, perhaps with a short number after it.
fn is_letter(text: &[u8]) -> bool {
    matches!(text, [first, rest @ ..] if first.is_ascii_alphabetic() && rest.len() <= 2 && rest.iter().all(u8::is_ascii_digit))
}

fn name(text: &[u8], vouched: bool) -> Result<&str> {
    let refuse = |why: &str| ReadError::new(format!("{} {why}", quoted(text)));
    let is_gap = [
        &b"N/A"[..],
        b"#N/A",
        b"#REF!",
        b"#VALUE!",
        b"-",
        b"...",
        "…".as_bytes(),
    ];
    match str::from_utf8(text) {
        Ok(_) if text.len() > MAX_NAME => {
            Err(refuse("is too long for the name of a page").remedy("the limit is 4096 bytes"))
        }
        Ok(_) if !vouched && is_gap.contains(&text) => Err(refuse("stands for missing pages")
            .remedy("fill them in, or remove it")
            .remedy(NAMES_REMEDY)),
        Ok(_) if !vouched && text.ends_with(b":") => Err(refuse("is a label among the pages")
            .remedy("keep one trace to a file, and start other lines with #")
            .remedy(NAMES_REMEDY)),
        Ok(name) if !name.contains(char::is_control) => Ok(name),
        _ => Err(refuse("holds a control character").remedy("remove it, or save the file again")),
    }
}

#[cold]
fn not_a_number(text: &[u8]) -> ReadError {
    let lossy = String::from_utf8_lossy(text);
    let (why, remedy) = match lossy.parse::<f64>() {
        _ if !looks_numeric(&lossy) => (
            "is not a number, as the other pages are",
            "correct it, or start its line with # to skip that",
        ),
        _ if text.iter().all(u8::is_ascii_digit) => (
            "is too large for a page number",
            "page numbers have 64 bits",
        ),
        Ok(_) if lossy.starts_with('-') => ("is negative", "page numbers start at 0"),
        Ok(_) if lossy.contains(['e', 'E']) => (
            "may have lost digits to rounding",
            "save the file again with the pages formatted as whole numbers",
        ),
        _ => (
            "is not plainly a whole number",
            "write pages without decimals or thousands separators",
        ),
    };
    let error = ReadError::new(format!("{} {why}", quoted(text)));
    error.remedy(remedy).remedy(NAMES_REMEDY)
}
