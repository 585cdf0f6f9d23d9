//! A request that has passed the access checks, and the helpers with which a handler reads it and acts on it.

use std::{str::FromStr, sync::Arc};

use hyper::{StatusCode, http::request::Parts};
use pinion_actors::{Action, Answer, Fault, Holder, Idempotency, Origin, Reply, View, off_the_workers_if_large};
use pinion_schemas::{
    AgentId, Code, Error, Principal, RunId, Tenant, UserKey,
    federation::{HostRun, Transport},
    json,
    json::Json,
    key::{Caller, Scope},
    limits,
    portability::Entry,
    trace::TraceContext,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    app::App,
    body::BufferedBody,
    headers::{self, REPLAYED},
    response::{self, Response},
    route_spec::RouteSpec,
    spelling::{Major, Speller},
    telemetry::{RequestSpan, trace_in},
    unread::Room,
};

pub(crate) struct Call {
    pub app: Arc<App>,
    pub route: &'static RouteSpec,
    /// The OpenWOP version to answer in. Pinion's own routes use v1's spelling.
    pub major: Major,
    pub caller: Option<Arc<Caller>>,
    /// The path's parameters, percent-decoded and in order.
    pub parameters: Vec<String>,
    pub head: Parts,
    pub body: BufferedBody,
    /// Whose shares it counts against: the caller's requests to this route.
    pub holder: Holder,
    pub room: Arc<Room>,
    /// Set by [`Self::change`] when the answer is the stored one of an earlier request with the same idempotency key.
    pub replayed: bool,
    /// Present when spans are exported.
    pub span: Option<Arc<RequestSpan>>,
    /// A trace context that came inside an MCP or A2A message, rather than in the headers.
    pub message_trace: Option<TraceContext>,
}

impl Call {
    pub fn caller(&self) -> Result<&Arc<Caller>, Error> {
        self.caller.as_ref().ok_or_else(|| Error::new(Code::Unauthenticated, "this route needs a key"))
    }

    pub fn tenant(&self) -> Result<&Tenant, Error> {
        Ok(&self.caller()?.tenant)
    }

    pub fn speller(&self) -> Result<Speller, Error> {
        Ok(Speller {
            major: self.major,
            tenant: self.tenant()?.clone(),
            oidc_issuer: self.app.config.host.oidc_issuer.clone(),
        })
    }

    pub fn parameter(&self, index: usize) -> &str {
        self.parameters.get(index).map_or("", String::as_str)
    }

    /// Parses a path parameter that names something to create. A malformed name is a validation error.
    pub fn new_name<T: FromStr<Err = String>>(&self, index: usize, field: &str) -> Result<T, Error> {
        self.parameter(index).parse().map_err(|why| Error::invalid(field, why))
    }

    /// Parses a path parameter that names something that should exist. A malformed name is "not found".
    pub fn name<T: FromStr<Err = String>>(&self, index: usize) -> Result<T, Error> {
        self.parameter(index).parse().map_err(Error::not_found)
    }

    /// Parses the last word of the route's path.
    pub fn verb<T: FromStr<Err = String>>(&self) -> Result<T, Error> {
        self.route.path.rsplit('/').next().unwrap_or_default().parse().map_err(Error::not_found)
    }

    /// The agent that the path's first parameter names.
    pub fn agent(&self) -> Result<AgentId, Error> {
        self.with_owner(self.name(0)?)
    }

    pub fn new_agent(&self) -> Result<AgentId, Error> {
        self.with_owner(self.new_name(0, "agentId")?)
    }

    /// An admin may write `name?owner=alice` for `alice:name`.
    fn with_owner(&self, id: AgentId) -> Result<AgentId, Error> {
        #[derive(Deserialize)]
        struct Query {
            owner: Option<Principal>,
        }
        let Query { owner: Some(owner) } = self.query()? else { return Ok(id) };
        self.caller()?.require(Scope::Administer).map_err(|denial| Error {
            message: format!("only an admin may use ?owner=; write {owner}:{}", id.name),
            ..denial
        })?;
        match &id.owner {
            Some(other) if *other != owner => Err(Error::invalid("owner", "the path names another owner")),
            _ => Ok(AgentId { owner: Some(owner), ..id }),
        }
    }

