//! The ways to start a run.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Failure, Status};
use crate::{Error, Reference, RunId, UserKey, Version, WorkflowId, json::optional_object, limits, spelled::spelled};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Invoke {
    pub agent: Reference,
    pub input: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing_key: Option<UserKey>,
    /// The end user, for the memory key that the agent is sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<UserKey>,
    /// The open run of an agent that names this one among its `delegates`. The reference then resolves in the
    /// namespace of that agent's owner.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegated_by: Option<RunId>,
}

impl Invoke {
    pub fn new(agent: Reference, input: Value) -> Self {
        Self { agent, input, routing_key: None, user: None, delegated_by: None }
    }
}

/// A call to an agent, with every field that the server knows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "Invoke")]
#[non_exhaustive]
pub struct InvokeSpec {
    pub agent: Reference,
    pub input: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing_key: Option<UserKey>,
    /// Runs that share one get the version of the first, until that is withdrawn.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session_key: Option<UserKey>,
    /// The end user, for the memory key that the agent is sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<UserKey>,
    /// The open run of an agent that names this one among its `delegates`. The reference then resolves in the
    /// namespace of that agent's owner.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegated_by: Option<RunId>,
}

impl From<Invoke> for InvokeSpec {
    fn from(Invoke { agent, input, routing_key, user, delegated_by }: Invoke) -> Self {
        Self { agent, input, routing_key, session_key: None, user, delegated_by }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Invoked {
    pub run_id: RunId,
    pub version: Version,
    pub status: Status,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output: Option<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
}

/// What a caller may attach to a run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RunOptions {
    #[serde(skip_serializing_if = "Map::is_empty")]
    pub configurable: Map<String, Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    #[serde(skip_serializing_if = "Map::is_empty")]
    pub metadata: Map<String, Value>,
}

impl RunOptions {
    pub fn validate(&self) -> Result<(), Error> {
        let (most, longest) = limits::TAGS;
        if self.tags.len() > most || self.tags.iter().any(|tag| !(1..=longest).contains(&tag.chars().count())) {
            return Err(Error::invalid("tags", format!("expected at most {most} tags of 1 to {longest} characters")));
        }
        for name in ["recursionLimit", "runTimeoutMs", "maxLoopIterations"] {
            if self.setting(name).is_some_and(|value| value.as_u64().is_none_or(|number| number == 0)) {
                return Err(Error::invalid(&format!("configurable.{name}"), "expected a whole number of at least 1"));
            }
        }
        match self.setting("escalationThreshold").map(Value::as_f64) {
            Some(threshold) if threshold.is_none_or(|threshold| !(0.0..=1.0).contains(&threshold)) => {
                Err(Error::invalid("configurable.escalationThreshold", "expected a number from 0 to 1"))
            }
            _ => Ok(()),
        }
    }

    /// OpenWOP v1 writes a setting at the top of `configurable`, and v2 under `run`.
    pub fn setting(&self, name: &str) -> Option<&Value> {
        Self::setting_in(&self.configurable, name)
    }

    #[doc(hidden)]
    pub fn setting_in<'a>(configurable: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
        let nested = || configurable.get("run")?.get(name);
        configurable.get(name).or_else(nested).filter(|value| !value.is_null())
    }

    pub fn overlaid(&self, overlay: Self) -> Self {
        let mut options = self.clone();
        options.configurable.extend(overlay.configurable);
        options.metadata.extend(overlay.metadata);
        if !overlay.tags.is_empty() {
            options.tags = overlay.tags;
        }
        options
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CreateRun {
    pub workflow_id: WorkflowId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inputs: Option<Map<String, Value>>,
    /// If given, the caller's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenant_id: Option<String>,
    /// With the dedup header, at most one run is open for each scope.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope_id: Option<UserKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub configurable: Option<Map<String, Value>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tags: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Map<String, Value>>,
}

impl CreateRun {
    pub fn new(workflow_id: WorkflowId) -> Self {
        Self {
            workflow_id,
            inputs: None,
            tenant_id: None,
            scope_id: None,
            configurable: None,
            tags: None,
            metadata: None,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Created {
    pub run_id: RunId,
    pub status: Status,
    pub events_url: String,
    pub status_url: String,
}

spelled! {
    pub enum ForkMode {
        Replay = "replay",
        Branch = "branch",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Fork {
    pub mode: ForkMode,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from_seq: Option<u64>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub run_options_overlay: Option<RunOptions>,
}

impl Fork {
    pub const REPLAY: Self = Self { mode: ForkMode::Replay, from_seq: None, run_options_overlay: None };

    pub fn validate(&self) -> Result<(), Error> {
        let overlay = self.run_options_overlay.as_ref().filter(|overlay| **overlay != RunOptions::default());
        match self.mode {
            ForkMode::Replay if overlay.is_some() => Err(Error::invalid(
                "runOptionsOverlay",
                "a replay changes nothing; leave it out, or use mode \"branch\"",
            )),
            ForkMode::Branch if self.from_seq.is_none() => {
                Err(Error::invalid("fromSeq", "a branch needs the sequence number of the first event to do again"))
            }
            _ => overlay.map_or(Ok(()), RunOptions::validate),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Forked {
    pub run_id: RunId,
    pub source_run_id: RunId,
    pub mode: ForkMode,
    pub status: Status,
    pub events_url: String,
    pub from_seq: u64,
}
