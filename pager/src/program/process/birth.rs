//! How an address space gets its server: after an exec with nothing, after a fork with a copy of the
//! pages, or with those that it touched while it was small. Its only thread is stopped meanwhile.

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::Receiver;
use futures_channel::oneshot;
use nix::unistd::Pid;
use pagewarden_engine::{Inheritance, PutOutcome};
use pagewarden_sys::Errno;
use pagewarden_sys::wire::Annex;
use pagewarden_trace::pwt::Beginning;

use super::footprint::Footprint;
use super::link::Link;
use super::puts::Puts;
use super::sampling::Sampling;
use super::{Process, Step, Stop};
use crate::error::Doing;
use crate::ledger::Ledger;
use crate::paging::{Origin, Paging};
use crate::program::agent::Agent;
use crate::program::desk::{Desk, Keeping, Mail, Reply};
use crate::program::layout::Layout;
use crate::program::pace::Pace;
use crate::program::placement::Placement;
use crate::program::records::Owner;
use crate::program::run::Run;
use crate::program::small::Small;
use crate::program::timing::{Times, Timing};
use crate::{Error, Settings, lock, now_ns};

/// The pages that a forked child gets from its parent.
pub struct Bequest {
    pub pages: Inheritance,
    /// Ranges whose pages it has not got.
    pub withheld: Vec<Range<usize>>,
}

/// All that it gets.
pub struct Heirloom {
    pub bequest: Bequest,
    pub settings: Settings,
    pub pace: Option<Pace>,
    /// Dropped once the child's absent pages would no longer read as zeros.
    pub holds_parent: Reply,
}

/// What an address space has had before its server.
pub enum Youth {
    None,
    Forked(Box<Heirloom>),
    Small(Box<Small>),
}

pub struct Newcomer {
    pub owner: Owner,
    pub annex: Annex,
    pub desk: Arc<Desk>,
    pub inbox: Receiver<Mail>,
    /// To its agent, if one is being started.
    pub socket: Result<OwnedFd, Errno>,
    pub youth: Youth,
}

/// The agent's thread, or why the process runs unpaged with all its pages.
pub type Admission = Result<Pid, Errno>;

/// Starts a newcomer's server. With no answer, the process must not run.
pub fn admit(run: &Arc<Run>, newcomer: Newcomer) -> oneshot::Receiver<Admission> {
    let (reply, answer) = oneshot::channel();
    let started = run.employ(Box::new(|run| welcome(run, newcomer, reply)));
    started.unwrap_or_else(|error| run.fail(error));
    answer
}

/// For a space that has a k of its own.
pub fn open_pages(
    run: &Run,
    settings: Settings,
    bequest: Option<Bequest>,
    ledger: &Arc<Ledger>,
    desk: Weak<Desk>,
) -> Result<Paging, Error> {
    let notify = Box::new(move || _ = desk.upgrade().map(|desk| desk.bell.write(1)));
    let (pages, withheld) = bequest.map(|it| (it.pages, it.withheld)).unzip();
    let origin = pages.map_or(Origin::Program, Origin::Fork);
    let mut paging = Paging::new(settings, origin, &run.stores, ledger, notify)?;
    withhold(&mut paging, withheld);
    Ok(paging)
}

fn withhold(paging: &mut Paging, ranges: Option<Vec<Range<usize>>>) {
    (ranges.into_iter().flatten()).for_each(|range| paging.engine.forget(paging.space, range));
}

