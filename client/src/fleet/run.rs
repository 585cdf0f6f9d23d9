//! One run of a fleet, from its pin to its outcome.

use std::{
    collections::BTreeMap,
    fmt::Display,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use serde_json::{Map, Value};

use super::{
    outbox::{LatePin, Outbox, Said},
    versions::Config,
};
use crate::{
    Error,
    schemas::{
        self, MetricName, Selector, Version, limits,
        pin::{OutcomeStatus, PinSpec, Pinned, ReportedError, is_metric_value, too_many_metrics},
    },
};

enum Standing {
    Pinned(Pinned),
    Unpinned(LatePin),
}

/// A run with its version. One that is dropped before it has ended, as by `?` or a panic, is reported as failed.
#[must_use = "a run that is dropped is reported as failed"]
pub struct Run {
    standing: Standing,
    version: Version,
    config: Config,
    said: Said,
    outbox: Outbox,
    is_withdrawn: Arc<AtomicBool>,
}

impl Run {
    fn new(standing: Standing, version: Version, config: Config, outbox: Outbox) -> Self {
        let said = Said { status: OutcomeStatus::Failed, score: None, metrics: BTreeMap::new(), error: None };
        Self { standing, version, config, said, outbox, is_withdrawn: Arc::default() }
    }

    pub(super) fn pinned(pinned: Pinned, is_withdrawn: Arc<AtomicBool>, config: Config, outbox: Outbox) -> Self {
        let version = pinned.version.clone();
        let mut run = Self::new(Standing::Pinned(pinned), version, config, outbox);
        run.is_withdrawn = is_withdrawn;
        run
    }

    pub(super) fn unpinned(mut request: PinSpec, version: Version, config: Config, outbox: Outbox) -> Self {
        (request.agent.selector, request.session_key, request.deadline_ms) =
            (Selector::Exact(version.clone()), None, None);
        Self::new(Standing::Unpinned(outbox.pin_later(request)), version, config, outbox)
    }

    pub fn version(&self) -> &Version {
        &self.version
    }

    /// The version's `config`, which is empty if it has none.
    pub fn config(&self) -> &Map<String, Value> {
        &self.config
    }

    /// With the run's id. `None` if it is unpinned.
    pub fn pin(&self) -> Option<&Pinned> {
        match &self.standing {
            Standing::Pinned(pinned) => Some(pinned),
            Standing::Unpinned(_) => None,
        }
    }

    /// Whether it got its version from [`OnOutage::Primary`](super::OnOutage::Primary), and not from Pinion.
    pub fn is_unpinned(&self) -> bool {
        self.pin().is_none()
    }

    /// Whether its version has been paused or rolled back, as of its pin or its last heartbeat.
    pub fn is_withdrawn(&self) -> bool {
        self.is_withdrawn.load(Relaxed)
    }

    /// Sets a number that goes out with the outcome. A bad one is refused here, so that it cannot cost the outcome.
    pub fn metric(&mut self, name: &str, value: f64) -> Result<(), Error> {
        let name: MetricName = name.parse().map_err(|why| schemas::Error::invalid("metrics", why))?;
        if !is_metric_value(value) {
            let expected = format!("expected a number from 0 to {:e}", limits::METRIC_VALUE);
            return Err(schemas::Error::invalid(&format!("metrics.{name}"), expected).into());
        } else if self.said.metrics.len() == limits::METRICS && !self.said.metrics.contains_key(&name) {
            return Err(too_many_metrics().into());
        }
        self.said.metrics.insert(name, value);
        Ok(())
    }

    pub fn score(&mut self, score: f64) -> Result<(), Error> {
        if !score.is_finite() {
            return Err(schemas::Error::invalid("score", "expected a finite number").into());
        }
        self.said.score = Some(score);
        Ok(())
    }

    pub fn complete(mut self) {
        self.said.status = OutcomeStatus::Completed;
    }

    pub fn fail(mut self, error: impl Display) {
        let message = error.to_string().chars().take(limits::ERROR_CHARS.1 + 1).collect();
        self.said.error = Some(ReportedError { code: None, message });
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let (metrics, error) = (std::mem::take(&mut self.said.metrics), self.said.error.take());
        let mut said = Said { metrics, error, ..self.said };
        if said.status == OutcomeStatus::Failed {
            said.error
                .get_or_insert_with(|| ReportedError { code: None, message: "it was dropped before its end".into() });
        }
        match &self.standing {
            Standing::Pinned(pinned) => self.outbox.report(said.of(pinned.run_id)),
            Standing::Unpinned(late) => self.outbox.report_later(late.clone(), said),
        }
    }
}
