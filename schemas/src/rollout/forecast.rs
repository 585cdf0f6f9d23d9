//! How a rollout would go, by simulation from recent traffic.

use schemars::JsonSchema;
use serde::Serialize;

use super::StepSpec;
use crate::AgentId;

#[derive(Debug, Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Forecast {
    pub agent_id: AgentId,
    pub runs: u64,
    pub span_ms: u64,
    pub keys: u64,
    pub failure_rate: f64,
    pub steps: Vec<StepForecast>,
    pub notes: Vec<String>,
}

#[derive(Debug, Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StepForecast {
    pub step: StepSpec,
    /// For a canary that is as good as the primary. Absent if it would wait for ever, or for a person.
    pub duration_ms: Option<u64>,
    pub is_proven: bool,
    /// The runs that such a canary is sent meanwhile.
    pub canary_runs: Option<u64>,
    pub catches: Vec<Catch>,
}

#[derive(Debug, Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Catch {
    pub harm: String,
    /// The canary's runs until it is rolled back, and how long they take. Absent if that is unlikely at this traffic.
    pub canary_runs: Option<u64>,
    pub after_ms: Option<u64>,
}
