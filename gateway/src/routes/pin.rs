//! The ways to use an agent without a workflow: pins, their outcomes, and `/invoke`.

use std::{sync::Arc, time::SystemTime};

use futures_util::future::try_join_all;
use pinion_actors::{
    Action, PinOrder, Placed, SessionId, Start, off_the_workers_if_large, session_channel,
    state::{self, run::InvokeState},
};
use pinion_schemas::{
    Error, RunId,
    json::Json,
    key::Scope,
    pin::{
        Alive, Heartbeat, Heartbeats, Item, OutcomeSpec, Outcomes, PinAnswer, PinSpec, Pins, Recorded,
        parse_heartbeats, parse_outcome_specs, parse_pin_specs,
    },
    run::{ExplanationDetail, InvokeSpec, Invoked, RunSummary},
    trace::TraceContext,
};
use serde_json::json;

use super::run::{changed_run, wait_until};
use crate::{
    batch::{answer_batch, merge, read_batch},
    call::Call,
    headers,
    protocols::names_state,
    response::{Response, carried, ok, with_header},
    route_spec::Access::{Read, Write},
    routing::Route,
    telemetry::trace_in,
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /host/pinion/pins", "pin", Write(Scope::CreateRuns), pin)
            .about("Pin a version for each run key; a key's first pin stands")
            .takes_batch::<Pins<PinSpec>>()
            .gives::<Pins<Item<PinAnswer>>>(200),
        Route::new("POST /host/pinion/outcomes", "report", Write(Scope::CreateRuns), report)
            .about("Report how pinned runs ended, or feedback on any run; the first status stands")
            .takes_batch::<Outcomes<OutcomeSpec>>()
            .gives::<Outcomes<Item<Recorded>>>(200),
        Route::new("POST /host/pinion/heartbeats", "keepAlive", Write(Scope::CreateRuns), keep_alive)
            .about("Extend the deadlines of open pins, and learn whether their versions were withdrawn")
            .takes_batch::<Heartbeats<Heartbeat>>()
            .gives::<Heartbeats<Item<Alive>>>(200),
        Route::new("POST /host/pinion/invoke", "invoke", Write(Scope::CreateRuns), invoke)
            .about("Call an agent in a run of its own, and wait for the end")
            .takes::<InvokeSpec>()
            .gives::<Invoked>(200),
        Route::new("GET /host/pinion/runs/{runId}/explain", "explain", Read(Scope::Read), explain)
            .about("Why a run got its versions")
            .gives::<ExplanationDetail>(200),
        Route::new("GET /host/pinion/runs/{runId}", "getRunSummary", Read(Scope::Read), summary)
            .about("A run in brief, with its metrics")
            .gives::<RunSummary>(200),
    ]
}

async fn pin(call: Call) -> Result<Response, Error> {
    let (good, bad) = read_batch(&call, parse_pin_specs)?;
    call.app.rates.take(call.tenant()?, good.len())?;
    let of_request = trace_in(&call.head.headers);
    let pins = if good.iter().all(|spec| spec.traceparent.is_none()) {
        pin_in_trace(&call, of_request, good.into_iter().map(Into::into).collect()).await?
    } else {
        let each = good.chunk_by(|one, next| one.traceparent == next.traceparent).map(|alike| {
            let own = alike[0].traceparent.as_deref().and_then(|text| TraceContext::read(&[text], &[]));
            pin_in_trace(&call, own.or_else(|| of_request.clone()), alike.iter().cloned().map(Into::into).collect())
        });
        try_join_all(each).await?.into_iter().flatten().collect()
    };
    let answer = |Placed { pinned, is_withdrawn, .. }| match is_withdrawn {
        true => PinAnswer::Withdrawn { pinned, withdrawn: true },
        false => PinAnswer::Plain(pinned),
    };
    let pins = merge(pins.into_iter().map(|result| result.map(answer)), bad);
    Ok(answer_batch(&call, pins.len(), &Pins { pins }))
}

async fn keep_alive(call: Call) -> Result<Response, Error> {
    let (good, bad) = read_batch(&call, parse_heartbeats)?;
    let results = call.app.node.keep_alive(Arc::clone(call.caller()?), good).await?;
    let heartbeats = merge(results.into_iter(), bad);
    Ok(answer_batch(&call, heartbeats.len(), &Heartbeats { heartbeats }))
}

async fn pin_in_trace(
    call: &Call,
    trace: Option<TraceContext>,
    orders: Vec<PinOrder>,
) -> Result<Vec<Result<Placed, Error>>, Error> {
    let (spans, since) = (&call.app.config.spans, SystemTime::now());
    let given = trace.map(|trace| spans.sample(trace));
    let mut pins =
        call.app.node.pin(Arc::clone(call.caller()?), given.as_ref().map(TraceContext::of_pins), orders).await?;
    pins.iter_mut().flatten().for_each(|placed| spans.trace_pin(&mut placed.pinned, given.as_ref(), since));
    Ok(pins)
}

async fn report(call: Call) -> Result<Response, Error> {
    let (good, bad) = read_batch(&call, parse_outcome_specs)?;
    let outcomes = merge(call.app.node.report(Arc::clone(call.caller()?), good).await?.into_iter(), bad);
    Ok(answer_batch(&call, outcomes.len(), &Outcomes { outcomes }))
}

async fn invoke(mut call: Call) -> Result<Response, Error> {
    let (InvokeSpec { agent, routing_key, session_key, user, delegated_by, .. }, [input]) =
        call.json_carrying(["input"])?;
    // The primary does not have what the canary holds.
    let text = input.clone().unwrap_or_default().into_bytes();
    let is_stateless = !off_the_workers_if_large(text.len(), move || names_state(&text));
    let start = Start {
        routing_key,
        delegated_by,
        session: session_key.filter(|_| session_channel(&agent).is_some()).map(SessionId::Named),
        trace: Some(call.trace()),
        origin: call.origin()?,
        ..Start::invoking(agent, user, input.unwrap_or_default())
    };
    let (id, ..) = changed_run(call.change(Action::Start(Box::new(start))).await?)?;
    let mut ended = wait_for_end(&call, id).await?;
    let mut notes = Vec::from_iter(ended.moved_from.take().map(|version| (headers::MOVED_FROM, version)));
    // If the primary cannot be asked, the canary's failure is the answer.
    if ended.is_due_to_fall_back
        && is_stateless
        && let Ok((again, ..)) = call.submit(Action::FallBack(id), None).await.result.and_then(changed_run)
    {
        notes.push((headers::FALLBACK_FROM, ended.invoked.version));
        ended = wait_for_end(&call, again).await?;
    }
    let answer = Json::from(json!(ended.invoked));
    let answer = carried(ended.output.into_iter().fold(answer, |answer, output| answer.with("output", output)));
    Ok(call.replay_marked(
        notes.into_iter().fold(answer, |answer, (name, version)| with_header(answer, name, version.as_str())),
    ))
}

async fn wait_for_end(call: &Call, id: RunId) -> Result<InvokeState, Error> {
    let size_if_ended =
        |state: &InvokeState| state.invoked.status.is_terminal().then(|| state.output.as_ref().map_or(0, Json::size));
    wait_until(call, id, |view| state::run::invoked(view, id), size_if_ended).await
}

async fn summary(call: Call) -> Result<Response, Error> {
    Ok(ok(&call.read(|view| state::run::summary(view, call.run_id()?)).await?))
}

async fn explain(call: Call) -> Result<Response, Error> {
    Ok(ok(&call.read(|view| state::run::explain(view, call.run_id()?)).await?))
}
