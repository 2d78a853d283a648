//! Follows a process as it maps, unmaps, moves and drops its memory.
//!
//! Here new memory is registered and the layout is kept. What becomes of the pages, the server
//! learns from the kernel's events.

use std::ops::Range;

use pagewarden_sys::Errno;
use pagewarden_sys::arch::Registers;

use super::filter::{KIND_OF_MAPPING, MADV_GUARD_INSTALL, PAGED_MAPPING};
use super::ptrace::Pace;
use super::space::{Seat, Space};
use super::task::{Flow, Task};
use crate::Error;
use crate::program::desk::{Call, Desk, Mail, Pause};
use crate::program::layout::{Layout, covers, pages};
use crate::program::procfs;

const NOTHING: Range<usize> = 0..0;
/// Strays are looked for in this much of a vast mapping.
const MOST_SEARCHED: usize = 4 << 30;

pub fn page_after(address: usize) -> usize {
    pages(address, 0).end
}

pub fn overlaps(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

pub fn is_paged_mapping(call: Registers) -> bool {
    call.call() == libc::SYS_mmap && call.args()[3] as i32 & KIND_OF_MAPPING == PAGED_MAPPING
}

/// The ranges that a call may unmap.
pub fn at_stake(call: Registers, space: &Space) -> [Range<usize>; 2] {
    let [address, length, third, flags, target, _] = call.args();
    let only_if = |holds: bool, range| if holds { range } else { NOTHING };
    let has = |flag: i32| flags as i32 & flag != 0;
    let replaces = has(libc::MAP_FIXED) && !has(libc::MAP_FIXED_NOREPLACE);
    match call.call() {
        libc::SYS_mmap => [only_if(replaces, pages(address, length)), NOTHING],
        libc::SYS_munmap => [pages(address, length), NOTHING],
        libc::SYS_mremap => [
            pages(address, length),
            only_if(has(libc::MREMAP_FIXED), pages(target, third)),
        ],
        libc::SYS_brk => {
            let end = space.heap_end.get().unwrap_or(0);
            [
                page_after(address).min(page_after(end))..page_after(end),
                NOTHING,
            ]
        }
        _ => [NOTHING, NOTHING],
    }
}

/// Has a new mapping paged. If the kernel refuses, it stays as it is.
fn enrol(desk: &Desk, range: Range<usize>, is_contested: bool) {
    let state = &mut *desk.state();
    if let Some(registrar) = state.registrar.as_ref().filter(|_| !range.is_empty())
        && registrar.register(range.clone()).is_ok()
    {
        state.layout.shared.remove(range.clone());
        state.layout.paged.insert(range.clone());
        state.layout.contested.extend(is_contested.then_some(range));
    }
}

impl Task {
    /// Makes the call with `changed` registers, and gives its result even if the thread is killed
    /// on the way: another process may share the memory.
    pub async fn make(&self, call: Registers, changed: Registers) -> Result<usize, Errno> {
        let is_changed = changed.args() != call.args();
        if is_changed && self.set_registers(changed).is_err() {
            return Err(Errno(libc::ESRCH));
        }
        if self.run(Pace::Stepping, 0).await.is_err() {
            self.until_exiting().await;
        }
        let after = self.tracee.registers()?;
        if is_changed {
            let _ = self.set_registers(after.with_args(call.args()));
        }
        after.result()
    }

    /// The same for a new mapping. Pages that the kernel supplied at once would be there without
    /// our knowing.
    pub async fn make_lazily(&self, call: Registers) -> Result<usize, Errno> {
        let flags = call.args()[3] & !((libc::MAP_POPULATE | libc::MAP_LOCKED) as usize);
        self.make(call, call.with_arg(3, flags)).await
    }

    /// Tells the server of the pages that were touched before their mapping was registered.
    fn hand_in_strays(&self, desk: &Desk, range: Range<usize>) {
        let (mut strays, first) = (
            Vec::new(),
            range.start..range.end.min(range.start + MOST_SEARCHED),
        );
        let _ = procfs::each_page_in_memory(self.id(), first, |address| strays.push(address));
        if !strays.is_empty() && covers(&desk.state().layout.paged, &range) {
            desk.state().layout.contested.insert(range);
            desk.send(Mail::Adopt(strays));
        }
    }

    /// Whether the event of a call may be missing, while others go on using the memory.
    fn may_have_lost_event(&self) -> bool {
        self.is_exiting() && self.seat_is(|seat| seat.is_guest)
    }

    pub async fn reshape(&self, call: Registers) -> Flow {
        let (space, args) = (self.space(), call.args());
        if let Some(annex) = space.annex.get().filter(|_| call.call() != libc::SYS_brk)
            && (at_stake(call, &space).iter()).any(|range| overlaps(range, &annex.range()))
        {
            space.release("it unmapped the pager's own memory").await;
            space.annex.set(None);
        }
        let Some(desk) = space.paged() else {
            return Ok(());
        };
        let _turn = space.turn.lock().await;
        // A loader places a library's code, and then its data.
        if call.call() == libc::SYS_mmap && args[3] as i32 & libc::MAP_ANONYMOUS == 0 {
            (self.tracer.run.blame.iter()).for_each(|it| it.note_new_code());
        }
        let at_stake = at_stake(call, &space);
        let (mut pause, offer): (Option<Pause>, _) = (None, self.offer(call));
        let is_new = is_paged_mapping(call) || offer.is_some();
        let doubles_shared =
            call.call() == libc::SYS_mremap && desk.state().layout.shared.contains_key(&args[0]);
        if doubles_shared || at_stake.iter().any(|range| space.pages_any(range)) {
            pause = self.pause_to_unmap(desk, &at_stake).await;
        } else if !is_new && call.call() != libc::SYS_brk {
            return Ok(());
        }
        let made = match is_new {
            true => self.make_lazily(call).await,
            false => self.make(call, call).await,
        };
        let Ok(result) = made else { return Ok(()) };
        let [mut unmapped, _] = at_stake;
        match call.call() {
            libc::SYS_mremap if self.may_have_lost_event() => {
                return self.fail(Error::System(format!(
                    "{}: a child that shared its memory was killed in the middle of an mremap",
                    space.command
                )));
            }
            libc::SYS_mremap => {
                let leaves_source = args[3] as i32 & libc::MREMAP_DONTUNMAP != 0;
                (desk.state().layout).remap(unmapped, pages(result, args[2]), leaves_source);
                return Ok(());
            }
            libc::SYS_brk => {
                let before = page_after(space.heap_end.replace(Some(result)).unwrap_or(result));
                unmapped = page_after(result).min(before)..before;
                desk.state().layout.remove(unmapped.clone());
                let added = Some(before..page_after(result)).filter(|it| !it.is_empty());
                desk.state().layout.heap.extend(added.clone());
                enrol(desk, added.unwrap_or(NOTHING), false);
            }
            _ => desk.state().layout.remove(unmapped.clone()),
        }
        if let Some(offer) = offer {
            self.share(desk, pages(result, args[1]), offer);
        } else if is_new {
            let is_contested = !unmapped.is_empty() && !self.seat_is(Seat::is_alone);
            enrol(desk, pages(result, args[1]), is_contested);
            // Only then could another thread know the address before the call has returned.
            if result == args[0]
                && args[2] as i32 != libc::PROT_NONE
                && !self.seat_is(Seat::is_alone)
            {
                self.hand_in_strays(desk, pages(result, args[1]));
            }
        }
        if pause.is_some() && self.may_have_lost_event() {
            desk.ask(|done| Mail::Forget(unmapped, done)).await;
        }
        Ok(())
    }

    pub async fn advise(&self, call: Registers) -> Flow {
        let ([start, length, advice, ..], space) = (call.args(), self.space());
        let (range, _turn) = (pages(start, length), space.turn.lock().await);
        let Some(desk) = space.paged().filter(|_| space.pages_any(&range)) else {
            return Ok(());
        };
        let is_private = |it: &Layout| covers(&it.paged, &range) && !it.shared.overlaps(&range);
        let advice = match advice as i32 {
            // It would drop pages without an event. Older kernels refuse it too.
            MADV_GUARD_INSTALL => {
                return self.set_registers(call.answered(Err(Errno(libc::EINVAL))));
            }
            // The kernel may drop freed pages at any time, so it may as well be now.
            libc::MADV_FREE if is_private(&desk.state().layout) => libc::MADV_DONTNEED,
            other => other,
        };
        let empties = matches!(advice, libc::MADV_DONTNEED | libc::MADV_DONTNEED_LOCKED);
        let _pause = match advice {
            _ if empties => desk.pause(Call::Emptying(range.clone())).await,
            libc::MADV_FREE => desk.pause(Call::Reshaping).await,
            _ => None,
        };
        let made = self.make(call, call.with_arg(2, advice as usize)).await;
        if empties || advice == libc::MADV_FREE {
            desk.state().layout.empty(range.clone());
        }
        // ENOMEM says that the range has a hole, and that the advice was taken for the rest.
        if made.is_err_and(|error| error != Errno(libc::ENOMEM)) {
            return Ok(());
        }
        if empties && self.may_have_lost_event() {
            desk.ask(|done| Mail::Forget(range.clone(), done)).await;
        }
        let layout = &mut desk.state().layout;
        let paged = layout.known_parts(&range);
        match advice {
            libc::MADV_DONTFORK => layout.unforked.extend(paged),
            libc::MADV_DOFORK => layout.unforked.remove(range),
            libc::MADV_WIPEONFORK => layout.wiped.extend(paged),
            libc::MADV_KEEPONFORK => layout.wiped.remove(range),
            _ => {}
        }
        Ok(())
    }

    /// `process_madvise` may drop the caller's own pages, which must not happen during a fork.
    pub async fn advise_by_list(&self) -> Flow {
        let space = self.space();
        if let Some(desk) = space.paged() {
            let _turn = space.turn.lock().await;
            let _pause = desk.pause(Call::Reshaping).await;
            self.finish_call().await?;
        }
        Ok(())
    }

    /// Has pages locked as they are touched, since to lock them at once would load them all.
    pub async fn lock_all(&self, call: Registers) -> Flow {
        let (space, flags) = (self.space(), call.args()[0]);
        if let Some(desk) = space.paged().filter(|_| flags as i32 != 0) {
            let _turn = space.turn.lock().await;
            let _pause = desk.pause(Call::Reshaping).await;
            let lazily = call.with_arg(0, flags | libc::MCL_ONFAULT as usize);
            if self.make(call, lazily).await.is_ok() {
                desk.ask(Mail::Unlock).await;
            }
        }
        Ok(())
    }
}
