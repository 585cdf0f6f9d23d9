//! One attempt to call an agent over HTTP.

use hyper::{HeaderMap, Method, StatusCode};
use pinion_actors::{AgentCall, Amounts, Breach, CallFailure, CalledAgent, Held, Provenance, Report};
use pinion_schemas::{AgentId, Channel, MetricName, RunId, Version, agent::Manifest, json::Json, limits};
use reqwest::RequestBuilder;
use serde::Serialize;
use serde_json::{Map, Value};

use super::{
    attempt::Attempt,
    bodies::with_held_json,
    failure::{final_failure, refused},
};
use crate::headers::amounts_in;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Body<'a> {
    run_id: RunId,
    invocation_id: &'a str,
    agent_id: AgentId,
    version: &'a Version,
    #[serde(skip_serializing_if = "Option::is_none")]
    channel: Option<&'a Channel>,
    #[serde(skip_serializing_if = "Option::is_none")]
    manifest: Option<&'a Manifest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    config: Option<Map<String, Value>>,
    #[serde(flatten)]
    context: &'a Map<String, Value>,
}

/// What a call sends that may be large. It is dropped as soon as it has been sent, since the answer may take an hour.
pub(super) struct Payload {
    pub input: Json,
    pub manifest: Option<Manifest>,
    pub config: Option<Map<String, Value>>,
    pub sending: Option<Held>,
}

/// The agent's context as MCP or A2A metadata, with each key prefixed by `pinion/`.
pub(super) fn vendor_context(call: &AgentCall) -> impl Iterator<Item = (String, Value)> {
    call.agent.iter().flat_map(|agent| &agent.context).map(|(key, value)| (format!("pinion/{key}"), value.clone()))
}

/// The version that the agent says it is, if that is not the pinned one.
fn other_version(headers: &HeaderMap, pinned: &Version) -> Option<String> {
    let named = String::from_utf8_lossy(headers.get("pinion-agent-version")?.as_bytes());
    (named.trim().trim_start_matches('v') != pinned.as_str()).then(|| named.chars().take(64).collect())
}

/// Checks that the agent is reachable, with a GET so that no work starts. A 404 or 405 counts as reachable, since many
/// agents accept only POST.
pub(super) async fn probe(attempt: &Attempt<'_>, version: &Version) -> Result<(), CallFailure> {
    let response = attempt.with_timeout(attempt.send(attempt.request(Method::GET, &attempt.to.url)?)).await?;
    match (response.status(), other_version(response.headers(), version)) {
        (status, _) if matches!(status.as_u16(), 401 | 403 | 500 | 502..) => Err(refused(status)),
        (_, Some(other)) => {
            Err(final_failure("invalid_agent_answer", format!("the endpoint says that it is {other:?}")))
        }
        _ => Ok(()),
    }
}

pub(super) async fn call(
    attempt: &Attempt<'_>,
    call: &AgentCall,
    agent: &CalledAgent,
    payload: Payload,
) -> Result<Report, CallFailure> {
    let request = with_body(attempt.request(Method::POST, &call.to.url)?, call, agent, payload);
    attempt.with_timeout(async { read_answer(attempt, agent, attempt.send(request).await?).await }).await
}

fn with_body(request: RequestBuilder, call: &AgentCall, agent: &CalledAgent, payload: Payload) -> RequestBuilder {
    let Payload { input, manifest, config, sending } = payload;
    let body = Body {
        run_id: call.run_id,
        invocation_id: &call.invocation_id,
        agent_id: agent.key.id(),
        version: &agent.published.version,
        config,
        channel: agent.channel.as_ref(),
        manifest: manifest.as_ref(),
        context: &agent.context,
    };
    // Written by hand as the last field, since serde would check the whole text again.
    let mut text = serde_json::to_vec(&body).unwrap_or_default();
    text.pop();
    text.reserve_exact(input.text_bytes() + 16);
    text.extend(br#","input":"#);
    input.write(&mut text);
    text.push(b'}');
    with_held_json(request, text.into(), sending)
}

async fn read_answer(
    attempt: &Attempt<'_>,
    agent: &CalledAgent,
    response: reqwest::Response,
) -> Result<Report, CallFailure> {
    let breach = other_version(response.headers(), &agent.published.version).map(Breach::Version);
    let (mut amounts, status) = (amounts_in(response.headers()), response.status());
    let answer = attempt.read(response, limits::AGENT_ANSWER_BYTES).await?;
    amounts.is_only_accepted = status == StatusCode::ACCEPTED && answer.body.is_null();
    let provenance = Provenance { breach, cost_usd: cost_of(&amounts), amounts, ..Provenance::default() };
    Ok(Report::Ended(attempt.output_of(answer, agent), provenance))
}

/// What an eval records as a task's cost.
pub(super) fn cost_of(amounts: &Amounts) -> Option<f64> {
    amounts.cost_usd.or_else(|| amounts.get(&MetricName::COST, false))
}
