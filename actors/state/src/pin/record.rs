//! A pin as it is stored, and the status and events that are derived from it.

use std::io;

use pinion_router::{Choice, Purpose};
use pinion_schemas::{
    AgentId, AgentKey, Principal, RunId, Tenant, Traceparent, UserKey,
    pin::Pinned,
    run::{Failure, ForkMode, Status},
    trace::PinTrace,
};
use pinion_store::{Rows, decode, encode_compact};
use serde::{Deserialize, Serialize};

use super::Exchange;
use crate::{
    event,
    event::Logged,
    observed::Observed,
    replica::{AgentVersion, IndexedPin},
    rows::block,
    session::Membership,
};

/// Stored by position, and an older node halts on a pin with more fields than it knows, default or not. So a new field
/// goes at the end and is left out of the encoding unless it is used, and a command that sets it must say so in
/// `Command::format`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    /// As the caller wrote it.
    pub agent: AgentId,
    pub owner: Principal,
    pub choice: Choice,
    pub revision: u64,
    pub principal: Principal,
    /// How long after its start it times out.
    pub deadline_ms: u64,
    /// `None` for a fork.
    pub run_key: Option<UserKey>,
    pub routing_key: Option<UserKey>,
    /// The status and how long after the start it was reported.
    pub end: Option<(Status, u64)>,
    pub score: Option<f64>,
    pub source: Option<Source>,
    #[serde(default)]
    pub trace: Option<PinTrace>,
    /// Whether it is its key's first run in the rollout that its channel had when it was drawn, or has no key.
    #[serde(default)]
    pub is_unit: bool,
    /// How long after its start the score came.
    #[serde(default)]
    pub scored_after: u64,
    /// From format 2 on, for a pin that has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub details: Option<Box<Details>>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Details {
    pub purpose: Purpose,
    pub session: Option<Membership>,
    pub exchange: Option<Exchange>,
    /// It counts in a rollout as a later run of its key.
    pub is_later: bool,
    /// In a rollout, and if the pin is proxied or in a session: the hash of the key that was drawn.
    pub key: Option<u128>,
    /// Its session is from before the rollout, so it is none of that rollout's runs.
    pub is_earlier: bool,
    pub observed: Observed,
    pub erased: Option<Erasure>,
    /// Its caller sent `judged: false`.
    pub is_unjudged: bool,
}

/// What is left of the keys of an erased pin.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Erasure {
    /// Its keyed hash, so that a retry still gets this pin.
    pub run_key: Option<u128>,
}

impl Pin {
    pub const WORKFLOW: &str = "pinion-pin";
    pub const NODE: &str = "agent";

    /// Reads a pin by serial, even if it has expired.
    pub fn find(rows: &Rows, tenant: &Tenant, serial: u64) -> io::Result<Option<Self>> {
        block::read(rows, block::table_of_pin(rows, tenant, serial), serial, decode)
    }

    pub fn encode(&self) -> io::Result<Vec<u8>> {
        encode_compact(&[], self, 128)
    }

    /// The pin's entry in the index by version. No log entry marks a timeout, so open pins are counted by the time at
    /// which they will time out. That is rounded up to a 256th of the deadline, so that many pins share one count.
    pub fn indexed(&self, tenant: &Tenant, id: RunId) -> (AgentVersion, IndexedPin) {
        let timeout = || (id.started_at().0 + self.deadline_ms).next_multiple_of((self.deadline_ms / 256).max(1));
        let pin = IndexedPin { serial: id.serial(), timeout: self.end.is_none().then(timeout) };
        ((self.agent_key(tenant), self.choice.version.clone()), pin)
    }

    pub fn purpose(&self) -> Purpose {
        self.details.as_ref().map_or(Purpose::Fleet, |details| details.purpose)
    }

    pub fn session(&self) -> Option<&Membership> {
        self.details.as_ref()?.session.as_ref()
    }

    pub fn exchange(&self) -> Option<Exchange> {
        self.details.as_ref()?.exchange
    }

    pub fn observed(&self) -> Option<&Observed> {
        self.details.as_ref().map(|details| &details.observed)
    }

