//! What is logged, and what comes back. Both are stored, so rename nothing.
//!
//! A default does not make a new field safe: an older node ignores a named field that it does not know, and diverges.
//! Leave a new field out of the encoding unless it is used. A command that uses it must say so in `Command::format`.

use std::{io, sync::Arc};

use pinion_router::Batch;
use pinion_schemas::{
    AgentKey, Error, RunId, Tenant, federation::Negotiation, json::Json, key::Caller, portability::DesiredSpec,
};
use pinion_store::{decode, encode, encode_after, encode_compact};
use serde::{Deserialize, Serialize};

use crate::{
    access::NewKey,
    action::Action,
    audit::{Note, Signed},
    context::Reply,
    logged::{self, As, NeedsFormat},
    pin::PinsToDrop,
    proxy::ProxyNote,
    rollout::Finding,
    rows::{Constants, Lifetimes, digest},
    run::{CallFailure, Evaluation, Provenance, Target, Task},
    schedule::Tick,
    webhook::Round,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    /// Founds the cluster: sets its constants and first key, and seeds any agents. Ignored if it is already founded.
    Found {
        constants: Constants,
        admin: NewKey,
        #[serde(default, skip_serializing_if = "Option::is_none", with = "As::<Option<Box<logged::Desired>>>")]
        agents: Option<Box<DesiredSpec>>,
    },
    /// Moves the clock and the retention watermark.
    Tick(Lifetimes),
    Pins(Batch),
    Outcomes {
        caller: Arc<Caller>,
        outcomes: Vec<logged::Outcome>,
    },
    Request {
        caller: Arc<Caller>,
        idempotency: Option<Idempotency>,
        action: Box<Action>,
        /// From format 2 on: the revision at which alone it is to be made.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        expected: Option<String>,
    },
    /// The result of a run's outgoing call. `token` says which call.
    Answered {
        tenant: Tenant,
        run: RunId,
        token: u32,
        result: Result<Json, CallFailure>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        provenance: Option<Box<Provenance>>,
    },
    /// The callee has accepted a call as a long-running task, or that task has changed without ending.
    Progressed {
        tenant: Tenant,
        run: RunId,
        token: u32,
        target: Target,
        task: Box<Task>,
        negotiation: Option<Negotiation>,
    },
    /// Runs whose timers the leader found due. Apply checks each again.
    Wake {
        tenant: Tenant,
        serials: Vec<u64>,
    },
    /// Pins, runs, stored idempotent replies and sessions that the leader found expired. Apply checks each again.
    Expire {
        tenant: Tenant,
        pins: std::ops::Range<u64>,
        runs: Vec<u64>,
        answers: Vec<(u64, u128)>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        sessions: Vec<(u64, u128)>,
    },
    /// A backup was restored. Every canary is paused, since it may have been withdrawn after the backup was taken.
    Restored,
    /// The results of a round of webhook deliveries.
    Delivered(Round),
    /// What the leader's judge concluded about a rollout.
    Judged(Finding),
    Recheck(AgentKey),
    /// A schedule is due.
    Fire(Tick),
    /// Audits something that happened outside the state machine: a refusal, or a change to the cluster.
    Audit(Arc<Caller>, Note),
    Checkpoint(Signed),
    /// Takes the cluster to a newer format. It may be proposed only once every member supports that.
    RaiseFormat(u32),
    /// How many milliseconds the leader's wall clock is ahead of the logged clock.
    WallOffset(i64),
    /// What the leader found for a condition that was too much work for apply.
    Evaluated {
        tenant: Tenant,
        run: RunId,
        token: u32,
        evaluation: Evaluation,
    },
    /// Applies the next part of the tenant's import.
    ImportPart(Tenant),
    Proxied(Tenant, Vec<ProxyNote>),
    /// Pins, each with how long from now it is to stay open.
    Heartbeats(Arc<Caller>, Vec<(RunId, u64)>),
    /// Runs whose payloads are due to go by a policy, each with that time, and definitions that may no longer be needed.
    Discard {
        tenant: Tenant,
        payloads: Vec<(u64, u64)>,
        definitions: Vec<u128>,
    },
    DropPins(PinsToDrop),
}

/// The commands that are encoded by position, spelled as in [`Command`].
#[derive(Serialize)]
enum Compact<'a> {
    Pins(&'a Batch),
    Outcomes { caller: &'a Caller, outcomes: &'a [logged::Outcome] },
    Proxied(&'a Tenant, &'a [ProxyNote]),
}

