//! Reads a request to the proxy: who sent it, for which agent, and in which session.

use std::sync::Arc;

use hyper::{
    HeaderMap, Method,
    body::Body,
    header::{CONTENT_TYPE, UPGRADE},
    http::request::Parts,
};
use percent_encoding::percent_decode_str;
use pinion_actors::{Held, Holder, SessionId, off_the_workers_if_large, session_channel};
use pinion_schemas::{
    Code, Error, Reference, UserKey,
    key::{Caller, Scope},
    limits,
    trace::TraceContext,
    url_path,
};

use super::{payload::Payload, refusal::Refusing};
use crate::{
    app::App,
    auth::holder_of,
    body::too_large,
    headers::{self, bearer},
    protocols::{ApiCall, ErrorShape, Path, has_known_path},
    route_spec::Access,
    telemetry::trace_in,
};

pub(crate) const PREFIX: &str = "/host/pinion/proxy/";
pub(super) const KEY_HEADER: &str = "pinion-key";
pub(super) const API_KEY_HEADER: &str = "x-api-key";
/// A body of a known length up to this is held whatever its type, since clients often do not say that it is JSON.
const HELD_ANYWAY_BYTES: u64 = 64 << 10;

#[derive(Clone)]
pub(super) struct Inbound {
    pub app: Arc<App>,
    pub head: Parts,
    pub caller: Arc<Caller>,
    pub holder: Holder,
    /// Its places among the open requests.
    pub place: Arc<Held>,
    pub reference: Reference,
    pub api: ApiCall,
    pub session: Option<SessionId>,
    /// As it is stored: one from a body is a digest.
    pub routing_key: Option<UserKey>,
    pub draw_key: Option<UserKey>,
    pub run_key: Option<UserKey>,
    pub trace: TraceContext,
    pub hops: u32,
}

/// The reference as it was written, and the path below it.
pub(super) fn split_path(head: &Parts) -> (&str, &str) {
    let rest = head.uri.path().get(PREFIX.len()..).unwrap_or_default();
    rest.split_at(rest.find('/').unwrap_or(rest.len()))
}

pub(super) fn key_in(headers: &HeaderMap) -> Option<&[u8]> {
    let plain = |name| headers.get(name).map(|value| value.as_bytes().trim_ascii());
    plain(KEY_HEADER).or_else(|| bearer(headers)).or_else(|| plain(API_KEY_HEADER))
}

fn user_key(headers: &HeaderMap, name: &str, shown: &str) -> Result<Option<UserKey>, Error> {
    let key = headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).parse());
    key.transpose().map_err(|why| Error::invalid(shown, why))
}

impl Inbound {
    pub async fn read(
        app: &Arc<App>,
        head: Parts,
        payload: &mut Payload,
        refusing: &mut Refusing,
    ) -> Result<Self, Error> {
        let ((reference, raw_path), headers, link) = (split_path(&head), &head.headers, app.node.proxy());
        let path = Path::of(raw_path);
        let known = has_known_path(&head.method, &path);
        // OpenAI's and Anthropic's SDKs both send this header.
        let by_sdk = if headers.contains_key("x-stainless-lang") { ErrorShape::Nested } else { ErrorShape::Pinion };
        let shape_of = |shape| if shape == ErrorShape::Pinion { by_sdk } else { shape };
        refusing.shape = known.map_or(by_sdk, |protocol| shape_of(protocol.errors));

        let caller = authenticate(app, headers).await?;
        refusing.tenant = Some(caller.tenant.clone());
        let reference: Reference =
            percent_decode_str(reference).decode_utf8_lossy().parse().map_err(Error::not_found)?;
        if url_path::climbs(raw_path) {
            return Err(Error::invalid(
                "path",
                "it must stay below the agent's URL, so it may not have \"..\" in any encoding",
            ));
        } else if headers.get(UPGRADE).is_some_and(|wanted| wanted.as_bytes().eq_ignore_ascii_case(b"websocket")) {
            return Err(Error::new(Code::CapabilityNotProvided, "the proxy does not carry WebSockets"));
        }
        let holder = Holder::member(&caller.tenant, ("proxy", &reference.agent));
        // One for the caller's connection, and one for the agent's.
        let place = Arc::new(app.requests.try_take(holder, 2)?);

        let mut body = &[][..];
        if let Payload::Arriving(arriving) = &*payload {
            if arriving.size_hint().lower() > limits::PROXY_BODY_BYTES as u64 {
                return Err(too_large(limits::PROXY_BODY_BYTES));
            }
            let is_short = arriving.size_hint().exact().is_some_and(|length| length <= HELD_ANYWAY_BYTES);
            if is_short || (head.method == Method::POST && (known.is_some() || says_json(headers))) {
                body = &payload.hold(app, holder).await?.bytes;
            }
        }
        let api = off_the_workers_if_large(body.len(), || ApiCall::recognise(&head.method, &path, headers, body));
        (refusing.shape, refusing.rpc_id) = (shape_of(api.protocol.errors), api.rpc_id.clone());

        let digest_of = |text: &str| format!("digest:{:032x}", link.digest(text)).parse::<UserKey>().ok();
        let drawn_as = |text: &str| text.parse().ok().or_else(|| digest_of(text));
        let named = user_key(headers, "pinion-session", "Pinion-Session")?;
        let routing_key = user_key(headers, headers::ROUTING_KEY, "Pinion-Routing-Key")?;
        let draw_key = (routing_key.clone())
            .or_else(|| drawn_as(api.user.as_ref()?))
            .or_else(|| named.clone())
            .or_else(|| drawn_as(api.session.as_ref()?));
        let session =
            named.map(SessionId::Named).or_else(|| Some(SessionId::Digest(link.digest(api.session.as_ref()?))));
        let hops =
            app.config.host.parent_in(headers, app.node.origin()).map_or(0, |parent| parent.hops.saturating_add(1));
        if hops > limits::HOPS {
            let message = format!("a chain of runs may cross hosts at most {} times; is there a loop?", limits::HOPS);
            return Err(Error::new(Code::ValidationError, message).with("reason", "hop_limit"));
        }
        Ok(Self {
            session: session.filter(|_| session_channel(&reference).is_some()),
            routing_key: routing_key.or_else(|| digest_of(api.user.as_ref()?)),
            run_key: user_key(headers, headers::IDEMPOTENCY_KEY, "Idempotency-Key")?,
            trace: app.config.spans.sample(trace_in(headers).unwrap_or_else(|| TraceContext::begin(rand::random()))),
            app: Arc::clone(app),
            caller,
            holder,
            place,
            reference,
            api,
            draw_key,
            hops,
            head,
        })
    }
}

async fn authenticate(app: &App, headers: &HeaderMap) -> Result<Arc<Caller>, Error> {
    let missing = "send a key of Pinion's, as \"Authorization: Bearer KEY\", \"x-api-key\" or \"Pinion-Key\"";
    let secret = key_in(headers).ok_or_else(|| Error::new(Code::Unauthenticated, missing))?;
    let access = if app.node.proxy().is_cut_off() { Access::Local } else { Access::Write(Scope::CreateRuns) };
    let caller = holder_of(app, access, secret).await?;
    caller.require(Scope::CreateRuns).map(|()| caller)
}

fn says_json(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next()).unwrap_or_default();
    let kind = kind.trim().to_ascii_lowercase();
    kind == "application/json" || kind.ends_with("+json")
}
