//! Reading a run's events by long polling.

use std::time::Duration;

use pinion_actors::{Events, off_the_workers_if_large, state};
use pinion_schemas::{Code, Error, RunId, json::Json, key::Scope, run::EventPage};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;
use tokio::time::Instant;

use super::wait::RunWaiter;
use crate::{
    call::Call,
    response::{Response, carried},
    route_spec::Access::Read,
    routing::Route,
    spelling::Major,
};

const PAGE_BYTES: usize = 8 << 20;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /runs/{runId}/events/poll", "pollEvents", Read(Scope::Read), poll)
            .about("A run's events after a cursor, waiting for some if there are none")
            .takes_query::<PollQuery>()
            .gives::<EventPage>(200),
    ]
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

/// The first sequence number to return, given the last one that the client has seen.
pub(super) fn sequence_after(cursor: Option<i64>, field: &str) -> Result<u32, Error> {
    match cursor.unwrap_or(-1) {
        ..-1 => Err(Error::invalid(field, "expected the sequence of an event")),
        last => Ok(u32::try_from(last.saturating_add(1)).unwrap_or(u32::MAX)),
    }
}

async fn poll(call: Call) -> Result<Response, Error> {
    let (run, query): (_, PollQuery) = (call.run_id()?, call.query()?);
    let field = if call.major == Major::V1 { "lastSequence" } else { "afterSequence" };
    let from = sequence_after(query.after_sequence.or(query.last_sequence), field)?;
    let seconds = query.timeout.unwrap_or(30.0);
    if !(0.0..=60.0).contains(&seconds) {
        return Err(Error::invalid("timeout", "expected 1 to 60 seconds"));
    }
    let (deadline, mut waiter) = (Instant::now() + Duration::from_secs_f64(seconds), RunWaiter::new(&call, run));
    loop {
        let page = call.read(|view| state::run::read_events(view, run, from, PAGE_BYTES)).await?;
        if !page.events.is_empty()
            || page.status.is_terminal()
            || from > page.length
            || call.app.draining.is_cancelled()
        {
            return answer(&call, run, page);
        }
        match tokio::time::timeout_at(deadline, waiter.changed(false)).await {
            Err(_) => return answer(&call, run, page),
            Ok(Err(error)) if error.code != Code::ServiceUnavailable || !call.app.draining.is_cancelled() => {
                return Err(error);
            }
            Ok(_) => {}
        }
    }
}

/// Answers with the events that exist now, without waiting for more.
pub(super) async fn answer_now(call: &Call, run: RunId, from: u32) -> Result<Response, Error> {
    answer(call, run, call.read(|view| state::run::read_events(view, run, from, PAGE_BYTES)).await?)
}

/// A page is marked as the end only if it holds the run's last event, so a client that follows the cursor misses none.
fn answer(call: &Call, run: RunId, Events { events, length, status }: Events) -> Result<Response, Error> {
    let speller = call.speller()?;
    let last = events.last().map_or(i64::from(length) - 1, |event| event.envelope.sequence.into());
    let is_end = status.is_terminal() && last + 1 == i64::from(length);
    let rest = match call.major {
        Major::V1 => json!({"isComplete": is_end}),
        Major::V2 => json!({"runId": speller.id(run), "lastSequence": last, "status": status, "isTerminal": is_end}),
    };
    let bytes = events.iter().map(|event| event.payload.text_bytes()).sum();
    let spelled = || Json::array(events.into_iter().map(|event| speller.event(event)).collect());
    Ok(carried(off_the_workers_if_large(bytes, || Json::from(rest).with("events", spelled()))))
}