// These are not generic, so that the large code for a whole command is compiled once, here.
impl Command {
    /// Appends it to `prefix`. Outcomes and pins are frequent, so they leave out the names of their fields.
    pub fn encode(&self, prefix: &[u8]) -> io::Result<Vec<u8>> {
        match self {
            Self::Pins(batch) => Self::encode_pins(prefix, batch),
            Self::Outcomes { caller, outcomes } => encode_compact(prefix, &Compact::Outcomes { caller, outcomes }, 256),
            Self::Proxied(tenant, notes) => encode_compact(prefix, &Compact::Proxied(tenant, notes), 256),
            _ => encode_after(prefix, self),
        }
    }

    /// As [`Self::Pins`] is encoded, without owning the batch.
    pub fn encode_pins(prefix: &[u8], batch: &Batch) -> io::Result<Vec<u8>> {
        encode_compact(prefix, &Compact::Pins(batch), 128 + batch.pins().count() * 96)
    }

    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        decode(bytes)
    }

    /// The oldest format that has this command, with the fields that it uses. Nothing newer than the cluster's format
    /// reaches the log. Every variant is listed, so that a new one cannot be forgotten.
    pub fn format(&self) -> u32 {
        match self {
            Self::Request { expected: Some(_), .. } => 2,
            Self::Request { action, .. } => action.format(),
            Self::Pins(batch) => Self::format_of_pins(batch),
            Self::WallOffset(_) | Self::Evaluated { .. } | Self::ImportPart(_) | Self::Proxied(..) => 2,
            Self::Heartbeats(..) | Self::Discard { .. } | Self::DropPins(_) => 2,
            Self::Expire { sessions, .. } if !sessions.is_empty() => 2,
            Self::Answered { provenance: Some(told), .. } if !told.amounts.is_empty() => 2,
            Self::Outcomes { outcomes, .. } => outcomes.iter().map(NeedsFormat::format).max().unwrap_or(1),
            Self::Judged(finding) => finding.format(),
            Self::Found { agents: Some(agents), .. } => agents.format(),
            Self::Answered { result: Ok(answer), .. } if answer.is_text() => 2,
            Self::Answered { result: Err(failed), .. } if failed.retry_after_ms().is_some() => 2,
            Self::Fire(tick) if tick.follows.is_some() => 2,
            // It is the way out of a format, so it has a check of its own.
            Self::RaiseFormat(_) => 1,
            Self::Found { .. }
            | Self::Tick(_)
            | Self::Answered { .. }
            | Self::Progressed { .. }
            | Self::Wake { .. }
            | Self::Expire { .. }
            | Self::Restored
            | Self::Delivered(_)
            | Self::Recheck(_)
            | Self::Fire(_)
            | Self::Audit(..)
            | Self::Checkpoint(_) => 1,
        }
    }

    /// Whose work it is, if it is any tenant's.
    pub fn tenant(&self) -> Option<&Tenant> {
        match self {
            Self::Request { caller, .. }
            | Self::Outcomes { caller, .. }
            | Self::Audit(caller, _)
            | Self::Heartbeats(caller, _) => Some(&caller.tenant),
            Self::Answered { tenant, .. }
            | Self::Progressed { tenant, .. }
            | Self::Evaluated { tenant, .. }
            | Self::Wake { tenant, .. }
            | Self::Expire { tenant, .. }
            | Self::Discard { tenant, .. }
            | Self::ImportPart(tenant)
            | Self::Proxied(tenant, _)
            | Self::Delivered(Round { tenant, .. })
            | Self::Fire(Tick { tenant, .. }) => Some(tenant),
            _ => None,
        }
    }

    /// [`Self::format`] of [`Self::Pins`], without owning the batch.
    pub fn format_of_pins(batch: &Batch) -> u32 {
        if batch.pins().any(|pin| pin.placing.is_some()) { 2 } else { 1 }
    }
}

/// What applying an entry returns.
#[derive(Debug, Serialize, Deserialize)]
pub struct Applied {
    pub result: Result<Reply, Error>,
    /// The result is that of an earlier request with the same `Idempotency-Key`.
    pub replayed: bool,
}

/// Digests only, so that the caller's key is stored nowhere.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Idempotency {
    pub(super) key: u128,
    pub(super) request: u128,
}

impl Idempotency {
    /// `request` is the canonical form of all that makes two requests on `route` the same.
    pub fn new(route: &str, key: &[u8], request: &[&[u8]]) -> Self {
        Self { key: digest(&[route.as_bytes(), key]), request: digest(request) }
    }
}

impl Applied {
    pub fn encode(&self) -> io::Result<Vec<u8>> {
        encode(self)
    }

    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        decode(bytes)
    }
}
