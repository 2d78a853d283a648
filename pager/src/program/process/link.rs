//! Whether an address space still has its agent.

use std::time::Instant;

use pagewarden_engine::Put;
use pagewarden_sys::mover::Batch;

use super::{Step, Stop};
use crate::Error;
use crate::program::agent::{Agent, Done, Idle};

pub struct Link {
    agent: Agent,
    /// When the agent went, and whether it took pages with it.
    gone: Option<(Instant, bool)>,
}

impl Link {
    pub fn to(agent: Agent) -> Self {
        Self { agent, gone: None }
    }

    /// The agent, if it can still take orders.
    pub(super) fn agent(&self) -> Step<&Agent> {
        let alive = Some(&self.agent).filter(|_| self.gone.is_none());
        alive.ok_or(Stop::AgentGone)
    }

    /// The agent, even if it has gone.
    pub fn any_agent(&self) -> &Agent {
        &self.agent
    }

    pub fn has_order(&self) -> bool {
        self.agent.order().is_some()
    }

    /// The right to post an order. The last one must have been collected.
    pub(super) fn idle(&mut self, listen: bool) -> Step<Idle<'_>> {
        let agent = Some(&mut self.agent).filter(|_| self.gone.is_none());
        let busy = || Error::System("the pager was about to post two orders at once".into());
        Ok(agent
            .ok_or(Stop::AgentGone)?
            .idle(listen)
            .ok_or_else(busy)?)
    }

    pub fn note_drop(&mut self, end: usize) {
        self.agent.note_drop(end);
    }

    pub fn done(&mut self) -> Option<Done<'_>> {
        self.agent.done()
    }

    pub fn taken_early(&mut self) -> Option<&Batch> {
        self.agent.taken_early()
    }

    pub fn next_put(&mut self) -> Option<Put> {
        self.agent.next_put()
    }

    /// The agent has gone, and will not finish its order.
    pub fn lose(&mut self) {
        let took_pages = self.agent.abandon().is_some_and(|order| order.has_takes);
        self.gone.get_or_insert((Instant::now(), took_pages));
    }

    pub fn gone_since(&self) -> Option<Instant> {
        self.gone.map(|(since, _)| since)
    }

    /// Whether the agent went in the middle of taking pages, so that no fault can be served.
    pub fn has_lost_pages(&self) -> bool {
        self.gone.is_some_and(|(_, took_pages)| took_pages)
    }
}
