//! Turns a file into its entries, holding one block at a time.

use std::io::Read;

use pagewarden_policy::Spot;

use super::block::{self, BlockReader, Kind, too_new};
use super::coder::{Coder, Other};
use super::rules::Rules;
use super::{End, Entry, Info, Version, varint};
use crate::builder::MAX_HEAVY_COST;
use crate::error::{Result, quoted};
use crate::labels::Labels;
use crate::{Fault, Header, ReadError};

/// Requests decoded at a time: few enough to stay in the first-level cache.
const BATCH: usize = 512;

/// What came next in the file.
pub(super) enum Step {
    /// Requests, which are in [`Decoder::faults`].
    Faults,
    /// Any entry but a request.
    Entry(Entry),
    End,
}

pub(super) struct Decoder<R> {
    pub(super) blocks: BlockReader<R>,
    pub(super) header: Option<Header>,
    pub(super) heavy_cost: u64,
    pub(super) tells_writes: bool,
    pub(super) labels: Labels,
    pub(super) rules: Rules,
    pub(super) coder: Coder,
    pub(super) end: Option<End>,
    pub(super) faults: Vec<Fault>,
    /// The places among `faults`, each with the number of requests before it and its page.
    pub(super) spots: Vec<(u64, u64, Spot)>,
    /// Whether every place is to be an entry. If not, most go to `spots`, which is faster.
    needs_places: bool,
    /// How many bytes at the end of the payload are records yet to be decoded.
    left: usize,
}

impl<R: Read> Decoder<R> {
    /// Reads the signature and the header.
    pub(super) fn new(input: R, needs_places: bool) -> Result<Self> {
        let mut blocks = BlockReader::new(input)?;
        let mut labels = Labels::default();
        let (heavy_cost, tells_writes, timed, header) = match blocks.next()? {
            Some(block::HEAD) => {
                let header: Header = blocks.json()?;
                if header.k == Some(0) {
                    return Err(blocks.damaged("k is 0"));
                }
                (header.heavy_cost, true, true, Some(header))
            }
            Some(block::INFO) => {
                let info: Info = blocks.json()?;
                (labels.hexadecimal, labels.units) = (info.hexadecimal, info.units);
                let timed = info.timed == Some(true) && blocks.version != Version::One;
                (info.heavy_cost, info.writes, timed, None)
            }
            Some(_) => return Err(blocks.damaged("it is not a header")),
            None => {
                return Err(ReadError::new("it is cut short within its header")
                    .remedy("copy or record it again"));
            }
        };
        if heavy_cost > MAX_HEAVY_COST {
            return Err(blocks.damaged(&format!("its M is above {MAX_HEAVY_COST}")));
        }
        Ok(Self {
            rules: Rules::new(header.as_ref().map(|header| header.page_size)),
            coder: Coder::new(blocks.version, timed),
            blocks,
            header,
            heavy_cost,
            tells_writes,
            labels,
            end: None,
            faults: Vec::new(),
            spots: Vec::new(),
            needs_places,
            left: 0,
        })
    }

    /// Once it has given [`Step::End`] or an error, it must not be called again.
    #[inline]
    pub(super) fn next(&mut self) -> Result<Step> {
        self.faults.clear();
        self.spots.clear();
        loop {
            if self.coder.at_request(self.unread()) {
                return self.requests().map(|()| Step::Faults);
            }
            let entry = if self.left > 0 {
                self.other_record()?
            } else {
                match self.blocks.next()? {
                    None => return Ok(Step::End),
                    Some(block::END) => return self.finish().map(|()| Step::End),
                    Some(kind) => self.block(kind)?,
                }
            };
            if let Some(entry) = entry {
                let admitted = self.rules.admit(&entry);
                admitted.map_err(|why| self.blocks.damaged(why))?;
                return Ok(Step::Entry(entry));
            }
        }
    }

    #[inline]
    fn unread(&self) -> &[u8] {
        &self.blocks.payload[self.blocks.payload.len() - self.left..]
    }

