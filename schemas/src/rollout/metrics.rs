//! What a rollout judges by beside failures: rates, which mark a run good or bad, and amounts, which are numbers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check_range;
use crate::{Error, MetricName, Reference, deployment::Percent, limits};

/// A run is bad unless it succeeds within the threshold.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct LatencyMetric {
    pub threshold_ms: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub margin: Option<f64>,
}

/// A run is bad unless it succeeds, and gets a score of at least the threshold in time.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ScoreMetric {
    pub threshold: f64,
    /// From the run's start. The plan's own when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deadline_ms: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub margin: Option<f64>,
    /// Only this share of the runs is judged by score, and their pins say `wantsScore`. All when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sample_percent: Option<Percent>,
}

/// A number that runs report, whose mean is compared. It has `maxRatio` or `maxDrop`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct AmountMetric {
    pub name: MetricName,
    /// Less is better. 1.2 lets the canary's mean be 20% higher.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_ratio: Option<f64>,
    /// More is better, from 0 to 1. 0.05 lets the canary's mean be that much lower.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_drop: Option<f64>,
    /// How long after a run's start it may be reported. When absent, one with `maxRatio` must come with the outcome, and
    /// one with `maxDrop` by the plan's deadline.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deadline_ms: Option<u64>,
}

impl AmountMetric {
    pub fn ratio(name: MetricName, most: f64) -> Self {
        Self { name, max_ratio: Some(most), max_drop: None, deadline_ms: None }
    }

    pub fn drop(name: MetricName, most: f64) -> Self {
        Self { name, max_ratio: None, max_drop: Some(most), deadline_ms: None }
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        match (self.max_ratio, self.max_drop) {
            (Some(ratio), None) if !(0.01..=1_000.0).contains(&ratio) => {
                return Err(Error::invalid("maxRatio", "expected 0.01 to 1000, such as 1.2 for 20% more"));
            }
            (Some(_), None) => {}
            (None, Some(_)) => check_drop(self.max_drop)?,
            _ => return Err(Error::invalid("maxRatio", "give maxRatio if less is better, or maxDrop if more is")),
        }
        check_range("deadlineMs", self.deadline_ms, limits::WAIT_MS)
    }
}

fn check_drop(drop: Option<f64>) -> Result<(), Error> {
    match drop {
        Some(drop) if !(drop > 0.0 && drop < 1.0) => {
            Err(Error::invalid("maxDrop", "expected a number strictly between 0 and 1, such as 0.05"))
        }
        _ => Ok(()),
    }
}

/// An agent that is sent `{input, output}` of sampled runs, and answers `{score}` from 0 to 1: the amount `grade`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Grader {
    pub agent: Reference,
    /// 25 when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sample_percent: Option<Percent>,
    /// 0.05 when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_drop: Option<f64>,
}

impl Grader {
    pub fn new(agent: Reference) -> Self {
        Self { agent, sample_percent: None, max_drop: None }
    }

    pub fn sample(&self) -> Percent {
        self.sample_percent.or(Percent::new(25)).unwrap_or(Percent::ALL)
    }

    pub fn metric(&self) -> AmountMetric {
        AmountMetric::drop(MetricName::GRADE, self.max_drop.unwrap_or(0.05))
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        check_range("samplePercent", Some(self.sample().get().into()), 100)?;
        check_drop(self.max_drop)
    }
}
