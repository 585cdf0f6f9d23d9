//! One attempt to call an agent over HTTP.

use std::time::Duration;

use pinion_actors::{AgentCall, CallFailure};
use pinion_schemas::{AgentId, Channel, RunId, Version, agent::Manifest, json, limits, run::Failure};
use reqwest::StatusCode;
use serde::Serialize;
use serde_json::Value;

use super::guarded::{Denied, Guarded, cause_of};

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
    memory_key: Option<String>,
    input: &'a Value,
}

fn final_failure(code: &str, message: String) -> CallFailure {
    CallFailure { failure: Failure::new(code, message), retryable: false }
}

fn passing_failure(message: String) -> CallFailure {
    CallFailure { failure: Failure::new("upstream_unavailable", message), retryable: true }
}

impl From<Denied> for CallFailure {
    fn from(Denied(why): Denied) -> Self {
        final_failure("egress_denied", format!("the agent's endpoint may not be called: {why}"))
    }
}

/// Messages never hold the URL or the agent's own text, either of which may hold a secret.
pub(super) async fn call(client: &Guarded, call: AgentCall) -> Result<Value, CallFailure> {
    let unusable = || final_failure("node_config_invalid", "the version has no usable endpoint".to_owned());
    let endpoint = call.published.endpoint.as_ref().ok_or_else(unusable)?;
    let limit = endpoint.timeout_ms.unwrap_or(limits::AGENT_TIMEOUT_MS_DEFAULT);
    let body = Body {
        run_id: call.run_id,
        invocation_id: &call.invocation_id,
        agent_id: call.agent.id(),
        version: &call.published.version,
        channel: call.channel.as_ref(),
        manifest: call.published.manifest.as_ref(),
        memory_key: call.user.as_ref().map(|user| format!("agent:{}:{}:u:{user}", call.agent.owner, call.agent.name)),
        input: &call.input,
    };
    let lost = |error: reqwest::Error| match cause_of(&error) {
        Err(denied) => denied.into(),
        Ok(_) if error.is_timeout() => passing_failure(format!("the agent did not answer within {limit} ms")),
        Ok(cause) => passing_failure(format!("the agent could not be reached: {cause}")),
    };
    let request = client.post(endpoint.url.parse().map_err(|_| unusable())?)?;
    let mut request = request.timeout(Duration::from_millis(limit)).header("idempotency-key", &call.invocation_id);
    if let Some(trace) = &call.trace {
        request = request.header("traceparent", trace.traceparent(rand::random()));
        request = trace.tracestate().into_iter().fold(request, |request, state| request.header("tracestate", state));
    }
    let mut response = request.json(&body).send().await.map_err(lost)?;
    let status = response.status();
    if !status.is_success() {
        let message = format!("the agent answered {status}");
        let is_passing =
            status.is_server_error() || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT);
        let refused = if is_passing { passing_failure(message) } else { final_failure("agent_refused", message) };
        return Err(CallFailure { failure: refused.failure.with("status", status.as_u16()), ..refused });
    }
    let mut answer = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(lost)? {
        if answer.len() + chunk.len() > limits::AGENT_ANSWER_BYTES {
            return Err(final_failure(
                "payload_too_large",
                format!("an agent's answer may have at most {} bytes", limits::AGENT_ANSWER_BYTES),
            ));
        }
        answer.extend_from_slice(&chunk);
    }
    if answer.trim_ascii().is_empty() {
        return Ok(Value::Null);
    }
    json::parse_value(&answer).map_err(|error| {
        final_failure("invalid_agent_answer", format!("the agent's answer is not usable JSON: {error}"))
    })
}
