//! Lines that stand for a run of consecutive pages.

use crate::ReadError;
use crate::builder::check_size;
use crate::error::Result;
use crate::parse::Parse;

/// The most pages that one line may stand for: 4 GiB in pages of 4 KiB.
const MAX_RUN: u64 = 1 << 20;
/// Runs are counted this many lines before they are expanded. So a small file that stands for
/// too many requests is refused at once, not after it has filled the memory.
const QUEUE: usize = 1 << 16;

/// The first page of a range of bytes, and how many pages the range touches.
pub(super) fn pages_of(start: u128, length: u128, page_size: u64) -> Result<(u64, u64)> {
    let page_of = |byte: u128| u64::try_from(byte).ok().map(|byte| byte / page_size);
    let last = page_of(start.saturating_add(length.max(1) - 1));
    let (first, last) = page_of(start).zip(last).ok_or_else(|| {
        ReadError::new("it reaches past page numbers of 64 bits")
            .remedy("correct its offset and length")
    })?;
    Ok((
        first,
        if length == 0 {
            0
        } else {
            (last - first).saturating_add(1)
        },
    ))
}

/// Refuses a run that no line may stand for.
pub(super) fn check((first, count): (u64, u64)) -> Result<()> {
    if count > MAX_RUN {
        let what = format!("the line stands for {count} pages, and the limit is {MAX_RUN}");
        return Err(ReadError::new(what).remedy("correct its length, or split it"));
    }
    if first.checked_add(count.saturating_sub(1)).is_none() {
        return Err(ReadError::new("its last page does not fit 64 bits"));
    }
    Ok(())
}

#[derive(Default)]
pub(super) struct Runs {
    /// The first page, the number of pages, the repeats, and whether they are written.
    queue: Vec<(u64, u32, u32, Option<bool>)>,
    requests: usize,
    empty: u64,
}

impl Runs {
    pub(super) fn push(
        &mut self,
        run: (u64, u64),
        write: Option<bool>,
        parse: &mut Parse,
    ) -> Result<()> {
        self.repeat(run, 1, write, parse)
    }

    pub(super) fn repeat(
        &mut self,
        (first, count): (u64, u64),
        repeats: u64,
        write: Option<bool>,
        parse: &mut Parse,
    ) -> Result<()> {
        check((first, count))?;
        if count == 0 || repeats == 0 {
            self.empty += 1;
            return Ok(());
        }
        self.requests = self
            .requests
            .saturating_add(count.saturating_mul(repeats) as usize);
        check_size(self.requests, 0)?;
        self.queue
            .push((first, count as u32, repeats as u32, write));
        if self.queue.len() == QUEUE {
            self.expand(parse)?;
        }
        Ok(())
    }

    /// Hands the queued requests to the builder.
    pub(super) fn expand(&mut self, parse: &mut Parse) -> Result<()> {
        if self.requests - parse.builder.len() > 100 * QUEUE {
            check_size(self.requests, self.distinct_queued())?;
        }
        for (first, count, repeats, write) in self.queue.drain(..) {
            for _ in 0..repeats {
                for page in (0..u64::from(count)).map(|step| first + step) {
                    match write {
                        Some(write) => parse.builder.push_access(page, write)?,
                        None => parse.builder.push(page)?,
                    }
                }
            }
        }
        Ok(())
    }

    fn distinct_queued(&self) -> usize {
        let mut runs = self.queue.clone();
        runs.sort_unstable();
        let (mut distinct, mut covered) = (0, 0_u128);
        for (first, count, ..) in runs {
            let end = (u128::from(first) + u128::from(count)).max(covered);
            distinct += end - covered.max(first.into());
            covered = end;
        }
        distinct as usize
    }

    pub(super) fn finish(mut self, parse: &mut Parse) -> Result<()> {
        if self.empty > 0 {
            let count = self.empty;
            parse.warn(format!(
                "requests of length 0 or count 0 touch no page; skipped: {count}"
            ));
        }
        self.expand(parse)
    }
}
