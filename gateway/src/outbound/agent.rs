//! One attempt to call an agent over HTTP.

use hyper::Method;
use pinion_actors::{AgentCall, CallFailure, CalledAgent};
use pinion_schemas::{AgentId, Channel, RunId, Version, agent::Manifest, limits};
use serde::Serialize;
use serde_json::Value;

use super::attempt::{Attempt, refused};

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

pub(super) fn memory_key(agent: &CalledAgent) -> Option<String> {
    agent.user.as_ref().map(|user| format!("agent:{}:{}:u:{user}", agent.key.owner, agent.key.name))
}

pub(super) async fn call(attempt: &Attempt<'_>, call: &AgentCall, agent: &CalledAgent) -> Result<Value, CallFailure> {
    let body = Body {
        run_id: call.run_id,
        invocation_id: &call.invocation_id,
        agent_id: agent.key.id(),
        version: &agent.published.version,
        channel: agent.channel.as_ref(),
        manifest: agent.published.manifest.as_ref(),
        memory_key: memory_key(agent),
        input: &call.input,
    };
    let request = attempt.request(Method::POST, &call.to.url)?.json(&body);
    let (status, answer) = attempt.exchange(request, limits::AGENT_ANSWER_BYTES).await?;
    if status.is_success() { Ok(answer) } else { Err(refused(status)) }
}
