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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run_key: Option<UserKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing_key: Option<UserKey>,
    /// Its payloads are gone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub erased: bool,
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
        let (channel, metrics, score, shadow, run_key, routing_key, erased) = Default::default();
        Self {
            run_id,
            agent_id,
            version,
            channel,
            status,
            started_at,
            completed_at,
            metrics,
            score,
            error,
            shadow,
            run_key,
            routing_key,
            erased,
        }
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

/// Which runs to find. Every filter that is given must hold.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct RunSearch {
    /// With `runKey`, as it was written in the pin.
    pub agent: Option<AgentId>,
    pub run_key: Option<UserKey>,
    pub routing_key: Option<UserKey>,
    pub session_key: Option<UserKey>,
    /// Of an invocation, or in the body of a proxied call.
    pub user: Option<UserKey>,
    pub version: Option<Version>,
    pub status: Option<Status>,
    pub workflow_id: Option<String>,
    pub limit: Option<usize>,
    pub cursor: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct FoundRuns {
    /// Newest first. A page can be short, even empty, and still have a cursor.
    pub runs: Vec<RunSummary>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<String>,
}

/// Whose runs to erase: those that have any of these.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct EraseRuns {
    pub routing_key: Option<UserKey>,
    pub session_key: Option<UserKey>,
    pub user: Option<UserKey>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Erased {
    /// How many runs were erased, with their children, forks and retries.
    pub erased: usize,
    /// Runs that have not ended, and so were left. At most 200 are named.
    pub open: Vec<RunId>,
}
