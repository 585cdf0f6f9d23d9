//! Ends the load's pins: played ones as they fall due, and the others once the load is over.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::Duration,
};

use futures_util::{StreamExt, future::join_all, stream};
use itertools::Itertools;
use pinion_client::{Client, Error};
use pinion_schemas::{
    Code, RunId,
    pin::{OutcomeSpec, OutcomeStatus},
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{audit::Tested, journal::Journal, play::Act};

const REPORT_EVERY: Duration = Duration::from_millis(2);
const BATCH: usize = 1_000;
const AT_ONCE: usize = 8;
/// With this many played runs under way, the load waits. It bounds their memory.
pub(crate) const MOST_UNDER_WAY: usize = 250_000;

pub(crate) struct Outcomes<'a> {
    client: &'a Client,
    /// By when each is due, and its run.
    waiting: RefCell<BTreeMap<(Instant, RunId), Act>>,
    pub reported: RefCell<Tested>,
    pub was_full: Cell<bool>,
    /// A whole request has failed. After the load, no more are then tried.
    is_cut_off: Cell<bool>,
}

fn outcome(run: RunId, fails: bool) -> OutcomeSpec {
    let mut outcome = OutcomeSpec::new(run);
    outcome.status = Some(if fails { OutcomeStatus::Failed } else { OutcomeStatus::Completed });
    outcome
}

fn played(((_, run), act): ((Instant, RunId), Act)) -> OutcomeSpec {
    let mut outcome = outcome(run, act.fails);
    for (name, value) in act.metrics {
        match name.as_str() {
            "score" => outcome.score = Some(value),
            _ => outcome.metrics.extend([(name, value)]),
        }
    }
    outcome
}

impl<'a> Outcomes<'a> {
    pub fn new(client: &'a Client) -> Self {
        let (waiting, reported, was_full, is_cut_off) = Default::default();
        Self { client, waiting, reported, was_full, is_cut_off }
    }

    pub fn add(&self, run: RunId, act: Act, now: Instant) {
        self.waiting.borrow_mut().insert((now + act.delay, run), act);
    }

    pub fn is_full(&self) -> bool {
        let is_full = self.waiting.borrow().len() >= MOST_UNDER_WAY;
        self.was_full.set(self.was_full.get() || is_full);
        is_full
    }

    /// Ends once the load has, and its last outcome is reported. After `hurry`, no outcome waits out its delay.
    pub async fn report_as_due(&self, load_ended: &CancellationToken, hurry: &CancellationToken) {
        while !(load_ended.is_cancelled() && self.waiting.borrow().is_empty()) {
            tokio::time::sleep(REPORT_EVERY).await;
            let now = Instant::now();
            let next_due = || {
                let mut waiting = self.waiting.borrow_mut();
                let first = waiting.first_entry().filter(|first| first.key().0 <= now || hurry.is_cancelled());
                first.map(|first| played(first.remove_entry()))
            };
            let due: Vec<_> = std::iter::from_fn(next_due).take(AT_ONCE * BATCH).collect();
            self.is_cut_off.set(self.is_cut_off.get() && load_ended.is_cancelled());
            // Concurrently, or they would fall behind the pins, and runs would look slower than their delay.
            join_all(due.chunks(BATCH).map(|outcomes| self.report(outcomes))).await;
        }
    }

    pub async fn complete_all(&self, journal: &Journal) -> Result<(), Error> {
        let runs = journal.runs().filter_map_ok(|run| Some(outcome(run.pin?.id?, false))).chunks(BATCH);
        let send = async |chunk: Result<Vec<_>, Error>| {
            self.report(&chunk?).await;
            Ok::<_, Error>(())
        };
        let mut sent = stream::iter(&runs).map(|chunk| send(chunk.collect())).buffer_unordered(AT_ONCE);
        while sent.next().await.transpose()?.is_some() {}
        Ok(())
    }

    async fn report(&self, outcomes: &[OutcomeSpec]) {
        let answer = match self.is_cut_off.get() {
            true => Err(Error::Local("an earlier report failed".to_owned())),
            false => self.client.report_specs(outcomes).await,
        };
        let mut reported = self.reported.borrow_mut();
        match answer {
            // A pin that is gone is not open either. Whether it was lost is another check's matter.
            Ok(results) => {
                results.into_iter().map(|result| result.err().filter(|it| it.code != Code::NotFound)).for_each(
                    |error| reported.add(error.is_none(), || error.map(|error| error.message).unwrap_or_default()),
                )
            }
            Err(error) => {
                self.is_cut_off.set(true);
                outcomes.iter().for_each(|_| reported.add(false, || error.to_string()));
            }
        }
    }
}
