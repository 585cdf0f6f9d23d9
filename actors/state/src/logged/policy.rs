//! A policy as it is logged, stored and audited.

use std::collections::{BTreeMap, BTreeSet};

use pinion_schemas::{
    UserKey,
    deployment::Percent,
    eval::SuiteRef,
    governance::{self as wire, Blocker, Demotion, Gate, RiskTier},
    key::Role,
};
use serde::{Deserialize, Serialize};

use super::LogType;

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Policy {
    #[serde(skip_serializing_if = "is_default")]
    risk_tier: Option<RiskTier>,
    #[serde(skip_serializing_if = "is_default")]
    tiers: BTreeMap<RiskTier, Policy>,
    #[serde(skip_serializing_if = "is_default")]
    approvals: usize,
    #[serde(skip_serializing_if = "is_default")]
    approver_role: Option<Role>,
    #[serde(skip_serializing_if = "is_default")]
    approve_stable: bool,
    #[serde(skip_serializing_if = "is_default")]
    approve_rollback: bool,
    #[serde(skip_serializing_if = "is_default")]
    eval_pass_score: Option<f64>,
    #[serde(skip_serializing_if = "is_default")]
    eval_suite_ref: Option<SuiteRef>,
    #[serde(skip_serializing_if = "is_default")]
    gates: BTreeSet<Gate>,
    #[serde(skip_serializing_if = "is_default")]
    blockers: BTreeSet<Blocker>,
    #[serde(skip_serializing_if = "is_default")]
    max_error_rate: Option<f64>,
    #[serde(skip_serializing_if = "is_default")]
    soak_ms: u64,
    #[serde(skip_serializing_if = "is_default")]
    require_rollout: bool,
    #[serde(skip_serializing_if = "is_default")]
    max_first_percent: Option<Percent>,
    #[serde(skip_serializing_if = "is_default")]
    require_successor: bool,
    #[serde(skip_serializing_if = "is_default")]
    support_window_ms: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    demote_on: BTreeSet<Demotion>,
    #[serde(skip_serializing_if = "is_default")]
    max_versions: Option<usize>,
    #[serde(skip_serializing_if = "is_default")]
    cohorts: BTreeMap<String, BTreeSet<UserKey>>,
    #[serde(skip_serializing_if = "is_default")]
    canary_cohorts: BTreeSet<String>,
    /// From format 2 on, as are the rest.
    #[serde(skip_serializing_if = "is_default")]
    session_idle_ms: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    keep_error_text: bool,
    #[serde(skip_serializing_if = "is_default")]
    keep_payloads_ms: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    forbid_self_approval: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl LogType for Policy {
    type Wire = wire::Policy;

    fn from_wire(wire: &Self::Wire) -> Self {
        Self {
            risk_tier: wire.risk_tier,
            tiers: wire.tiers.iter().map(|(tier, policy)| (*tier, Self::from_wire(policy))).collect(),
            approvals: wire.approvals,
            approver_role: wire.approver_role,
            approve_stable: wire.approve_stable,
            approve_rollback: wire.approve_rollback,
            eval_pass_score: wire.eval_pass_score,
            eval_suite_ref: wire.eval_suite_ref.clone(),
            gates: wire.gates.clone(),
            blockers: wire.blockers.clone(),
            max_error_rate: wire.max_error_rate,
            soak_ms: wire.soak_ms,
            require_rollout: wire.require_rollout,
            max_first_percent: wire.max_first_percent,
            require_successor: wire.require_successor,
            support_window_ms: wire.support_window_ms,
            demote_on: wire.demote_on.clone(),
            max_versions: wire.max_versions,
            cohorts: wire.cohorts.clone(),
            canary_cohorts: wire.canary_cohorts.clone(),
            session_idle_ms: wire.session_idle_ms,
            keep_error_text: wire.keep_error_text,
            keep_payloads_ms: wire.keep_payloads_ms,
            forbid_self_approval: wire.forbid_self_approval,
        }
    }

    fn into_wire(self) -> Self::Wire {
        let mut wire = wire::Policy::default();
        wire.risk_tier = self.risk_tier;
        wire.tiers = self.tiers.into_iter().map(|(tier, policy)| (tier, policy.into_wire())).collect();
        wire.approvals = self.approvals;
        wire.approver_role = self.approver_role;
        wire.approve_stable = self.approve_stable;
        wire.approve_rollback = self.approve_rollback;
        wire.eval_pass_score = self.eval_pass_score;
        wire.eval_suite_ref = self.eval_suite_ref;
        wire.gates = self.gates;
        wire.blockers = self.blockers;
        wire.max_error_rate = self.max_error_rate;
        wire.soak_ms = self.soak_ms;
        wire.require_rollout = self.require_rollout;
        wire.max_first_percent = self.max_first_percent;
        wire.require_successor = self.require_successor;
        wire.support_window_ms = self.support_window_ms;
        wire.demote_on = self.demote_on;
        wire.max_versions = self.max_versions;
        wire.cohorts = self.cohorts;
        wire.canary_cohorts = self.canary_cohorts;
        wire.session_idle_ms = self.session_idle_ms;
        wire.keep_error_text = self.keep_error_text;
        wire.keep_payloads_ms = self.keep_payloads_ms;
        wire.forbid_self_approval = self.forbid_self_approval;
        wire
    }
}
