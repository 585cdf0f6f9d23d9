//! What a rollout is asked to do.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Channel, Error, Version, checks::validate_reason, deployment::Percent, json::optional_object, limits,
    spelled::spelled,
};

const MINUTE_MS: u64 = 60_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "RolloutPlan")]
#[non_exhaustive]
pub struct Plan {
    /// It is staged, or active and not the channel's primary.
    pub version: Version,
    #[serde(default = "stable")]
    pub channel: Channel,
    /// Rising. After the last comes 100, if it is not 100 itself.
    #[serde(default = "default_steps")]
    pub steps: Vec<Step>,
    /// A run that has not succeeded by then counts as failed.
    #[serde(default = "default::<900_000>")]
    pub deadline_ms: u64,
    #[serde(default)]
    pub judge_by: JudgeBy,
    /// The most chance of rolling back a canary that is no worse.
    #[serde(default = "thousandths::<10>")]
    pub alpha: f64,
    /// The most chance that a canary which is worse by `margin` passes a step.
    #[serde(default = "thousandths::<50>")]
    pub beta: f64,
    /// The most chance of freezing over a split that is as configured.
    #[serde(default = "thousandths::<1>")]
    pub gamma: f64,
    /// A difference of rates: 0.02 is two points.
    #[serde(default = "thousandths::<20>")]
    pub margin: f64,
    /// The fewest canary runs with which a step can pass.
    #[serde(default = "default::<100>")]
    pub min_canary: u64,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub latency: Option<LatencyMetric>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub score: Option<ScoreMetric>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub watch: Option<Watch>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// A call to the proxy or `/invoke` that the canary fails before it answers is sent to the primary.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fallback: bool,
}

fn stable() -> Channel {
    Channel::STABLE
}

fn default<const VALUE: u64>() -> u64 {
    VALUE
}

fn thousandths<const COUNT: u32>() -> f64 {
    f64::from(COUNT) / 1_000.0
}

fn default_steps() -> Vec<Step> {
    let step = |(percent, minutes)| {
        Some(Step { percent: Percent::new(percent)?, hold_ms: minutes * MINUTE_MS, manual: false })
    };
    [(5, 2), (25, 5), (50, 5), (100, 0)].into_iter().filter_map(step).collect()
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Step {
    pub percent: Percent,
    /// The least time on this step. Time alone never passes it.
    #[serde(default)]
    pub hold_ms: u64,
    /// Once it has passed, wait for a person.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub manual: bool,
}

spelled! {
    /// What counts as the outcome of a workflow run.
    #[derive(Default)]
    pub enum JudgeBy {
        /// Only the calls to this agent.
        #[default]
        Invocations = "invocations",
        Run = "run",
    }
}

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

/// For some time after promotion, a sustained breach of an objective demotes the version.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Watch {
    pub duration_ms: u64,
    /// From 0 to 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_error_rate: Option<f64>,
    /// At most `maxSlowRate` of the runs may take longer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency_ms: Option<u64>,
    #[serde(default = "thousandths::<50>")]
    pub max_slow_rate: f64,
    /// The breach must hold in each third of this time.
    #[serde(default = "default::<MINUTE_MS>")]
    pub sustain_ms: u64,
    /// The fewest runs in that time.
    #[serde(default = "default::<30>")]
    pub min_runs: u64,
}

impl Watch {
    /// A watch with no objective yet. Set `max_error_rate` or `latency_ms` to make it valid.
    pub fn new(duration_ms: u64) -> Self {
        Self {
            duration_ms,
            max_error_rate: None,
            latency_ms: None,
            max_slow_rate: 0.05,
            sustain_ms: MINUTE_MS,
            min_runs: 30,
        }
    }

    fn validate(&self) -> Result<(), Error> {
        if self.max_error_rate.is_none() && self.latency_ms.is_none() {
            return Err(Error::invalid("watch", "give an objective: maxErrorRate, latencyMs or both"));
        }
        if self.sustain_ms > self.duration_ms {
            return Err(Error::invalid(
                "watch.sustainMs",
                format!("{} is longer than the watch itself", self.sustain_ms),
            ));
        }
        for (field, rate) in
            [("watch.maxErrorRate", self.max_error_rate), ("watch.maxSlowRate", Some(self.max_slow_rate))]
        {
            if rate.is_some_and(|rate| !(0.0..1.0).contains(&rate)) {
                return Err(Error::invalid(field, "expected a share from 0 to below 1, such as 0.05"));
            }
        }
        check_range("watch.minRuns", Some(self.min_runs), limits::WATCHED_RUNS_PER_WINDOW as u64)?;
        let times = [
            ("watch.durationMs", Some(self.duration_ms)),
            ("watch.sustainMs", Some(self.sustain_ms)),
            ("watch.latencyMs", self.latency_ms),
        ];
        times.into_iter().try_for_each(|(field, ms)| check_range(field, ms, limits::WAIT_MS))
    }
}

