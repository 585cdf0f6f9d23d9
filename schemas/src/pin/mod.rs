//! Pins and their outcomes, for fleets that execute runs themselves.

mod batch;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::batch::{parse_heartbeats, parse_outcome_specs, parse_outcomes, parse_pin_specs, parse_pins};
use crate::{
    AgentId, Channel, Error, MetricName, Reference, RunId, Timestamp, Traceparent, UserKey, Version, limits,
    run::Status, spelled::spelled,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PinRequest {
    pub agent: Reference,
    /// The fleet's own name for the run. Its first pin stands.
    pub run_key: UserKey,
    /// Runs that share one land on the same side of a split.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing_key: Option<UserKey>,
}

impl PinRequest {
    pub fn new(agent: Reference, run_key: UserKey) -> Self {
        Self { agent, run_key, routing_key: None }
    }
}

/// A request for a pin, with every field that the server knows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "PinRequest")]
#[non_exhaustive]
pub struct PinSpec {
    pub agent: Reference,
    /// The fleet's own name for the run. Its first pin stands.
    pub run_key: UserKey,
    /// Runs that share one land on the same side of a split.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing_key: Option<UserKey>,
    /// Runs that share one get the version of the first, until that is withdrawn.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session_key: Option<UserKey>,
    /// In place of the header, for a batch whose pins belong to different traces. A malformed one is ignored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<String>,
    /// It fails if it has no outcome after this long, unless a heartbeat extends that. The server's setting when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deadline_ms: Option<u64>,
    /// With `false`, it is drawn as usual but counts in no rollout and in no version's health: for load tests and probes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub judged: Option<bool>,
}

impl From<PinRequest> for PinSpec {
    fn from(PinRequest { agent, run_key, routing_key }: PinRequest) -> Self {
        Self { agent, run_key, routing_key, session_key: None, traceparent: None, deadline_ms: None, judged: None }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Pinned {
    pub run_id: RunId,
    pub agent_id: AgentId,
    pub version: Version,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channel: Option<Channel>,
    /// The parent for the spans that the fleet makes for this run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<Traceparent>,
    /// A rollout judges this run by a score, which the fleet should report.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub wants_score: bool,
}

/// A pin, with every field that the server knows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
#[doc(hidden)]
pub enum PinAnswer {
    /// It was pinned before, and its version has since been paused, rolled back or taken off the channel.
    Withdrawn {
        #[serde(flatten)]
        pinned: Pinned,
        withdrawn: bool,
    },
    Plain(Pinned),
}

/// Says that a pin's run is alive.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Heartbeat {
    pub run_id: RunId,
    /// The pin stays open for at least this long from now.
    pub deadline_ms: u64,
}

impl Heartbeat {
    pub fn new(run_id: RunId, deadline_ms: u64) -> Self {
        Self { run_id, deadline_ms }
    }
}

/// The answer to a heartbeat.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Alive {
    pub run_id: RunId,
    /// When it fails, unless an outcome or another heartbeat comes.
    pub expires_at: Timestamp,
    /// Its version has been paused, rolled back or taken off the channel.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub withdrawn: bool,
}

impl Alive {
    #[doc(hidden)]
    pub fn new(run_id: RunId, expires_at: Timestamp, withdrawn: bool) -> Self {
        Self { run_id, expires_at, withdrawn }
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "HeartbeatsOf{T}")]
pub struct Heartbeats<T> {
    pub heartbeats: Vec<T>,
}

spelled! {
    pub enum OutcomeStatus {
        Completed = "completed",
        Failed = "failed",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Outcome {
    pub run_id: RunId,
    pub status: OutcomeStatus,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
}

/// An outcome, or later feedback, with every field that the server knows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "Outcome")]
#[non_exhaustive]
pub struct OutcomeSpec {
    pub run_id: RunId,
    /// Absent for feedback, which ends no run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<OutcomeStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
    /// Numbers of 0 or more, such as `tokens` or `cost`. The first value of each stands.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub metrics: BTreeMap<MetricName, f64>,
    /// Only with the status `failed`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<ReportedError>,
}

/// Why a fleet's run failed. Of a long message, the first 512 characters are kept.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReportedError {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub code: Option<String>,
    pub message: String,
}

impl OutcomeSpec {
    /// It says nothing yet.
    pub fn new(run_id: RunId) -> Self {
        Self { run_id, status: None, score: None, metrics: BTreeMap::new(), error: None }
    }

    pub fn validate(&self) -> Result<(), Error> {
        let code_chars = self.error.as_ref().and_then(|error| Some(error.code.as_ref()?.chars().count()));
        if self.error.is_some() && self.status != Some(OutcomeStatus::Failed) {
            return Err(Error::invalid("error", "it goes with the status \"failed\""));
        } else if code_chars.is_some_and(|chars| !(1..=limits::ERROR_CHARS.0).contains(&chars)) {
            return Err(Error::invalid("error.code", format!("expected 1 to {} characters", limits::ERROR_CHARS.0)));
        } else if self.status.is_none() && self.score.is_none() && self.metrics.is_empty() {
            return Err(Error::invalid("status", "give a status, a score or metrics"));
        } else if self.metrics.len() > limits::METRICS {
            return Err(too_many_metrics());
        }
        match self.metrics.iter().find(|(_, value)| !is_metric_value(**value)) {
            Some((name, _)) => Err(Error::invalid(
                &format!("metrics.{name}"),
                format!("expected a number from 0 to {:e}", limits::METRIC_VALUE),
            )),
            None => Ok(()),
        }
    }
}

impl From<Outcome> for OutcomeSpec {
    fn from(Outcome { run_id, status, score }: Outcome) -> Self {
        Self { status: Some(status), score, ..Self::new(run_id) }
    }
}

#[doc(hidden)]
pub fn is_metric_value(value: f64) -> bool {
    (0.0..=limits::METRIC_VALUE).contains(&value)
}

#[doc(hidden)]
pub fn too_many_metrics() -> Error {
    Error::invalid("metrics", format!("a run has at most {}", limits::METRICS)).with("limit", limits::METRICS)
}

/// What stands after an outcome was reported: the first status, and the first score.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Recorded {
    pub run_id: RunId,
    pub status: Status,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
}

/// One answer in a batch.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Item<T> {
    Done(T),
    Refused(Error),
}

impl<T> From<Result<T, Error>> for Item<T> {
    fn from(result: Result<T, Error>) -> Self {
        result.map_or_else(Self::Refused, Self::Done)
    }
}

impl<T> From<Item<T>> for Result<T, Error> {
    fn from(item: Item<T>) -> Self {
        match item {
            Item::Done(value) => Ok(value),
            Item::Refused(error) => Err(error),
        }
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "PinsOf{T}")]
pub struct Pins<T> {
    pub pins: Vec<T>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "OutcomesOf{T}")]
pub struct Outcomes<T> {
    pub outcomes: Vec<T>,
}
