//! Runs as callers see them.

mod control;
mod start;
mod summary;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use self::{control::*, start::*, summary::*};
use crate::{AgentId, Channel, Principal, RunId, Tenant, Timestamp, UserKey, Version, spelled::spelled};

spelled! {
    pub enum Status {
        Pending = "pending",
        Running = "running",
        Paused = "paused",
        WaitingApproval = "waiting-approval",
        WaitingInput = "waiting-input",
        WaitingExternal = "waiting-external",
        Cancelling = "cancelling",
        Completed = "completed",
        Failed = "failed",
        Cancelled = "cancelled",
    }
}

impl Status {
    pub fn is_terminal(self) -> bool {
        matches!(self, Self::Completed | Self::Failed | Self::Cancelled)
    }
}

/// Why a run or one of its nodes failed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Failure {
    pub code: String,
    pub message: String,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub details: Map<String, Value>,
}

impl Failure {
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.to_owned(), message: message.into(), details: Map::new() }
    }

    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.details.insert(key.to_owned(), value.into());
        self
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Owner {
    pub tenant: Tenant,
    pub principal: Principal,
}

/// The agent of a run's current or last agent node, and the version that it is pinned to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RunAgent {
    pub agent_id: AgentId,
    pub version: Version,
}

/// A run's state, in OpenWOP v1's spelling.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Snapshot {
    pub run_id: RunId,
    pub workflow_id: String,
    pub status: Status,
    pub owner: Owner,
    pub event_log_schema_version: u32,
    pub started_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub completed_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub current_node_id: Option<String>,
    #[serde(default)]
    pub variables: Map<String, Value>,
    #[serde(default)]
    pub node_states: BTreeMap<String, NodeState>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent: Option<RunAgent>,
    /// The run that this one replays or branches from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_run_id: Option<RunId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent_run_id: Option<RunId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent_node_id: Option<String>,
    #[serde(flatten)]
    pub options: RunOptions,
}

spelled! {
    pub enum NodeStatus {
        Running = "running",
        Suspended = "suspended",
        Completed = "completed",
        Failed = "failed",
        Skipped = "skipped",
        Cancelled = "cancelled",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct NodeState {
    pub status: NodeStatus,
}

/// One entry of a run's log. Inside Pinion, types have their OpenWOP v2 names.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Event {
    pub event_id: String,
    pub run_id: RunId,
    #[serde(rename = "type")]
    pub kind: String,
    pub sequence: u32,
    pub timestamp: Timestamp,
    pub schema_version: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node_id: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub causation_id: Option<String>,
    pub payload: Value,
}

impl Event {
    pub fn id_of(run: RunId, sequence: u32) -> String {
        format!("{run}-{sequence}")
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EventPage {
    pub events: Vec<Event>,
    pub is_complete: bool,
}

/// Why a run got its versions.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    pub run_id: RunId,
    pub status: Status,
    pub started_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run_key: Option<UserKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing_key: Option<UserKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
    /// The run whose pins this one reuses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inherited_from: Option<RunId>,
    pub pins: Vec<ExplainedPin>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ExplainedPin {
    pub agent_id: AgentId,
    pub version: Version,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channel: Option<Channel>,
    /// The agent's revision when the pin was made.
    pub revision: u64,
    /// From 0 to 9999. Present when the channel had a canary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub roll: Option<u16>,
    /// The canary's share in basis points. The canary wins when `roll` is below it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub share: Option<u16>,
    /// The same in words.
    pub reason: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RunPage {
    /// Newest first. A page can be short, even empty, and still have a cursor.
    pub runs: Vec<Snapshot>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<String>,
}

/// Which runs to list. Every filter that is given must hold.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct RunFilter {
    pub workflow_id: Option<String>,
    pub status: Option<Status>,
    pub agent_id: Option<AgentId>,
    /// Needs `agentId`.
    pub version: Option<Version>,
    pub limit: Option<usize>,
    pub cursor: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Ancestry {
    pub run_id: RunId,
    pub host_id: String,
    pub parent: Option<Ancestor>,
}

spelled! {
    #[non_exhaustive]
    pub enum Cause {
        SubWorkflow = "core.subWorkflow",
        Dispatch = "core.dispatch",
        McpToolCall = "mcp-tool-call",
        A2aMessage = "a2a-message",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Ancestor {
    pub run_id: String,
    pub host_id: String,
    pub cause: Cause,
    /// Present exactly when the parent is on another host.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub well_known_url: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Effects {
    pub run_id: RunId,
    pub effects: Vec<Effect>,
}

spelled! {
    pub enum EffectState {
        /// The call is under way, or about to be.
        Claimed = "claimed",
        Completed = "completed",
        /// The node ended without an answer, so whether the call took effect is unknown.
        Escaped = "escaped",
    }
}

/// One call that a run made to the outside.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Effect {
    pub effect_id: String,
    pub node_id: String,
    pub attempt: u32,
    pub keying: String,
    pub state: EffectState,
    pub at: Timestamp,
    /// Also the `Idempotency-Key` of every attempt.
    pub invocation_id: String,
}
