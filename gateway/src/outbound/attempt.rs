//! What outbound calls share in every protocol: headers, the credential, limits and failure messages.
//!
//! A failure message never quotes the URL, nor the text of an error unless the policy asks, since either may hold a secret.

use std::{
    borrow::Cow,
    convert::Infallible,
    pin::pin,
    time::{Duration, Instant},
};

use bytes::Bytes;
use hyper::{
    HeaderMap, Method, StatusCode,
    header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HeaderName, HeaderValue},
};
use pinion_actors::{AnswerRoom, CallFailure, CalledAgent, Credential, Destination, Held, off_the_workers_if_large};
use pinion_schemas::{
    federation::{HostRun, is_under},
    json::Json,
    limits,
    run::Failure,
    trace::TraceContext,
};
use reqwest::RequestBuilder;
use serde_json::{Map, Value, json};
use url::Url;

use super::guarded::{Denied, GuardedClient, cause_of};
use crate::{headers, protocols::Complaint};

/// How long to wait for a peer to listen again after it dropped a call, before using up the remaining retries.
const RESTART_LIMIT: Duration = Duration::from_secs(15);
const QUOTED_CHARS: usize = 400;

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

impl From<Denied> for CallFailure {
    fn from(Denied(why): Denied) -> Self {
        final_failure("egress_denied", format!("the agent's endpoint may not be called: {why}"))
    }
}

/// The header that carries a stored credential to `url`, or why there is none.
pub(crate) fn credential_header(credential: &Credential, url: &str) -> Result<(HeaderName, HeaderValue), String> {
    let unusable = |why| format!("the credential {:?} {why}", credential.name);
    if !is_under(url, &credential.url_prefix) {
        return Err(unusable("was not sent, because the URL is outside its urlPrefix"));
    }
    let (name, value) = match &credential.header {
        Some(name) => (name.parse().ok(), credential.value.clone()),
        None => (Some(AUTHORIZATION), format!("Bearer {}", credential.value)),
    };
    let (name, mut value) =
        name.zip(HeaderValue::try_from(value).ok()).ok_or_else(|| unusable("does not fit a header"))?;
    value.set_sensitive(true);
    Ok((name, value))
}

/// One attempt at an outbound call.
pub(super) struct Attempt<'a> {
    pub client: &'a GuardedClient,
    pub to: &'a Destination,
    /// The trace context, under the keys `traceparent` and `tracestate`.
    pub carrier: Map<String, Value>,
    /// The idempotency key. This and `parent` are absent on cancellations and probes.
    pub key: Option<&'a str>,
    pub parent: Option<HostRun>,
    pub is_shadow: bool,
}

impl<'a> Attempt<'a> {
    pub fn new(client: &'a GuardedClient, to: &'a Destination, trace: Option<&TraceContext>, span: u64) -> Self {
        let mut carrier = Map::new();
        if let Some(trace) = trace {
            carrier.insert("traceparent".to_owned(), json!(trace.traceparent(span)));
            carrier.extend(trace.tracestate().map(|state| ("tracestate".to_owned(), state.into())));
        }
        Self { client, to, carrier, key: None, parent: None, is_shadow: false }
    }

    pub fn limit(&self) -> Duration {
        Duration::from_millis(self.to.timeout_ms)
    }

    pub fn timed_out(&self) -> CallFailure {
        retryable_failure(format!("the agent did not answer within {} ms", self.to.timeout_ms))
    }

    /// The time that an answer waits for memory is not the peer's, and does not count.
    pub async fn with_timeout<T>(&self, work: impl Future<Output = Result<T, CallFailure>>) -> Result<T, CallFailure> {
        let (began, waited_before, mut work) = (Instant::now(), self.to.room.waited(), pin!(work));
        let left = || (self.limit() + self.to.room.waited()).saturating_sub(waited_before + began.elapsed());
        loop {
            match tokio::time::timeout(left(), &mut work).await {
                Ok(result) => return result,
                Err(_) if left().is_zero() => return Err(self.timed_out()),
                Err(_) => {}
            }
        }
    }