    /// Whether its channel's rollout, if there is one, has anything to do with it.
    pub fn is_drawn_afresh(&self) -> bool {
        self.is_live_work() && self.details.as_ref().is_none_or(|details| !details.is_earlier)
    }

    pub fn is_live_work(&self) -> bool {
        self.source.is_none() && self.details.as_ref().is_none_or(|details| !details.is_unjudged)
    }

    pub fn agent_key(&self, tenant: &Tenant) -> AgentKey {
        AgentKey { tenant: tenant.clone(), owner: self.owner.clone(), name: self.agent.name.clone() }
    }

    pub fn agent_id(&self) -> AgentId {
        AgentId::of(&self.owner, &self.agent.name)
    }

    pub fn pinned(&self, run_id: RunId) -> Pinned {
        Pinned {
            run_id,
            agent_id: self.agent_id(),
            version: self.choice.version.clone(),
            channel: self.choice.channel.clone(),
            traceparent: Some(Traceparent::of_pin(run_id, self.trace)),
            wants_score: false,
        }
    }

    /// When it ended, or will if no outcome comes.
    pub fn ends_at(&self, id: RunId) -> u64 {
        id.started_at().0.saturating_add(self.end.map_or(self.deadline_ms, |(_, after)| after))
    }

    pub fn is_expired(&self, id: RunId, watermark: u64) -> bool {
        self.ends_at(id) < watermark
    }

    pub fn status(&self, id: RunId, clock: u64) -> Status {
        match self.end {
            Some((status, _)) => status,
            None if clock >= self.ends_at(id) => Status::Failed,
            None => Status::Running,
        }
    }

    pub fn failure(&self, id: RunId, clock: u64) -> Option<Failure> {
        (self.status(id, clock) == Status::Failed).then(|| {
            let said = self.observed().and_then(|observed| observed.said.as_deref().cloned()).unwrap_or_default();
            match (self.end, self.exchange().and_then(|seen| seen.trouble)) {
                (_, Some(trouble)) => said.beside(trouble.failure()),
                (Some(_), _) => Failure::new(
                    said.code.as_deref().unwrap_or("reported_failure"),
                    said.message.as_deref().unwrap_or("the fleet reported that this run failed"),
                ),
                (None, _) => Failure::new("run_timeout", "no outcome was reported before the pin's deadline"),
            }
        })
    }

    /// The log that a one-node run with this pin would have, each event with its time.
    pub fn events(&self, id: RunId, tenant: &Tenant, clock: u64) -> Vec<(u64, Logged)> {
        let (node, agent) = (Self::NODE, self.agent_id());
        let label = self.source.map_or(id, |source| source.label);
        let invocation = event::invocation_id(label, 2);
        let opening = [
            event::run_started(Self::WORKFLOW, tenant, &self.principal),
            event::node_started(node, "core.identity"),
            event::invocation_started(node, &invocation, &agent, &self.choice, true, "run-api"),
        ];
        let ended = |outcome| event::invocation_completed(node, &invocation, &agent, outcome);
        let closing = match (self.status(id, clock), self.failure(id, clock)) {
            (Status::Running, _) => Vec::new(),
            (_, Some(failure)) => {
                vec![ended("failed"), event::node_failed(node, &failure, 1), event::run_failed(&failure, Some(node))]
            }
            (Status::Cancelled, _) => {
                vec![ended("failed"), event::node_cancelled(node), event::run_cancelled(None, None, None)]
            }
            _ => vec![
                ended("completed"),
                event::node_completed(node, Default::default()),
                event::run_completed(Default::default()),
            ],
        };
        let opening = opening.into_iter().map(|event| (label.started_at().0, event));
        opening.chain(closing.into_iter().map(|event| (self.ends_at(id), event))).collect()
    }
}

/// Where a fork came from.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub run: RunId,
    pub mode: ForkMode,
    /// The original run, at the start of the chain of forks. Ids inside events derive from it, so that a replay's
    /// events match its source's.
    pub label: RunId,
}
