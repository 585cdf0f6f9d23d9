//! A rollout's plan as it is logged and stored.

use pinion_schemas::{
    Channel, Version,
    rollout::{self as wire, JudgeBy, LatencyMetric, ScoreMetric, Step, Watch},
};
use serde::{Deserialize, Serialize};

use super::LogType;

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
    /// From format 2 on.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    fallback: bool,
}

impl LogType for Plan {
    type Wire = wire::Plan;

    fn from_wire(wire: &Self::Wire) -> Self {
        Self {
            version: wire.version.clone(),
            channel: wire.channel.clone(),
            steps: wire.steps.clone(),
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
        }
    }

    fn into_wire(self) -> Self::Wire {
        let mut wire = wire::Plan::new(self.version);
        wire.channel = self.channel;
        wire.steps = self.steps;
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
        wire
    }
}
