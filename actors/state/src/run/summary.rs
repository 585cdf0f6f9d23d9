//! A run in brief, with its numbers.

use pinion_schemas::{RunId, run::RunSummary};
use serde_json::Number;

use super::{
    stored::Stored,
    view::{read_stored, snapshot_of},
};
use crate::context::{Fault, View};

pub fn summary(view: &View, id: RunId) -> Result<RunSummary, Fault> {
    let stored = read_stored(view, id)?;
    let (channel, score, duration_ms, first_byte_ms, usage) = match &stored {
        Stored::Pin(pin) => {
            let seen = pin.exchange();
            let duration_ms = seen.map(|seen| seen.duration_ms).or(pin.end.map(|(_, after)| after));
            let (first_byte_ms, usage) = seen.map_or((None, None), |seen| (seen.first_byte_ms, seen.usage));
            (pin.choice.channel.clone(), pin.score, duration_ms, first_byte_ms, usage)
        }
        Stored::Run(run) => {
            let (progress, began) = (&run.progress, id.started_at().0);
            let channel = run.bindings.get(progress.last_agent.unwrap_or(0)).and_then(|pin| pin.choice.channel.clone());
            let duration_ms = progress.end.as_ref().map(|end| end.at.saturating_sub(began));
            (channel, progress.score.map(|(score, _)| score), duration_ms, None, progress.usage)
        }
    };
    let counts = [
        ("durationMs", duration_ms),
        ("firstByteMs", first_byte_ms),
        ("inputTokens", usage.map(|usage| usage.input_tokens)),
        ("outputTokens", usage.map(|usage| usage.output_tokens)),
        ("tokens", usage.map(|usage| usage.input_tokens.saturating_add(usage.output_tokens))),
    ];
    let cost = ("cost", usage.and_then(|usage| Number::from_f64(usage.cost?)));
    let metrics = counts.into_iter().map(|(name, count)| (name, count.map(Number::from))).chain([cost]);
    let mut summary = RunSummary::of(snapshot_of(view, id, stored)?.snapshot);
    summary.metrics = metrics.filter_map(|(name, value)| Some((name.to_owned(), value?))).collect();
    (summary.channel, summary.score) = (channel, score);
    Ok(summary)
}
