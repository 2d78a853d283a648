//! Writes a [`Trace`] as a file of the oldest version that can hold it.

use std::io::{self, Write};

use super::load::Item;
use super::{Event, Info, Version, Writer};
use crate::{Capture, Fault, Header, Trace};

/// Writes a file again whole if it was read with [`Options::times`](crate::Options). Of any other
/// trace, writes the requests, labels and weights.
pub(crate) fn write_trace(trace: &Trace, out: impl Write) -> io::Result<()> {
    let capture = trace.capture.as_ref().filter(|_| !trace.times.is_empty());
    let mut writer = start(trace, capture, out)?;
    let catalog = &trace.catalog;
    let numbers = catalog.pages().map(|page| catalog.number(page));
    writer.names(numbers.filter_map(|number| Some((number, trace.labels.name(number)?))))?;

    for page in catalog.pages() {
        let (page, weight) = (catalog.number(page), catalog.weight(page));
        if weight != 1 && weight != catalog.heavy_cost() {
            writer.event(&Event::Weight { page, weight })?;
        }
    }

    let mut changes = capture.iter().flat_map(|capture| &capture.changes);
    let mut written = 0;
    let mut requests_until = |end: usize, writer: &mut Writer<_>| {
        let span = std::mem::replace(&mut written, end)..end;
        span.into_iter()
            .try_for_each(|at| writer.faults(&[fault(trace, capture, at)]))
    };
    for (at, item) in &trace.kept.items {
        requests_until(trace.requests.len().min(*at as usize), &mut writer)?;
        match item {
            Item::Event(event) => writer.event(event)?,
            Item::Change => changes.next().map_or(Ok(()), |it| writer.change(it))?,
            Item::Other(entry) => writer.entry(entry)?,
        }
    }
    requests_until(trace.requests.len(), &mut writer)?;
    changes.try_for_each(|change| writer.change(change))?;

    // A trace that was cut short must not come to look complete.
    match capture.map(|capture| &capture.summary) {
        Some(None) => writer.flush(),
        None if trace.kept.cut_short => writer.flush(),
        summary => writer.end(summary.cloned().flatten()).map(drop),
    }
}

fn start<W: Write>(trace: &Trace, capture: Option<&Capture>, out: W) -> io::Result<Writer<W>> {
    let timed = capture.is_none() && !trace.times.is_empty();
    let mut items = trace.kept.items.iter();
    let version = if timed
        || trace.catalog.has_other_weights()
        || items.any(|(_, item)| !matches!(item, Item::Change))
    {
        Version::Two
    } else {
        Version::One
    };
    let heavy_cost = trace.catalog.heavy_cost();
    if let Some(capture) = capture {
        let header = Header {
            heavy_cost,
            ..capture.header.clone()
        };
        return Writer::of_capture(out, version, &header);
    }
    let info = Info {
        heavy_cost,
        writes: trace.writes.is_some(),
        hexadecimal: trace.labels.hexadecimal,
        units: trace.labels.units.clone(),
        timed: timed.then_some(true),
    };
    Writer::of_other_trace(out, version, &info)
}

#[inline]
fn fault(trace: &Trace, capture: Option<&Capture>, at: usize) -> Fault {
    let page = trace.requests[at];
    let (thread, time_ns) = trace.times.get(at).copied().unwrap_or_default();
    Fault {
        page: trace.catalog.number(page),
        time_ns,
        thread,
        write: trace.is_write(at),
        hit: capture.is_some_and(|capture| !capture.misses.get(at)),
        heavy: trace.catalog.is_heavy(page),
    }
}
