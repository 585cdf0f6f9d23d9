//! What the MCP and A2A routes share: starting an offered workflow or agent, and describing the run's result.

use pinion_actors::{Action, Idempotency, Origin, RunOutcome, Start, Subject, off_the_workers_if_large, state};
use pinion_schemas::{
    Error, RunId, UserKey,
    federation::{HostRun, Transport},
    json::{Json, JsonObject},
    limits,
    trace::TraceContext,
};
use serde_json::{Value, json};

use crate::{
    call::Call,
    host::{self, PARENT, ROUTING_KEY},
    routes::run::{changed_run, wait_until},
};

pub(super) struct StartRequest<'a> {
    pub transport: Transport,
    /// The version of the protocol that this host prefers, and the one that the caller uses.
    pub versions: [&'a str; 2],
    pub name: &'a str,
    pub inputs: JsonObject,
    /// The message's metadata, which may name a parent run and a routing key.
    pub metadata: &'a Value,
    /// An idempotency key: the same key from the same principal starts no second run.
    pub key: Option<&'a str>,
    pub context: Option<String>,
    /// By which a cancellation finds the run.
    pub scope: Option<UserKey>,
}

/// Uses the `traceparent` and `tracestate` in `carrier`, if they are valid, in place of those in the headers.
pub(super) fn adopt_trace(call: &mut Call, carrier: &Value) {
    let state = carrier["tracestate"].as_str();
    let trace = carrier["traceparent"].as_str().and_then(|parent| TraceContext::read(&[parent], state.as_slice()));
    trace.into_iter().for_each(|trace| call.adopt_trace(trace));
}

pub(super) fn idempotency(call: &Call, key: &str, request: Vec<Json>) -> Result<Idempotency, Error> {
    if !(1..=limits::KEY_BYTES).contains(&key.len()) {
        return Err(Error::invalid("the message's id or key", format!("expected 1 to {} bytes", limits::KEY_BYTES)));
    }
    let (route, request) = (format!("{} {}", call.route.operation, call.caller()?.principal), Json::array(request));
    Ok(off_the_workers_if_large(request.text_bytes(), || {
        Idempotency::new(&route, key.as_bytes(), &[&request.canonical()])
    }))
}

pub(super) async fn start(call: &Call, order: StartRequest<'_>) -> Result<RunId, Error> {
    let StartRequest { transport, versions: [preferred, version], name, inputs, metadata, key, context, scope } = order;
    let routing_key = match metadata.get(ROUTING_KEY) {
        Some(key) => Some(key.as_str().unwrap_or_default().parse().map_err(|why| Error::invalid(ROUTING_KEY, why))?),
        None => call.routing_key()?,
    };
    let request = || vec![name.into(), inputs.clone().into(), json!(routing_key).into()];
    let idempotency = key.map(|key| idempotency(call, key, request())).transpose()?;
    let subject = call.read(|view| state::federation::offered(view, name)).await?;
    let start = match subject {
        Subject::Agent { agent, user } => Start::invoking(agent, user, inputs.into()),
        workflow => Start::new(workflow, inputs),
    };
    let caller = call.caller()?;
    let peer = format!("{}/{}", caller.tenant, caller.principal);
    let origin = Origin {
        transport,
        parent: HostRun::read(&metadata[PARENT], &call.app.host_id()).or(call.parent()?),
        negotiation: Some(host::negotiation(transport, &peer, [preferred, version, version])),
        context,
    };
    let start = Start { routing_key, scope, trace: Some(call.trace()), origin: Some(origin), ..start };
    Ok(changed_run(call.submit(Action::Start(Box::new(start)), idempotency).await.result?)?.0)
}

/// The metadata entry that tells the caller which run answered.
pub(super) fn run_reference(call: &Call, run: RunId, outcome: &RunOutcome) -> Result<Value, Error> {
    let mut claim = json!(call.app.config.host.run_reference(call.tenant()?, run, outcome.last_event.0.clone(), 0));
    claim.as_object_mut().into_iter().for_each(|fields| drop(fields.remove("hops")));
    if let Some(agent) = &outcome.agent {
        (claim["agentId"], claim["version"]) = (json!(agent.agent_id), json!(agent.version));
    }
    Ok(claim)
}

/// The run's output. MCP and A2A both need an object, so any other value is wrapped as `{"output": ...}`.
pub(super) fn output_of(outcome: &RunOutcome) -> Option<Json> {
    outcome
        .output
        .clone()
        .map(|output| if output.as_object().is_some() { output } else { Json::of([("output", output)]) })
}

/// Waits until `is_ready` accepts how the run stands. An answer holds the output twice, as text and as data.
pub(super) async fn await_outcome(
    call: &Call,
    run: RunId,
    is_ready: impl Fn(&RunOutcome) -> bool,
) -> Result<RunOutcome, Error> {
    let size = |outcome: &RunOutcome| is_ready(outcome).then(|| 2 * outcome.output.as_ref().map_or(0, Json::size));
    wait_until(call, run, |view| state::run::outcome_of(view, run), size).await
}
