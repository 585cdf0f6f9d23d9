//! The rules that an admin sets. The default asks for nothing.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Error, UserKey, deployment::Percent, eval::SuiteRef, key::Role, limits, spelled::spelled};

spelled! {
    pub enum RiskTier {
        Low = "low",
        Medium = "medium",
        High = "high",
        Critical = "critical",
    }
}

spelled! {
    pub enum Gate {
        Schema = "schema",
        Semantic = "semantic",
        Runtime = "runtime",
        Policy = "policy",
        #[serde(alias = "behavioral")]
        Behavioural = "behavioural",
        Resilience = "resilience",
        Observability = "observability",
    }
}

impl Gate {
    /// Whether a pipeline posts its evidence. Pinion runs the others itself.
    pub fn is_posted(self) -> bool {
        matches!(self, Self::Resilience | Self::Observability)
    }
}

spelled! {
    #[non_exhaustive]
    pub enum Blocker {
        /// The agent has an open P0 or P1 incident.
        Incident = "incident",
        /// The version's compatibility class is unresolved.
        Compatibility = "compatibility",
        /// The channel would have nothing to go back to.
        RollbackTarget = "rollback-target",
    }
}

spelled! {
    #[non_exhaustive]
    pub enum Demotion {
        PolicyDrift = "policy-drift",
        SchemaMismatch = "schema-mismatch",
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

macro_rules! policy {
    ($($(#[$doc:meta])* $name:ident: $kind:ty,)*) => {
        #[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(default, rename_all = "camelCase", deny_unknown_fields)]
        #[non_exhaustive]
        pub struct Policy {
            $($(#[$doc])* #[serde(skip_serializing_if = "is_default")] pub $name: $kind,)*
        }
    };
}

policy! {
    /// Chooses among the tenant's `tiers`. The tenant's own is the default for its agents.
    risk_tier: Option<RiskTier>,
    /// Only for a tenant: more rules for the agents of each tier.
    tiers: BTreeMap<RiskTier, Policy>,
    /// Votes that a version needs to become active.
    approvals: usize,
    /// A role that each voter must hold.
    approver_role: Option<Role>,
    /// A canary needs those votes again to become the primary.
    approve_stable: bool,
    /// A person needs those votes to roll a primary back.
    approve_rollback: bool,
    /// Whoever asks for a promotion, or starts its rollout, cannot vote for it.
    forbid_self_approval: bool,
    /// A version needs an eval with at least this score to become active.
    eval_pass_score: Option<f64>,
    /// The suite of that eval, with or without its version.
    eval_suite_ref: Option<SuiteRef>,
    /// The gates that a version must pass to be staged, and to gain runs.
    gates: BTreeSet<Gate>,
    blockers: BTreeSet<Blocker>,
    /// The most of its newest runs that a canary may have failed, to become the primary.
    max_error_rate: Option<f64>,
    /// How long a version must be a canary before it replaces a primary.
    soak_ms: u64,
    /// Only a guarded rollout may take runs from a primary.
    require_rollout: bool,
    /// The largest share that a version may start with, beside a primary.
    max_first_percent: Option<Percent>,
    /// A deprecation needs an active successor, and advice on moving to it.
    require_successor: bool,
    /// From deprecation to retirement. 30 days when absent.
    support_window_ms: Option<u64>,
    demote_on: BTreeSet<Demotion>,
    /// Past this many, the oldest versions that are not in use are archived.
    max_versions: Option<usize>,
    /// Only for an agent: named sets of routing keys. A key that ends in `*` is a prefix.
    cohorts: BTreeMap<String, BTreeSet<UserKey>>,
    /// Only for an agent: its canaries get no run from outside these cohorts.
    canary_cohorts: BTreeSet<String>,
    /// A session ends after this long without a run. 24 hours when absent.
    session_idle_ms: Option<u64>,
    /// A failed call keeps the first 200 characters of the agent's error message, which may quote the prompt.
    keep_error_text: bool,
    /// A run's inputs, outputs and error texts are dropped this long after it ends; with 0, as soon as may be.
    keep_payloads_ms: Option<u64>,
}

impl Policy {
    pub fn validate(&self, is_for_tenant: bool) -> Result<(), Error> {
        let refuse = |field: &str, problem: &str| Err(Error::invalid(field, problem));
        if !is_for_tenant && !self.tiers.is_empty() {
            return refuse("tiers", "they belong in the tenant's policy; an agent's names its riskTier");
        } else if is_for_tenant && !(self.cohorts.is_empty() && self.canary_cohorts.is_empty()) {
            return refuse("cohorts", "they belong in an agent's policy");
        } else if self.approvals > limits::VOTES / 2 {
            return refuse("approvals", &format!("expected 0 to {}", limits::VOTES / 2));
        } else if self.max_versions == Some(0) {
            return refuse("maxVersions", "expected at least 1");
        } else if self.session_idle_ms.is_some_and(|ms| !(1..=limits::WAIT_MS).contains(&ms)) {
            return refuse("sessionIdleMs", &format!("expected 1 to {}", limits::WAIT_MS));
        } else if self.cohorts.len() + self.cohorts.values().map(BTreeSet::len).sum::<usize>() > limits::POLICY_NAMES {
            return refuse("cohorts", &format!("name at most {} keys; a prefix ends in '*'", limits::POLICY_NAMES));
        } else if let Some(name) = self.canary_cohorts.iter().find(|name| !self.cohorts.contains_key(*name)) {
            return refuse("canaryCohorts", &format!("{} is not among the cohorts", crate::error::quoted(name)));
        }
        for (field, share) in [("evalPassScore", self.eval_pass_score), ("maxErrorRate", self.max_error_rate)] {
            if share.is_some_and(|share| !(0.0..=1.0).contains(&share)) {
                return refuse(field, "expected a number from 0 to 1");
            }
        }
        for (field, ms) in [("soakMs", self.soak_ms), ("supportWindowMs", self.support_window_ms.unwrap_or(0))] {
            if ms > limits::WAIT_MS {
                return refuse(field, &format!("expected at most {}", limits::WAIT_MS));
            }
        }
        self.tiers.iter().try_for_each(|(tier, policy)| match policy.risk_tier.is_none() && policy.tiers.is_empty() {
            true => policy.validate(true).map_err(|error| Error::invalid(&format!("tiers.{tier}"), error)),
            false => refuse(&format!("tiers.{tier}"), "a tier has no tier of its own"),
        })
    }

    /// The policy in force for an agent: for each rule, the strictest of the tenant's, the risk tier's and the agent's
    /// own. Where neither value is stricter, as with two roles, the more specific policy wins.
    pub fn effective(tenant: &Self, agent: &Self) -> Self {
        let risk_tier = agent.risk_tier.or(tenant.risk_tier);
        let layers = [Some(tenant), risk_tier.and_then(|tier| tenant.tiers.get(&tier)), Some(agent)];
        layers.into_iter().flatten().fold(Self { risk_tier, ..Self::default() }, Self::tightened)
    }

    fn tightened(self, by: &Self) -> Self {
        fn either<T: Copy>(one: Option<T>, other: Option<T>, choose: fn(T, T) -> T) -> Option<T> {
            one.into_iter().chain(other).reduce(choose)
        }
        Self {
            risk_tier: self.risk_tier,
            tiers: self.tiers,
            approvals: self.approvals.max(by.approvals),
            approver_role: by.approver_role.or(self.approver_role),
            approve_stable: self.approve_stable || by.approve_stable,
            approve_rollback: self.approve_rollback || by.approve_rollback,
            forbid_self_approval: self.forbid_self_approval || by.forbid_self_approval,
            eval_pass_score: either(self.eval_pass_score, by.eval_pass_score, f64::max),
            eval_suite_ref: by.eval_suite_ref.clone().or(self.eval_suite_ref),
            gates: &self.gates | &by.gates,
            blockers: &self.blockers | &by.blockers,
            max_error_rate: either(self.max_error_rate, by.max_error_rate, f64::min),
            soak_ms: self.soak_ms.max(by.soak_ms),
            require_rollout: self.require_rollout || by.require_rollout,
            max_first_percent: either(self.max_first_percent, by.max_first_percent, Ord::min),
            require_successor: self.require_successor || by.require_successor,
            support_window_ms: self.support_window_ms.max(by.support_window_ms),
            demote_on: &self.demote_on | &by.demote_on,
            max_versions: either(self.max_versions, by.max_versions, Ord::min),
            cohorts: by.cohorts.clone(),
            canary_cohorts: by.canary_cohorts.clone(),
            session_idle_ms: by.session_idle_ms.or(self.session_idle_ms),
            keep_payloads_ms: either(self.keep_payloads_ms, by.keep_payloads_ms, Ord::min),
            keep_error_text: self.keep_error_text || by.keep_error_text,
        }
    }
}

/// A condition that stands in a transition's way.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Unmet {
    pub rule: String,
    pub problem: String,
    pub remedy: String,
}

impl std::fmt::Display for Unmet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {} ({})", self.rule, self.problem, self.remedy)
    }
}
