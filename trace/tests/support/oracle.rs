//! What must hold of any input. The seeded mutations and the fuzzer in `fuzz/` share it.

use std::io::{self, Read};

use pagewarden_trace::{Extents, Format, Options, Trace, read_from, read_stream, write};

/// Gives a few bytes at a time, as a pipe may.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let most = into.len().min(3);
        self.0.read(&mut into[..most])
    }
}

fn shown(trace: &Trace) -> Vec<(String, bool, u64)> {
    let each = trace.requests.iter().enumerate();
    each.map(|(at, &page)| {
        (
            trace.label(page),
            trace.is_write(at),
            trace.catalog.weight(page),
        )
    })
    .collect()
}

/// Whether the input is read. It must be refused in plain words, or survive a round trip.
pub fn check(bytes: &[u8], options: &Options, extents: Extents) -> bool {
    let is_plain = |text: &str| !text.contains(|c: char| c.is_control() && c != '\n');
    let trace = match read_stream(bytes, "t", options, extents) {
        Ok(reading) => {
            assert!(is_plain(&reading.choice()) && is_plain(&reading.warnings.concat()));
            reading.trace
        }
        Err(error) => {
            let message = error.to_string();
            assert!(message.starts_with("t:") && is_plain(&message));
            return false;
        }
    };
    if trace.requests.len() > 1000 {
        return true;
    }
    let trickled = read_stream(Trickle(bytes), "t", options, extents)
        .unwrap()
        .trace;
    assert_eq!(shown(&trickled), shown(&trace));
    for format in Format::EVERY
        .iter()
        .copied()
        .filter(|format| format.is_writable())
    {
        let mut written = Vec::new();
        if write(&trace, format, &mut written).is_ok() {
            // One long number alone could be digits that have run together.
            let options = Options {
                format: (trace.requests.len() == 1).then_some(format),
                ..Options::default()
            };
            let back = read_from(&written[..], "t", &options).unwrap();
            assert_eq!(back.trace.requests, trace.requests, "{format}");
        }
    }
    true
}

/// Checks an input of the fuzzer's, whose first two bytes choose the settings.
pub fn try_input(input: &[u8]) {
    let Some((&[format, flags], bytes)) = input.split_first_chunk() else {
        return;
    };
    let has = |bit: u8| flags >> bit & 1 == 1;
    let options = Options {
        format: Format::EVERY.get(usize::from(format)).copied(),
        column: has(0).then_some("2"),
        page_size: has(1).then_some(512),
        names: has(2),
        times: has(3),
        ..Options::default()
    };
    let extents = Extents {
        unit_column: has(4).then_some("1"),
        length_column: has(5).then_some("3"),
        count_column: has(6).then_some("4"),
        sector_size: has(7).then_some(512),
    };
    check(bytes, &options, extents);
}
