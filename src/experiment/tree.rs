//! Puts the recordings of a program's processes together as one trace.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use pagewarden_page::PAGE_SIZE;
use pagewarden_pager::Spool;
use pagewarden_pager::program::{Coverage, Outcome, ProcessReport, last_entries};
use pagewarden_results::{Remark, RemarkKind};
use pagewarden_trace::pwt::{self, Entry, Event, Place, Reader, SharedName, Writer, figure};
use pagewarden_trace::{Fault, Header, ReadError, Summary};

use super::{SavedTrace, Scope};
use crate::error::Result;

/// A process with less than one in this many of the requests is idle, and its window hides nothing.
const IDLE: usize = 50;

/// A request, or with none the end of a page's use.
struct Step {
    /// Since the first process began.
    time_ns: u64,
    /// An index into [`Joint::ranks`].
    page: u32,
    request: Option<Request>,
}

#[derive(Clone, Copy)]
struct Request {
    thread: u32,
    write: bool,
    heavy: bool,
    mapping: u32,
    offset: u64,
    /// Its stack, and the number of requests that it stands for, or 0.
    blame: (u32, u32),
}

/// A piece of shared memory. It is in use until the last process that used it lets go of it.
#[derive(Default)]
struct Segment {
    /// By their index in it.
    pages: BTreeMap<u64, u32>,
    end_ns: u64,
}

/// What a page of one process's trace is at the moment.
#[derive(Default)]
struct OwnPage {
    /// Its mapping in the one trace, and its offset there.
    place: (u32, u64),
    /// Its page there while it is private, and while it is in use.
    private: Option<u32>,
    in_use: Option<u32>,
}

/// The time that a process lived, its requests, and the pages that its window hid.
struct Life {
    span_ns: [u64; 2],
    requests: usize,
    window: u64,
}

/// The sample that all the processes have, as it is gathered.
#[derive(Default)]
struct Joint {
    one_in: u64,
    /// Whether a shared page is one page for all.
    merges_shared: bool,
    header: Option<Header>,
    steps: Vec<Step>,
    spaces: Vec<pwt::Space>,
    /// By id, each at its longest.
    mappings: Vec<pwt::Mapping>,
    /// Of each page.
    ranks: Vec<u64>,
    segments: BTreeMap<String, Segment>,
    lives: Vec<Life>,
    times: BTreeMap<String, u64>,
}

fn ranks(bytes: &mut dyn Read) -> Result<HashMap<u64, u64>, ReadError> {
    let (mut reader, mut ranks) = (Reader::new(bytes)?, HashMap::new());
    while let Some(entry) = reader.next_entry()? {
        if let Entry::Event(Event::Rank { page, rank }) = entry {
            ranks.insert(page, rank);
        }
    }
    Ok(ranks)
}

impl Joint {
    /// The segment that a mapping is of, and the index there of its first page.
    fn segment(&mut self, mapping: u32) -> Option<(&mut Segment, u64)> {
        let mapping = self
            .mappings
            .get(mapping as usize)
            .filter(|_| self.merges_shared)?;
        let name = SharedName::of(mapping)?;
        Some((
            self.segments.entry(name.id.to_owned()).or_default(),
            name.first_page,
        ))
    }

    fn begin_use(&mut self, own: &mut OwnPage, rank: u64) -> u32 {
        let (next, (mapping, offset)) = (self.ranks.len() as u32, own.place);
        let page = match self.segment(mapping) {
            Some((segment, first)) => *segment.pages.entry(first + offset).or_insert(next),
            None => *own.private.get_or_insert(next),
        };
        self.ranks.extend((page == next).then_some(rank));
        *own.in_use.insert(page)
    }

    fn end_use(&mut self, own: &mut OwnPage, time_ns: u64) {
        match (own.in_use.take(), self.segment(own.place.0)) {
            (None, _) => {}
            (Some(_), Some((segment, _))) => segment.end_ns = segment.end_ns.max(time_ns),
            (Some(page), None) => self.steps.push(Step {
                time_ns,
                page,
                request: None,
            }),
        }
    }

