//! What a command answers. It is sent between peers and stored with an `Idempotency-Key`, so rename nothing.
//!
//! A default does not make a new field safe: an older node would store the reply without it, and diverge. Leave a new
//! field out of the encoding unless it is used. A command whose reply uses it must say so in `Command::format`.

use bytes::Bytes;
use pinion_router::PinResult;
use pinion_schemas::{
    AgentKey, Code, Error, KeyId, RunId, Timestamp, Version,
    deployment::Record,
    governance::ForkedAgent,
    incident::Incident,
    pin::Recorded,
    portability::{Changes, Imported},
    run::Status,
    workflow::WorkflowSummary,
};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Pins(Vec<PinResult>),
    Outcomes(Vec<Result<Recorded, Error>>),
    Record {
        record: Record,
        created: bool,
    },
    Key(KeyId),
    Webhook(RunId),
    Rollout(RunId),
    Incident(Box<Incident>),
    Workflow {
        summary: WorkflowSummary,
        created: bool,
    },
    Run {
        id: RunId,
        status: Status,
        at: Timestamp,
    },
    Statuses(Vec<Result<Status, Error>>),
    Paused(Vec<(AgentKey, Version)>),
    Forked(Box<ForkedAgent>),
    Imported(Box<Imported>),
    Changes(Changes),
    Stored {
        created: bool,
    },
    /// From format 2 on: the encoded `Imported` of an import whose parts are still to be applied.
    Staged(Bytes),
    /// When each pin now ends, and whether its version is withdrawn.
    Heartbeats(Vec<Result<(Timestamp, bool), Error>>),
}

impl Reply {
    /// For a reply that does not fit the request, as from a leader of another release.
    pub fn unexpected(&self) -> Error {
        Error::new(Code::InternalError, "the leader's reply is of the wrong kind")
    }
}