    #[inline(never)]
    fn requests(&mut self) -> Result<()> {
        // Locals, so that the loop can keep them in registers.
        let (mut coder, mut faults) = (self.coder, std::mem::take(&mut self.faults));
        let mut spots = std::mem::take(&mut self.spots);
        let mut bytes = self.unread();
        let damaged = |why| self.blocks.damaged(why);
        while faults.len() < BATCH {
            if coder.at_request(bytes) {
                let fault = coder.take_fault(&mut bytes);
                faults.push(fault.ok_or_else(|| damaged("a request is malformed"))?);
            } else if !self.needs_places && coder.at_place(bytes) && spots.len() < BATCH {
                let place = coder.take_place(&mut bytes);
                let place = place.ok_or_else(|| damaged("an event is malformed"))?;
                let spot = self.rules.spot(place).map_err(damaged)?;
                spots.push((self.rules.requests + faults.len() as u64, place.page, spot));
            } else {
                break;
            }
        }
        self.left = bytes.len();
        self.rules.requests += faults.len() as u64;
        (self.coder, self.faults, self.spots) = (coder, faults, spots);
        Ok(())
    }

    #[inline]
    fn other_record(&mut self) -> Result<Option<Entry>> {
        let payload = &self.blocks.payload;
        let mut bytes = &payload[payload.len() - self.left..];
        let record = self.coder.take_other(&mut bytes);
        self.left = bytes.len();
        match record {
            Some(Other::Known(entry)) => Ok(Some(entry)),
            Some(Other::Optional) => {
                self.blocks.skipped = true;
                Ok(None)
            }
            Some(Other::Unknown(kind)) => Err(too_new(format!(
                "it has an event of the unknown kind {kind}"
            ))),
            None => Err(self.blocks.damaged("an event is malformed")),
        }
    }

    /// Takes in a block, and gives its entry if it is one.
    fn block(&mut self, kind: Kind) -> Result<Option<Entry>> {
        let blocks = &mut self.blocks;
        let unknown = || {
            too_new(format!(
                "it has a block of the unknown kind {}",
                quoted(&kind)
            ))
        };
        Ok(Some(match kind {
            block::REQUESTS => {
                self.coder.start_block();
                self.left = blocks.payload.len();
                return Ok(None);
            }
            block::NAMES => {
                let decoded = decode_names(&blocks.payload, &mut self.labels);
                decoded.ok_or_else(|| blocks.damaged("a name is malformed"))?;
                return Ok(None);
            }
            block::HEAD | block::INFO => return Err(blocks.damaged("it is a second header")),
            block::CHANGE => Entry::Change(blocks.json()?),
            _ if blocks.version == Version::One => return Err(unknown()),
            block::SPACE => Entry::Space(blocks.json()?),
            block::PREFETCHER => Entry::Prefetcher(blocks.json()?),
            block::SAMPLE => Entry::Sample(blocks.json()?),
            block::WARMED_UP if blocks.payload.is_empty() => Entry::WarmedUp,
            block::WARMED_UP => return Err(blocks.damaged("it should be empty")),
            block::CODE_FRAME => Entry::Frame(blocks.json()?),
            block::STACK => Entry::Stack(blocks.json()?),
            block::FIGURES => Entry::Figures(blocks.json()?),
            block::ENDING => Entry::Ending(blocks.json()?),
            _ => return Err(unknown()),
        }))
    }

    fn finish(&mut self) -> Result<()> {
        let end: End = self.blocks.json()?;
        if end.requests != self.rules.requests {
            return Err(self.blocks.damaged("its count of requests is wrong"));
        }
        self.blocks.expect_end()?;
        self.end = Some(end);
        Ok(())
    }
}

fn decode_names(mut bytes: &[u8], labels: &mut Labels) -> Option<()> {
    while !bytes.is_empty() {
        let number = varint::take(&mut bytes)?;
        let name = varint::take_text(&mut bytes);
        labels.set_name(
            number,
            name.filter(|name| !name.is_empty() && !name.contains(char::is_control))?,
        );
    }
    Some(())
}
