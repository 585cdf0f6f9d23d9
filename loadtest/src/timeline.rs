//! The load over time, in a bounded number of moments.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use pinion_client::Error;
use pinion_schemas::Version;
use serde::Serialize;

use crate::{
    drive::{Measured, histogram},
    population::Population,
};

const MOMENTS: u64 = 240;
const SHORTEST_MS: u64 = 250;
/// Fewer runs than this in a moment would make the shares mostly noise.
const RUNS_PER_MOMENT: u64 = 200;

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    pub(crate) fn of(micros: &Histogram<u64>) -> Self {
        let at = |quantile| micros.value_at_quantile(quantile) as f64 / 1_000.0;
        Self { p50: at(0.5), p90: at(0.9), p99: at(0.99), p999: at(0.999), max: at(1.0) }
    }
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Moment {
    /// Its middle.
    pub seconds: f64,
    pub runs_per_second: f64,
    pub errors_per_second: f64,
    /// Absent if nothing was answered.
    pub latency_ms: Option<Latency>,
    /// For each agent, in the plan's order: its runs by version.
    pub runs: Vec<BTreeMap<Version, u64>>,
}

pub(crate) fn timeline(measured: &Measured, population: &Population, agents: usize) -> Result<Vec<Moment>, Error> {
    let length = measured.elapsed.as_millis() as u64 + 1;
    let count = (length / SHORTEST_MS).min((measured.acknowledged() / RUNS_PER_MOMENT).max(20)).clamp(1, MOMENTS);
    let (width, mut latency) = (length as f64 / count as f64, histogram()?);
    let (mut runs, mut moments) = (measured.journal.runs().peekable(), Vec::new());
    for index in 1..=count {
        let (mut by_agent, mut errors) = (vec![BTreeMap::<_, u64>::new(); agents], 0);
        latency.reset();
        while let Some(run) = runs.next_if(|run| !run.as_ref().is_ok_and(|run| run.answered * count > length * index)) {
            let run = run?;
            latency.saturating_record(run.latency_micros);
            errors += u64::from(run.has_failed);
            if let Some(pin) = run.pin {
                let version = measured.journal.versions[usize::from(pin.version)].clone();
                *by_agent[population.agent(run.conversation)].entry(version).or_default() += 1;
            }
        }
        moments.push(Moment {
            seconds: (index as f64 - 0.5) * width / 1e3,
            runs_per_second: by_agent.iter().flat_map(BTreeMap::values).sum::<u64>() as f64 * 1e3 / width,
            errors_per_second: errors as f64 * 1e3 / width,
            latency_ms: (!latency.is_empty()).then(|| Latency::of(&latency)),
            runs: by_agent,
        });
    }
    Ok(moments)
}
