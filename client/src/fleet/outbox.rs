//! Sends outcomes in the background, and the pins of runs that ran unpinned. It logs a count of all that it gives up.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use tokio::sync::{mpsc, oneshot};

use super::insisting;
use crate::{
    Client,
    batch::{ITEMS_PER_REQUEST, send_pins},
    schemas::{
        MetricName, RunId, Selector,
        pin::{OutcomeSpec, OutcomeStatus, PinSpec, Pinned, ReportedError},
    },
};

const CAPACITY: usize = 100_000;

/// Gets the run's id once it is pinned to the version that it ran on.
pub(super) type LatePin = Arc<OnceLock<RunId>>;

/// An outcome whose run may have no id yet.
pub(super) struct Said {
    pub status: OutcomeStatus,
    pub score: Option<f64>,
    pub metrics: BTreeMap<MetricName, f64>,
    pub error: Option<ReportedError>,
}

impl Said {
    pub fn of(self, run: RunId) -> OutcomeSpec {
        let mut outcome = OutcomeSpec::new(run);
        (outcome.status, outcome.score, outcome.metrics, outcome.error) =
            (Some(self.status), self.score, self.metrics, self.error);
        outcome
    }
}

enum Entry {
    Pin(PinSpec, LatePin),
    Outcome(OutcomeSpec),
    /// It always comes after its pin.
    LateOutcome(LatePin, Said),
    Flushed(oneshot::Sender<()>),
}

#[derive(Default)]
struct Counts {
    unsent: AtomicUsize,
    overflowed: AtomicUsize,
}

impl Counts {
    fn log_overflow(&self) {
        log_lost(self.overflowed.swap(0, Relaxed), "the buffer was full");
    }
}

impl Drop for Counts {
    fn drop(&mut self) {
        self.log_overflow();
        log_lost(*self.unsent.get_mut(), "the runtime stopped before they were sent");
    }
}

fn log_lost(count: usize, why: impl std::fmt::Display) {
    if count > 0 {
        tracing::warn!(count, "outcomes or late pins were not reported to Pinion: {why}");
    }
}

#[derive(Clone)]
pub(super) struct Outbox {
    queue: mpsc::Sender<Entry>,
    counts: Arc<Counts>,
}

impl Outbox {
    /// The task ends when the last clone is dropped and all is sent.
    pub fn spawn(client: Client) -> Self {
        let ((queue, mut waiting), counts) = (mpsc::channel(CAPACITY), Arc::<Counts>::default());
        let outbox = Self { queue, counts: Arc::clone(&counts) };
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while waiting.recv_many(&mut batch, ITEMS_PER_REQUEST).await > 0 {
                let count = batch.iter().filter(|entry| !matches!(entry, Entry::Flushed(_))).count();
                pin_late(&client, &batch).await;
                let (mut outcomes, mut flushes) = (Vec::new(), Vec::new());
                for entry in batch.drain(..) {
                    match entry {
                        Entry::Pin(..) => {}
                        Entry::Outcome(outcome) => outcomes.push(outcome),
                        // One that could not be pinned has been counted.
                        Entry::LateOutcome(late, said) => outcomes.extend(late.get().map(|run| said.of(*run))),
                        Entry::Flushed(tell) => flushes.push(tell),
                    }
                }
                report(&client, &outcomes).await;
                counts.unsent.fetch_sub(count, Relaxed);
                counts.log_overflow();
                flushes.into_iter().for_each(|tell| _ = tell.send(()));
            }
        });
        outbox
    }

    fn add(&self, entry: Entry) {
        self.counts.unsent.fetch_add(1, Relaxed);
        if let Err(mpsc::error::TrySendError::Full(_)) = self.queue.try_send(entry) {
            self.counts.unsent.fetch_sub(1, Relaxed);
            if self.counts.overflowed.fetch_add(1, Relaxed) >= CAPACITY / 10 {
                self.counts.log_overflow();
            }
        }
    }

    pub fn report(&self, outcome: OutcomeSpec) {
        self.add(Entry::Outcome(outcome));
    }

    pub fn pin_later(&self, request: PinSpec) -> LatePin {
        let late = LatePin::default();
        self.add(Entry::Pin(request, Arc::clone(&late)));
        late
    }

    pub fn report_later(&self, late: LatePin, said: Said) {
        self.add(Entry::LateOutcome(late, said));
    }

    /// It never ends if the task has stopped.
    pub async fn flushed(&self) {
        let (tell, told) = oneshot::channel();
        if self.queue.send(Entry::Flushed(tell)).await.is_err() || told.await.is_err() {
            std::future::pending().await
        }
    }
}

async fn pin_late(client: &Client, batch: &[Entry]) {
    let (mut requests, mut places) = (Vec::new(), Vec::new());
    for entry in batch {
        if let Entry::Pin(request, late) = entry {
            requests.push(request.clone());
            places.push(late);
        }
    }
    let results = insisting(|| send_pins::<Pinned>(&client.transport, &requests)).await.unwrap_or_default();
    for ((request, late), pinned) in requests.iter().zip(&places).zip(results) {
        // A pin with a channel was drawn, and a rollout would judge it by a run that no draw placed.
        if let Ok(pinned) = pinned
            && pinned.channel.is_none()
            && request.agent.selector == Selector::Exact(pinned.version)
        {
            _ = late.set(pinned.run_id);
        }
    }
    let refused = places.iter().filter(|late| late.get().is_none()).count();
    log_lost(refused, "they ran unpinned, and could not be pinned to that version afterwards");
}

async fn report(client: &Client, outcomes: &[OutcomeSpec]) {
    match insisting(|| client.report_specs(outcomes)).await {
        Ok(results) => {
            let refusals: Vec<_> = results.into_iter().filter_map(Result::err).collect();
            refusals.first().into_iter().for_each(|first| log_lost(refusals.len(), first));
        }
        Err(error) => log_lost(outcomes.len(), error),
    }
}
