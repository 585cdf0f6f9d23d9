//! What is known of a rollout beyond its rates, and of the traffic that one would meet.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Evidence, Rollout, Sides};
use crate::{MetricName, RunId, Version};

/// A rollout with its amounts, its runs, and what it waits for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RolloutDetail {
    #[serde(flatten)]
    pub rollout: Rollout,
    #[serde(default)]
    pub amounts: Vec<AmountStatus>,
    /// Over all of each side's runs while the rollout was under way.
    #[serde(default)]
    pub runs: Sides<RunTotals>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shadow: Option<Shadowed>,
    /// Why a running rollout does not advance yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting: Option<Wait>,
    /// In the mode `advise`: why the judge would withdraw the canary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advice: Option<String>,
    /// Indexes into the plan's steps, of those that passed by time alone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unproven: Vec<usize>,
    /// The runs that the watch after promotion last looked at.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watched: Option<Watched>,
    /// For each step, with a last one to 100% if the plan has none: `passed`, `unproven`, `by-hand`, `skipped`, `over` if it
    /// is not known which, `current`, `stopped`, `reached` for 100%, or `ahead`.
    #[serde(default)]
    pub step_results: Vec<String>,
}

impl RolloutDetail {
    #[doc(hidden)]
    pub fn new(rollout: Rollout) -> Self {
        let (amounts, runs, shadow, waiting, advice, unproven, watched, step_results) = Default::default();
        Self { rollout, amounts, runs, shadow, waiting, advice, unproven, watched, step_results }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AmountStatus {
    pub name: MetricName,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_ratio: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_drop: Option<f64>,
    /// The plan names no metrics, and this one is guarded all the same.
    pub is_default: bool,
    /// It was that, and the canary's first 100 runs reported none of it.
    pub is_dropped: bool,
    /// Over the whole rollout.
    #[serde(flatten)]
    pub sides: Sides<AmountSide>,
    /// Canary runs that count for it in this step.
    pub step_runs: u64,
    /// That the canary is outside its allowance.
    pub rollback: Evidence,
    /// That it is within it, in this step.
    pub advance: Evidence,
    /// The run whose number the judge is waiting for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked_by: Option<RunId>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AmountSide {
    /// The runs that have been judged, and those of them that reported it.
    pub runs: u64,
    pub reported: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mean: Option<f64>,
    /// The run with the worst value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub worst_run: Option<RunId>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RunTotals {
    pub started: u64,
    pub ended: u64,
    pub failed: u64,
    /// The commonest first. Among many kinds of error, a count may be too low.
    pub errors: Vec<CommonError>,
    /// The newest few. For a shadow copy, the run that it was a copy of.
    pub failed_runs: Vec<RunId>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CommonError {
    pub code: String,
    /// Of its first run.
    pub message: String,
    pub count: u64,
}

/// What came of the copies that shadow steps asked for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Shadowed {
    pub copied: u64,
    pub failed: u64,
    pub skipped: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "RolloutWait")]
pub struct Wait {
    /// One of `hold`, `no-traffic`, `few-runs`, `evidence`, `no-new-keys`, `open-run`, `unreported`, `grader`,
    /// `no-copies`, `objection` and `policy`. More may come.
    pub cause: String,
    /// The metric that is furthest from passing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metric: Option<String>,
    /// About how long until the step passes, if the runs go on as so far. Absent if it would not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eta_ms: Option<u64>,
    pub remedies: Vec<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Watched {
    pub runs: u64,
    pub failed: u64,
    /// Further runs, which their callers cancelled, or whose input the agent refused with 400, 413 or 422.
    pub callers_faults: u64,
}

/// The newest runs of a channel's primary, from which to tell how a rollout would go.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Traffic {
    pub primary: Version,
    pub runs: u64,
    /// From the start of the oldest of them until now.
    pub span_ms: u64,
    /// The routing keys and sessions among them. A run with neither counts as one.
    pub keys: u64,
    /// Those that only the newer half of the runs had.
    pub new_keys: u64,
    /// The runs that Pinion made or proxied, and so could copy or have graded.
    pub calls: u64,
    pub ended: u64,
    pub failed: u64,
    /// Each metric's values in the newest of the runs that have ended, `sampled` of them.
    pub metrics: BTreeMap<MetricName, Vec<f64>>,
    pub sampled: u64,
}
