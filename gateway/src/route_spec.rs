//! The description of a route, without its handler. Access checks, spans, the audit log and OpenAPI all read it.

use std::sync::Arc;

use hyper::{Method, header::HeaderValue};
use pinion_schemas::{
    Error,
    key::{Caller, Scope},
    limits,
};
use schemars::{Schema, SchemaGenerator};

/// A change's preview is at its own path under this one.
pub(crate) const PREVIEWS: &str = "/host/pinion/preview";

/// How a route relates to OpenWOP's two major versions.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Family {
    /// An OpenWOP route: served on its bare path in v2, and under `/v1` in v1.
    OpenWop,
    /// OpenWOP's discovery document, which has the same path in both versions.
    Discovery,
    /// One of Pinion's own routes, which are not part of OpenWOP.
    Pinion,
}

/// Who may call a route, and how up to date this node must be to check that.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Access {
    /// No key is needed.
    Open,
    /// The node first catches up with the leader, so the answer is never stale.
    Read(Scope),
    /// The node need not catch up first, because the state machine checks the key again when it applies the change,
    /// along with any further scope that the action needs.
    Write(Scope),
    /// Any key that this node already knows is accepted, so the route works without a leader.
    Local,
}

impl Access {
    /// Refuses a caller who lacks the scope that the route asks for.
    pub fn admit(self, caller: Option<&Arc<Caller>>) -> Result<(), Error> {
        match (self, caller) {
            (Self::Read(scope) | Self::Write(scope), Some(caller)) => caller.require(scope),
            _ => Ok(()),
        }
    }
}

/// Produces the JSON Schema of a body or a query, for the OpenAPI document.
pub(crate) type SchemaFn = fn(&mut SchemaGenerator) -> Schema;

pub(crate) struct RouteSpec {
    pub method: Method,
    pub path: &'static str,
    /// The OpenAPI operation id, which also names the route in metrics and in the audit log.
    pub operation: &'static str,
    pub summary: &'static str,
    pub family: Family,
    pub access: Access,
    /// The request's body is read only if this is set.
    pub request: Option<SchemaFn>,
    /// The largest body that the route accepts.
    pub body_bytes: usize,
    pub query: Option<SchemaFn>,
    pub status: u16,
    pub response: Option<SchemaFn>,
    pub content_type: &'static str,
    pub speaks_message_pack: bool,
    /// It has a preview, and so takes an expected revision.
    pub has_preview: bool,
}

impl RouteSpec {
    /// `line` is the method and the path, without `/v1`, as in `"GET /runs/{runId}"`.
    pub fn new(line: &'static str, operation: &'static str, access: Access) -> Self {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        let is_ours = path.starts_with("/host/pinion")
            || path.starts_with("/.well-known/oauth-")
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
            request: None,
            body_bytes: limits::BODY_BYTES,
            query: None,
            status: 200,
            response: None,
            content_type: "application/json",
            speaks_message_pack: false,
            has_preview: false,
        }
    }

    /// Refuses a filter that a list does not know, since its answer would look like a match.
    pub fn check_filters(&self, query: Option<&str>) -> Result<(), Error> {
        let is_list = self.operation.starts_with("list") || matches!(self.operation, "getOverview" | "findRuns");
        let Some(query) = query.filter(|_| is_list) else { return Ok(()) };
        let schema = self.query.map(|schema| schema(&mut SchemaGenerator::default()).to_value()).unwrap_or_default();
        let mut known: Vec<_> =
            schema["properties"].as_object().into_iter().flatten().map(|(name, _)| name.as_str()).collect();
        known.extend(self.path.contains("{agentId}").then_some("owner"));
        let Some((name, _)) = url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| !known.contains(&&**name))
        else {
            return Ok(());
        };
        let expected = if known.is_empty() { "it has none".to_owned() } else { format!("it has {}", known.join(", ")) };
        let elsewhere =
            if self.operation == "listRuns" { "; GET /host/pinion/runs finds runs by their keys" } else { "" };
        let name: String = name.chars().take(64).collect();
        Err(Error::invalid(&name, format!("this list has no such filter; {expected}{elsewhere}")))
    }

    /// Refuses one that would not be checked, since the change would then look guarded.
    pub fn check_expected_revision(&self, given: Option<&HeaderValue>) -> Result<(), Error> {
        let is_revision = |text: &str| {
            (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        };
        let problem = match given {
            Some(_) if !self.has_preview => "this route has no preview, and takes none",
            Some(given) if !given.to_str().is_ok_and(is_revision) => {
                "expected the revision of a preview, or of the agent"
            }
            _ => return Ok(()),
        };
        Err(Error::invalid("Pinion-Expected-Revision", problem))
    }

    /// Whether it takes no place among its tenant's open requests: a health check, or what may withdraw a version or a key.
    pub fn is_always_let_in(&self) -> bool {
        matches!(
            self.operation,
            "health"
                | "readiness"
                | "metrics"
                | "transitionDeployment"
                | "transitionThrough"
                | "abortRollout"
                | "pauseRollout"
                | "revokeKey"
        )
    }

    /// Whether this is a control request, whose refusals are audited: one that changes deployments, settings or access,
    /// takes a backup, or answers an interrupt with a key. Other reads, and starting or steering runs, are not.
    pub fn is_control(&self) -> bool {
        let is_work = self.path.starts_with(PREVIEWS)
            || self.operation == "forecastRollout"
            || (self.path.contains("/runs") && !self.path.ends_with("/erase"))
            || matches!(self.operation, "pin" | "report" | "keepAlive" | "invoke" | "mcp" | "a2a" | "startEval");
        self.operation == "backup" || self.operation == "resolveInterrupt" || (self.method != Method::GET && !is_work)
    }
}
