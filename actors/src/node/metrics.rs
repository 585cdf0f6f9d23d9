use foldhash::HashMap;

use opentelemetry::{
    KeyValue, global,
    metrics::{Counter, Histogram},
};
use pinion_router::{Batch, Verdict};
use pinion_schemas::{AgentId, governance::Gate, key::Caller};

use crate::{Action, governance::Measure, machine::Applied};

/// Counted on the node that took the request, so that a sum over nodes counts each once.
pub(super) struct Instruments {
    pins: Counter<u64>,
    redraws: Counter<u64>,
    batch_size: Histogram<u64>,
    transitions: Counter<u64>,
    runs: Counter<u64>,
}

impl Instruments {
    pub fn new() -> Self {
        let meter = global::meter("pinion");
        let counter = |name, text| meter.u64_counter(name).with_description(text).build();
        Self {
            pins: counter("pinion.pins", "New pins, by agent and version"),
            redraws: counter("pinion.pins.redrawn", "Draws that a transition overtook"),
            transitions: counter("pinion.transitions", "Deployment transitions that were applied"),
            runs: counter("pinion.runs.started", "Runs started for Pinion to execute"),
            batch_size: meter
                .u64_histogram("pinion.pins.batch_size")
                .with_description("Pins in one log entry")
                .with_boundaries(vec![1.0, 4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0])
                .build(),
        }
    }

    pub fn count_pins(&self, batch: &Batch, verdicts: &[Verdict]) {
        self.batch_size.record(verdicts.len() as u64, &[]);
        let pins = batch.groups.iter().flat_map(|group| group.pins.iter().map(|pin| (&group.caller.tenant, pin)));
        let (mut counts, mut stale) = (HashMap::default(), 0);
        for ((tenant, pin), verdict) in pins.zip(verdicts) {
            match (verdict, &pin.basis, &pin.choice) {
                (Verdict::New(_), Some((owner, _)), Some(choice)) => {
                    *counts.entry((tenant, owner, &pin.agent.name, &choice.version)).or_insert(0) += 1
                }
                (Verdict::Stale, ..) => stale += 1,
                _ => {}
            }
        }
        self.redraws.add(stale, &[]);
        for ((tenant, owner, name, version), count) in counts {
            let labels = [
                ("agent", AgentId::of(owner, name).to_string()),
                ("tenant", tenant.to_string()),
                ("version", version.to_string()),
            ];
            self.pins.add(count, &labels.map(|(label, value)| KeyValue::new(label, value)));
        }
    }

    pub fn count(&self, caller: &Caller, action: &Action, applied: &Applied) {
        if let (
            Err(error),
            Action::Transition { agent, .. }
            | Action::StartRollout { agent, .. }
            | Action::SteerRollout { agent, .. }
            | Action::Govern { agent, .. },
        ) = (&applied.result, action)
            && let Some(unmet) = error.details.get("unmet").and_then(|unmet| unmet.as_array())
        {
            let tier = error.details.get("riskTier").and_then(|tier| tier.as_str()).unwrap_or_default();
            Measure::blocked(tier).of_name(caller.tenant.as_str(), agent.name.as_str()).record();
            let gates = unmet.iter().filter_map(|each| each["rule"].as_str()?.parse::<Gate>().ok());
            gates.for_each(|gate| Measure::gate(gate, "failed").record());
        }
        match action {
            _ if applied.replayed || applied.result.is_err() => {}
            Action::Transition { request, .. } => {
                self.transitions.add(1, &[KeyValue::new("transition", request.transition.as_str())])
            }
            _ if action.starts_run() => self.runs.add(1, &[]),
            _ => {}
        }
    }
}