    fn add(
        &mut self,
        process: &ProcessReport,
        start_ns: u64,
        ranks: &HashMap<u64, u64>,
        bytes: &mut dyn Read,
    ) -> Result<(), ReadError> {
        let mut reader = Reader::new(bytes)?;
        self.header = self.header.take().or(reader.header().cloned());
        let (mut pages, mut mappings) = (BTreeMap::<u64, OwnPage>::new(), HashMap::new());
        let (space, first_step, mut now) = (self.spaces.len() as u32, self.steps.len(), start_ns);
        // A stack follows its request at once. This is the request's step, if it has one.
        let mut latest = None;
        while let Some(entry) = reader.next_entry()? {
            match entry {
                Entry::Event(Event::Fault(fault)) => {
                    let rank = ranks.get(&fault.page).copied().unwrap_or(1);
                    latest = rank.is_multiple_of(self.one_in).then_some(self.steps.len());
                    if latest.is_none() {
                        continue;
                    }
                    now = now.max(start_ns + fault.time_ns);
                    let own = pages.entry(fault.page).or_default();
                    let page = own.in_use.unwrap_or_else(|| self.begin_use(own, rank));
                    let request = Some(Request {
                        thread: fault.thread,
                        write: fault.write,
                        heavy: fault.heavy,
                        mapping: own.place.0,
                        offset: own.place.1,
                        blame: (0, 0),
                    });
                    self.steps.push(Step {
                        time_ns: now,
                        page,
                        request,
                    });
                }
                Entry::Event(Event::Blame { stack, one_in, .. }) => {
                    let request = latest.and_then(|it| self.steps[it].request.as_mut());
                    request
                        .into_iter()
                        .for_each(|it| it.blame = (stack, one_in));
                }
                Entry::Event(Event::Free { page }) => {
                    self.end_use(pages.entry(page).or_default(), now);
                }
                Entry::Event(Event::Place(Place {
                    page,
                    mapping,
                    offset,
                })) => {
                    pages.entry(page).or_default().place = (mappings[&mapping], offset);
                }
                Entry::Mapping(mapping) if mapping.length == 0 => _ = mappings.remove(&mapping.id),
                Entry::Mapping(mapping) => {
                    let id = *mappings
                        .entry(mapping.id)
                        .or_insert(self.mappings.len() as u32);
                    let mapping = pwt::Mapping {
                        id,
                        space,
                        ..mapping
                    };
                    match self.mappings.get_mut(id as usize) {
                        Some(known) => *known = mapping,
                        None => self.mappings.push(mapping),
                    }
                }
                Entry::Space(own) => self.spaces.push(pwt::Space { id: space, ..own }),
                Entry::Figures(figures) => {
                    for (name, value) in figures.values {
                        *self.times.entry(name).or_default() += value;
                    }
                }
                _ => {}
            }
        }
        let end_ns = now.max(start_ns + process.wall.as_nanos() as u64);
        let window = reader
            .summary()
            .and_then(|it| it.widest_window)
            .unwrap_or(1) as u64;
        self.lives.push(Life {
            span_ns: [start_ns, end_ns],
            requests: self.steps.len() - first_step,
            window: (window * process.sample.unwrap_or(1)).div_ceil(self.one_in),
        });
        pages.values_mut().for_each(|own| self.end_use(own, end_ns));
        Ok(())
    }

    /// Sorts the steps by time.
    fn interleave(&mut self) {
        for segment in self.segments.values() {
            let (time_ns, request) = (segment.end_ns, None);
            (self.steps).extend(segment.pages.values().map(|&page| Step {
                time_ns,
                page,
                request,
            }));
        }
        self.steps.sort_by_key(|step| step.time_ns);
    }

    /// The most pages whose hits were hidden at once.
    fn widest_window(&self) -> usize {
        let all: usize = self.lives.iter().map(|it| it.requests).sum();
        let busy = self
            .lives
            .iter()
            .filter(|it| self.merges_shared && it.requests * IDLE > all);
        let beside = |life: &Life| -> u64 {
            let is_living = |it: &&Life| (it.span_ns[0]..=it.span_ns[1]).contains(&life.span_ns[0]);
            busy.clone().filter(is_living).map(|it| it.window).sum()
        };
        let alone = self.lives.iter().map(|it| it.window);
        alone.chain(busy.clone().map(beside)).max().unwrap_or(1) as usize
    }

