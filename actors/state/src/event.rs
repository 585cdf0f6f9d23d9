//! Events as they are stored: OpenWOP v2's names and payloads, with bare ids and plain principals. The gateway converts
//! them for each major version of OpenWOP. No payload holds a time or a duration, so a replay produces the same events
//! as its source.

use pinion_router::Choice;
use pinion_schemas::{
    AgentId, Principal, RunId, Tenant,
    federation::HostRun,
    json::{Json, JsonObject},
    run::Failure,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Logged {
    pub kind: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// The sequence of the event that led to this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<u32>,
    /// The id of the event in another run that led to this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outside_cause: Option<String>,
    pub payload: Json,
}

impl Logged {
    /// Null fields are left out.
    pub fn new(kind: &str, mut payload: Value) -> Self {
        payload.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
        Self { kind: kind.to_owned(), node: None, cause: None, outside_cause: None, payload: payload.into() }
    }

    /// Adds users' data to the payload.
    pub fn with(self, key: &str, data: impl Into<Json>) -> Self {
        Self { payload: self.payload.with(key, data), ..self }
    }

    pub fn on(self, node: &str) -> Self {
        Self { node: Some(node.to_owned()), ..self }
    }

    /// Like [`Self::on`], for event types that also carry `nodeId` in their payload.
    pub fn of_node(kind: &str, node: &str, mut payload: Value) -> Self {
        payload["nodeId"] = node.into();
        Self::new(kind, payload).on(node)
    }

    pub fn set_outside_cause(&mut self, cause: &HostRun) {
        self.outside_cause = Some(cause.event_id.clone());
        cause.foreign_host_id().into_iter().for_each(|host| self.payload.set("causationHostId", host));
    }

    pub fn caused_by(self, sequence: u32) -> Self {
        Self { cause: Some(sequence), ..self }
    }
}

pub(crate) fn invocation_id(label: RunId, sequence: u32) -> String {
    format!("{label}-call-{sequence}")
}

pub(crate) fn run_started(workflow: &str, tenant: &Tenant, principal: &Principal) -> Logged {
    Logged::new("run.started", json!({"workflowId": workflow, "owner": {"tenant": tenant, "principal": principal}}))
}

pub(crate) fn run_completed(outputs: JsonObject) -> Logged {
    Logged::new("run.completed", json!({})).with("outputs", outputs)
}

pub(crate) fn run_failed(failure: &Failure, node: Option<&str>) -> Logged {
    Logged::new("run.failed", json!({"error": failure, "failedNodeId": node}))
}

pub(crate) fn run_cancelled(reason: Option<&str>, by: Option<&Principal>, parent: Option<RunId>) -> Logged {
    Logged::new("run.cancelled", json!({"reason": reason, "cancelledBy": by, "parentRunId": parent}))
}

pub(crate) fn node_started(node: &str, type_id: &str) -> Logged {
    Logged::of_node("node.started", node, json!({"typeId": type_id, "attempt": 0}))
}

pub(crate) fn node_completed(node: &str, outputs: JsonObject) -> Logged {
    Logged::of_node("node.completed", node, json!({})).with("outputs", outputs)
}

pub(crate) fn node_failed(node: &str, failure: &Failure, attempts: u32) -> Logged {
    Logged::of_node("node.failed", node, json!({"error": failure, "attempts": attempts}))
}

pub(crate) fn node_cancelled(node: &str) -> Logged {
    Logged::of_node("node.cancelled", node, json!({"reason": "the run ended"}))
}

/// The resolved version and channel are included only if the reference went through a channel.
pub(crate) fn invocation_started(
    node: &str,
    id: &str,
    agent: &AgentId,
    choice: &Choice,
    by_channel: bool,
    source: &str,
) -> Logged {
    let channel = choice.channel.as_ref().filter(|_| by_channel);
    let version = channel.map(|_| &choice.version);
    let payload = json!({"invocationId": id, "agentId": agent, "source": source, "resolvedAgentVersion": version, "resolvedChannel": channel});
    Logged::new("agent.invocation-started", payload).on(node)
}

pub(crate) fn invocation_completed(node: &str, id: &str, agent: &AgentId, outcome: &str) -> Logged {
    Logged::new("agent.invocation-completed", json!({"invocationId": id, "agentId": agent, "outcome": outcome}))
        .on(node)
}
