//! Numbers, times and users' names as text.

use pagewarden_trace::printable;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// What stands for a figure that was not computed.
pub(crate) const ABSENT: &str = "-";

/// A whole number with commas between its thousands.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let mut shown = String::new();
    for (at, digit) in digits.chars().enumerate() {
        if at > 0 && (digits.len() - at).is_multiple_of(3) {
            shown.push(',');
        }
        shown.push(digit);
    }
    shown
}

/// A count and its noun, as in `1 page` and `2,000 pages`.
pub(crate) fn counted(number: usize, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", count(number as u64))
}

/// A mean of counts, with one decimal unless it is whole.
pub(crate) fn mean(value: f64) -> String {
    if value.fract() == 0.0 {
        return count(value as u64);
    }
    to_a_tenth(value)
}

/// An amount with one decimal.
pub(crate) fn to_a_tenth(value: f64) -> String {
    let tenths = (value * 10.0).round() as u64;
    format!("{}.{}", count(tenths / 10), tenths % 10)
}

/// A range of counts, or the count if both ends agree.
pub(crate) fn count_range([low, high]: [u64; 2]) -> String {
    if low == high {
        count(low)
    } else {
        format!("{}–{}", count(low), count(high))
    }
}

/// A ratio to `decimals` places, or its bounds, rounded outward so that they stay bounds.
pub(crate) fn ratio_range([low, high]: [f64; 2], decimals: usize, joint: &str) -> String {
    if low == high {
        return format!("{low:.decimals$}");
    }
    let scale = 10f64.powi(decimals as i32);
    // The nudges keep 1.1, which is stored as a little more, from becoming 1.11.
    let low = (low * scale + 1e-9).floor() / scale;
    let high = (high * scale - 1e-9).ceil() / scale;
    format!("{low:.decimals$}{joint}{high:.decimals$}")
}

/// A time to two or three digits, in the unit that suits it.
pub(crate) fn time(nanoseconds: f64) -> String {
    let (value, unit) = [(1e9, "s"), (1e6, "ms"), (1e3, "µs")]
        .into_iter()
        .find(|(size, _)| nanoseconds >= size * 0.9995)
        .map_or((nanoseconds, "ns"), |(size, unit)| {
            (nanoseconds / size, unit)
        });
    let decimals = usize::from(value < 9.95 && unit != "ns");
    format!("{value:.decimals$} {unit}")
}

/// A power of ten of nanoseconds, for an axis.
pub(crate) fn round_time(nanoseconds: f64) -> String {
    time(nanoseconds).replace(".0 ", " ")
}

/// Names joined as in a sentence. A long list is cut short.
pub(crate) fn listed(names: &[impl AsRef<str>]) -> String {
    const MOST: usize = 6;
    let mut names: Vec<String> = names
        .iter()
        .map(|name| clipped(name.as_ref(), 60))
        .collect();
    if names.len() > MOST {
        let others = names.split_off(MOST - 1).len();
        names.push(format!("{others} others"));
    }
    match names.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => names.concat(),
    }
}

/// The longest start of `text` that fits in `width` columns, and the rest.
fn split_at_width(text: &str, width: usize) -> (&str, &str) {
    let mut used = 0;
    let end = text.char_indices().find_map(|(at, c)| {
        // A character of no width counts too, so that the bytes are bounded as well.
        used += c.width().unwrap_or(1).max(1);
        (used > width && at > 0).then_some(at)
    });
    text.split_at(end.unwrap_or(text.len()))
}

/// A user's text made printable and at most `width` columns wide.
pub(crate) fn clipped(text: &str, width: usize) -> String {
    let text = printable(split_at_width(text, width + 2).0);
    match split_at_width(&text, width) {
        (_, "") => text,
        _ => format!("{}…", split_at_width(&text, width.saturating_sub(1)).0),
    }
}

/// As [`clipped`], but the middle goes, for names that differ at their ends.
pub(crate) fn abridged(text: &str, most: usize) -> String {
    let text = printable(text);
    if split_at_width(&text, most).1.is_empty() {
        return text;
    }
    let backward: String = text.chars().rev().take(most).collect();
    let end: String = split_at_width(&backward, most / 2)
        .0
        .chars()
        .rev()
        .collect();
    clipped(&text, most.saturating_sub(width(&end))) + &end
}

/// Lines of at most `width` columns, broken at spaces where there are any.
pub(crate) fn wrapped(mut text: &str, width: usize) -> Vec<&str> {
    let mut lines = Vec::new();
    while !text.is_empty() {
        let (fits, rest) = split_at_width(text, width);
        let end = match fits.rfind(' ') {
            Some(space) if space > 0 && !rest.is_empty() && !rest.starts_with(' ') => space,
            _ => fits.len(),
        };
        lines.push(text[..end].trim_end());
        text = text[end..].trim_start();
    }
    lines
}

/// How many columns `text` takes.
pub(crate) fn width(text: &str) -> usize {
    UnicodeWidthStr::width(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_grouped_and_rounded_as_people_write_them() {
        assert_eq!(
            [0, 999, 1000, 1234567].map(count),
            ["0", "999", "1,000", "1,234,567"]
        );
        assert_eq!(
            [1500.0, 1999.96, 0.25].map(mean),
            ["1,500", "2,000.0", "0.3"]
        );
        assert_eq!(
            [12.0, 999.6, 9040.0, 9960.0, 999_700.0, 2.5e11].map(time),
            ["12 ns", "1.0 µs", "9.0 µs", "10 µs", "1.0 ms", "250 s"]
        );
    }

    #[test]
    fn bounds_on_a_ratio_are_rounded_outward() {
        assert_eq!(ratio_range([1.239, 1.241], 2, "–"), "1.23–1.25");
        assert_eq!(ratio_range([1.0, 1.1], 2, "–"), "1.00–1.10");
    }

    #[test]
    fn wide_characters_count_twice_when_clipping_and_wrapping() {
        assert_eq!(clipped("日本語のファイル", 7), "日本語…");
        assert_eq!(clipped("exactly", 7), "exactly");
        assert_eq!(abridged("日本語のファイル.so", 11), "日本…ル.so");
        assert_eq!(
            wrapped("one two 日本語の x", 7),
            ["one two", "日本語", "の x"]
        );
    }
}
