//! The ways to use an agent without a workflow: pins, their outcomes, and `/invoke`.

use std::{sync::Arc, time::SystemTime};

use pinion_actors::{Action, Reply, Start, off_the_workers_if_large, state};
use pinion_schemas::{
    Error,
    json::Json,
    key::Scope,
    pin::{Item, Outcome, Outcomes, PinRequest, Pinned, Pins, Recorded, parse_outcomes, parse_pins},
    run::{Explanation, Invoke, Invoked},
    trace::TraceContext,
};
use serde_json::json;

use super::run::wait_until;
use crate::{
    call::Call,
    response::{Response, carried, ok},
    route_spec::Access::{Read, Write},
    routing::Route,
    telemetry::trace_in,
};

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

/// Splits a batch into the items that parsed and the errors of the rest, each with its index in the batch.
fn split_parsed<T>(items: Vec<Result<T, Error>>) -> (Vec<T>, Vec<(usize, Error)>) {
    let (mut good, mut bad) = (Vec::with_capacity(items.len()), Vec::new());
    for (index, item) in items.into_iter().enumerate() {
        match item {
            Ok(item) => good.push(item),
            Err(error) => bad.push((index, error)),
        }
    }
    (good, bad)
}

/// Puts the parse errors back among the results, so that the response is in the order of the request.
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
    let (caller, bytes) = (call.caller()?, &call.body.bytes);
    let (good, bad) = off_the_workers_if_large(bytes.len(), || parse_pins(bytes).map(split_parsed))?;
    call.app.rates.take(&caller.tenant, good.len())?;
    let (spans, since) = (&call.app.config.spans, SystemTime::now());
    let given = trace_in(&call.head.headers).map(|trace| spans.sample(trace));
    let mut pins = call.app.node.pin(Arc::clone(caller), given.as_ref().map(TraceContext::of_pins), good).await?;
    pins.iter_mut().flatten().for_each(|pin| spans.trace_pin(pin, given.as_ref(), since));
    Ok(ok(&Pins { pins: merge(pins, bad) }))
}

async fn report(call: Call) -> Result<Response, Error> {
    let (good, bad) =
        off_the_workers_if_large(call.body.bytes.len(), || parse_outcomes(&call.body.bytes).map(split_parsed))?;
    Ok(ok(&Outcomes { outcomes: merge(call.app.node.report(Arc::clone(call.caller()?), good).await?, bad) }))
}

async fn invoke(mut call: Call) -> Result<Response, Error> {
    let (Invoke { agent, routing_key, user, delegated_by, .. }, [input]) = call.json_carrying(["input"])?;
    let start = Start {
        routing_key,
        delegated_by,
        trace: Some(call.trace()),
        origin: call.origin()?,
        ..Start::invoking(agent, user, input.unwrap_or_default())
    };
    let id = match call.change(Action::Start(Box::new(start))).await? {
        Reply::Run { id, .. } => id,
        other => return Err(other.unexpected()),
    };
    let size_if_ended = |(invoked, output): &(Invoked, Option<Json>)| {
        invoked.status.is_terminal().then(|| output.as_ref().map_or(0, Json::size))
    };
    let (invoked, output) = wait_until(&call, id, |view| state::run::invoked(view, id), size_if_ended).await?;
    let answer = output.into_iter().fold(Json::from(json!(invoked)), |answer, output| answer.with("output", output));
    Ok(call.replay_marked(carried(answer)))
}

async fn explain(call: Call) -> Result<Response, Error> {
    Ok(ok(&call.read(|view| state::run::explain(view, call.run_id()?)).await?))
}
