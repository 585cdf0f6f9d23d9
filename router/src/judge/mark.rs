//! Whether one run was good or bad, by the same rule for both versions.

use pinion_schemas::{
    RunId,
    deployment::Percent,
    rollout::{Metric, Plan, Sides},
    trace::span_id,
};
use smallvec::SmallVec;

use crate::Draw;

/// A run whose version was drawn at random, as it stands at some moment.
#[derive(Debug, Clone)]
pub struct Unit {
    pub run: RunId,
    pub draw: Draw,
    pub work: Work,
    /// The longest that its work, or any one call in it, has taken so far.
    pub took_ms: u64,
    pub age_ms: u64,
    /// The run's score, and how many milliseconds after the run's start it was reported.
    pub score: Option<(f64, u64)>,
    pub standing: Standing,
    /// A hash of the key that was drawn, if other runs may have the same.
    pub key: Option<u128>,
    /// One for each amount of the rollout.
    pub amounts: SmallVec<[Reading; 4]>,
    /// A grader has been asked, and has yet to answer.
    pub awaits_grade: bool,
    pub pairing: Pairing,
    /// Its caller gave up, or sent what the agent refused.
    pub is_callers_fault: bool,
}

/// A number that a run reported, and how long after its start. That is 0 for one that came with its outcome.
pub type Reading = Option<(f64, u64)>;

/// How far a run counts. Runs of one key all land on the same side, so they are not independent.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Standing {
    /// It is its key's first, or has none.
    First,
    Later,
    /// Its side was not left to chance, so only the floor and the totals see it.
    Bystander,
}

/// In a shadow step, what came of sending the run's input to both versions.
#[derive(Debug, Clone)]
pub enum Pairing {
    None,
    Awaited,
    Made(Box<Sides<Unit>>),
}

/// The state of the work by which a run is judged: its calls to the agent, or the whole run.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Work {
    /// The workflow has not called the agent yet.
    Awaited,
    /// The workflow never called the agent, or not by the deadline. That cannot depend on the version, so leaving the
    /// run out adds no bias.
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
    /// The run does not count for this metric.
    Void,
}

/// Whether the run is in the sample that is judged by score. Only its id decides, so both versions are sampled alike.
pub fn is_scored(run: RunId, sample: Percent) -> bool {
    span_id(run, "score", 0) % 100 < sample.get().into()
}

impl Unit {
    /// A run with no key, which took no time and reported nothing.
    pub fn new(run: RunId, draw: Draw, work: Work) -> Self {
        let (took_ms, age_ms, score, key, amounts, awaits_grade, is_callers_fault) = Default::default();
        let (standing, pairing) = (Standing::First, Pairing::None);
        Self {
            run,
            draw,
            work,
            took_ms,
            age_ms,
            score,
            standing,
            key,
            amounts,
            awaits_grade,
            pairing,
            is_callers_fault,
        }
    }

    /// Whether its pair may still come. A copy has the plan's deadline, and its result needs time to be logged.
    pub(super) fn awaits_pair(&self, plan: &Plan) -> bool {
        matches!(self.pairing, Pairing::Awaited) && self.work != Work::Unused && self.age_ms <= 2 * plan.deadline_ms
    }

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
