//! Guarded rollouts: a canary that Pinion judges from its runs.

mod detail;
#[doc(hidden)]
pub mod forecast;
mod metrics;
mod plan;
mod step;
mod watch;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::{
    detail::{AmountSide, AmountStatus, CommonError, RolloutDetail, RunTotals, Shadowed, Traffic, Wait, Watched},
    metrics::{AmountMetric, Grader, LatencyMetric, ScoreMetric},
    plan::{JudgeBy, Mode, Plan},
    step::{Step, StepSpec},
    watch::Watch,
};
use crate::{
    AgentId, Channel, Principal, RunId, Timestamp, Version, deployment::Percent, key::Scope, spelled::spelled,
};

const MINUTE_MS: u64 = 60_000;

fn default<const VALUE: u64>() -> u64 {
    VALUE
}

fn thousandths<const COUNT: u32>() -> f64 {
    f64::from(COUNT) / 1_000.0
}

fn check_range(field: &str, value: Option<u64>, most: u64) -> Result<(), crate::Error> {
    match value {
        Some(value) if !(1..=most).contains(&value) => {
            Err(crate::Error::invalid(field, format!("expected 1 to {most}")))
        }
        _ => Ok(()),
    }
}

spelled! {
    #[schemars(rename = "RolloutStatus")]
    pub enum Status {
        Running = "running",
        /// It waits for a person to let it advance.
        Waiting = "waiting",
        /// It does not advance. It can still roll back.
        Paused = "paused",
        /// Its evidence cannot be trusted. It can still roll back.
        Frozen = "frozen",
        Promoted = "promoted",
        /// By the judge.
        RolledBack = "rolled-back",
        /// By a person.
        Aborted = "aborted",
    }
}

impl Status {
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Promoted | Self::RolledBack | Self::Aborted)
    }
}

spelled! {
    #[non_exhaustive]
    pub enum Metric {
        Failure = "failure",
        Latency = "latency",
        Score = "score",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rollout {
    pub rollout_id: RunId,
    pub agent_id: AgentId,
    pub version: Version,
    /// What it is compared with.
    pub primary: Version,
    pub channel: Channel,
    pub status: Status,
    /// The canary's share, now or when the rollout ended. It is 0 in a shadow or cohort step.
    pub percent: Percent,
    /// An index into the plan's steps.
    pub step: usize,
    /// What is known and what is awaited, in words.
    pub summary: String,
    /// About how many more runs the step needs, of both versions, if they go on as so far.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub more_runs: Option<u64>,
    /// Runs that were their key's first, or had none, whether or not they have been judged yet.
    pub started: Sides<u64>,
    pub metrics: Vec<MetricStatus>,
    pub plan: Plan,
    pub started_by: Principal,
    pub started_at: Timestamp,
    pub step_started_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ended_at: Option<Timestamp>,
    /// While the promoted version can still be demoted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watched_until: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incident_id: Option<RunId>,
    /// While its next step waits for approval.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approval_run_id: Option<RunId>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "SidesOf{T}")]
pub struct Sides<T> {
    pub canary: T,
    pub primary: T,
}

impl<T> Sides<T> {
    #[doc(hidden)]
    pub fn side(&mut self, is_canary: bool) -> &mut T {
        if is_canary { &mut self.canary } else { &mut self.primary }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Judged {
    pub runs: u64,
    pub bad: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MetricStatus {
    pub metric: Metric,
    /// Over the whole rollout.
    #[serde(flatten)]
    pub judged: Sides<Judged>,
    /// Canary runs judged in this step.
    pub step_runs: u64,
    /// That the canary is worse.
    pub rollback: Evidence,
    /// That it is not worse by the margin, in this step.
    pub advance: Evidence,
    /// The unfinished run that the judge is waiting for. Runs are judged in start order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked_by: Option<RunId>,
}

/// The strength of the evidence for a decision. `value` starts at 1, and the test is met when it reaches `bar`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Evidence {
    pub value: f64,
    pub bar: f64,
}

impl Evidence {
    /// How near the value is to the bar, from 0 to 1. The scale is logarithmic, since each run multiplies the evidence.
    pub fn nearness(self) -> f64 {
        (self.value.ln() / self.bar.ln()).clamp(0.0, 1.0)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RolloutList {
    /// Newest first.
    pub rollouts: Vec<Rollout>,
}

spelled! {
    #[non_exhaustive]
    pub enum Verb {
        Pause = "pause",
        Resume = "resume",
        /// Rolls the version back.
        Abort = "abort",
        /// To the next step, whatever the evidence.
        Promote = "promote",
        /// Begins the step's counts again, as after an outage.
        Restart = "restart",
    }
}

impl Verb {
    pub fn scope(self) -> Scope {
        match self {
            Self::Pause => Scope::Pause,
            Self::Abort => Scope::Rollback,
            Self::Resume | Self::Promote | Self::Restart => Scope::Promote,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Steer {
    /// Needed only when several channels have a rollout.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channel: Option<Channel>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// For a promotion: straight to 100%.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub full: bool,
}

impl Steer {
    pub fn validate(&self, verb: Verb) -> Result<(), crate::Error> {
        if self.full && verb != Verb::Promote {
            return Err(crate::Error::invalid("full", "it applies only to a promotion"));
        }
        crate::checks::validate_reason(self.reason.as_deref())
    }
}
