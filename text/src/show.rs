//! Numbers and users' text as messages show them.

/// The text with every character that could steer a terminal written as an escape.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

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

/// A size to three digits or so, such as `512 KiB`, `9.5 MiB` or `1,310 MiB`.
pub fn bytes(number: u64) -> String {
    let (size, unit) = match number {
        ..1024 => (1, "B"),
        1024..0x10_0000 => (1 << 10, "KiB"),
        0x10_0000..0x2_8000_0000 => (1 << 20, "MiB"),
        _ => (1u64 << 30, "GiB"),
    };
    let value = number as f64 / size as f64;
    let digits = match value {
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        _ => return format!("{} {unit}", count(value.round() as u64)),
    };
    format!(
        "{} {unit}",
        digits.trim_end_matches('0').trim_end_matches('.')
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_size_takes_the_unit_that_suits_it() {
        assert_eq!(
            [0, 4096, 10 << 20, 1_310_720, 99_000_000, 1 << 30, 20 << 30].map(super::bytes),
            [
                "0 B",
                "4 KiB",
                "10 MiB",
                "1.25 MiB",
                "94.4 MiB",
                "1,024 MiB",
                "20 GiB"
            ]
        );
    }
}
