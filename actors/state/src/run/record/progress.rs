//! How far a run has come, and what each of its nodes waits for.

use std::collections::BTreeMap;

use pinion_schemas::{
    RunId, WorkflowId,
    eval::TaskScore,
    json::{Json, JsonObject},
    run::{DrainPolicy, Failure, NodeStatus, Status},
    workflow::{Decision, Gate, RemoteCall},
};
use serde::{Deserialize, Serialize};

use super::{
    Binding,
    call::{Target, Task},
    is_default,
    step::Stimulus,
};
use crate::observed::Observed;

/// All that the engine changes. A fork starts again from the default.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub events: u32,
    pub steps: u32,
    /// The last token that was given to a [`Wait`].
    pub tokens: u32,
    /// Nodes and workers started so far. This and the byte counts below are checked against the run's limits.
    pub executions: u32,
    pub data_bytes: usize,
    pub logged_bytes: usize,
    #[serde(skip_serializing_if = "is_default")]
    pub compared_bytes: usize,
    #[serde(skip_serializing_if = "is_default")]
    pub descendants: u32,
    /// On a root run, the pins that its descendants have drawn.
    #[serde(skip_serializing_if = "is_default")]
    pub family_pins: Vec<Binding>,
    #[serde(skip_serializing_if = "is_default")]
    pub variables: JsonObject,
    pub nodes: BTreeMap<String, NodeRun>,
    /// The agent that was used last, as an index into the bindings.
    #[serde(skip_serializing_if = "is_default")]
    pub last_agent: Option<usize>,
    #[serde(skip_serializing_if = "is_default")]
    pub paused: Option<DrainPolicy>,
    #[serde(skip_serializing_if = "is_default")]
    pub deadline: Option<u64>,
    /// Stimuli from other runs that are not handled yet. They stay here if the entry that brought them ran out of
    /// budget.
    #[serde(skip_serializing_if = "is_default")]
    pub inbox: Vec<Stimulus>,
    /// The last step ran out of budget, with nodes that might still start.
    #[serde(skip_serializing_if = "is_default")]
    pub has_more: bool,
    /// By index into the bindings: how the calls to that agent have gone.
    #[serde(skip_serializing_if = "is_default")]
    pub served: BTreeMap<usize, Served>,
    /// The reported score, and how many milliseconds after the start it came.
    #[serde(skip_serializing_if = "is_default")]
    pub score: Option<(f64, u64)>,
    /// From format 2 on, as is the next: what is known of its calls, by [`super::Run::first_alike`] of their binding.
    #[serde(skip_serializing_if = "is_default")]
    pub observed: BTreeMap<usize, Observed>,
    /// What callers have reported of the run as a whole.
    #[serde(skip_serializing_if = "is_default")]
    pub feedback: Observed,
    /// For an eval: by task.
    #[serde(skip_serializing_if = "is_default")]
    pub scores: BTreeMap<String, TaskScore>,
    /// A transition has cited this eval, so it never expires.
    #[serde(skip_serializing_if = "is_default")]
    pub is_cited: bool,
    /// The new run that was started because this one failed.
    #[serde(skip_serializing_if = "is_default")]
    pub retried_as: Option<RunId>,
    /// Pending requests to cancel tasks on other hosts. They are sent even after the run has ended.
    #[serde(skip_serializing_if = "is_default")]
    pub farewells: Vec<Farewell>,
    /// How many `farewells` have ever been queued, which gives each its token.
    #[serde(skip_serializing_if = "is_default")]
    pub dismissed: u32,
    /// The time on this run's row in the timers table.
    #[serde(skip_serializing_if = "is_default")]
    pub alarm: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub end: Option<End>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct End {
    pub status: Status,
    pub at: u64,
    pub error: Option<Failure>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeRun {
    pub status: Option<NodeStatus>,
    pub visits: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub attempt: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub output: Json,
    #[serde(skip_serializing_if = "is_default")]
    pub error: Option<Failure>,
    #[serde(skip_serializing_if = "is_default")]
    pub wait: Option<Wait>,
    #[serde(skip_serializing_if = "is_default")]
    pub invocation: Option<Invocation>,
    /// On a supervisor, from its decision until its dispatch node has acted on it.
    #[serde(skip_serializing_if = "is_default")]
    pub turn: Option<Turn>,
    /// Whether the node has ever raised an interrupt.
    #[serde(skip_serializing_if = "is_default")]
    pub asked: bool,
    /// Until the node starts: by incoming edge, the conditions that the leader has evaluated.
    #[serde(skip_serializing_if = "is_default")]
    pub conditions: BTreeMap<usize, bool>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Invocation {
    pub id: String,
    /// What the agent is sent in place of `id`, when a branch took the call over from its source.
    #[serde(default, skip_serializing_if = "is_default")]
    pub key: Option<String>,
    /// Exactly one of this and `remote` is present.
    pub binding: Option<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub remote: Option<RemoteCall>,
    pub input: Json,
    /// The sequence of the event that opened it.
    #[serde(default)]
    pub event: u32,
    #[serde(default)]
    pub began: u64,
    /// When the present attempt began.
    #[serde(default)]
    pub since: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub task: Option<Task>,
    /// A person's answer to the task's question, with its interrupt's id, until the peer has taken it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reply: Option<(String, Json)>,
}

impl Invocation {
    pub fn new(id: String, event: u32, input: Json, now: u64) -> Self {
        Self {
            id,
            key: None,
            binding: None,
            remote: None,
            input,
            event,
            began: now,
            since: now,
            task: None,
            reply: None,
        }
    }
}

/// How a run's calls to one agent have gone, for judging rollouts.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Served {
    pub first_began: u64,
    pub slowest_ms: u64,
    pub failed: bool,
}

/// A pending request to cancel a task on another host, which the run no longer needs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Farewell {
    pub token: u32,
    pub target: Target,
    pub task: Task,
}

/// One iteration of a supervisor's loop.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Turn {
    pub decision: Decision,
    /// The sequence of the event that logged the decision.
    pub decided: u32,
    /// The sequence of the current worker's latest event, which the next one names as its cause.
    pub chained: u32,
    /// One for each worker that has ended.
    pub results: Vec<Json>,
}

/// What a running node is waiting for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Wait {
    /// Unique in the run, so that a late or repeated answer matches nothing.
    pub token: u32,
    /// When it ends by itself, or times out.
    pub due: Option<u64>,
    pub on: Awaited,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Awaited {
    Call,
    Delay,
    Retry,
    Interrupt(Interrupt),
    /// The child is absent until it has been created.
    Child {
        workflow: WorkflowId,
        inputs: JsonObject,
        child: Option<RunId>,
    },
    /// From format 2 on: the leader's evaluation of the conditions on these of the node's incoming edges.
    Condition {
        edges: Vec<usize>,
    },
}

impl Awaited {
    /// Whether only an agent, a person or another run can end the wait.
    pub fn is_outside(&self) -> bool {
        !matches!(self, Self::Delay | Self::Condition { .. })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Interrupt {
    pub id: String,
    pub key: String,
    pub gate: Gate,
    pub requested_at: u64,
    /// Each voter, and whether they accepted.
    pub votes: Vec<(String, bool)>,
}
