//! The names and payloads of a run's events, as each OpenWOP version spells them.

use pinion_actors::RunEvent;
use pinion_schemas::{json::Json, run::Event};
use serde_json::{Value, json};

use super::{Major, Speller};

/// Every event type that Pinion logs: its stored name, which is v2's, and v1's name where that differs.
const TYPES: &[(&str, Option<&str>)] = &[
    ("run.started", None),
    ("run.completed", None),
    ("run.failed", None),
    ("run.cancelled", None),
    ("run.paused", None),
    ("run.resumed", None),
    ("node.started", None),
    ("node.completed", None),
    ("node.failed", None),
    ("node.retried", None),
    ("node.skipped", None),
    ("node.cancelled", None),
    ("node.suspended", None),
    ("node.resumed", None),
    ("node.dispatched", None),
    ("interrupt.requested", None),
    ("interrupt.resolved", None),
    ("approval.received", None),
    ("approval.granted", None),
    ("approval.rejected", None),
    ("approval.overridden", None),
    ("import.applied", None),
    ("eval.started", None),
    ("eval.scored", None),
    ("eval.completed", None),
    ("authorization.decided", None),
    ("cap.breached", None),
    ("replay.diverged", None),
    ("negotiation.decided", Some("pinion.negotiation.decided")),
    ("pinion.rollout.changed", None),
    ("pinion.incident.opened", None),
    ("pinion.incident.resolved", None),
    ("pinion.version.drained", None),
    ("pinion.channel.deleted", None),
    ("pinion.agent.deleted", None),
    ("agent.decided", None),
    ("agent.handoff", None),
    ("agent.invocation-started", Some("agent.invocation.started")),
    ("agent.invocation-completed", Some("agent.invocation.completed")),
    ("deployment.promoted", None),
    ("deployment.rolled-back", None),
    ("deployment.canary-adjusted", Some("deployment.canary.adjusted")),
    ("deployment.state-changed", Some("deployment.state.changed")),
    ("orchestrator.decided", Some("runOrchestrator.decided")),
    ("workflow-chain.event", Some("core.workflowChain.event")),
    ("workflow-chain.confidence-escalated", Some("core.workflowChain.confidence-escalated")),
];

/// The fields of a payload that hold users' data, which is passed on as it is.
const USERS_FIELDS: [&str; 4] = ["inputs", "metadata", "outputs", "resumeValue"];

/// The stored name of the event type that `major` calls `name`, or `None` if Pinion logs no such type.
pub(crate) fn stored_name(name: &str, major: Major) -> Option<&'static str> {
    let written =
        |(stored, v1): &(&'static str, Option<&'static str>)| v1.filter(|_| major == Major::V1).unwrap_or(stored);
    TYPES.iter().find(|names| written(names) == name).map(|(stored, _)| *stored)
}

impl Speller {
    pub fn type_name<'a>(&self, stored: &'a str) -> &'a str {
        let v1 = TYPES.iter().find(|(name, _)| *name == stored).and_then(|(_, v1)| *v1);
        v1.filter(|_| self.major == Major::V1).unwrap_or(stored)
    }

    pub fn event(&self, RunEvent { mut envelope, payload }: RunEvent) -> Json {
        let (own, data) = payload.take_out(USERS_FIELDS);
        let mut own = own.into_value();
        match self.major {
            Major::V1 => v1_payload(&envelope, &mut own),
            Major::V2 => self.v2_payload(&envelope.kind, &mut own),
        }
        let mut payload = Json::from(own).fields();
        for (key, data) in USERS_FIELDS.into_iter().zip(data).filter_map(|(key, data)| Some((key, data?))) {
            payload.insert(key, if key == "outputs" { self.outputs(data) } else { data });
        }
        envelope.kind = self.type_name(&envelope.kind).to_owned();
        Json::from(self.spell_ids(&envelope)).with("payload", payload)
    }

    /// `outputs` normally holds users' data, which is never rewritten. A local sub-workflow's outputs are written by
    /// Pinion, so in v2 the child's id in them gets the tenant prefix.
    fn outputs(&self, outputs: Json) -> Json {
        let is_own =
            self.major == Major::V2 && outputs.get("childStatus").is_some() && outputs.get("childHost").is_none();
        match is_own.then(|| outputs.field("childRunId").shallow()) {
            Some(Value::String(child)) => outputs.with("childRunId", self.id(child).as_str()),
            _ => outputs,
        }
    }

    fn v2_payload(&self, kind: &str, payload: &mut Value) {
        self.prefix_ids(payload);
        if kind == "run.started" {
            payload["owner"] = self.owner(&payload["owner"]["principal"]);
        }
        if kind == "interrupt.requested"
            && payload["kind"] == "approval"
            && let Some(data) = payload["data"].as_object_mut()
        {
            data.remove("requiredRole")
                .into_iter()
                .for_each(|role| drop(data.insert("approverRoleRefs".to_owned(), json!([role]))));
            data.retain(|key, _| !matches!(key.as_str(), "gateId" | "quorum" | "requiredScope"));
        }
        payload.get_mut("resolvedBy").into_iter().for_each(|by| *by = self.subject(by));
        for field in ["error", "lastError"] {
            payload.get_mut(field).into_iter().for_each(|failure| self.failure(failure));
        }
    }
}

fn v1_payload(event: &Event, payload: &mut Value) {
    if let "approval.granted" | "approval.rejected" | "approval.overridden" = event.kind.as_str() {
        let mut older = json!({"gateId": payload["nodeId"], "principal": payload["resolvedBy"]});
        let (ours, theirs) = if event.kind == "approval.granted" {
            ("x-quorumProgress", "quorumProgress")
        } else {
            ("reason", "reason")
        };
        payload.get(ours).into_iter().for_each(|value| older[theirs] = value.clone());
        *payload = older;
    }
    if event.kind == "approval.received" {
        let mut older = json!({"nodeId": payload["nodeId"], "action": payload["action"], "decidedBy": payload["resolvedBy"], "decidedAt": event.timestamp});
        payload.get("reason").into_iter().for_each(|feedback| older["feedback"] = feedback.clone());
        *payload = older;
    }
}

#[cfg(test)]
mod tests {
    use pinion_schemas::Tenant;

    use super::*;

    #[test]
    fn names_map_one_to_one() {
        for major in [Major::V1, Major::V2] {
            let speller = Speller::new(major, Tenant::DEFAULT);
            for &(stored, _) in TYPES {
                assert_eq!(stored_name(speller.type_name(stored), major), Some(stored));
            }
        }
        assert_eq!(stored_name("agent.invocation.started", Major::V2), None);
    }
}
