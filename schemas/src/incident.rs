//! Incidents: something is wrong with an agent, until a person says that it no longer is.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{AgentId, Error, Principal, RunId, Timestamp, Version, limits, spelled::spelled};

spelled! {
    #[derive(Default)]
    pub enum Severity {
        P0 = "P0",
        #[default]
        P1 = "P1",
        P2 = "P2",
        P3 = "P3",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct OpenIncident {
    pub title: String,
    #[serde(default)]
    pub severity: Severity,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
}

impl OpenIncident {
    pub fn validate(&self) -> Result<(), Error> {
        match self.title.trim().chars().count() {
            1..=limits::REASON_CHARS => Ok(()),
            _ => Err(Error::invalid("title", format!("expected 1 to {} characters", limits::REASON_CHARS))),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Incident {
    pub incident_id: RunId,
    pub agent_id: AgentId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
    pub severity: Severity,
    pub title: String,
    pub opened_by: Principal,
    pub opened_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resolved_by: Option<Principal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resolved_at: Option<Timestamp>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct IncidentList {
    /// Newest first.
    pub incidents: Vec<Incident>,
}
