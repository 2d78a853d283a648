//! The agent in a process that was running already.
//!
//! No page's bytes ever leave the process, and this thread needs nobody in order to serve a fault.
//! When the supervisor's socket closes, for whatever reason, it puts every page back, unmaps the
//! annex and ends.

mod changes;
mod forks;
mod list;
mod moves;
mod pages;
mod table;

use pagewarden_page::PAGE_SIZE;
use pagewarden_sys::arch::Lifeline;
use pagewarden_sys::attach::{AttachedAnnex, BAYS, MOST_NOTES, Note, Order, SOCKET, Welcome, note};
use pagewarden_sys::bays::Bays;
use pagewarden_sys::lottery::Lottery;
use pagewarden_sys::probe::{Probe, Smaps};
use pagewarden_sys::uffd::{Fault, Message, Uffd};
use pagewarden_sys::wire::AGENT_NAME;
use pagewarden_sys::{Errno, now_ns, syscall};

use self::changes::{Change, Changes};
use self::list::List;
use self::moves::Moves;
use self::pages::Again;
use self::table::Table;
use crate::start::transfer;

/// Our end of the socket. It is above our other descriptors, and leaves 0 free: hearing of a fork
/// takes one below the process's limit, however far that has been lowered.
const OWN: i32 = 6;
/// How long the supervisor gets to introduce itself, and later to take a message.
const GREETING_MS: isize = 5000;
const PATIENCE_MS: isize = 250;
const NOTES_EVERY_MS: isize = 20;

/// All zeros is its first state.
#[repr(C)]
struct State {
    table: Table,
    changes: Changes,
    moves: Moves,
    /// Pages that join the sample once their stretch is registered.
    found: List<usize, BAYS>,
    faults: List<Fault, 64>,
    notes: List<Note, MOST_NOTES>,
    order: Order,
}

const _: () = assert!(size_of::<State>() <= AttachedAnnex::STATE_BYTES);

struct Agent {
    annex: AttachedAnnex,
    state: &'static mut State,
    uffd: Uffd,
    gate: Uffd,
    bays: Bays,
    smaps: Smaps,
    lottery: Lottery,
    /// `u64::MAX` once the agent is leaving.
    one_in: u64,
    window: usize,
    /// How many offers of the order have been dealt with, unless all have.
    next_offer: Option<usize>,
    must_thin: bool,
    has_litter: bool,
    has_new_mapping: bool,
    is_full: bool,
    unwatched: usize,
    busy_ns: u64,
    noted_ns: u64,
}

/// Says which of the files have something to read, or have closed.
fn wait<const N: usize>(files: [i32; N], milliseconds: isize) -> [bool; N] {
    wait_for(libc::POLLIN, files, milliseconds).unwrap_or([false; N])
}

/// `None` if the process's limit of open files is below their number.
fn wait_for<const N: usize>(
    events: i16,
    files: [i32; N],
    milliseconds: isize,
) -> Option<[bool; N]> {
    let mut files = files.map(|fd| libc::pollfd {
        fd,
        events,
        revents: 0,
    });
    // SAFETY: the kernel writes so many `pollfd`s.
    let polled = unsafe { syscall!(SYS_poll, files.as_mut_ptr(), N, milliseconds) };
    (polled != Err(Errno(libc::EINVAL))).then(|| files.map(|file| file.revents != 0))
}

/// # Safety
/// This must be a new thread with its own descriptors and every signal blocked, and the annex and
/// the lifeline must be in place.
pub unsafe fn main(annex: AttachedAnnex, lifeline: Lifeline) -> ! {
    // SAFETY: the same contract. Once the agent has served, no page is in a bay.
    unsafe {
        match Agent::start(annex) {
            Ok(mut agent) => {
                agent.serve_until_told();
                // While it is registered, unmapping the annex would wait for this thread.
                for uffd in [agent.uffd, agent.gate] {
                    let _ = syscall!(SYS_close, uffd.as_raw());
                }
            }
            Err(error) => {
                let _ = transfer(
                    libc::SYS_sendmsg,
                    OWN,
                    &mut Errno::encode(Err(error)),
                    &mut [],
                );
                let _ = syscall!(SYS_close_range, 0, u32::MAX, 0);
            }
        }
        lifeline.vanish(annex.range())
    }
}

