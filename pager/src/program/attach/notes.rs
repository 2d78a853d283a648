//! Turns the notes of an attached process's agent into a trace.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;

use pagewarden_sys::attach::{Note, note};
use pagewarden_trace::Fault;
use pagewarden_trace::pwt::{Entry, Event, Sample, Writer};

use crate::Spool;

pub struct Scribe {
    pub writer: Writer<Spool>,
    started_ns: u64,
    /// The notes so far, until every mapping has been offered once.
    first_round: Option<Vec<Note>>,
    /// The page whose next fault is its first touch.
    newest: Option<u64>,
    pub one_in: u64,
    pub faults: u64,
    pub pages: u64,
    /// The latest [`note::STATUS`].
    pub status: Note,
    pub rounds: u64,
    pub is_full: bool,
    pub was_refused: bool,
}

impl Scribe {
    pub fn new(writer: Writer<Spool>, started_ns: u64, one_in: u64) -> io::Result<Self> {
        let mut scribe = Self {
            writer,
            started_ns,
            first_round: Some(Vec::new()),
            newest: None,
            one_in,
            faults: 0,
            pages: 0,
            status: Note::default(),
            rounds: 0,
            is_full: false,
            was_refused: false,
        };
        scribe.write(Note {
            kind: note::RATE,
            value: one_in,
            ..Note::default()
        })?;
        Ok(scribe)
    }

    pub fn hear(&mut self, heard: Note) -> io::Result<()> {
        match &mut self.first_round {
            Some(early) if heard.kind != note::ROUND => {
                early.push(heard);
                Ok(())
            }
            _ => self.end_first_round().and_then(|()| self.write(heard)),
        }
    }

    /// The pages that were in memory fill the cache. Nothing is known of their past, so their order
    /// is a random one.
    pub fn end_first_round(&mut self) -> io::Result<()> {
        let Some(early) = self.first_round.take() else {
            return Ok(());
        };
        let (mut found, others): (Vec<_>, Vec<_>) =
            early.into_iter().partition(|it| it.kind == note::FOUND);
        found.sort_by_cached_key(|it| {
            let mut hasher = DefaultHasher::new();
            it.page.hash(&mut hasher);
            hasher.finish()
        });
        found.into_iter().try_for_each(|it| self.write(it))?;
        self.writer.entry(&Entry::WarmedUp)?;
        others.into_iter().try_for_each(|it| self.write(it))
    }

    fn write(&mut self, heard: Note) -> io::Result<()> {
        let Note {
            kind,
            thread,
            page,
            value,
        } = heard;
        match kind {
            note::FOUND | note::NEW => {
                (self.pages, self.newest) =
                    (self.pages + 1, Some(page).filter(|_| kind == note::NEW));
                let found = (kind == note::FOUND).then_some(Fault {
                    page,
                    ..Fault::default()
                });
                self.writer.events(&[Event::Rank { page, rank: value }])?;
                self.writer.faults(found.as_slice())?;
            }
            note::READ | note::WRITE => {
                self.faults += 1;
                let (time_ns, hit) = (
                    value.saturating_sub(self.started_ns),
                    self.newest.take() != Some(page),
                );
                self.writer.faults(&[Fault {
                    page,
                    time_ns,
                    thread,
                    write: kind == note::WRITE,
                    hit,
                    heavy: false,
                }])?;
            }
            note::FREE => self.writer.events(&[Event::Free { page }])?,
            note::RATE => {
                self.one_in = value;
                self.writer.entry(&Entry::Sample(Sample {
                    one_in: value,
                    complete: false,
                    window: None,
                }))?;
            }
            note::STATUS => self.status = heard,
            note::ROUND => self.rounds += 1,
            note::REFUSED => self.was_refused = true,
            _ => self.is_full = true,
        }
        Ok(())
    }
}
