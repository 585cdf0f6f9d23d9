//! What Pinion knows of a run beyond OpenWOP's snapshot: its numbers and its session.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Number;

use super::{Explanation, Failure, Snapshot, Status};
use crate::{AgentId, Channel, RunId, Timestamp, UserKey, Version};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RunSummary {
    pub run_id: RunId,
    /// Of a workflow, the agent that it used last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent_id: Option<AgentId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channel: Option<Channel>,
    pub status: Status,
    pub started_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub completed_at: Option<Timestamp>,
    /// Those that are known of `durationMs`, `firstByteMs`, `inputTokens`, `outputTokens`, `tokens` and `cost`, and
    /// any that were reported or graded.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub metrics: BTreeMap<String, Number>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
    /// How the canary did with the same input, in a shadow step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shadow: Option<ShadowCopy>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ShadowCopy {
    pub version: Version,
    pub metrics: BTreeMap<String, Number>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
}

impl RunSummary {
    #[doc(hidden)]
    pub fn of(Snapshot { run_id, agent, status, started_at, completed_at, error, .. }: Snapshot) -> Self {
        let (agent_id, version) = agent.map(|agent| (agent.agent_id, agent.version)).unzip();
        let (channel, metrics, score, shadow) = Default::default();
        Self { run_id, agent_id, version, channel, status, started_at, completed_at, metrics, score, error, shadow }
    }
}

/// Why a run got its versions, and the session that it was part of.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ExplanationDetail {
    #[serde(flatten)]
    pub explanation: Explanation,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<RunSession>,
}

impl ExplanationDetail {
    #[doc(hidden)]
    pub fn new(explanation: Explanation, session: Option<RunSession>) -> Self {
        Self { explanation, session }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct RunSession {
    /// Present if the caller named the session to Pinion.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<UserKey>,
    /// Otherwise, a keyed digest of the id in the agent's own protocol.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    /// The session had its version before this run.
    pub continued: bool,
    /// The withdrawn version that this run took the session off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved_from: Option<Version>,
}
