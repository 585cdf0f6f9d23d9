//! Simulates the agents: reports an outcome for each pin, with the delay, failure rate and metrics set for its version.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::Duration,
};

use pinion_client::{Client, Error};
use pinion_schemas::{
    MetricName, Version,
    pin::{OutcomeSpec, OutcomeStatus, Pinned},
};
use serde::Serialize;
use tokio::time::Instant;

const REPORT_EVERY: Duration = Duration::from_millis(2);

/// A value for each version. An entry with no version is the default for the others.
pub type ByVersion<T> = Vec<(Option<Version>, T)>;

#[derive(Debug, Clone, Default)]
pub struct Play {
    pub failure_rates: ByVersion<f64>,
    pub delays: ByVersion<Duration>,
    /// The mean of each metric that completed runs report.
    pub metrics: BTreeMap<MetricName, ByVersion<f64>>,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Reported {
    pub completed: u64,
    pub failed: u64,
}

fn for_version<T: Copy + Default>(values: &ByVersion<T>, version: &Version) -> T {
    let own = values.iter().rfind(|(named, _)| named.as_ref() == Some(version));
    own.or(values.iter().rfind(|(named, _)| named.is_none())).map(|(_, value)| *value).unwrap_or_default()
}

/// Evenly around `mean`, by up to half of it. A mean of 1 or less may be a score's, so the value stays within 0 to 1.
fn scattered(mean: f64) -> f64 {
    let reach = if mean <= 1.0 { (mean / 2.0).min(1.0 - mean) } else { mean / 2.0 };
    mean + reach * rand::random_range(-1.0..=1.0)
}

pub(crate) struct SimulatedAgents<'a> {
    play: &'a Play,
    /// The outcomes still to report, by the time at which they are due.
    waiting: RefCell<BTreeMap<Instant, Vec<OutcomeSpec>>>,
    pub reported: RefCell<BTreeMap<Version, Reported>>,
    pub is_load_finished: Cell<bool>,
}

impl<'a> SimulatedAgents<'a> {
    pub fn new(play: &'a Play) -> Self {
        Self { play, waiting: RefCell::default(), reported: RefCell::default(), is_load_finished: Cell::new(false) }
    }

    pub fn take(&self, pinned: &Pinned, now: Instant) {
        let fails = rand::random::<f64>() < for_version(&self.play.failure_rates, &pinned.version);
        let status = if fails { OutcomeStatus::Failed } else { OutcomeStatus::Completed };
        let due = now + for_version(&self.play.delays, &pinned.version);
        let mut outcome = OutcomeSpec::new(pinned.run_id);
        outcome.status = Some(status);
        for (name, means) in self.play.metrics.iter().filter(|_| !fails) {
            let is_for_it = means.iter().any(|(named, _)| named.as_ref().is_none_or(|named| *named == pinned.version));
            outcome.metrics.extend(is_for_it.then(|| (name.clone(), scattered(for_version(means, &pinned.version)))));
        }
        self.waiting.borrow_mut().entry(due).or_default().push(outcome);
        let mut reported = self.reported.borrow_mut();
        let counts = reported.entry(pinned.version.clone()).or_default();
        *if fails { &mut counts.failed } else { &mut counts.completed } += 1;
    }

    /// Ends once the last pin's outcome has been reported.
    pub async fn report(&self, client: &Client) -> Result<(), Error> {
        while !(self.is_load_finished.get() && self.waiting.borrow().is_empty()) {
            tokio::time::sleep(REPORT_EVERY).await;
            let later = self.waiting.borrow_mut().split_off(&Instant::now());
            let due: Vec<_> = self.waiting.replace(later).into_values().flatten().collect();
            // Send the reports concurrently. Otherwise they would fall behind the pins, and runs would look slower than
            // their delay.
            let share = due.len().div_ceil(8).max(1_000);
            for results in
                futures_util::future::try_join_all(due.chunks(share).map(|outcomes| client.report_specs(outcomes)))
                    .await?
            {
                results.into_iter().try_for_each(|result| result.map(drop))?;
            }
        }
        Ok(())
    }
}
