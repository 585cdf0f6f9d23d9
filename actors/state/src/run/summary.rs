//! A run in brief, with its numbers.

use std::collections::BTreeMap;

use pinion_schemas::{
    RunId,
    run::{RunSummary, ShadowCopy},
};
use serde_json::Number;

use super::{
    stored::Stored,
    view::{read_stored, snapshot_of},
};
use crate::{
    context::{Fault, View},
    observed::{Observed, Pair},
};

pub fn summary(view: &View, id: RunId) -> Result<RunSummary, Fault> {
    let stored = read_stored(view, id)?;
    let (metrics, erased) = (metrics_of(&stored, id), stored.is_erased());
    let (run_key, routing_key) = match &stored {
        Stored::Pin(pin) => (pin.run_key.clone(), pin.routing_key.clone()),
        Stored::Run(run) => (None, run.routing_key.clone()),
    };
    let (channel, score, pair) = match &stored {
        Stored::Pin(pin) => (pin.choice.channel.clone(), pin.score, pin.observed().and_then(|seen| seen.pair.clone())),
        Stored::Run(run) => {
            let progress = &run.progress;
            let channel = run.bindings.get(progress.last_agent.unwrap_or(0)).and_then(|pin| pin.choice.channel.clone());
            (
                channel,
                progress.score.map(|(score, _)| score),
                progress.observed.values().find_map(|seen| seen.pair.clone()),
            )
        }
    };
    let mut summary = RunSummary::of(snapshot_of(view, id, stored)?.snapshot);
    (summary.channel, summary.score, summary.metrics) = (channel, score, metrics);
    (summary.run_key, summary.routing_key, summary.erased) = (run_key, routing_key, erased);
    summary.shadow = pair.map(|pair| {
        let Pair { canary, copied_to, .. } = *pair;
        let mut metrics = canary.amounts.shown();
        metrics.entry("durationMs".to_owned()).or_insert(canary.duration_ms.into());
        ShadowCopy { version: copied_to, metrics, error: canary.failure }
    });
    Ok(summary)
}

/// A run's numbers. Those of a workflow's calls are summed.
pub(crate) fn metrics_of(stored: &Stored, id: RunId) -> BTreeMap<String, Number> {
    let (mut metrics, duration_ms, first_byte_ms) = match stored {
        Stored::Pin(pin) => {
            let seen = pin.exchange();
            let duration_ms = seen.map(|seen| seen.duration_ms).or(pin.end.map(|(_, after)| after));
            (
                pin.observed().map(Observed::shown).unwrap_or_default(),
                duration_ms,
                seen.and_then(|seen| seen.first_byte_ms),
            )
        }
        Stored::Run(run) => {
            let (progress, mut whole) = (&run.progress, run.progress.feedback.clone());
            progress.observed.values().for_each(|calls| whole.measured.add(&calls.measured));
            let mut metrics: BTreeMap<_, _> = progress.observed.values().flat_map(Observed::shown).collect();
            metrics.extend(whole.shown());
            (metrics, progress.end.as_ref().map(|end| end.at.saturating_sub(id.started_at().0)), None)
        }
    };
    for (name, ms) in [("durationMs", duration_ms), ("firstByteMs", first_byte_ms)] {
        ms.into_iter().for_each(|ms| _ = metrics.entry(name.to_owned()).or_insert(ms.into()));
    }
    metrics
}
