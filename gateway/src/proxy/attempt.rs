//! Sends a call to one version, and waits until its answer can begin to go out.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use hyper::{
    HeaderMap, Request,
    body::Incoming,
    header::{self, HeaderName, HeaderValue},
};
use pinion_actors::{Credential, Fault, Trouble, View, off_the_workers_if_large, state};
use pinion_schemas::{
    Code, Error,
    agent::{EndpointSpec, Protocol},
    json, limits,
    run::Event,
    url_path,
};
use url::Url;

use super::{
    forwarding,
    inbound::{Inbound, split_path},
    payload::{Payload, Upload, whole},
    relay::Relay,
    run::Run,
    target::Target,
};
use crate::{
    body::too_large,
    headers,
    outbound::{Unsent, UpstreamBody, credential_header},
    protocols::{CallKind, rewrite},
    response::{Response, status_of},
    spelling::Major,
};

/// In the log of a pin, the event that stands for the call.
const CALL_EVENT: u32 = 2;

pub(super) enum Reply {
    Answered(Box<Relay>),
    Failed(Trouble, Error),
}

impl Reply {
    pub fn is_worth_falling_back(&self) -> bool {
        match self {
            Self::Answered(relay) => relay.bad_status().is_some_and(Trouble::is_worth_falling_back),
            Self::Failed(trouble, _) => trouble.is_worth_falling_back(),
        }
    }

    pub fn into_response(self, refuse: impl FnOnce(Error) -> Response) -> Response {
        match self {
            Self::Answered(relay) => relay.into_response(),
            Self::Failed(_, error) => refuse(error),
        }
    }
}

/// Why the agent's answer did not begin.
struct Failed(Trouble, Error);

impl From<Error> for Failed {
    fn from(error: Error) -> Self {
        Self(Trouble::Refused(status_of(error.code, Major::V1).as_u16()), error)
    }
}

impl From<Trouble> for Failed {
    fn from(trouble: Trouble) -> Self {
        let code = match trouble {
            Trouble::Silent => Code::UpstreamTimeout,
            Trouble::Refused(_) => {
                return Self(trouble, Error::unavailable("the session could not be stored; try again"));
            }
            _ => Code::UpstreamUnavailable,
        };
        Self(trouble, Error::new(code, trouble.failure().message))
    }
}

fn unusable(why: impl Into<String>) -> Error {
    Error::new(Code::UpstreamUnavailable, why)
}

pub(super) async fn attempt(call: &Inbound, payload: &mut Payload, mut target: Target) -> Reply {
    let answered = match send(call, payload, &mut target).await {
        Ok((answer, endpoint, added_usage)) => {
            Relay::begin(call, target, answer, endpoint, added_usage).await.map_err(Failed::from)
        }
        Err(failed) => {
            target.run.iter_mut().for_each(|run| run.seen.trouble = Some(failed.0));
            Err(failed)
        }
    };
    answered.map_or_else(|Failed(trouble, error)| Reply::Failed(trouble, error), Reply::Answered)
}

type Sent = (hyper::Response<Incoming>, Arc<(EndpointSpec, Url)>, bool);

