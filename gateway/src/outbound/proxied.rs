//! One attempt to call a version that is behind the proxy, for `/invoke`, a workflow or an eval. The input is the whole
//! body.

use hyper::{HeaderMap, Method};
use pinion_actors::{CallFailure, CalledAgent, Provenance, Report, off_the_workers_if_large};
use pinion_schemas::limits;

use super::{
    agent::Payload,
    attempt::{Attempt, final_failure, refused, with_held_json},
};
use crate::protocols::{ApiCall, Path, Reading, has_known_path, rewrite};

pub(super) async fn call(attempt: &Attempt<'_>, agent: &CalledAgent, payload: Payload) -> Result<Report, CallFailure> {
    let Payload { input, sending, .. } = payload;
    let no_endpoint = || final_failure("node_config_invalid", "the version has no endpoint");
    let (endpoint, url) = (agent.published.endpoint.as_ref().ok_or_else(no_endpoint)?, attempt.url(&attempt.to.url)?);
    let own = Path::of(pinion_schemas::url_path::split_query(endpoint.path.as_deref().unwrap_or_default()).0);
    let path = if has_known_path(&Method::POST, &own).is_some() { own } else { Path::of(url.path()) };
    let (call, rewritten) = off_the_workers_if_large(input.text_bytes(), || {
        let body = input.into_bytes();
        let call = ApiCall::recognise(&Method::POST, &path, &HeaderMap::new(), &body);
        let rewritten = rewrite(&call, endpoint, body);
        (call, rewritten)
    });
    let body = rewritten.map_err(|error| final_failure("validation_error", error.message))?.body;
    let request = with_held_json(attempt.request(Method::POST, &attempt.to.url)?, body, sending);
    let (status, answer) = attempt.exchange(request, limits::AGENT_ANSWER_BYTES).await?;
    if !status.is_success() {
        return Err(refused(status));
    }
    let mut reading = Reading::new(&call, true, &HeaderMap::new(), false);
    off_the_workers_if_large(answer.text_bytes(), || reading.take(&mut answer.clone().into_bytes()));
    reading.finish();
    let usage = reading.usage(endpoint.prices);
    let provenance = Provenance { usage, cost_usd: usage.and_then(|usage| usage.cost), ..Provenance::default() };
    let failure = reading.trouble().map(|trouble| CallFailure { failure: trouble.failure(), retryable: false });
    Ok(Report::Ended(failure.map_or(Ok(answer), Err), provenance))
}
