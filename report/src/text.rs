//! Numbers and times as text.

pub(crate) use pagewarden_results::fit::{abridged, clipped, listed, width, wrapped};
pub(crate) use pagewarden_results::{bytes, count};

/// What stands for a figure that was not computed.
pub(crate) const ABSENT: &str = "-";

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

/// A share as a percentage of one or two digits, or more if it is large.
pub(crate) fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".to_owned(),
        ..0.05 => "< 0.1%".to_owned(),
        small @ ..9.95 => format!("{small:.1}%").replace(".0%", "%"),
        large => format!("{}%", count(large.round() as u64)),
    }
}

/// A share as a percentage with two decimals, or with two digits if it is small.
pub(crate) fn miss_ratio(share: f64) -> String {
    let decimals = (1.0 - (share * 100.0).log10().floor()).clamp(2.0, 7.0) as usize;
    format!(
        "{:.*}%",
        if share > 0.0 { decimals } else { 2 },
        share * 100.0
    )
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
}