    pub fn url(&self, text: &str) -> Result<Url, CallFailure> {
        let url = text.parse().map_err(|_| final_failure("node_config_invalid", "the agent's URL is not usable"))?;
        Ok(self.client.check(&url).map(|()| url)?)
    }

    pub fn may_carry_credential(&self, url: &str) -> bool {
        self.to.credential.as_ref().is_none_or(|credential| is_under(url, &credential.url_prefix))
    }

    pub fn headers(&self, url: &Url) -> Result<HeaderMap, CallFailure> {
        let parent = self.parent.as_ref().map(|parent| json!(parent).to_string());
        let trace = |name| (name, self.carrier.get(name).and_then(Value::as_str));
        let ours = [
            trace("traceparent"),
            trace("tracestate"),
            (headers::IDEMPOTENCY_KEY, self.key),
            (headers::PARENT, parent.as_deref()),
            (headers::SHADOW, self.is_shadow.then_some("true")),
        ];
        let mut headers: HeaderMap = ours
            .into_iter()
            .filter_map(|(name, value)| Some((HeaderName::from_static(name), value?.parse().ok()?)))
            .collect();
        if let Some(credential) = &self.to.credential {
            let (name, value) =
                credential_header(credential, url.as_str()).map_err(|why| final_failure("node_config_invalid", why))?;
            headers.insert(name, value);
        }
        Ok(headers)
    }

    /// It has no timeout of its own: send it under [`Self::with_timeout`].
    pub fn request(&self, method: Method, url: &str) -> Result<RequestBuilder, CallFailure> {
        let url = self.url(url)?;
        let headers = self.headers(&url)?;
        Ok(self.client.request(method, url)?.headers(headers))
    }

    pub fn transport_failure(&self, error: &reqwest::Error) -> CallFailure {
        match cause_of(error) {
            Err(denied) => denied.into(),
            Ok(_) if error.is_timeout() && !error.is_connect() => self.timed_out(),
            Ok(cause) => {
                let lost = retryable_failure(format!("the agent could not be reached: {cause}"));
                let reason = if error.is_connect() { "unreachable" } else { "broken-off" };
                CallFailure { failure: lost.failure.with("reason", reason), ..lost }
            }
        }
    }

