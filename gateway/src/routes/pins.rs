//! The ways to use an agent without a workflow: pins, their outcomes, and `/invoke`.

use std::{sync::Arc, time::Duration};

use hyper::StatusCode;
use pinion_actors::{Action, Reply, Start, Subject};
use pinion_schemas::{
    Error,
    key::Scope,
    limits,
    pin::{Item, Outcome, Outcomes, PinRequest, Pinned, Pins, Recorded, parse_outcomes, parse_pins},
    run::{Explanation, Invoke, Invoked},
};

use super::{
    Access::{Read, Write},
    Route,
    events::Follower,
};
use crate::{
    call::Call,
    response::{Response, ok},
};

/// Longer than every attempt of the slowest agent, so only a paused run meets it.
const INVOKE_LIMIT: Duration =
    Duration::from_millis((limits::AGENT_RETRIES_DEFAULT as u64 + 2) * limits::AGENT_TIMEOUT_MS_MAX);

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /host/pinion/pins", "pin", Write(Scope::CreateRuns), pin)
            .about("Pin a version for each run key; a key's first pin stands")
            .takes::<Pins<PinRequest>>()
            .gives::<Pins<Item<Pinned>>>(200),
        Route::new("POST /host/pinion/outcomes", "report", Write(Scope::CreateRuns), report)
            .about("Report how pinned runs ended; the first status stands")
            .takes::<Outcomes<Outcome>>()
            .gives::<Outcomes<Item<Recorded>>>(200),
        Route::new("POST /host/pinion/invoke", "invoke", Write(Scope::CreateRuns), invoke)
            .about("Call an agent in a run of its own, and wait for the end")
            .takes::<Invoke>()
            .gives::<Invoked>(200),
        Route::new("GET /host/pinion/runs/{runId}/explain", "explain", Read(Scope::Read), explain)
            .about("Why a run got its versions")
            .gives::<Explanation>(200),
    ]
}

/// Separates the items that parsed, keeping the place of each that did not.
fn sort_out<T>(items: Vec<Result<T, Error>>) -> (Vec<T>, Vec<(usize, Error)>) {
    let (mut good, mut bad) = (Vec::with_capacity(items.len()), Vec::new());
    for (index, item) in items.into_iter().enumerate() {
        match item {
            Ok(item) => good.push(item),
            Err(error) => bad.push((index, error)),
        }
    }
    (good, bad)
}

fn merge<T>(results: Vec<Result<T, Error>>, bad: Vec<(usize, Error)>) -> Vec<Item<T>> {
    let mut items = Vec::with_capacity(results.len() + bad.len());
    let mut results = results.into_iter().map(Item::from);
    for (index, error) in bad {
        items.extend(results.by_ref().take(index - items.len()));
        items.push(Item::Refused(error));
    }
    items.extend(results);
    items
}

async fn pin(call: Call) -> Result<Response, Error> {
    let (caller, (good, bad)) = (call.caller()?, sort_out(parse_pins(&call.body.bytes)?));
    call.app.rates.take(&caller.tenant, good.len())?;
    Ok(ok(&Pins { pins: merge(call.app.node.pin(Arc::clone(caller), good).await?, bad) }))
}

async fn report(call: Call) -> Result<Response, Error> {
    let (good, bad) = sort_out(parse_outcomes(&call.body.bytes)?);
    Ok(ok(&Outcomes { outcomes: merge(call.app.node.report(Arc::clone(call.caller()?), good).await?, bad) }))
}

async fn invoke(mut call: Call) -> Result<Response, Error> {
    let Invoke { agent, input, routing_key, user } = call.json()?;
    let start = Start {
        routing_key,
        trace: Some(call.trace()),
        ..Start::new(Subject::Agent { agent, user }, [("input".to_owned(), input)].into_iter().collect())
    };
    let id = match call.change(Action::Start(start)).await? {
        Reply::Run { id, .. } => id,
        other => return Err(other.unexpected()),
    };
    let mut follower = Follower::new(&call, id);
    let ended = async {
        loop {
            match call.read(|view| view.invoked(id)) {
                Ok(invoked) if invoked.status.is_terminal() => return Ok(invoked),
                Ok(_) => follower.wait(true).await?,
                // Either this node is behind, or the run has expired.
                Err(_) => {
                    call.app.node.sync().await?;
                    call.read(|view| view.invoked(id))?;
                }
            }
        }
    };
    let result = tokio::time::timeout(INVOKE_LIMIT, ended)
        .await
        .unwrap_or_else(|_| Err(Error::unavailable("the run is still open")));
    let invoked = result.map_err(|error| match error.is_transient() {
        true => Error {
            message: format!(
                "{}; the run {id} goes on, and the same Idempotency-Key waits for it again",
                error.message
            ),
            ..error
        },
        false => error,
    });
    Ok(call.answer(StatusCode::OK, &invoked.map_err(|error| error.with("runId", id.to_string()))?))
}

async fn explain(call: Call) -> Result<Response, Error> {
    Ok(ok(&call.read(|view| view.explain(call.run_id()?))?))
}
