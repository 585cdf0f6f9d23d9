//! Reading a run's events by polling, and waiting for a run to change.

use std::{sync::Arc, time::Duration};

use pinion_actors::{Events, Fault, RunWatch, View};
use pinion_schemas::{
    Code, Error, RunId,
    key::{Caller, Scope},
    limits,
    run::EventPage,
};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;
use tokio::time::Instant;

use super::{Access::Read, Route, stream};
use crate::{
    app::App,
    call::Call,
    response::{Response, ok},
    spelling::Major,
};

/// How often a waiting reader makes sure that this node still hears from a leader.
const CHECK_EVERY: Duration = Duration::from_secs(2);
/// How long a stopping node lets a caller wait for a run to end.
const DRAIN_GRACE: Duration = Duration::from_secs(5);
/// Longer than every attempt of the slowest agent, so only a run that is paused or waits for a person meets it.
const WAIT_LIMIT: Duration =
    Duration::from_millis((limits::AGENT_RETRIES_DEFAULT as u64 + 2) * limits::AGENT_TIMEOUT_MS_MAX);
const PAGE_BYTES: usize = 8 << 20;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /runs/{runId}/events/poll", "pollEvents", Read(Scope::Read), poll)
            .about("A run's events after a cursor, waiting for some if there are none")
            .asks::<PollQuery>()
            .gives::<EventPage>(200),
        Route::new("GET /runs/{runId}/events", "streamEvents", Read(Scope::Read), stream::events)
            .about("A run's events as they happen; with Accept: application/json, those so far")
            .asks::<stream::StreamQuery>()
            .gives_raw("text/event-stream"),
    ]
}

/// Waits for changes to one run, for as long as this node can vouch for what it reads.
pub(super) struct Follower {
    app: Arc<App>,
    watch: RunWatch,
    caller: Option<Arc<Caller>>,
    next_check: Instant,
    give_up: Option<Instant>,
}

impl Follower {
    pub fn new(call: &Call, run: RunId) -> Self {
        let (app, caller) = (Arc::clone(&call.app), call.caller.clone());
        Self { watch: app.node.watch(run), app, caller, next_check: Instant::now() + CHECK_EVERY, give_up: None }
    }

    /// Returns when the run may have changed. A `patient` caller gets a little time after the node
    /// has begun to stop.
    pub async fn wait(&mut self, patient: bool) -> Result<(), Error> {
        tokio::select! {
            biased;
            () = tokio::time::sleep_until(self.give_up.map_or(self.next_check, |at| at.min(self.next_check))) => {
                if self.give_up.is_some_and(|at| at <= Instant::now()) {
                    return Err(Error::unavailable("this node is stopping"));
                }
                self.app.node.sync().await?;
                self.caller.iter().try_for_each(|caller| self.app.node.check(caller, Scope::Read))?;
                self.next_check = Instant::now() + CHECK_EVERY;
            }
            () = self.watch.changed() => {}
            () = self.app.draining.cancelled(), if self.give_up.is_none() => {
                self.give_up = Some(Instant::now() + if patient { DRAIN_GRACE } else { Duration::ZERO });
            }
        }
        Ok(())
    }
}

/// Reads a run that this call has started, again at each change, until `is_ready`.
pub(super) async fn wait_until<T>(
    call: &Call,
    id: RunId,
    read: impl Fn(&View) -> Result<T, Fault>,
    is_ready: impl Fn(&T) -> bool,
) -> Result<T, Error> {
    let mut follower = Follower::new(call, id);
    let ready = async {
        loop {
            match call.read(&read) {
                Ok(state) if is_ready(&state) => return Ok(state),
                Ok(_) => follower.wait(true).await?,
                // Either this node is behind, or the run has expired.
                Err(_) => {
                    call.app.node.sync().await?;
                    call.read(&read)?;
                }
            }
        }
    };
    let result = tokio::time::timeout(WAIT_LIMIT, ready)
        .await
        .unwrap_or_else(|_| Err(Error::unavailable("the run is still open")));
    result.map_err(|mut error| {
        if error.is_transient() {
            error.message += &format!("; the run {id} goes on, and the same Idempotency-Key waits for it again");
        }
        error.with("runId", id.to_string())
    })
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct PollQuery {
    /// v1's cursor: only events after it.
    last_sequence: Option<i64>,
    /// v2's cursor.
    after_sequence: Option<i64>,
    /// Seconds to wait for news, from 1 to 60. The default is 30.
    timeout: Option<f64>,
}

/// The first sequence after `cursor`.
pub(super) fn after(cursor: Option<i64>, field: &str) -> Result<u32, Error> {
    match cursor.unwrap_or(-1) {
        ..-1 => Err(Error::invalid(field, "expected the sequence of an event")),
        last => Ok(u32::try_from(last.saturating_add(1)).unwrap_or(u32::MAX)),
    }
}

async fn poll(call: Call) -> Result<Response, Error> {
    let (run, query): (_, PollQuery) = (call.run_id()?, call.query()?);
    let field = if call.major == Major::V1 { "lastSequence" } else { "afterSequence" };
    let from = after(query.after_sequence.or(query.last_sequence), field)?;
    let seconds = query.timeout.unwrap_or(30.0);
    if !(0.0..=60.0).contains(&seconds) {
        return Err(Error::invalid("timeout", "expected 1 to 60 seconds"));
    }
    let (deadline, mut follower) = (Instant::now() + Duration::from_secs_f64(seconds), Follower::new(&call, run));
    loop {
        let page = call.read(|view| view.events(run, from, PAGE_BYTES))?;
        if !page.events.is_empty()
            || page.status.is_terminal()
            || from > page.length
            || call.app.draining.is_cancelled()
        {
            return answer(&call, run, page);
        }
        match tokio::time::timeout_at(deadline, follower.wait(false)).await {
            Err(_) => return answer(&call, run, page),
            Ok(Err(error)) if error.code != Code::ServiceUnavailable || !call.app.draining.is_cancelled() => {
                return Err(error);
            }
            Ok(_) => {}
        }
    }
}

pub(super) fn so_far(call: &Call, run: RunId, from: u32) -> Result<Response, Error> {
    answer(call, run, call.read(|view| view.events(run, from, PAGE_BYTES))?)
}

/// A page that was cut short does not claim to be the end, so a client that follows the cursor loses nothing.
fn answer(call: &Call, run: RunId, Events { events, length, status }: Events) -> Result<Response, Error> {
    let speller = call.speller()?;
    let last = events.last().map_or(i64::from(length) - 1, |event| event.sequence.into());
    let is_end = status.is_terminal() && last + 1 == i64::from(length);
    let events: Vec<_> = events.into_iter().map(|event| speller.event(event)).collect();
    Ok(ok(&match call.major {
        Major::V1 => json!({"events": events, "isComplete": is_end}),
        Major::V2 => {
            json!({"runId": speller.id(run), "events": events, "lastSequence": last, "status": status, "isTerminal": is_end})
        }
    }))
}
