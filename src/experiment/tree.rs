//! Puts the processes of a program together: their coverage, and their recordings as one trace.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::time::Duration;

use pagewarden_pager::Spool;
use pagewarden_pager::program::{Coverage, Outcome, ProcessReport, last_entries};
use pagewarden_trace::pwt::{self, Entry, Event, Reader, Writer, figure};
use pagewarden_trace::{Fault, Header, ReadError, Summary};

use super::SavedTrace;
use crate::error::Result;

/// Each process counts with its peak for as long as it lives. Files and shared memory count once.
pub fn coverage(processes: &[ProcessReport]) -> Coverage {
    let steps = processes.iter().flat_map(|it| {
        [
            (it.started, true, it.coverage),
            (it.started + it.wall, false, it.coverage),
        ]
    });
    let mut steps: Vec<_> = steps.collect();
    steps.sort_by_key(|&(time, begins, _)| (time, !begins));
    let (mut peak, mut paged, mut private) = (Coverage::default(), 0, 0);
    for (_, begins, own) in steps {
        (paged, private) = match begins {
            true => (paged + own.paged, private + own.private),
            false => (paged - own.paged, private - own.private),
        };
        peak = Coverage {
            paged: peak.paged.max(paged),
            private: peak.private.max(private),
            shared: peak.shared.max(own.shared),
            file: peak.file.max(own.file),
        };
    }
    peak
}

/// The sample that all the processes have, as it is gathered.
#[derive(Default)]
struct Joint {
    one_in: u64,
    header: Option<Header>,
    /// Each with its time since the first process began.
    events: Vec<(u64, Event)>,
    spaces: Vec<pwt::Space>,
    pages: u64,
    widest_window: usize,
    times: BTreeMap<String, u64>,
}

impl Joint {
    fn add(
        &mut self,
        process: &ProcessReport,
        start_ns: u64,
        mut reader: Reader<impl std::io::Read>,
    ) -> Result<(), ReadError> {
        self.header = self.header.take().or(reader.header().cloned());
        // The new number of each page that is in the sample, and whether it is in use.
        let (mut pages, mut now) = (HashMap::<u64, (u64, bool)>::new(), start_ns);
        let (mut ranks, mut events) = (HashMap::new(), Vec::new());
        while let Some(entry) = reader.next_entry()? {
            match entry {
                Entry::Event(Event::Rank { page, rank }) => _ = ranks.insert(page, rank),
                Entry::Event(event @ (Event::Fault(_) | Event::Free { .. })) => events.push(event),
                Entry::Space(space) => self.spaces.push(pwt::Space {
                    id: self.spaces.len() as u32,
                    ..space
                }),
                Entry::Figures(figures) => {
                    for (name, value) in figures.values {
                        *self.times.entry(name).or_default() += value;
                    }
                }
                _ => {}
            }
        }
        for event in events {
            let (Event::Fault(Fault { page, .. }) | Event::Free { page }) = event else {
                continue;
            };
            let rank = ranks.get(&page).copied().unwrap_or(1);
            if !rank.is_multiple_of(self.one_in) {
                continue;
            }
            if let Event::Fault(fault) = event {
                now = now.max(start_ns + fault.time_ns);
            }
            let (page, is_in_use) = pages.entry(page).or_insert_with(|| {
                self.pages += 1;
                let page = self.pages - 1;
                self.events
                    .extend((rank > 1).then_some((now, Event::Rank { page, rank })));
                (page, false)
            });
            *is_in_use = matches!(event, Event::Fault(_));
            self.events.push(match event {
                Event::Fault(fault) => (
                    now,
                    Event::Fault(Fault {
                        page: *page,
                        time_ns: now,
                        ..fault
                    }),
                ),
                _ => (now, Event::Free { page: *page }),
            });
        }
        let end = now.max(start_ns + process.wall.as_nanos() as u64);
        let mut left: Vec<u64> = pages
            .into_values()
            .filter(|it| it.1)
            .map(|it| it.0)
            .collect();
        left.sort_unstable();
        self.events
            .extend(left.into_iter().map(|page| (end, Event::Free { page })));
        let window = reader
            .summary()
            .and_then(|it| it.widest_window)
            .unwrap_or(1) as u64;
        let window = (window * process.sample.unwrap_or(1)).div_ceil(self.one_in);
        self.widest_window = self.widest_window.max(window as usize);
        Ok(())
    }
}

/// Writes the requests of all the processes in order of time, at the thinnest of their rates.
pub fn join(run: &Outcome, source: &str, after: Duration, out: Spool) -> Result<SavedTrace> {
    let processes = &run.processes;
    let sample = processes.iter().filter_map(|it| it.sample).max();
    let mut joint = Joint {
        one_in: sample.unwrap_or(1),
        ..Joint::default()
    };
    let (start, mut wall) = (processes.iter().map(|it| it.started).min(), Duration::ZERO);
    for process in processes {
        let delay = start.map_or(Duration::ZERO, |start| process.started - start);
        wall = wall.max(delay + process.wall);
        let add = |bytes: &mut dyn std::io::Read| {
            joint.add(process, delay.as_nanos() as u64, Reader::new(bytes)?)
        };
        process.trace.read(add)??;
    }
    let Some(header) = joint.header else {
        let cause = run
            .failure
            .as_ref()
            .map_or("no process was paged".into(), ToString::to_string);
        return Err(crate::Error::System(cause).into());
    };
    joint.events.sort_by_key(|&(time, _)| time);

    let mut writer = Writer::new(
        out,
        &Header {
            source: source.to_owned(),
            ..header
        },
    )?;
    let rate = sample.map(|one_in| {
        Entry::Sample(pwt::Sample {
            one_in,
            complete: false,
            window: None,
        })
    });
    let warm = (joint.events).partition_point(|&(time, _)| u128::from(time) < after.as_nanos());
    let (start_up, counted) = joint.events.split_at(warm);
    let entry = |&(_, event): &(u64, Event)| Entry::Event(event);
    let times = [figure::STALLED_NS, figure::USER_NS]
        .map(|name| (name, joint.times.get(name).copied().unwrap_or(0)));
    let figures = (coverage(processes).figures().into_iter())
        .chain(times)
        .chain([(
            figure::COUNTED_NS,
            wall.saturating_sub(after).as_nanos() as u64,
        )]);
    let ending = run
        .early_end
        .unwrap_or(pwt::Outcome::Exited(run.status.into()));
    let entries = (joint.spaces.into_iter().map(Entry::Space))
        .chain(rate)
        .chain(start_up.iter().map(entry))
        .chain((!after.is_zero()).then_some(Entry::WarmedUp))
        .chain(counted.iter().map(entry))
        .chain(last_entries(figures, Some(ending), wall));
    for entry in entries {
        writer.entry(&entry)?;
    }
    writer.finish(&Summary {
        widest_window: Some(joint.widest_window),
        overrides: 0,
        failure: run.failure.as_ref().map(ToString::to_string),
    })?;
    let faults = joint
        .events
        .iter()
        .filter(|it| matches!(it.1, Event::Fault(_)));
    Ok(SavedTrace {
        path: PathBuf::new(),
        source: source.to_owned(),
        faults: faults.count() as u64,
        distinct_pages: joint.pages,
        wall,
        sample,
    })
}