fn welcome(run: &Arc<Run>, newcomer: Newcomer, reply: Reply<Admission>) -> Result<(), Error> {
    let Newcomer {
        owner,
        annex,
        desk,
        inbox,
        socket,
        youth,
    } = newcomer;
    desk.pinning.follow();
    let (mut settings, mut pace) = (lock(&run.settings).clone(), run.pace.clone());
    let (bequest, holds_parent, small) = match youth {
        Youth::None => (None, None, None),
        Youth::Forked(it) => {
            (settings, pace) = (it.settings, it.pace);
            (Some(it.bequest), Some(it.holds_parent), None)
        }
        Youth::Small(mut it) => {
            settings = it.settings.clone();
            (it.bequest.take(), None, Some(*it))
        }
    };
    let (is_forked, bell) = (bequest.is_some(), Arc::downgrade(&desk));
    let welcomed = match socket {
        Ok(socket) => Agent::welcome(socket, owner.pid, run, &desk.bell)?,
        Err(cause) => Err(cause),
    };
    let (agent, memory) = match welcomed {
        Ok(both) => both,
        Err(cause) => {
            let header = settings.header(&owner.command);
            let ledger = Ledger::open(&run.stores.names(), None, header, Duration::MAX)?;
            let mut paging = open_pages(run, settings, bequest, &ledger, bell)?;
            let filled = fill(&mut paging, &desk);
            paging.close();
            let _ = reply.send(filled.map(|()| Err(cause))?);
            return Ok(());
        }
    };
    memory.enable(run.features)?;
    let record = (run.records).open(owner, settings.clone(), &run.stores.names(), Some(&desk))?;
    let paging = match &run.commons {
        Some(commons) => {
            let (pages, withheld) = bequest.map(|it| (it.pages, it.withheld)).unzip();
            let mut paging = commons.join(&desk, pages);
            withhold(&mut paging, withheld);
            paging
        }
        None => open_pages(run, settings, bequest, &record.ledger, bell)?.into(),
    };
    let process = Process {
        paging,
        placement: Placement::new(&desk.pinning),
        run: Arc::clone(run),
        record,
        desk,
        inbox,
        postponed: VecDeque::new(),
        call: None,
        annex,
        memory,
        link: Link::to(agent),
        footprint: Footprint::default(),
        timing: Timing::new(
            Times {
                wall: now_ns(),
                ..Times::default()
            },
            run.warm_ns,
        ),
        sampling: pace.map(Sampling::new),
        sharing: Default::default(),
        atlas: Default::default(),
        is_forked,
        refrains: false,
        on_release: Vec::new(),
        puts: Puts::default(),
        vain_wakes: 0,
        last_review: now_ns(),
    };
    process.serve(|process| {
        process.introduce();
        process.register()?;
        drop(holds_parent);
        match small {
            Some(small) => process.take_over(small)?,
            None => process.settle_inheritance()?,
        }
        process.desk.state().is_busy = false;
        let _ = reply.send(Ok(process.link.agent()?.thread()));
        Ok(())
    });
    Ok(())
}

/// Writes all its pages into a child that can have no agent.
fn fill(paging: &mut Paging, desk: &Desk) -> Result<(), Error> {
    for address in paging.pages().known_pages() {
        if paging.pages().is_away(address) {
            paging.engine.load(paging.space, address, false);
            let put = paging.fetch()?;
            match desk.bytes.write_at(put.bytes(), address as u64) {
                // The child is dead.
                Ok(0) => break,
                written => written.doing("give a child that cannot be paged its pages")?,
            };
            paging.finish_put(put, PutOutcome::Mapped, now_ns());
        }
    }
    Ok(())
}

impl Process {
    fn introduce(&mut self) {
        let Owner { pid, command, .. } = &self.record.owner;
        let program = pagewarden_text::program_of(command);
        let beginning = if self.is_forked {
            Beginning::Forked
        } else {
            Beginning::Fresh
        };
        self.paging
            .introduce(pid.as_raw() as u32, program, beginning);
        self.announce_pace(true);
    }

    fn register(&mut self) -> Step {
        let (registrar, mut state) = (self.memory.registrar(), self.desk.state());
        let Layout { paged, shared, .. } = &state.layout;
        let mut ranges =
            (paged.iter().flat_map(|it| shared.gaps(it))).chain([self.annex.scratch()]);
        let mut watched = shared.iter().filter(|it| it.1.is_registered);
        let registered = (ranges.try_for_each(|range| registrar.register(range)))
            .and_then(|()| watched.try_for_each(|it| registrar.register_shared(it.0.clone())));
        drop((ranges, watched));
        state.registrar = Some(registrar);
        drop(state);
        // ENOMEM is also the answer for a process that has just died.
        if registered.is_err() {
            self.sleep(false, 100)?;
        }
        Ok(registered.doing("register the memory of a process")?)
    }

    /// The memory must be registered, so that no page can come after the search.
    fn take_over(&mut self, mut small: Small) -> Step {
        let found = match small.find_pages() {
            Err(_) if self.has_ended() => return Err(Stop::Ended),
            found => found.doing("find the pages of a process")?,
        };
        // A fork leaves out the pages of a mapping that has only been read. A put makes it count as
        // written, even one that finds its page there.
        (found.iter()).for_each(|&page| _ = self.memory.zero(page));
        small.enter_pages(&mut self.paging);
        // The thread's control block must not leave even for a moment.
        let space = self.paging.space;
        self.paging.engine.allow_takes(space, false);
        for range in small.layout.kept.iter() {
            self.keep(range.clone(), Keeping::Thread)?;
        }
        self.permit_takes();
        self.finish()
    }

    /// A child starts with an empty cache.
    fn settle_inheritance(&mut self) -> Step {
        let space = self.paging.space;
        self.paging.engine.start(space);
        // The pages are shared with the parent, so moving each would first copy it.
        while self.paging.owes() {
            self.post_batch(None, true)?;
        }
        self.paging.write_back();
        let figures = self.paging.engine.figures();
        self.paging.stats().update(figures);
        Ok(())
    }
}