impl Agent {
    /// # Safety
    /// As for [`main`].
    unsafe fn start(annex: AttachedAnnex) -> Result<Self, Errno> {
        let (mut welcome, mut files) = (
            Welcome {
                lottery: Lottery { base: 1, seed: 0 },
            },
            [-1; 3],
        );
        // SAFETY: the descriptors, the folder and the annex are this thread's alone.
        unsafe {
            syscall!(SYS_close_range, 0, u32::MAX, 0)?;
            let _ = syscall!(SYS_prctl, libc::PR_SET_NAME, AGENT_NAME.as_ptr());
            let _ = syscall!(SYS_chdir, c"/".as_ptr());
            syscall!(
                SYS_madvise,
                annex.0,
                annex.post() - annex.0,
                libc::MADV_DONTFORK
            )?;
            crate::start::open_socket()?;
            syscall!(SYS_dup3, 0, OWN, 0)?;
            (annex.readiness() as *mut usize).write_volatile(1);
            wait([OWN], GREETING_MS);
            syscall!(SYS_close, SOCKET)?;
            transfer(libc::SYS_recvmsg, OWN, &mut welcome, &mut files)?;
            let [pagemap, smaps, device] = files;
            if smaps < 0 {
                return Err(Errno(libc::EMFILE));
            }
            let create = || Uffd::create((device >= 0).then_some(device), libc::O_NONBLOCK);
            let (uffd, gate) = (create()?, create()?);
            let _ = syscall!(SYS_close, device);
            syscall!(SYS_close, 0)?;
            transfer(
                libc::SYS_sendmsg,
                OWN,
                &mut 0usize,
                &mut [uffd.as_raw(), gate.as_raw()],
            )?;

            // The first order shows that the supervisor has set both up, and has closed its copies.
            let state = &mut *(annex.state() as *mut State);
            transfer(libc::SYS_recvmsg, OWN, &mut state.order, &mut [])?;
            uffd.register_target(annex.post()..annex.gate())?;
            gate.register_target(annex.gate()..annex.gate() + PAGE_SIZE)?;
            Ok(Self {
                annex,
                uffd,
                gate,
                bays: Bays::new(uffd, annex.bays(), Probe::lent(pagemap))?,
                smaps: Smaps::from_raw(smaps),
                lottery: welcome.lottery,
                one_in: state.order.one_in,
                window: state.order.window as usize,
                state,
                next_offer: Some(0),
                must_thin: false,
                has_litter: false,
                has_new_mapping: false,
                is_full: false,
                unwatched: 0,
                busy_ns: 0,
                noted_ns: 0,
            })
        }
    }

    fn is_leaving(&self) -> bool {
        self.one_in == u64::MAX
    }

    fn leave(&mut self) {
        (self.one_in, self.next_offer) = (u64::MAX, None);
    }

    fn serve_until_told(&mut self) {
        let mut is_refused = false;
        while !self.is_leaving() || self.state.table.in_use > 0 {
            self.must_thin |= self.is_leaving();
            let socket = if self.is_leaving() || self.next_offer.is_some() {
                -1
            } else {
                OWN
            };
            let files = [self.uffd.as_raw(), self.gate.as_raw(), socket];
            let milliseconds = if is_refused || socket < 0 {
                0
            } else {
                NOTES_EVERY_MS
            };
            let ready = wait_for(libc::POLLIN, files, milliseconds);
            let [has_message, has_parent, has_order] = ready.unwrap_or_else(|| {
                self.leave();
                [true, true, false]
            });
            let began_ns = now_ns();
            if has_message {
                self.read();
            } else if is_refused {
                // The thread whose event was read has yet to run.
                let pause = libc::timespec {
                    tv_sec: 0,
                    tv_nsec: 10_000,
                };
                // SAFETY: the kernel reads one `timespec`.
                let _ = unsafe { syscall!(SYS_nanosleep, &raw const pause, 0) };
            }
            if has_parent {
                self.open_gate();
            }
            if has_order {
                self.take_order();
            }
            is_refused = self.work(began_ns).is_err();
            if has_message {
                self.busy_ns += now_ns() - began_ns;
            }
            if self.is_full && !self.is_leaving() {
                self.note(note::FULL, 0, 0, 0);
                self.leave();
            }
            if began_ns - self.noted_ns > NOTES_EVERY_MS as u64 * 1_000_000 {
                self.noted_ns = began_ns;
                self.send_notes();
            }
        }
        self.send_notes();
    }