    /// Writes the steps, and gives the number of requests and the most pages in use.
    fn write(&self, writer: &mut Writer<Spool>, warm_ns: Option<u64>) -> Result<(u64, u64)> {
        /// A page's number, its place, and whether it is in use.
        type Written = (u64, Option<(u32, u64)>, bool);
        let mut written: Vec<Option<Written>> = vec![None; self.ranks.len()];
        let (mut warm_ns, mut now) = (warm_ns, 0);
        let (mut numbers, mut requests, mut in_use, mut peak) = (0.., 0, 0, 0);
        for step in &self.steps {
            now = step.time_ns.max(now);
            if warm_ns.take_if(|it| *it <= now).is_some() {
                writer.entry(&Entry::WarmedUp)?;
            }
            let (own, rank) = (
                &mut written[step.page as usize],
                self.ranks[step.page as usize],
            );
            let is_new = own.is_none();
            let (page, place, hit) =
                *own.get_or_insert_with(|| (numbers.next().unwrap_or(0), None, false));
            let mut write = |event| writer.entry(&Entry::Event(event));
            let Some(Request {
                thread,
                write: is_write,
                heavy,
                mapping,
                offset,
                blame,
            }) = step.request
            else {
                (*own, in_use) = (Some((page, place, false)), in_use - u64::from(hit));
                write(Event::Free { page })?;
                continue;
            };
            if is_new && rank > 1 {
                write(Event::Rank { page, rank })?;
            }
            if place != Some((mapping, offset)) {
                write(Event::Place(Place {
                    page,
                    mapping,
                    offset,
                }))?;
            }
            write(Event::Fault(Fault {
                page,
                time_ns: now,
                thread,
                write: is_write,
                hit,
                heavy,
            }))?;
            if let (stack, one_in @ 1..) = blame {
                write(Event::Blame {
                    request: requests,
                    stack,
                    one_in,
                })?;
            }
            *own = Some((page, Some((mapping, offset)), true));
            (requests, in_use) = (requests + 1, in_use + u64::from(!hit));
            peak = peak.max(in_use);
        }
        if warm_ns.is_some() {
            writer.entry(&Entry::WarmedUp)?;
        }
        Ok((requests, peak))
    }
}

/// Writes the requests of all the processes, at the thinnest of their rates. For a tree they are in
/// order of time. Otherwise one process follows another, so that a replay gives each the whole k.
pub fn join(
    run: &Outcome,
    scope: Scope,
    source: &str,
    after: Duration,
    out: Spool,
) -> Result<(SavedTrace, Coverage, Option<Remark>)> {
    let processes = &run.processes;
    let sample = processes.iter().filter_map(|it| it.sample).max();
    let mut joint = Joint {
        one_in: sample.unwrap_or(1),
        merges_shared: scope == Scope::Tree,
        ..Joint::default()
    };
    let (start, mut wall) = (processes.iter().map(|it| it.started).min(), Duration::ZERO);
    for process in processes {
        let delay = start.map_or(Duration::ZERO, |start| process.started - start);
        wall = wall.max(delay + process.wall);
        let ranks = match process.sample {
            Some(_) => process.trace.read(ranks)??,
            None => HashMap::new(),
        };
        let add = |bytes: &mut dyn Read| joint.add(process, delay.as_nanos() as u64, &ranks, bytes);
        process.trace.read(add)??;
    }
    let failure = run.failure.as_ref().map(ToString::to_string);
    let Some(header) = joint.header.take() else {
        let cause = failure.unwrap_or_else(|| "no process was paged".into());
        return Err(crate::Error::System(cause).into());
    };
    if scope == Scope::Tree {
        joint.interleave();
    }

    let source = source.to_owned();
    let mut writer = Writer::new(
        out,
        &Header {
            source: source.clone(),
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
    let spaces = joint.spaces.drain(..).map(Entry::Space);
    for entry in (spaces.chain(rate)).chain(joint.mappings.drain(..).map(Entry::Mapping)) {
        writer.entry(&entry)?;
    }
    let warm_ns = Some(after.as_nanos() as u64).filter(|&it| it > 0);
    let (faults, peak) = joint.write(&mut writer, warm_ns)?;

    let mut coverage = Coverage::of_all(processes);
    if !joint.segments.is_empty() {
        // The processes' own figures each count a shared page, and only while they map it.
        coverage.paged = peak * joint.one_in * PAGE_SIZE as u64;
    }
    let times = [figure::STALLED_NS, figure::USER_NS]
        .map(|name| (name, joint.times.get(name).copied().unwrap_or(0)));
    let counted = (
        figure::COUNTED_NS,
        wall.saturating_sub(after).as_nanos() as u64,
    );
    let figures = coverage.figures().into_iter().chain(times).chain([counted]);
    let ending = run
        .early_end
        .unwrap_or(pwt::Outcome::Exited(run.status.into()));
    for entry in (run.stacks.iter().cloned()).chain(last_entries(figures, Some(ending), wall)) {
        writer.entry(&entry)?;
    }
    writer.finish(&Summary {
        widest_window: Some(joint.widest_window()),
        overrides: 0,
        failure,
    })?;
    let saved = SavedTrace {
        path: PathBuf::new(),
        source,
        faults,
        distinct_pages: joint.ranks.len() as u64,
        wall,
        sample,
    };
    let note = (!joint.segments.is_empty()).then(|| RemarkKind::SharedLifetime.into());
    Ok((saved, coverage, note))
}
