//! What a person looks at during a release.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    AgentId, MetricName, Principal, RunId, Timestamp, Version,
    agent::AgentStatus,
    rollout::{AmountStatus, Judged, MetricStatus, Rollout, Sides},
    run::OpenInterrupt,
};

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct OverviewFilter {
    /// A part of the id, in any case.
    pub search: Option<String>,
    pub cursor: Option<usize>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    /// Those with a canary come first. Each has only the versions that are on a channel, and that of its latest
    /// rollout.
    pub agents: Vec<AgentHealth>,
    pub total: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<usize>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AgentHealth {
    pub status: AgentStatus,
    /// For each version on a channel, those of its newest 100 runs that have ended.
    pub recent: BTreeMap<Version, Judged>,
    /// The latest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Rollout>,
    /// The rollouts that have not ended, of which each channel may have one.
    #[serde(default)]
    pub under_way: Vec<Rollout>,
    pub open_incidents: usize,
    /// The live sessions of each version that has any.
    #[serde(default)]
    pub sessions: BTreeMap<Version, u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Trend {
    /// Oldest first.
    pub points: Vec<TrendPoint>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TrendPoint {
    pub at: Timestamp,
    pub metrics: Vec<MetricStatus>,
    /// Of up to 25 whole runs that started since the point before, and have ended.
    pub median_ms: Sides<Option<u64>>,
    /// The mean of each number that those runs have, such as `tokens`, `cost`, `firstByteMs` and `grade`.
    #[serde(default)]
    pub means: Sides<BTreeMap<MetricName, f64>>,
    /// The amounts that are judged, as they stood.
    #[serde(default)]
    pub amounts: Vec<AmountStatus>,
}

/// What waits for a person, besides the transitions that wait for votes.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Decisions {
    /// Versions that are proposed and lack votes: the first 200, on the first page.
    pub proposals: Vec<Proposal>,
    pub has_more_proposals: bool,
    /// The open approval gates of workflow runs, oldest first.
    pub gates: Vec<OpenGate>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<RunId>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Proposal {
    pub agent_id: AgentId,
    pub version: Version,
    pub published_by: Principal,
    pub published_at: Timestamp,
    pub required: usize,
    pub approved_by: Vec<Principal>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OpenGate {
    #[serde(flatten)]
    pub interrupt: OpenInterrupt,
    pub workflow_id: String,
    pub started_by: Principal,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct VersionEvals {
    /// For each suite, the newest eval that completed.
    pub evals: Vec<RunId>,
}
