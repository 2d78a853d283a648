//! What an entry may say, given those before it. Writer and reader apply the same rules, so the
//! one cannot write what the other would refuse.

use std::collections::{BTreeMap, BTreeSet};

use pagewarden_policy::Spot;

use super::{Entry, Event, Location, Mapping, Place};

/// The rule that an entry broke, in words.
pub(super) type Checked<T = ()> = Result<T, &'static str>;

#[derive(Debug)]
struct Extent {
    space: u32,
    start: u64,
    length: u64,
}

#[derive(Debug, Default)]
pub(super) struct Rules {
    pub(super) requests: u64,
    /// Only a capture has one.
    page_size: Option<u64>,
    spaces: BTreeSet<u32>,
    mappings: BTreeMap<u32, Extent>,
    changed_at: u64,
    one_in: u64,
    ended: bool,
}

fn require(holds: bool, otherwise: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl Rules {
    pub(super) fn new(page_size: Option<u64>) -> Self {
        Self {
            page_size,
            one_in: 1,
            ..Self::default()
        }
    }

    /// An entry that is refused changes nothing.
    #[inline]
    pub(super) fn admit(&mut self, entry: &Entry) -> Checked {
        match entry {
            Entry::Event(event) => self.admit_event(event)?,
            Entry::Space(space) => {
                require(self.page_size.is_some(), "only a capture has spaces")?;
                self.require_space(space.parent)?;
                // So no update can make a space its own ancestor.
                let is_older = space.parent.is_none_or(|parent| parent < space.id);
                require(is_older, "a space's id is not above its parent's")?;
                self.spaces.insert(space.id);
            }
            Entry::Mapping(mapping) => self.admit_mapping(mapping)?,
            Entry::Change(change) => {
                let is_possible = change.k > 0 && change.at >= self.changed_at;
                require(is_possible, "a change is impossible")?;
                self.changed_at = change.at;
            }
            Entry::Sample(sample) => {
                let nests = sample.one_in > 0 && sample.one_in.is_multiple_of(self.one_in);
                require(nests, "a sampling rate is not a multiple of the one before")?;
                self.one_in = sample.one_in;
            }
            Entry::Figures(figures) => self.require_space(figures.space)?,
            Entry::Ending(ending) if ending.space.is_some() => self.require_space(ending.space)?,
            Entry::Ending(_) => {
                require(!self.ended, "the run ends twice")?;
                self.ended = true;
            }
            Entry::Prefetcher(_) | Entry::WarmedUp | Entry::Frame(_) | Entry::Stack(_) => {}
        }
        Ok(())
    }

    #[inline]
    pub(super) fn admit_event(&mut self, event: &Event) -> Checked {
        match *event {
            Event::Fault(_) => self.requests += 1,
            Event::Place(place) => _ = self.locate(place)?,
            Event::Blame {
                request, one_in, ..
            } => {
                let is_past = request < self.requests;
                require(
                    is_past,
                    "a stack is given for a request that is yet to come",
                )?;
                require(one_in > 0, "a stack stands for no request")?;
            }
            _ => {}
        }
        Ok(())
    }

    fn admit_mapping(&mut self, mapping: &Mapping) -> Checked {
        let &Mapping {
            id,
            space,
            start,
            length,
            ..
        } = mapping;
        self.require_space(Some(space))?;
        let fits = start.checked_add(length).is_some();
        require(fits, "a mapping goes past the last address")?;
        let stays = self.mappings.get(&id).is_none_or(|old| old.space == space);
        require(stays, "two spaces have a mapping of the same id")?;
        let extent = Extent {
            space,
            start,
            length,
        };
        match length {
            0 => self.mappings.remove(&id),
            _ => self.mappings.insert(id, extent),
        };
        Ok(())
    }

    fn require_space(&self, space: Option<u32>) -> Checked {
        let is_declared = space.is_none_or(|space| self.spaces.contains(&space));
        require(is_declared, "a space is named before it is declared")
    }

    /// A place as a prefetcher knows it.
    #[inline]
    pub(super) fn spot(&self, place: Place) -> Checked<Spot> {
        let address = self.locate(place)?.address;
        let position = self.page_size.and_then(|size| address.checked_div(size));
        Ok(Spot {
            mapping: place.mapping,
            position: position.unwrap_or(place.offset),
        })
    }

    #[inline]
    pub(super) fn locate(&self, place: Place) -> Checked<Location> {
        let extent = (self.mappings.get(&place.mapping))
            .ok_or("a page is placed in a mapping that is not declared")?;
        let within = (self.page_size)
            .and_then(|size| place.offset.checked_mul(size))
            .filter(|&within| within < extent.length)
            .ok_or("a page is placed past the end of its mapping")?;
        Ok(Location {
            space: extent.space,
            mapping: place.mapping,
            offset: place.offset,
            address: extent.start + within,
        })
    }
}
