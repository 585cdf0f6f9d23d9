//! A run's history as it is stored: what moved it on, and the events that came of that.

use pinion_schemas::{
    Principal, RunId,
    federation::Negotiation,
    json::{Json, JsonObject},
    key::Role,
    run::{DrainPolicy, Failure, Status},
};
use serde::{Deserialize, Serialize};

use super::{
    call::{CallFailure, Provenance, Task},
    is_default,
};
use crate::event::Logged;

/// Everything that can move a run on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Stimulus {
    Start,
    Answered {
        token: u32,
        result: Result<Json, CallFailure>,
        #[serde(default, skip_serializing_if = "is_default")]
        provenance: Option<Box<Provenance>>,
    },
    Progressed {
        token: u32,
        task: Box<Task>,
        negotiation: Option<Box<Negotiation>>,
    },
    Due {
        token: u32,
    },
    Deadline,
    Resolve {
        node: String,
        interrupt: Option<String>,
        value: Json,
        by: Principal,
        #[serde(default, skip_serializing_if = "is_default")]
        roles: Vec<Role>,
    },
    ChildStarted {
        token: u32,
        result: Result<RunId, Failure>,
    },
    ChildEnded {
        child: RunId,
        status: Status,
        error: Option<Failure>,
        outputs: JsonObject,
        variables: JsonObject,
    },
    Cancel {
        reason: Option<String>,
        by: Option<Principal>,
        parent: Option<RunId>,
    },
    Pause {
        reason: Option<String>,
        policy: DrainPolicy,
    },
    Resume,
    /// A branch has finished copying its source's history, and must now make its own calls and children.
    Branched,
    /// A replay has used all that its source recorded.
    SourceExhausted,
    /// From format 2 on, as is the next: goes on where the last step ran out of budget.
    Continue,
    Evaluated {
        token: u32,
        evaluation: Evaluation,
    },
}

/// What the leader found for a node's conditions.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Evaluation {
    /// For each edge that the node waits for, in order.
    pub holds: Vec<bool>,
    /// The bytes that count against the run's limit on comparisons.
    pub compared: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Step {
    pub at: u64,
    /// The sequence of its first event.
    pub first: u32,
    pub stimulus: Stimulus,
    pub events: Vec<Logged>,
}