    /// The run that the path's first parameter names.
    pub fn run_id(&self) -> Result<RunId, Error> {
        self.speller()?.read_id(self.parameter(0))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.head.headers.get(name)?.as_bytes()).ok()
    }

    /// The trace context for a run that this request starts: the caller's if it sent a valid one, or else a new one.
    pub fn trace(&self) -> TraceContext {
        let given = || self.message_trace.clone().or_else(|| trace_in(&self.head.headers));
        let untraced = || given().unwrap_or_else(|| TraceContext::begin(rand::random()));
        self.span.as_ref().map_or_else(untraced, |span| span.trace_of_run())
    }

    /// Uses a trace context that came inside the message, in place of the one in the headers.
    pub fn adopt_trace(&mut self, trace: TraceContext) {
        self.span.iter().for_each(|span| span.adopt_trace(trace.clone()));
        self.message_trace = Some(trace);
    }

    /// The run that the caller says it is acting for.
    pub fn parent(&self) -> Result<Option<HostRun>, Error> {
        Ok(self.app.config.host.parent_in(&self.head.headers, self.app.node.origin()))
    }

    pub fn origin(&self) -> Result<Option<Origin>, Error> {
        Ok(self.parent()?.map(|parent| Origin {
            transport: Transport::Rest,
            parent: Some(parent),
            negotiation: None,
            context: None,
        }))
    }

    pub fn routing_key(&self) -> Result<Option<UserKey>, Error> {
        let key =
            self.head.headers.get(headers::ROUTING_KEY).map(|key| String::from_utf8_lossy(key.as_bytes()).parse());
        key.transpose().map_err(|why| Error::invalid("Pinion-Routing-Key", why))
    }

    pub fn own_url(&self) -> String {
        self.app.config.host.url_for(&self.head)
    }

    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Error> {
        self.parse(&self.body.bytes, json::parse)
    }

    /// Parses the body but for these fields, which hold users' data and are returned as they were sent.
    pub fn json_carrying<T: DeserializeOwned, const N: usize>(
        &self,
        keys: [&str; N],
    ) -> Result<(T, [Option<Json>; N]), Error> {
        let (rest, carried) = self.carry(&[], |body| body.take_out(keys))?;
        Ok((self.parse(&rest.into_bytes(), json::parse)?, carried))
    }

    /// Checks that the body is JSON, and takes from it what is not to be parsed, which lies in the object at `path`.
    pub fn carry<T>(&self, path: &[&str], take: impl FnOnce(Json) -> T) -> Result<T, Error> {
        off_the_workers_if_large(self.body.bytes.len(), || {
            let body = Json::read(self.body.bytes.clone())?;
            body.check_envelope(path).map(|()| take(body))
        })
    }

    /// Parses the body or a part of it, if the memory for that is within the limit and the caller's share.
    pub fn parse<'a, T>(&self, text: &'a [u8], parse: fn(&'a [u8]) -> Result<T, Error>) -> Result<T, Error> {
        off_the_workers_if_large(text.len(), || {
            self.app.bodies.hold_parsed(
                self.holder,
                &self.body,
                json::check_parsed_size(text, limits::PARSED_BYTES)?,
            )?;
            parse(text)
        })
    }

    pub fn json_or_default<T: DeserializeOwned + Default>(&self) -> Result<T, Error> {
        if self.body.bytes.trim_ascii().is_empty() { Ok(T::default()) } else { self.json() }
    }

    pub fn query<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let pairs = url::form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes());
        // `?cursor=` means the same as no cursor.
        let given = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs.filter(|(_, value)| !value.is_empty()))
            .finish();
        let input = serde_urlencoded::Deserializer::new(url::form_urlencoded::parse(given.as_bytes()));
        serde_path_to_error::deserialize(input)
            .map_err(|error| Error::invalid(&error.path().to_string(), error.inner()))
    }

    /// Reads a few rows of this node's state, as the caller.
    pub async fn read<T>(&self, read: impl FnOnce(&View) -> Result<T, Fault>) -> Result<T, Error> {
        self.app.node.read(self.caller()?, self.route.operation, read).await
    }

    /// Like [`Self::read`], for reads of many rows.
    pub async fn scan<T>(&self, read: impl FnOnce(&View) -> Result<T, Fault>) -> Result<T, Error> {
        self.app.node.scan(self.caller()?, self.route.operation, read).await
    }

    /// Submits `action` under the request's `Idempotency-Key`, so that a repeated request changes nothing.
    pub async fn change(&mut self, action: Action) -> Result<Reply, Error> {
        let answer = self.submit(action, self.idempotency()?).await;
        self.changed(answer)
    }

    /// Like [`Self::change`], for a bundle's entries.
    pub async fn import(&mut self, origin: String, entries: Vec<Entry>) -> Result<Reply, Error> {
        let (caller, idempotency) = (Arc::clone(self.caller()?), self.idempotency()?);
        caller.require(Scope::Publish)?;
        // The entries take its place in memory.
        self.body.bytes = Default::default();
        let answer = self.app.node.import(caller, idempotency, origin, entries).await;
        self.changed(answer)
    }

    fn changed(&mut self, answer: Answer) -> Result<Reply, Error> {
        self.replayed = answer.replayed;
        self.body.release();
        answer.result.map_err(|error| if answer.replayed { error.with(REPLAYED, true) } else { error })
    }

    /// Checks the action's scope and the tenant's rate limit, then proposes the action and waits for it to be applied.
    pub async fn submit(&self, action: Action, idempotency: Option<Idempotency>) -> Answer {
        let starts_run = action.starts_run();
        let admitted = self.caller().and_then(|caller| {
            caller.require(action.scope())?;
            if starts_run { self.app.rates.take(&caller.tenant, 1) } else { Ok(()) }.map(|()| Arc::clone(caller))
        });
        let answer = match admitted {
            Ok(caller) => {
                let expected = self.header(headers::EXPECTED_REVISION).map(|revision| revision.trim().to_owned());
                self.app.node.request_expecting(caller, idempotency, action, expected).await
            }
            Err(error) => Answer { result: Err(error), replayed: false },
        };
        if let (Some(span), Ok(Reply::Run { id, .. })) = (&self.span, &answer.result) {
            span.started(*id);
        }
        answer
    }

    fn idempotency(&self) -> Result<Option<Idempotency>, Error> {
        let Some(key) = self.head.headers.get(headers::IDEMPOTENCY_KEY).map(|key| key.as_bytes()) else {
            return Ok(None);
        };
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._~-".contains(byte);
        if self.major == Major::V2 && !((22..=128).contains(&key.len()) && key.iter().all(is_plain)) {
            let message = "Idempotency-Key: expected 22 to 128 letters, digits, '.', '_', '~' or '-', such as a UUID";
            return Err(Error::new(Code::IdempotencyKeyInvalid, message));
        }
        if !(1..=limits::KEY_BYTES).contains(&key.len()) {
            return Err(Error::invalid("Idempotency-Key", format!("expected 1 to {} bytes", limits::KEY_BYTES)));
        }
        // The JSON keys are sorted, so that a retry which orders them differently counts as the same request. A large
        // body is compared byte for byte, to avoid parsing it twice.
        let sorted = || self.carry(&[], |body| body.canonical()).unwrap_or_else(|_| b"null".into());
        let sorted = (self.body.bytes.len() <= limits::BODY_BYTES / 4).then(sorted);
        let body = sorted.as_deref().unwrap_or(&self.body.bytes);
        let path = self.parameters.join("\n")
            + self.head.uri.query().unwrap_or_default()
            + self.header(headers::EXPECTED_REVISION).unwrap_or_default();
        let routing_key = self.header(headers::ROUTING_KEY).unwrap_or_default();
        let request = [path.as_bytes(), body, routing_key.as_bytes()];
        Ok(Some(off_the_workers_if_large(body.len(), || Idempotency::new(self.route.operation, key, &request))))
    }

    /// The response to a change, with a header that says so if it is a replay.
    pub fn answer(&self, status: StatusCode, body: &impl Serialize) -> Response {
        self.replay_marked(if status == StatusCode::NO_CONTENT {
            response::empty(status)
        } else {
            response::json(status, body)
        })
    }

    pub fn replay_marked(&self, response: Response) -> Response {
        if self.replayed { response::with_header(response, REPLAYED, "true") } else { response }
    }
}
