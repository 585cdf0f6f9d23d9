//! Whether one run was good or bad, by the same rule for both versions.

use pinion_schemas::{
    RunId,
    deployment::Percent,
    rollout::{Metric, Plan},
    trace::span_id,
};

use crate::Draw;

/// A run whose version was drawn at random, as it stands at some moment.
#[derive(Debug, Clone, Copy)]
pub struct Unit {
    pub run: RunId,
    pub draw: Draw,
    pub work: Work,
    /// The longest that its work, or any one call in it, has taken so far.
    pub took_ms: u64,
    pub age_ms: u64,
    /// And how long after the start it came.
    pub score: Option<(f64, u64)>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Work {
    /// The workflow has not called the agent yet.
    Awaited,
    /// It never did, or not by the deadline. That cannot depend on the version, so leaving it out biases nothing.
    Unused,
    Open,
    Succeeded,
    Failed,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mark {
    Good,
    Bad,
    Open,
    /// It is no unit of this metric.
    Void,
}

/// By its id alone, and so blind to its version.
pub fn is_scored(run: RunId, sample: Percent) -> bool {
    span_id(run, "score", 0) % 100 < sample.get().into()
}

impl Unit {
    /// Good if it succeeded within `limit_ms`.
    pub fn within(&self, limit_ms: u64) -> Mark {
        match self.work {
            Work::Unused => Mark::Void,
            Work::Awaited => Mark::Open,
            Work::Failed => Mark::Bad,
            _ if self.took_ms > limit_ms => Mark::Bad,
            Work::Open => Mark::Open,
            Work::Succeeded => Mark::Good,
        }
    }

    pub(super) fn mark(&self, metric: Metric, plan: &Plan) -> Mark {
        let outcome = self.within(plan.deadline_ms);
        match (metric, plan.latency, plan.score) {
            (Metric::Latency, Some(latency), _) => self.within(latency.threshold_ms),
            (Metric::Score, _, Some(rule)) => {
                let deadline = rule.deadline_ms.unwrap_or(plan.deadline_ms);
                match self.score.filter(|(_, after)| *after <= deadline) {
                    _ if rule.sample_percent.is_some_and(|sample| !is_scored(self.run, sample)) => Mark::Void,
                    _ if outcome == Mark::Bad || matches!(self.work, Work::Awaited | Work::Unused) => outcome,
                    Some((score, _)) if score >= rule.threshold => outcome,
                    None if self.age_ms <= deadline => Mark::Open,
                    _ => Mark::Bad,
                }
            }
            _ => outcome,
        }
    }
}
