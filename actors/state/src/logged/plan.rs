//! A rollout's plan as it is logged and stored.

use pinion_schemas::{
    Channel, MetricName, Reference, Version,
    deployment::Percent,
    rollout::{self as wire, JudgeBy, LatencyMetric, Mode, ScoreMetric, Watch},
};
use serde::{Deserialize, Serialize};

use super::LogType;
use crate::rows::is_default;

/// What the wire fills in by default is always written, so that a new default changes no logged plan.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Plan {
    version: Version,
    channel: Channel,
    steps: Vec<Step>,
    deadline_ms: u64,
    judge_by: JudgeBy,
    alpha: f64,
    beta: f64,
    gamma: f64,
    margin: f64,
    min_canary: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    latency: Option<LatencyMetric>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    score: Option<ScoreMetric>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    watch: Option<Watch>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    /// From format 2 on, as are the rest.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    fallback: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    metrics: Option<Vec<Amount>>,
    /// Its agent, the share that it grades, and the drop that is allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    grader: Option<(Reference, Option<Percent>, Option<f64>)>,
    #[serde(default, skip_serializing_if = "is_default")]
    mode: Mode,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Step {
    percent: Percent,
    #[serde(default)]
    hold_ms: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    manual: bool,
    /// From format 2 on, as are the rest.
    #[serde(default, skip_serializing_if = "is_default")]
    shadow: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    cohort: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    advance_after_ms: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Amount {
    name: MetricName,
    max_ratio: Option<f64>,
    max_drop: Option<f64>,
    deadline_ms: Option<u64>,
}

impl LogType for Step {
    type Wire = wire::StepSpec;

    fn from_wire(wire: &Self::Wire) -> Self {
        let wire::StepSpec { percent, hold_ms, manual, shadow, cohort, advance_after_ms, .. } = wire.clone();
        Self { percent, hold_ms, manual, shadow, cohort, advance_after_ms }
    }

    fn into_wire(self) -> Self::Wire {
        let mut wire = wire::StepSpec::new(self.percent);
        (wire.hold_ms, wire.manual, wire.shadow) = (self.hold_ms, self.manual, self.shadow);
        (wire.cohort, wire.advance_after_ms) = (self.cohort, self.advance_after_ms);
        wire
    }
}

impl LogType for Amount {
    type Wire = wire::AmountMetric;

    fn from_wire(wire: &Self::Wire) -> Self {
        let wire::AmountMetric { name, max_ratio, max_drop, deadline_ms, .. } = wire.clone();
        Self { name, max_ratio, max_drop, deadline_ms }
    }

    fn into_wire(self) -> Self::Wire {
        let mut wire = wire::AmountMetric::ratio(self.name, 1.0);
        (wire.max_ratio, wire.max_drop, wire.deadline_ms) = (self.max_ratio, self.max_drop, self.deadline_ms);
        wire
    }
}

impl LogType for Plan {
    type Wire = wire::Plan;

    fn from_wire(wire: &Self::Wire) -> Self {
        Self {
            version: wire.version.clone(),
            channel: wire.channel.clone(),
            steps: wire.step_specs().iter().map(Step::from_wire).collect(),
            deadline_ms: wire.deadline_ms,
            judge_by: wire.judge_by,
            alpha: wire.alpha,
            beta: wire.beta,
            gamma: wire.gamma,
            margin: wire.margin,
            min_canary: wire.min_canary,
            latency: wire.latency,
            score: wire.score,
            watch: wire.watch,
            reason: wire.reason.clone(),
            fallback: wire.fallback,
            metrics: wire.metrics.as_ref().map(|all| all.iter().map(Amount::from_wire).collect()),
            grader: wire.grader.clone().map(|grader| (grader.agent, grader.sample_percent, grader.max_drop)),
            mode: wire.mode,
        }
    }

    fn into_wire(self) -> Self::Wire {
        let mut wire = wire::Plan::new(self.version);
        wire.channel = self.channel;
        wire.set_step_specs(self.steps.into_iter().map(Step::into_wire).collect());
        wire.deadline_ms = self.deadline_ms;
        wire.judge_by = self.judge_by;
        wire.alpha = self.alpha;
        wire.beta = self.beta;
        wire.gamma = self.gamma;
        wire.margin = self.margin;
        wire.min_canary = self.min_canary;
        wire.latency = self.latency;
        wire.score = self.score;
        wire.watch = self.watch;
        wire.reason = self.reason;
        wire.fallback = self.fallback;
        wire.metrics = self.metrics.map(|all| all.into_iter().map(Amount::into_wire).collect());
        wire.grader = self.grader.map(|(agent, sample_percent, max_drop)| {
            let mut grader = wire::Grader::new(agent);
            (grader.sample_percent, grader.max_drop) = (sample_percent, max_drop);
            grader
        });
        wire.mode = self.mode;
        wire
    }
}