fn check_range(field: &str, value: Option<u64>, most: u64) -> Result<(), Error> {
    match value {
        Some(value) if !(1..=most).contains(&value) => Err(Error::invalid(field, format!("expected 1 to {most}"))),
        _ => Ok(()),
    }
}

impl Plan {
    pub fn new(version: Version) -> Self {
        Self {
            version,
            channel: stable(),
            steps: default_steps(),
            deadline_ms: 15 * MINUTE_MS,
            judge_by: JudgeBy::Invocations,
            alpha: 0.01,
            beta: 0.05,
            gamma: 0.001,
            margin: 0.02,
            min_canary: 100,
            latency: None,
            score: None,
            watch: None,
            reason: None,
            fallback: false,
        }
    }

    pub fn validate(&self) -> Result<(), Error> {
        if self.channel == Channel::LATEST {
            return Err(Error::invalid("channel", "\"latest\" has no canary; name a channel such as \"stable\""));
        }
        if self.steps.is_empty() {
            return Err(Error::invalid("steps", "give at least one, or leave the field out"));
        }
        let mut before = Percent::NONE;
        for (index, step) in self.steps.iter().enumerate() {
            let refuse = |field, problem: String| Err(Error::invalid(&format!("steps[{index}].{field}"), problem));
            if step.percent <= before {
                return refuse("percent", format!("steps must rise, and {} is not above {before}", step.percent));
            } else if step.hold_ms > limits::WAIT_MS {
                return refuse("holdMs", format!("expected at most {}", limits::WAIT_MS));
            } else if step.manual && step.percent == Percent::ALL {
                return refuse("manual", "100% ends the rollout; wait on the step before it".to_owned());
            }
            before = step.percent;
        }
        let chances = [("alpha", self.alpha), ("beta", self.beta), ("gamma", self.gamma), ("margin", self.margin)];
        let margins = [
            ("latency.margin", self.latency.and_then(|metric| metric.margin)),
            ("score.margin", self.score.and_then(|metric| metric.margin)),
        ];
        let mut fractions =
            chances.into_iter().chain(margins.into_iter().filter_map(|(field, margin)| Some((field, margin?))));
        if let Some((field, _)) = fractions.find(|(_, value)| !(*value > 0.0 && *value < 1.0)) {
            return Err(Error::invalid(field, "expected a number strictly between 0 and 1"));
        }
        check_range("minCanary", Some(self.min_canary.max(1)), u32::MAX.into())?;
        check_range("deadlineMs", Some(self.deadline_ms), limits::WAIT_MS)?;
        check_range("latency.thresholdMs", self.latency.map(|metric| metric.threshold_ms), self.deadline_ms)?;
        check_range("score.deadlineMs", self.score.and_then(|metric| metric.deadline_ms), limits::WAIT_MS)?;
        check_range(
            "score.samplePercent",
            self.score.and_then(|metric| Some(metric.sample_percent?.get().into())),
            100,
        )?;
        self.watch.as_ref().map_or(Ok(()), Watch::validate)?;
        validate_reason(self.reason.as_deref())
    }

    /// The step whose rules hold at a share, which a person may have set between two steps.
    pub fn step_at(&self, percent: Percent) -> usize {
        self.steps.iter().rposition(|step| step.percent <= percent).unwrap_or(0)
    }

    pub fn share_after(&self, percent: Percent) -> Percent {
        self.steps.iter().map(|step| step.percent).find(|next| *next > percent).unwrap_or(Percent::ALL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_are_the_same_in_rust_and_on_the_wire() {
        let read: Plan = crate::json::parse(br#"{"version": "1.0.0", "watch": {"durationMs": 7}}"#).unwrap();
        assert_eq!(read, Plan { watch: Some(Watch::new(7)), ..Plan::new(read.version.clone()) });
    }
}
