//! Gates: what each kind asks of someone outside, with its defaults and checks.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::{Error, json::from_value, limits, run::InterruptKind, spelled::spelled};

/// A node that waits for someone outside.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Gate {
    pub kind: InterruptKind,
    /// The interrupt's data with its defaults filled in, in the shape that OpenWOP defines for `kind`.
    pub data: Value,
    pub timeout_ms: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub governance: Option<Box<super::Governance>>,
}

impl Gate {
    /// A gate with `data` taken as it is, with no validation or defaults.
    pub fn plain(kind: InterruptKind, data: Value) -> Self {
        Self { kind, data, timeout_ms: None, governance: None }
    }

    /// For the node types whose configuration is the data itself.
    pub(super) fn flat(node: &str, kind: InterruptKind, config: &Value) -> Result<Self, Error> {
        let mut data = config.clone();
        let timeout = data.as_object_mut().and_then(|data| data.remove("timeoutMs"));
        let timeout = timeout.map(|ms| ms.as_u64().ok_or(Error::invalid("config.timeoutMs", "expected milliseconds")));
        Self::new(node, kind, "config", &data, timeout.transpose()?)
    }

    pub fn new(
        node: &str,
        kind: InterruptKind,
        place: &str,
        data: &Value,
        timeout_ms: Option<u64>,
    ) -> Result<Self, Error> {
        let data = match kind {
            InterruptKind::Approval => {
                let mut approval: ApprovalData = from_value(place, data)?;
                approval.artifact_id.get_or_insert_with(|| node.to_owned());
                approval.artifact_type.get_or_insert_with(|| "workflow-node".to_owned());
                approval.title.get_or_insert_with(|| node.to_owned());
                approval.validate(place)?;
                json!(approval)
            }
            InterruptKind::Clarification => {
                let clarification: ClarificationData = from_value(place, data)?;
                if clarification.questions.is_empty() {
                    return Err(Error::invalid(&format!("{place}.questions"), "ask at least one"));
                }
                data.clone()
            }
            InterruptKind::ExternalEvent => json!(from_value::<ExternalEventData>(place, data)?),
            InterruptKind::Custom if data["customKind"].is_string() => data.clone(),
            InterruptKind::Custom => json!({"customKind": node, "payload": data}),
        };
        Ok(Self { timeout_ms: timeout_ms.filter(|ms| *ms > 0), ..Self::plain(kind, data) })
    }
}

spelled! {
    pub enum Action {
        Accept = "accept",
        Reject = "reject",
        Refine = "refine",
        EditAccept = "edit-accept",
        Ask = "ask",
    }
}

spelled! {
    #[derive(Default)]
    pub enum RejectionPolicy {
        #[default]
        SingleVeto = "single-veto",
        Majority = "majority",
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct ApprovalData {
    artifact_id: Option<String>,
    artifact_type: Option<String>,
    title: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    description: Option<String>,
    #[serde(skip_serializing_if = "Value::is_null")]
    artifact_data: Value,
    pub actions: Vec<Action>,
    pub required_approvals: usize,
    /// Principals. When empty, any key that may respond can vote.
    pub approvers_list: Vec<String>,
    pub rejection_policy: RejectionPolicy,
    /// It is passed on. OpenWOP has a timeout reject whatever this says.
    #[serde(skip_serializing_if = "Option::is_none")]
    on_timeout: Option<String>,
}

impl Default for ApprovalData {
    fn default() -> Self {
        Self {
            artifact_id: None,
            artifact_type: None,
            title: None,
            description: None,
            artifact_data: Value::Null,
            actions: vec![Action::Accept, Action::Reject],
            required_approvals: 1,
            approvers_list: Vec::new(),
            rejection_policy: RejectionPolicy::SingleVeto,
            on_timeout: None,
        }
    }
}

impl ApprovalData {
    fn validate(&self, place: &str) -> Result<(), Error> {
        if self.actions.iter().all(|action| *action == Action::Ask) {
            return Err(Error::invalid(
                &format!("{place}.actions"),
                "offer at least one that decides, such as \"accept\"",
            ));
        }
        let most = if self.approvers_list.is_empty() {
            limits::VOTES / 2
        } else {
            self.approvers_list.len().min(limits::VOTES / 2)
        };
        if !(1..=most).contains(&self.required_approvals) {
            return Err(Error::invalid(&format!("{place}.requiredApprovals"), format!("expected 1 to {most}")));
        }
        Ok(())
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[allow(dead_code, reason = "read only to check the shape")]
struct ClarificationData {
    questions: Vec<Question>,
    context_type: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(dead_code, reason = "read only to check the shape")]
struct Question {
    id: String,
    question: String,
    schema: Option<Map<String, Value>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct ExternalEventData {
    event_type: String,
    #[serde(default)]
    correlation: Map<String, Value>,
}
