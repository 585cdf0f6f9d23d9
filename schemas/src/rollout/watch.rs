//! The objectives that a version is held to after its promotion.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{MINUTE_MS, check_range, default, thousandths};
use crate::{Error, limits};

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

    pub(super) fn validate(&self) -> Result<(), Error> {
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