async fn send(call: &Inbound, payload: &mut Payload, target: &mut Target) -> Result<Sent, Failed> {
    let found = endpoint_of(call, target).await?;
    let (endpoint, base) = &*found;
    target.run.iter_mut().for_each(|run| run.begin_span(&call.trace, &call.api, endpoint, base));
    forwarding::check_allowed(call, endpoint)?;
    let url = url_path::join(base.as_str(), split_path(&call.head).1, call.head.uri.query());
    let mut headers = forwarding::request_headers(call, endpoint.credential_ref.is_some());
    if let Some(credential) = credential_of(call, endpoint).await? {
        let (name, value) = credential_header(&credential, &url).map_err(unusable)?;
        headers.insert(name, value);
        target.run.iter_mut().for_each(|run| run.secret = Some(credential.value.clone()));
    }
    target.run.iter().for_each(|run| add_lineage(call, run, &mut headers));

    let is_run = call.api.kind == CallKind::Run;
    let (mut instead, mut added_usage) = (None, false);
    let must_read = is_run && (endpoint.set.is_some() || endpoint.system_prompt.is_some());
    if must_read || target.may_fall_back || matches!(payload, Payload::Whole(_)) {
        let mut body = payload.hold(&call.app, call.holder).await?.bytes.clone();
        if is_run {
            let rewritten = off_the_workers_if_large(body.len(), || rewrite(&call.api, endpoint, body))?;
            (body, added_usage) = (rewritten.body, rewritten.added_usage);
        }
        if !body.is_empty() {
            headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        instead = Some(body);
    }
    if added_usage {
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    } else if call.api.reads_answer() || target.run.as_ref().is_some_and(Run::keeps_answer) {
        forwarding::limit_encodings(&mut headers);
    }
    let (body, upload) = match instead {
        Some(bytes) if target.may_fall_back => (whole(bytes), None),
        instead => payload.take(instead),
    };
    let mut request = Request::new(body);
    *request.uri_mut() =
        url.try_into().map_err(|_| Error::invalid("path", "it does not make a URL with the agent's"))?;
    (*request.method_mut(), *request.headers_mut()) = (call.head.method.clone(), headers);
    let answer = exchange(call, base, request, upload, Duration::from_millis(endpoint.time_limit_ms())).await?;
    Ok((answer, found, added_usage))
}

/// An upload that is still moving is no silence.
async fn exchange(
    call: &Inbound,
    base: &Url,
    request: Request<UpstreamBody>,
    upload: Option<Arc<Upload>>,
    silence: Duration,
) -> Result<hyper::Response<Incoming>, Failed> {
    let (mut sending, upload) = (pin!(call.app.upstreams.send(base, request)), upload.as_deref());
    let progress = || upload.map(|upload| upload.frames.load(Relaxed));
    loop {
        let before = progress();
        return match tokio::time::timeout(silence, &mut sending).await {
            Err(_) if progress() != before => continue,
            Err(_) => Err(Trouble::Silent.into()),
            Ok(Ok(answer)) => Ok(answer),
            _ if upload.is_some_and(|upload| upload.is_too_large.load(Relaxed)) => {
                Err(too_large(limits::PROXY_BODY_BYTES).into())
            }
            _ if upload.is_some_and(|upload| upload.is_broken.load(Relaxed)) => {
                Err(Failed(Trouble::HungUp, Error::new(Code::ValidationError, "the request body was cut short")))
            }
            Ok(Err(Unsent(why))) => Err(Failed(Trouble::Unreachable, unusable(why))),
        };
    }
}

fn add_lineage(call: &Inbound, run: &Run, headers: &mut HeaderMap) {
    let event = Event::id_of(run.id(), CALL_EVENT);
    let parent = call.app.config.host.run_reference(&call.caller.tenant, run.id(), event, call.hops);
    let ours = [
        ("traceparent", Some(call.trace.traceparent(run.span_id()).to_string())),
        ("tracestate", call.trace.tracestate().map(str::to_owned)),
        (headers::PARENT, serde_json::to_string(&parent).ok()),
    ];
    if run.is_copy() {
        headers.insert(headers::SHADOW, HeaderValue::from_static("true"));
        // A server that both versions share would answer it from the first call.
        headers.remove(headers::IDEMPOTENCY_KEY);
    }
    for (name, value) in ours {
        match value.and_then(|value| HeaderValue::try_from(value).ok()) {
            Some(value) => headers.insert(HeaderName::from_static(name), value),
            None => headers.remove(name),
        };
    }
}

/// A follower may not yet have what the leader's pin rests on, so a miss is read again once it has caught up.
async fn read_current<T>(call: &Inbound, read: impl Fn(&View) -> Result<T, Fault>) -> Result<T, Error> {
    let node = &call.app.node;
    match node.read(&call.caller, "proxy", &read).await {
        Err(error) if !error.is_transient() && !node.proxy().is_cut_off() => node.sync().await?,
        read => return read,
    }
    node.read(&call.caller, "proxy", &read).await
}

async fn endpoint_of(
    call: &Inbound,
    Target { agent, version, .. }: &Target,
) -> Result<Arc<(EndpointSpec, Url)>, Error> {
    let name = (agent.clone(), version.clone(), call.app.node.proxy().route_changes());
    if let Some(known) = call.app.endpoints.get(&name) {
        return Ok(known);
    }
    let read = |view: &View| {
        let endpoint =
            state::deployment::published(&view.rows, agent, version)?.and_then(|published| published.endpoint);
        let endpoint = endpoint.filter(|endpoint| endpoint.protocol == Protocol::Proxy);
        Ok(endpoint.ok_or_else(|| state::proxy::not_proxied(&agent.id(), version))?)
    };
    let endpoint = Box::pin(read_current(call, read)).await?;
    let url = Url::parse(&endpoint.url).map_err(|_| unusable("the agent's URL is not usable"))?;
    let bytes = json::size_in_memory(&serde_json::json!(endpoint));
    call.app.endpoints.get_or(name, || Ok((Arc::new((endpoint, url)), bytes)))
}

/// It is read for each call, so that one that was replaced or deleted is not used again.
async fn credential_of(call: &Inbound, endpoint: &EndpointSpec) -> Result<Option<Credential>, Error> {
    let Some(name) = &endpoint.credential_ref else { return Ok(None) };
    let read =
        |view: &View| Ok(call.app.node.proxy().credential(view, name)?.map_err(|missing| unusable(missing.message))?);
    Box::pin(read_current(call, read)).await.map(Some)
}
