//! The governance gate (OpenWOP RFC 0051): an approval that only some roles can give.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{Gate, InterruptKind};
use crate::{
    Error,
    json::{Json, from_value},
    key::{Role, Scope},
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Governance {
    pub required_role: Option<Role>,
    pub required_scope: Option<Scope>,
    quorum: Option<usize>,
    pub r#override: Option<OverrideRule>,
    #[serde(default)]
    pub override_bypasses_quorum: bool,
    pub resume_schema: Option<Map<String, Value>>,
    title: Option<String>,
    timeout_ms: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct OverrideRule {
    pub required_role: Role,
    /// Accepted but not used: every override is audited.
    audited: Option<bool>,
}

impl Governance {
    pub(super) fn gate(node: &str, config: &Value) -> Result<Gate, Error> {
        let rules: Self = from_value("config", config)?;
        if rules.required_role.is_none() && rules.required_scope.is_none() {
            return Err(Error::invalid("config", "give requiredRole, requiredScope or both"));
        }
        let data = json!({"title": rules.title, "requiredApprovals": rules.quorum()});
        let mut gate = Gate::new(node, InterruptKind::Approval, "config", &data, rules.timeout_ms)?;
        (gate.data["gateId"], gate.data["quorum"]) = (node.into(), rules.quorum().into());
        rules.required_role.into_iter().for_each(|role| gate.data["requiredRole"] = json!(role));
        rules.required_scope.into_iter().for_each(|scope| gate.data["requiredScope"] = json!(scope));
        Ok(Gate { governance: Some(Box::new(rules)), ..gate })
    }

    pub fn quorum(&self) -> usize {
        self.quorum.unwrap_or(1)
    }

    pub fn admits(&self, roles: &[Role]) -> bool {
        self.required_role.is_none_or(|role| roles.contains(&role))
            && self.required_scope.is_none_or(|scope| roles.iter().any(|role| role.grants(scope)))
    }
}

/// Reads a vote in either of OpenWOP's forms. True grants.
pub fn read_vote(vote: &Json) -> Result<bool, Error> {
    let value = vote.pick(&["action", "decision"]);
    let by_action = value.get("action").map(|action| ["reject", "accept"].iter().position(|known| action == known));
    let by_decision =
        value.get("decision").map(|given| ["rejected", "granted"].iter().position(|known| given == known));
    match (by_action, by_decision) {
        (Some(Some(vote)), None) | (None, Some(Some(vote))) => Ok(vote == 1),
        (Some(Some(vote)), Some(Some(same))) if vote == same => Ok(vote == 1),
        _ => Err(Error::invalid(
            "resumeValue",
            "expected {\"action\": \"accept\" or \"reject\"}, or {\"decision\": \"granted\" or \"rejected\"}",
        )),
    }
}

/// The reason that a voter gave, cut to the length limit for reasons.
pub fn reason_of_vote(vote: &Json) -> Option<String> {
    let value = vote.pick(&["reason", "feedback"]);
    let text = value["reason"].as_str().or(value["feedback"].as_str())?.trim();
    (!text.is_empty()).then(|| text.chars().take(crate::limits::REASON_CHARS).collect())
}
