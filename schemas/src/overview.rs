//! What a person looks at during a release.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Timestamp, Version,
    agent::AgentStatus,
    rollout::{Judged, MetricStatus, Rollout, Sides},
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
    /// Those with a canary come first. Each has only the versions that are on a channel.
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
    pub open_incidents: usize,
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
}
