//! The failures of outbound calls, in words.
//!
//! A message never quotes the URL, nor the text of an error unless the policy asks, since either may hold a secret.

use hyper::{StatusCode, header::LOCATION};
use pinion_actors::CallFailure;
use pinion_schemas::{limits, run::Failure};
use reqwest::Response;
use url::Url;

use super::{connections::Repetition, guarded::Denied};
use crate::headers::retry_after;

pub(super) fn final_failure(code: &str, message: impl Into<String>) -> CallFailure {
    CallFailure { failure: Failure::new(code, message), retryable: false }
}

pub(super) fn retryable_failure(message: impl Into<String>) -> CallFailure {
    CallFailure { failure: Failure::new("upstream_unavailable", message), retryable: true }
}

pub(super) fn invalid_answer(what: impl std::fmt::Display) -> CallFailure {
    final_failure("invalid_agent_answer", format!("the agent's answer is not {what}"))
}

pub(super) fn answer_too_large(limit: usize) -> CallFailure {
    final_failure("payload_too_large", format!("an agent's answer may have at most {limit} bytes"))
}

pub(super) fn refused(status: StatusCode) -> CallFailure {
    let message = format!("the agent answered {status}");
    let is_retryable =
        status.is_server_error() || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT);
    let refused = if is_retryable { retryable_failure(message) } else { final_failure("agent_refused", message) };
    CallFailure { failure: refused.failure.with("status", status.as_u16()), ..refused }
}

/// As [`refused`], with what the headers say. `None` for a success.
pub(super) fn refusal_in(response: &Response, repetition: Option<&Repetition>) -> Option<CallFailure> {
    let status = Some(response.status()).filter(|status| !status.is_success())?;
    let mut failed = refused(status);
    if repetition.is_some_and(|repetition| repetition.is_still_working(status)) {
        failed =
            retryable_failure(format!("the agent answered {status}, as it does while it works on an earlier attempt"));
        failed.failure = failed.failure.with("status", status.as_u16());
    }
    if let Some(target) = redirect_target(response) {
        failed.failure.message += &format!(" to {target}; Pinion follows no redirect, so use that as the endpoint");
    }
    if let Some(wait) = retry_after(response.headers()).filter(|_| failed.retryable) {
        failed.failure = failed.failure.with(CallFailure::RETRY_AFTER, wait.as_micros().div_ceil(1_000) as u64);
    }
    Some(failed)
}

/// Without the parts that may hold a secret.
fn redirect_target(response: &Response) -> Option<Url> {
    let named = response.headers().get(LOCATION).filter(|_| response.status().is_redirection())?;
    let mut target = response.url().join(named.to_str().ok()?).ok()?;
    target.set_query(None);
    target.set_fragment(None);
    target.set_username("").and_then(|()| target.set_password(None)).ok()?;
    (target.as_str().len() <= limits::URL_BYTES).then_some(target)
}

impl From<Denied> for CallFailure {
    fn from(Denied(why): Denied) -> Self {
        final_failure("egress_denied", format!("the agent's endpoint may not be called: {why}"))
    }
}
