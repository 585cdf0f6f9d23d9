//! The node's metrics for pins, runs and governance.

use std::sync::Arc;

use foldhash::HashMap;
use opentelemetry::{
    KeyValue, global,
    metrics::{AsyncInstrument, Counter, Histogram},
};
use parking_lot::Mutex;
use pinion_router::{Batch, PinResult};
use pinion_schemas::{AgentKey, Version, governance::Gate, key::Caller};
use pinion_state::{action::Action, context::Measure, machine::Applied};

/// One short of OpenTelemetry's own limit, which would choose other series to drop at each reading.
const PIN_SERIES: usize = 1_999;
const MINUTE: f64 = 60.0;

/// Labels are made only when the metrics are read, since with many agents they would be made for every pin.
#[derive(Clone, Default)]
struct PinCounts {
    series: HashMap<(AgentKey, Version), u64>,
    overflow: u64,
}

impl PinCounts {
    fn add(&mut self, agent: AgentKey, version: Version) {
        let (name, has_room) = ((agent, version), self.series.len() < PIN_SERIES);
        match self.series.get_mut(&name) {
            Some(count) => *count += 1,
            None if has_room => drop(self.series.insert(name, 1)),
            None => self.overflow += 1,
        }
    }

    fn observe(&self, counter: &dyn AsyncInstrument<u64>) {
        for ((agent, version), count) in &self.series {
            let labels = [
                ("agent", agent.id().to_string()),
                ("tenant", agent.tenant.to_string()),
                ("version", version.to_string()),
            ];
            counter.observe(*count, &labels.map(|(label, value)| KeyValue::new(label, value)));
        }
        if self.overflow > 0 {
            counter.observe(self.overflow, &[KeyValue::new("otel.metric.overflow", true)]);
        }
    }
}

/// Counted on the node that took the request, so that a sum over nodes counts each once.
pub(crate) struct Instruments {
    pins: Arc<Mutex<PinCounts>>,
    redraws: Counter<u64>,
    batch_size: Histogram<u64>,
    transitions: Counter<u64>,
    runs: Counter<u64>,
}

impl Instruments {
    pub fn new() -> Self {
        let meter = global::meter("pinion");
        let counter = |name, text| meter.u64_counter(name).with_description(text).build();
        let pins = Arc::<Mutex<PinCounts>>::default();
        let observed = Arc::clone(&pins);
        meter
            .u64_observable_counter("pinion.pins")
            .with_description("New pins, by agent and version")
            .with_callback(move |counter| {
                let counts = observed.lock().clone();
                counts.observe(counter)
            })
            .build();
        Self {
            pins,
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

    pub fn count_pins(&self, batch: &Batch, verdicts: &[PinResult]) {
        self.batch_size.record(verdicts.len() as u64, &[]);
        let pins = batch.groups.iter().flat_map(|group| group.pins.iter().map(|pin| (&group.caller.tenant, pin)));
        let (mut counts, mut stale) = (self.pins.lock(), 0);
        for ((tenant, pin), verdict) in pins.zip(verdicts) {
            match (verdict, &pin.basis, &pin.choice) {
                (PinResult::New(_), Some((owner, _)), Some(choice)) => {
                    let agent = AgentKey { tenant: tenant.clone(), owner: owner.clone(), name: pin.agent.name.clone() };
                    counts.add(agent, choice.version.clone());
                }
                (PinResult::Placed(placed), Some((owner, _)), _) if placed.is_new => {
                    let agent = AgentKey { tenant: tenant.clone(), owner: owner.clone(), name: pin.agent.name.clone() };
                    counts.add(agent, placed.pinned.version.clone());
                }
                (PinResult::Stale, ..) => stale += 1,
                _ => {}
            }
        }
        self.redraws.add(stale, &[]);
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
            record_measure(Measure::blocked(tier).of_name(caller.tenant.as_str(), agent.name.as_str()));
            let gates = unmet.iter().filter_map(|each| each["rule"].as_str()?.parse::<Gate>().ok());
            gates.for_each(|gate| record_measure(Measure::gate(gate, "failed")));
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

/// Counts what the state machine has measured.
pub(crate) fn record_measure(Measure { name, about, labels, seconds }: Measure) {
    let meter = global::meter("pinion");
    let labels: Vec<_> = labels.into_iter().map(|(label, value)| KeyValue::new(label, value)).collect();
    let Some(seconds) = seconds else {
        return meter.u64_counter(name).with_description(about).build().add(1, &labels);
    };
    let bounds = [1.0, 10.0, 60.0, 360.0, 1_440.0, 10_080.0, 43_200.0].map(|minutes| minutes * MINUTE);
    let histogram = meter.f64_histogram(name).with_description(about).with_unit("s");
    histogram.with_boundaries(bounds.into()).build().record(seconds, &labels);
}

#[cfg(test)]
mod tests {
    use pinion_schemas::{Principal, Tenant};

    use super::*;

    #[test]
    fn pins_past_the_last_series_are_still_counted() {
        let mut counts = PinCounts::default();
        for number in (0..PIN_SERIES + 5).chain([0]) {
            let name = format!("agent-{number}").parse().unwrap();
            counts.add(AgentKey { tenant: Tenant::DEFAULT, owner: Principal::ADMIN, name }, "1.0.0".parse().unwrap());
        }
        assert_eq!((counts.series.len(), counts.overflow), (PIN_SERIES, 5));
        assert_eq!(counts.series.values().sum::<u64>(), PIN_SERIES as u64 + 1);
    }
}