    /// Sends the request, and returns the status and a JSON body of at most `most` bytes. The body is null if it is
    /// empty, or if it comes with an error status and is not JSON.
    pub async fn exchange(&self, request: RequestBuilder, most: usize) -> Result<(StatusCode, Json), CallFailure> {
        self.to.room.shrink(0);
        self.with_timeout(async { self.read(self.send(request).await?, most).await }).await
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<reqwest::Response, CallFailure> {
        request.send().await.map_err(|error| self.transport_failure(&error))
    }

    pub async fn read(&self, response: reqwest::Response, most: usize) -> Result<(StatusCode, Json), CallFailure> {
        let status = response.status();
        let body = read_body(response, most, &self.to.room).await.map_err(|error| match error {
            _ if !status.is_success() => refused(status),
            BodyError::Broken(error) => self.transport_failure(&error),
            BodyError::TooLarge => answer_too_large(most),
        })?;
        match off_the_workers_if_large(body.len(), || Json::read(body.clone())) {
            Err(error) if status.is_success() && !body.trim_ascii().is_empty() => {
                Err(invalid_answer(format_args!("usable JSON: {error}")))
            }
            read => Ok((status, read.unwrap_or_default())),
        }
    }

    /// Makes text from a peer, such as why a task failed, safe to store: it is shortened, and the credential is
    /// redacted.
    pub fn quote(&self, text: &str) -> String {
        let hidden = self.to.credential.as_ref().map(|credential| text.replace(&credential.value, "[REDACTED]"));
        hidden.as_deref().unwrap_or(text).chars().take(QUOTED_CHARS).collect()
    }

    /// Adds to a failure what the agent said of it.
    pub fn explained(&self, failed: CallFailure, complaint: &Complaint, agent: &CalledAgent) -> CallFailure {
        let said =
            complaint.said(agent.keeps_error_text, self.to.credential.as_ref().map(|credential| &*credential.value));
        CallFailure { failure: said.beside(failed.failure), ..failed }
    }

    /// As [`refused`], with what the agent said.
    pub fn refusal(&self, status: StatusCode, answer: Json, agent: &CalledAgent) -> CallFailure {
        let complaint = off_the_workers_if_large(answer.text_bytes(), || Complaint::read(&answer.into_bytes()));
        self.explained(refused(status), &complaint, agent)
    }

    /// After a peer dropped a call, waits for it to listen again, so that its restart uses up only one attempt.
    pub async fn await_restart(&self, failure: &CallFailure) {
        let was_reached = failure.failure.details.get("reason").is_none_or(|reason| reason != "unreachable");
        let Some(url) = self.url(&self.to.url).ok().filter(|_| failure.retryable && was_reached) else { return };
        let listening = async {
            // Sleep before the first check, because a dying process may keep its port open for a moment.
            loop {
                tokio::time::sleep(Duration::from_millis(100)).await;
                if self.client.is_listening(&url).await {
                    break;
                }
            }
        };
        let _ = tokio::time::timeout(RESTART_LIMIT.min(self.limit()), listening).await;
    }

    /// Calls `probe`, with growing pauses, until it returns a value. Retryable failures are tolerated until the peer
    /// has been silent for the call's whole timeout.
    pub async fn poll<T, F>(&self, mut probe: impl FnMut() -> F) -> Result<T, CallFailure>
    where
        F: Future<Output = Result<Option<T>, CallFailure>>,
    {
        let (mut pause, mut heard) = (Duration::from_millis(10), tokio::time::Instant::now());
        loop {
            match probe().await {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => heard = tokio::time::Instant::now(),
                Err(failure) if failure.retryable && heard.elapsed() < self.limit() => {}
                Err(failure) => return Err(failure),
            }
            tokio::time::sleep(pause).await;
            pause = pause.mul_f32(1.25).min(Duration::from_secs(2));
        }
    }
}

pub(super) enum BodyError {
    Broken(reqwest::Error),
    TooLarge,
}

/// Reads a body of at most `most` bytes, as fast as there is room for it. The rest waits at the sender.
pub(super) async fn read_body(
    mut response: reqwest::Response,
    most: usize,
    room: &AnswerRoom,
) -> Result<Bytes, BodyError> {
    let mut body = Vec::new();
    if let Some(length) = response.content_length() {
        let length = usize::try_from(length).ok().filter(|length| *length <= most).ok_or(BodyError::TooLarge)?;
        room.grow(length, length).await;
        body.reserve_exact(length);
    }
    while let Some(chunk) = response.chunk().await.map_err(BodyError::Broken)? {
        if body.len() + chunk.len() > most {
            return Err(BodyError::TooLarge);
        }
        room.grow(body.len() + chunk.len(), most).await;
        body.extend_from_slice(&chunk);
    }
    room.shrink(body.len());
    Ok(body.into_boxed_slice().into())
}

pub(super) fn with_json(request: RequestBuilder, body: Json) -> RequestBuilder {
    with_held_json(request, body.into_bytes(), None)
}

/// Gives back the memory of a large body, and `held` with it, as soon as it has been sent.
pub(super) fn with_held_json(request: RequestBuilder, text: Bytes, held: Option<Held>) -> RequestBuilder {
    let request = request.header(CONTENT_TYPE, "application/json");
    let Some(held) = held else { return request.body(text) };
    // As a stream, because reqwest keeps any other body until the answer has come.
    let (request, sent) =
        (request.header(CONTENT_LENGTH, text.len()), Bytes::from_owner(Sending { text, _held: held }));
    request.body(reqwest::Body::wrap_stream(futures_util::stream::iter([Ok::<_, Infallible>(sent)])))
}

struct Sending {
    text: Bytes,
    _held: Held,
}

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}

/// What a peer says of itself or of a run, parsed. It is null if it is larger than any such thing is.
pub(super) fn parse_small(said: &Json) -> Value {
    said.parse_within(limits::AGENT_ANSWER_BYTES).map(Cow::into_owned).unwrap_or_default()
}

pub(super) fn within_limit(answer: Json) -> Result<Json, CallFailure> {
    let most = limits::AGENT_ANSWER_BYTES;
    if answer.size() > most { Err(answer_too_large(most)) } else { Ok(answer) }
}
