//! One attempt to call a version that is behind the proxy, for `/invoke`, a workflow, an eval or a grading. The input is
//! the whole body.

use hyper::{HeaderMap, Method};
use pinion_actors::{CallFailure, CallRole, CalledAgent, Provenance, Report, Transcript, off_the_workers_if_large};
use pinion_schemas::{agent::EndpointSpec, json::Json, limits, url_path};
use url::Url;

use super::{
    agent::{Payload, cost_of},
    attempt::Attempt,
    bodies::with_held_json,
    failure::final_failure,
};
use crate::{
    headers::amounts_in,
    protocols::{self, ApiCall, Path, Reading, grading_request, has_known_path, rewrite},
};

const CHAT_PATH: &str = "/chat/completions";

/// By the endpoint's `path`, or else by the path of its URL.
fn recognise(endpoint: &EndpointSpec, body: &[u8]) -> ApiCall {
    let own = url_path::split_query(endpoint.path.as_deref().unwrap_or_default()).0;
    let whole =
        Url::parse(&url_path::join(&endpoint.url, own, None)).map(|url| url.path().to_owned()).unwrap_or_default();
    let path = if has_known_path(&Method::POST, &Path::of(own)).is_some() { own } else { &whole };
    ApiCall::recognise(&Method::POST, &Path::of(path), &HeaderMap::new(), body)
}

pub(super) fn transcript(endpoint: &EndpointSpec, input: Json, output: Json) -> Transcript {
    let request = input.into_bytes();
    protocols::transcript(recognise(endpoint, &request).protocol, request, output.into_bytes(), false)
}

pub(super) async fn call(
    attempt: &Attempt<'_>,
    agent: &CalledAgent,
    role: CallRole,
    payload: Payload,
) -> Result<Report, CallFailure> {
    let Payload { mut input, sending, .. } = payload;
    let no_endpoint = || final_failure("node_config_invalid", "the version has no endpoint");
    let (mut endpoint, mut url) = (agent.published.endpoint.as_ref().ok_or_else(no_endpoint)?, attempt.to.url.clone());
    let mut is_asked_in_words = false;
    let as_chat;
    if role == CallRole::Grader {
        // A version for callers of the proxy is often only a provider's base URL.
        if endpoint.path.is_none() && recognise(endpoint, &[]).is_unknown() {
            as_chat = with_path(endpoint, CHAT_PATH);
            (endpoint, url) = (&as_chat, url_path::join(&url, CHAT_PATH, None));
        }
        let asked = grading_request(recognise(endpoint, &[]).protocol, &input, endpoint.system_prompt.is_some());
        is_asked_in_words = asked.is_some();
        input = asked.unwrap_or(input);
    }
    let (call, rewritten) = off_the_workers_if_large(input.text_bytes(), || {
        let body = input.into_bytes();
        let call = recognise(endpoint, &body);
        let rewritten = rewrite(&call, endpoint, body);
        (call, rewritten)
    });
    let body = rewritten.map_err(|error| final_failure("validation_error", error.message))?.body;
    let request = with_held_json(attempt.request(Method::POST, &url)?, body, sending);
    let exchange = async {
        let response = attempt.send(request).await?;
        Ok((amounts_in(response.headers()), attempt.read(response, limits::AGENT_ANSWER_BYTES).await?))
    };
    let (amounts, answer) = attempt.with_timeout(exchange).await?;
    let mut answer = attempt.output_of(answer, agent)?;
    let mut reading = Reading::new(&call, true, &HeaderMap::new(), false, None);
    off_the_workers_if_large(answer.text_bytes(), || {
        reading.take(&mut answer.clone().into_bytes());
        if is_asked_in_words {
            answer = transcript(endpoint, Json::NULL, answer.clone()).output;
        }
    });
    reading.finish();
    let amounts = amounts.with_usage(reading.usage(endpoint.prices));
    let provenance = Provenance { cost_usd: cost_of(&amounts), amounts, ..Provenance::default() };
    let failure = reading.trouble().map(|trouble| {
        let failed = CallFailure { failure: trouble.failure(), retryable: false };
        reading.complaint().into_iter().fold(failed, |failed, complaint| attempt.explained(failed, complaint, agent))
    });
    Ok(Report::Ended(failure.map_or(Ok(answer), Err), provenance))
}

fn with_path(endpoint: &EndpointSpec, path: &str) -> EndpointSpec {
    let mut endpoint = endpoint.clone();
    endpoint.path = Some(path.to_owned());
    endpoint
}
