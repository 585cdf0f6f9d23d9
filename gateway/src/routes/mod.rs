//! The table of routes. Routing, access checks and the OpenAPI document all come from it.

mod a2a;
mod agent_card;
mod agents;
mod audit;
mod cluster;
mod discovery;
mod estate;
mod evals;
mod events;
mod federation;
mod governance;
mod interrupts;
mod keys;
mod mcp;
mod offer;
mod pins;
mod rollouts;
mod runs;
mod stream;
mod webhooks;
mod workflows;

use std::{collections::BTreeMap, sync::LazyLock};

use futures_util::{FutureExt, future::BoxFuture};
use hyper::Method;
use percent_encoding::percent_decode_str;
use pinion_schemas::{Code, Error, key::Scope, limits};
use schemars::{JsonSchema, Schema, SchemaGenerator};

use crate::{call::Call, response::Response};

pub(crate) static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let groups = [
        discovery::routes,
        agents::routes,
        rollouts::routes,
        governance::routes,
        evals::routes,
        estate::routes,
        audit::routes,
        pins::routes,
        workflows::routes,
        runs::routes,
        events::routes,
        interrupts::routes,
        webhooks::routes,
        mcp::routes,
        a2a::routes,
        agent_card::routes,
        federation::routes,
        keys::routes,
        cluster::routes,
    ];
    groups.into_iter().flat_map(|routes| routes()).collect()
});

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Family {
    /// On its bare path in v2, and under `/v1` in v1.
    OpenWop,
    /// One path for both majors.
    Discovery,
    /// Outside the protocol.
    Pinion,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Open,
    /// The node first catches up with the leader, so the answer is never stale.
    Read(Scope),
    /// The state machine checks the key again, and any further scope that the action needs.
    Write(Scope),
    /// Any key that this node knows, so that it works without a leader.
    Local,
}

type Handler = Box<dyn Fn(Call) -> BoxFuture<'static, Result<Response, Error>> + Send + Sync>;
pub(crate) type Shape = fn(&mut SchemaGenerator) -> Schema;

pub(crate) struct Route {
    pub method: Method,
    pub path: &'static str,
    pub operation: &'static str,
    pub summary: &'static str,
    pub family: Family,
    pub access: Access,
    pub handler: Handler,
    /// Only a route that declares a body has one read.
    pub request: Option<Shape>,
    pub body_bytes: usize,
    pub query: Option<Shape>,
    pub status: u16,
    pub response: Option<Shape>,
    pub content_type: &'static str,
}

impl Route {
    /// `line` is the method and the path, without `/v1`.
    fn new<F>(line: &'static str, operation: &'static str, access: Access, handler: fn(Call) -> F) -> Self
    where
        F: Future<Output = Result<Response, Error>> + Send + 'static,
    {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        let is_ours = path.starts_with("/host/pinion")
            || matches!(path, "/healthz" | "/readyz" | "/metrics" | "/.well-known/agent-card.json");
        let family = match path {
            "/.well-known/openwop" => Family::Discovery,
            _ if is_ours => Family::Pinion,
            _ => Family::OpenWop,
        };
        Self {
            method: method.parse().unwrap_or_default(),
            path,
            operation,
            summary: "",
            family,
            access,
            handler: Box::new(move |call| handler(call).boxed()),
            request: None,
            body_bytes: limits::BODY_BYTES,
            query: None,
            status: 200,
            response: None,
            content_type: "application/json",
        }
    }

    /// Whether it changes what runs get, or who may do what, as opposed to reading or being a run's own business.
    pub fn is_control(&self) -> bool {
        let is_work = self.path.contains("/runs")
            || matches!(self.operation, "pin" | "report" | "invoke" | "mcp" | "a2a" | "startEval");
        self.operation == "backup" || self.operation == "resolveInterrupt" || (self.method != Method::GET && !is_work)
    }

    fn about(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    fn takes<T: JsonSchema>(self) -> Self {
        Self { request: Some(SchemaGenerator::subschema_for::<T>), ..self }
    }

    fn takes_bulk<T: JsonSchema>(self) -> Self {
        Self { body_bytes: limits::BUNDLE_BYTES, ..self.takes::<T>() }
    }

    fn asks<T: JsonSchema>(self) -> Self {
        Self { query: Some(T::json_schema), ..self }
    }

    fn gives<T: JsonSchema>(self, status: u16) -> Self {
        Self { status, response: Some(SchemaGenerator::subschema_for::<T>), ..self }
    }

    fn gives_nothing(self) -> Self {
        Self { status: 204, ..self }
    }

    fn gives_raw(self, content_type: &'static str) -> Self {
        Self { content_type, ..self }.gives::<String>(200)
    }
}

pub(crate) struct Table(matchit::Router<Vec<&'static Route>>);

impl Table {
    pub fn new() -> Result<Self, matchit::InsertError> {
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        ROUTES.iter().for_each(|route| by_path.entry(route.path).or_default().push(route));
        let mut router = matchit::Router::new();
        by_path.into_iter().try_for_each(|(path, routes)| router.insert(path, routes))?;
        Ok(Self(router))
    }

    /// Matches before decoding, so that `%2F` stays inside its segment.
    pub fn find(&self, method: &Method, path: &str) -> Result<(&'static Route, Vec<String>), Error> {
        let found =
            self.0.at(path).map_err(|_| Error::not_found("there is no such route; /v1/openapi.json lists them"))?;
        let method = if method == Method::HEAD { &Method::GET } else { method };
        let route = found.value.iter().find(|route| route.method == *method).ok_or_else(|| {
            let allowed: Vec<_> = found.value.iter().map(|route| route.method.as_str()).collect();
            Error::new(Code::MethodNotAllowed, format!("this route takes {}", allowed.join(" or ")))
        })?;
        Ok((
            route,
            found.params.iter().map(|(_, value)| percent_decode_str(value).decode_utf8_lossy().into_owned()).collect(),
        ))
    }
}