    fn read(&mut self) {
        // A change that is heard of during a fork is not in the child.
        let (mut is_forking, mut parents, uffd) = (self.is_forking(), 0, self.uffd);
        let _ = uffd.read(|message| {
            let change = match message {
                Message::Fault(fault) => {
                    // With no room, the thread faults again.
                    if !self.state.faults.push(fault) {
                        let page = fault.address & !(PAGE_SIZE - 1);
                        uffd.wake(page..page + PAGE_SIZE);
                    }
                    return;
                }
                Message::Fork(child) => {
                    (is_forking, parents) = (true, parents + 1);
                    return self.fill_child(child);
                }
                Message::Remove(range) => Change::Remove([range.start, range.end]),
                Message::Unmap(range) => Change::Unmap([range.start, range.end]),
                Message::Remap(from, to) => Change::Remap([from.start, from.end], to),
            };
            self.state.changes.hear(change);
            while (!is_forking || self.state.changes.must_yield())
                && let Some(change) = self.state.changes.next(false)
            {
                self.apply(change);
            }
        });
        if parents > 0 {
            // Several parents may be at the gate, and one read lets all of them pass.
            self.release_parent();
            while !self.is_forking()
                && let Some(change) = self.state.changes.next(false)
            {
                self.apply(change);
            }
        }
    }

    fn take_order(&mut self) {
        if transfer(libc::SYS_recvmsg, OWN, &mut self.state.order, &mut []).is_err() {
            return self.leave();
        }
        let Order { one_in, window, .. } = self.state.order;
        (self.window, self.next_offer) = (window as usize, Some(0));
        if one_in > self.one_in {
            (self.one_in, self.must_thin) = (one_in, true);
            self.note(note::RATE, 0, 0, one_in);
        }
    }

    /// Does all that is due, but takes up only one offer, so that no fault waits for long.
    fn work(&mut self, began_ns: u64) -> Result<(), Again> {
        if !self.state.changes.is_settled() {
            self.is_registered(self.annex.post())?;
            while let Some(change) = self.state.changes.next(true) {
                self.apply(change);
            }
        }
        while let Some(&fault) = self.state.faults.first() {
            self.serve(fault, began_ns)?;
            self.state.faults.remove(0);
        }
        if self.must_thin {
            self.thin()?;
            self.must_thin = false;
        }
        self.empty_bays();
        if let Some(at) = self.next_offer {
            let offer = self
                .state
                .order
                .offers
                .get(at)
                .filter(|it| it.span[0] < it.span[1]);
            if let Some(&offer) = offer {
                match offer.is_stretch {
                    0 => self.survey(offer.span)?,
                    _ => self.adopt(offer.span)?,
                }
                self.next_offer = self.next_offer.map(|at| at + 1);
            } else {
                self.next_offer = None;
                if self.state.order.ends_round != 0 {
                    self.unwatched = self.retry_stuck();
                    self.note(note::ROUND, 0, 0, 0);
                }
            }
        }
        if self.is_leaving() {
            Ok(())
        } else {
            self.trim()
        }
    }

    fn note(&mut self, kind: u32, thread: u32, page: u64, value: u64) {
        self.state.notes.push(Note {
            kind,
            thread,
            page,
            value,
        });
        if self.state.notes.len() + 1 == MOST_NOTES {
            self.send_notes();
        }
    }

    /// Leaves if the supervisor does not take them.
    fn send_notes(&mut self) {
        let notes = &mut self.state.notes;
        notes.push(Note {
            kind: note::STATUS,
            thread: self.unwatched as u32,
            page: self.state.table.in_use as u64,
            value: self.busy_ns,
        });
        let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
        // SAFETY: the kernel reads the notes.
        let send = || unsafe {
            syscall!(
                SYS_sendto,
                OWN,
                notes.as_ptr(),
                size_of_val(&**notes),
                flags,
                0,
                0
            )
        };
        let sent = send().or_else(|_| {
            wait_for(libc::POLLOUT, [OWN], PATIENCE_MS);
            send()
        });
        notes.clear();
        if sent.is_err() {
            // No later note may follow a gap.
            // SAFETY: the call takes no pointer.
            let _ = unsafe { syscall!(SYS_shutdown, OWN, libc::SHUT_RDWR) };
            self.leave();
        }
    }
}
