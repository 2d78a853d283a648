//! The library's messages, with flags for the settings that they name.

use std::str::FromStr;
use std::time::Duration;

use crate::{Message, RunError};

/// `heavy_cost` is `--heavy-cost`, and `k` is `-k`.
pub fn with_flags(message: &Message) -> String {
    message.spelled(|setting| match setting.len() {
        1 => format!("-{setting}"),
        _ => format!("--{}", setting.replace('_', "-")),
    })
}

/// An error, after what it happened in.
pub fn of_error(error: &anyhow::Error) -> String {
    let causes = error.chain().map(|cause| {
        let message = cause.downcast_ref().map(RunError::message);
        let message = message.or(cause.downcast_ref());
        message.map_or_else(|| cause.to_string(), with_flags)
    });
    causes.collect::<Vec<_>>().join(": ")
}

/// Parses a flag's value, for clap.
pub fn parsed<T: FromStr<Err: Into<RunError>>>(text: &str) -> Result<T, String> {
    text.parse()
        .map_err(|error: T::Err| with_flags(error.into().message()))
}

/// A time with its unit, for clap.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    const MOST: Duration = Duration::from_secs(366 * 86_400);
    let number = text.trim().trim_end_matches(char::is_alphabetic);
    let unit = match &text.trim()[number.len()..] {
        "ns" => 1e-9,
        "us" | "µs" | "μs" => 1e-6,
        "ms" => 1e-3,
        "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "" if number == "0" => 0.0,
        _ => f64::NAN,
    };
    let seconds = number.trim().parse().map_or(f64::NAN, |it: f64| it * unit);
    let time = Duration::try_from_secs_f64(seconds)
        .ok()
        .filter(|&it| it <= MOST);
    time.ok_or("write a time of up to a year with its unit: ns, us, ms, s, m or h, as in 30s")
}
