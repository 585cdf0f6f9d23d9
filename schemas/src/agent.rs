//! Publishing an agent's versions, and reading where they stand.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use crate::publish::{
    Allowed, Confidence, Endpoint, EndpointSpec, Handoff, Manifest, MemoryShape, ModelClass, Prices, Protocol, Publish,
    VersionSpec,
};
use crate::{
    AgentId, Channel, Principal, Timestamp, Version,
    deployment::{Percent, Record},
    governance::{Deprecation, Lineage, ReviewStatus, Stage},
};

/// An agent in OpenWOP's inventory. It never holds a prompt.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct InventoryEntry {
    pub agent_id: AgentId,
    pub persona: String,
    pub label: String,
    pub model_class: ModelClass,
    pub pack_name: String,
    pub pack_version: Version,
    pub tool_allowlist: Vec<String>,
    pub has_handoff_schemas: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory_shape: Option<MemoryShape>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confidence_threshold: Option<f64>,
}

impl InventoryEntry {
    pub fn new(agent_id: AgentId, published: Publish) -> Self {
        Self::of(agent_id, published.into())
    }

    #[doc(hidden)]
    pub fn of(agent_id: AgentId, published: VersionSpec) -> Self {
        let name = agent_id.name.to_string();
        let manifest = published.manifest.as_ref();
        let persona = manifest.map_or_else(|| name.clone(), |m| m.persona.clone());
        Self {
            label: manifest.and_then(|m| m.label.clone()).unwrap_or_else(|| persona.clone()),
            model_class: manifest.map_or(ModelClass::General, |m| m.model_class),
            tool_allowlist: manifest.and_then(|m| m.tool_allowlist.clone()).unwrap_or_default(),
            has_handoff_schemas: manifest.is_some_and(|m| m.handoff.is_some()),
            description: manifest.and_then(|m| m.description.clone()),
            memory_shape: manifest.and_then(|m| m.memory_shape.clone()),
            confidence_threshold: manifest.and_then(Manifest::threshold),
            pack_name: name,
            pack_version: published.version,
            agent_id,
            persona,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Inventory {
    pub agents: Vec<InventoryEntry>,
    pub total: usize,
}

/// An agent's channels and versions.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AgentStatus {
    pub agent_id: AgentId,
    /// Raised by every transition.
    pub revision: u64,
    pub channels: BTreeMap<Channel, ChannelStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latest: Option<Version>,
    pub versions: Vec<VersionStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forked_from: Option<Lineage>,
    /// Absent when it is shared with the whole tenant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shared_with: Option<Vec<Principal>>,
}

impl AgentStatus {
    pub fn record(&self, version: &Version) -> Option<&Record> {
        self.versions.iter().map(|status| &status.record).find(|record| record.version == *version)
    }
}

/// An agent's channels and versions, and its sessions.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AgentDetail {
    #[serde(flatten)]
    pub status: AgentStatus,
    /// The live sessions of each version that has any.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub sessions: BTreeMap<Version, u64>,
}

impl AgentDetail {
    #[doc(hidden)]
    pub fn new(status: AgentStatus, sessions: BTreeMap<Version, u64>) -> Self {
        Self { status, sessions }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ChannelStatus {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub primary: Option<Version>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub canary: Option<Canary>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Canary {
    pub version: Version,
    pub percent: Percent,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VersionStatus {
    #[serde(flatten)]
    pub record: Record,
    #[serde(default)]
    pub stage: Stage,
    #[serde(default)]
    pub status: ReviewStatus,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deprecation: Option<Deprecation>,
    /// The rules of the policy that it is serving without.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub drift: Vec<String>,
    pub published_by: Principal,
    pub published_at: Timestamp,
    /// Runs that are pinned to it and have not ended.
    #[serde(default)]
    pub open_runs: u64,
    /// If those are all bare pins: by when the last will have timed out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub open_until: Option<Timestamp>,
    /// It has served, is on no channel now, and has no open run and no live session.
    #[serde(default)]
    pub drained: bool,
    /// Its successor is still watched, and may be demoted to it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub standby: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct AgentList {
    pub agents: Vec<AgentStatus>,
}

/// Where a version's server is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Address {
    pub url: String,
}

impl Address {
    pub fn validate(&self) -> Result<(), crate::Error> {
        crate::checks::validate_url("url", &self.url).map(drop)
    }
}
