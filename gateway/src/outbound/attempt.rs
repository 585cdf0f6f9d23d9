//! One attempt at an outbound call, as every protocol makes it: its headers, its credential and its time limit.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use hyper::{
    HeaderMap, Method,
    header::{AUTHORIZATION, HeaderName, HeaderValue},
};
use pinion_actors::{CallFailure, CalledAgent, Credential, Destination, off_the_workers_if_large};
use pinion_schemas::{
    federation::{HostRun, is_under},
    json::Json,
    trace::TraceContext,
};
use reqwest::{RequestBuilder, Response};
use serde_json::{Map, Value, json};
use url::Url;

use super::{
    bodies::{BodyError, read_body},
    connections::Repetition,
    failure::{answer_too_large, final_failure, invalid_answer, refusal_in, retryable_failure},
    guarded::{GuardedClient, cause_of},
};
use crate::{headers, packing::media_type, protocols::Complaint};

/// How long to wait for a peer to listen again after it dropped a call, before using up the remaining retries.
const RESTART_LIMIT: Duration = Duration::from_secs(15);
const QUOTED_CHARS: usize = 400;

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
    /// Present with `key`.
    pub repetition: Option<Arc<Repetition>>,
}

pub(super) struct Answer {
    /// Null if the body is empty, or if it comes with a refusal and is not JSON.
    pub body: Json,
    /// Present unless the status is a success.
    pub refusal: Option<CallFailure>,
}

impl<'a> Attempt<'a> {
    pub fn new(client: &'a GuardedClient, to: &'a Destination, trace: Option<&TraceContext>, span: u64) -> Self {
        let mut carrier = Map::new();
        if let Some(trace) = trace {
            carrier.insert("traceparent".to_owned(), json!(trace.traceparent(span)));
            carrier.extend(trace.tracestate().map(|state| ("tracestate".to_owned(), state.into())));
        }
        Self { client, to, carrier, key: None, parent: None, is_shadow: false, repetition: None }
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
        Ok(self.client.request(method, url).headers(headers))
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

    /// Sends the request, and reads a JSON body of at most `most` bytes.
    pub async fn exchange(&self, request: RequestBuilder, most: usize) -> Result<Answer, CallFailure> {
        self.to.room.shrink(0);
        self.with_timeout(async { self.read(self.send(request).await?, most).await }).await
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<Response, CallFailure> {
        let request = request.build().map_err(|error| self.transport_failure(&error))?;
        let connections = self.client.connections_to(request.url()).await?;
        connections.send(request, self.repetition.as_deref()).await.map_err(|error| self.transport_failure(&error))
    }

    pub async fn read(&self, response: Response, most: usize) -> Result<Answer, CallFailure> {
        let refusal = refusal_in(&response, self.repetition.as_deref());
        let is_stream = media_type(response.headers()) == "text/event-stream";
        if is_stream && refusal.is_none() {
            return Err(invalid_answer(
                "JSON but a stream of events; to pass a stream on, publish the version with the protocol \"proxy\" and call it through /proxy",
            ));
        }
        let text = match read_body(response, most, &self.to.room).await {
            Ok(text) => text,
            Err(_) if refusal.is_some() => Default::default(),
            Err(BodyError::Broken(error)) => return Err(self.transport_failure(&error)),
            Err(BodyError::TooLarge) => return Err(answer_too_large(most)),
            Err(BodyError::Unreadable(what)) => return Err(invalid_answer(what)),
        };
        match off_the_workers_if_large(text.len(), || Json::read(text.clone())) {
            Err(error) if refusal.is_none() && !text.trim_ascii().is_empty() => {
                Err(invalid_answer(format_args!("usable JSON: {error}")))
            }
            read => Ok(Answer { body: read.unwrap_or_default(), refusal }),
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

    /// The body of a success, or else the refusal with what the agent said.
    pub fn output_of(&self, Answer { body, refusal }: Answer, agent: &CalledAgent) -> Result<Json, CallFailure> {
        let Some(refusal) = refusal else { return Ok(body) };
        let complaint = off_the_workers_if_large(body.text_bytes(), || Complaint::read(&body.into_bytes()));
        Err(self.explained(refusal, &complaint, agent))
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
            let asked = match probe().await {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => {
                    heard = tokio::time::Instant::now();
                    Duration::ZERO
                }
                Err(failure) => {
                    let asked = Duration::from_millis(failure.retry_after_ms().unwrap_or(0));
                    if !failure.retryable || heard.elapsed() + asked >= self.limit() {
                        return Err(failure);
                    }
                    asked
                }
            };
            tokio::time::sleep(pause.max(asked)).await;
            pause = pause.mul_f32(1.25).min(Duration::from_secs(2));
        }
    }
}
