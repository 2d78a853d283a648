//! Splits a line into words, and reads numbers. A comma may part two numbers or stand inside one,
//! and where both readings make sense the file is refused.

use super::{FileError, error, quoted};

/// Squares of larger numbers lose whole units, and those of smaller ones vanish.
const SIZES: std::ops::RangeInclusive<f64> = 1e-100..=1e15;
const COMMA_REMEDY: &str =
    "write decimals with a point, as in 2.5, and put a space after a comma between numbers";

pub(super) fn is_separator(c: char) -> bool {
    c.is_whitespace() || ",;|:=()[]{}\"'“”‘’\u{feff}\u{200b}".contains(c)
}

/// A line of the file, without its comment or keyword.
pub(super) struct Line<'a> {
    pub number: usize,
    pub text: &'a str,
}

/// The two sides of a word such as `2,5`.
fn around_comma(word: &str) -> Option<(&str, &str)> {
    let (whole, rest) = word.split_once(',')?;
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    (digits(whole.trim_start_matches(['-', '+', '−'])) && digits(rest)).then_some((whole, rest))
}

impl Line<'_> {
    /// Whether it holds only separators, or a rule such as `-----`.
    pub fn is_blank(&self) -> bool {
        self.text.chars().all(|c| is_separator(c) || c == '-')
    }

    /// The pieces between separators other than commas.
    fn pieces(&self) -> impl Iterator<Item = &str> {
        let pieces = self.text.split(|c| c != ',' && is_separator(c));
        pieces
            .map(|piece| piece.trim_matches(','))
            .filter(|piece| !piece.is_empty())
    }

    /// Whether a spreadsheet wrote it with separators that leave the comma free for decimals.
    fn has_cells(&self) -> bool {
        self.text.trim_start_matches('\t').contains([';', '\t']) && !self.text.contains('(')
    }

    fn doubt(&self, piece: &str) -> FileError {
        error(
            self.number,
            format!("{} may be one number or two", quoted(piece)),
            COMMA_REMEDY,
        )
    }

    /// The words. With `decimal_commas`, a spreadsheet's cell such as `2,5` is one number.
    pub fn words(&self, decimal_commas: bool) -> Result<Vec<String>, FileError> {
        let decimal_commas = decimal_commas && self.has_cells();
        let mut words = Vec::new();
        for piece in self.pieces() {
            match around_comma(piece).filter(|_| decimal_commas) {
                Some((whole, rest))
                    if rest.len() == 3
                        && !whole.trim_start_matches(['-', '−']).starts_with('0') =>
                {
                    let problem = format!(
                        "the comma in {} may mark decimals or thousands",
                        quoted(piece)
                    );
                    return Err(error(
                        self.number,
                        problem,
                        "write decimals with a point, and thousands with no mark",
                    ));
                }
                Some((whole, rest)) => words.push(format!("{whole}.{rest}")),
                None => words.extend(
                    piece
                        .split(',')
                        .filter(|word| !word.is_empty())
                        .map(str::to_owned),
                ),
            }
        }
        Ok(words)
    }

    /// Refuses a list of coordinates in which a comma may be inside a number, as in `0,5 1,5` or
    /// `1,000`. Brackets settle it in the plane, and a spreadsheet's cells do on the line.
    pub fn refuse_doubtful_commas(&self, on_line: bool) -> Result<(), FileError> {
        let settled = if on_line {
            self.has_cells()
        } else {
            self.text.contains(['(', '['])
        };
        let among_others = self.pieces().nth(1).is_some();
        let is_doubtful = |piece: &&str| {
            let padded = |part: &str| matches!(part.as_bytes(), [b'0', b'0'..=b'9', ..]);
            (among_others && around_comma(piece).is_some()) || piece.split(',').skip(1).any(padded)
        };
        match self.pieces().find(is_doubtful) {
            Some(piece) if !settled => Err(self.doubt(piece)),
            _ => Ok(()),
        }
    }
}

/// Refuses a list with a number to a line, some of them such as `2,5`.
pub(super) fn refuse_column_of_decimal_commas(lines: &[Line]) -> Result<(), FileError> {
    let is_single = |line: &Line| {
        line.pieces().count() == 1 && line.pieces().all(|piece| piece.matches(',').count() <= 1)
    };
    if lines.len() < 2 || !lines.iter().all(is_single) {
        return Ok(());
    }
    let doubt = |line: &Line| {
        let piece = line
            .pieces()
            .find(|piece| around_comma(piece).is_some() && !line.has_cells())?;
        Some(line.doubt(piece))
    };
    lines.iter().find_map(doubt).map_or(Ok(()), Err)
}

fn parse(word: &str) -> Option<f64> {
    // Rust reads `inf` and `nan` as numbers too.
    let has_digit = word.bytes().any(|byte| byte.is_ascii_digit());
    word.replace('−', "-").parse().ok().filter(|_| has_digit)
}

pub(super) fn is_number(word: &str) -> bool {
    parse(word).is_some()
}

pub(super) fn number(word: &str, line: usize) -> Result<f64, FileError> {
    match parse(word) {
        Some(0.0) => Ok(0.0),
        Some(number) if SIZES.contains(&number.abs()) => Ok(number),
        Some(_) => Err(error(
            line,
            format!("{} is out of range", quoted(word)),
            "keep sizes from 1e-100 to 1e15",
        )),
        None => Err(error(
            line,
            format!("{} is not a number", quoted(word)),
            "write numbers as in 12, -0.5 or 1e6",
        )),
    }
}
