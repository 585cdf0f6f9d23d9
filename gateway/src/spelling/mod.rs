//! Translates between Pinion's one model and the wire formats of OpenWOP v1 and v2. `a2a` does the same for A2A.

pub(crate) mod a2a;
mod errors;
mod events;

use hyper::HeaderMap;
use pinion_actors::RunState;
use pinion_schemas::{Code, Error, RunId, Tenant, deployment::Record, json::Json, run::Snapshot};
use serde::Serialize;
use serde_json::{Value, json};

pub(crate) use self::{errors::error, events::stored_name};
use crate::headers;

/// The issuer that v2 reports for principals that come from API keys.
pub(crate) const ISSUER: &str = "urn:pinion:api-key";

/// The fields in which Pinion writes an id. v2 prefixes each with the tenant, as `tenant/id`.
const ID_FIELDS: [&str; 13] = [
    "baselineRunId",
    "runId",
    "sourceRunId",
    "parentRunId",
    "childRunId",
    "transitionRunId",
    "activeRunId",
    "evalRunId",
    "interruptId",
    "effectId",
    "webhookId",
    "subscriptionId",
    "deliveryId",
];

/// A major version of OpenWOP.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Major {
    V1 = 1,
    V2 = 2,
}

impl Major {
    pub const VERSIONS: [&str; 2] = ["1.0", "2.0"];

    pub fn version(self) -> &'static str {
        Self::VERSIONS[self as usize - 1]
    }

    pub fn prefix(self) -> &'static str {
        if self == Self::V1 { "/v1" } else { "" }
    }

    /// The version that a request asks for, by its path and its `OpenWOP-Version` header.
    pub fn negotiate(headers: &HeaderMap, on_v1_path: bool, is_discovery: bool) -> Result<Self, Error> {
        let asked = headers.get(headers::OPENWOP_VERSION).map(|value| {
            let text = value.to_str().ok()?.trim();
            let (major, minor) = text.split_once('.').unwrap_or((text, "0"));
            minor.parse::<u32>().ok().and(major.parse::<u32>().ok())
        });
        let mismatch = |message| Err(Error::new(Code::ProtocolVersionMismatch, message));
        match (asked, on_v1_path) {
            (None | Some(Some(1)), true) => Ok(Self::V1),
            (_, true) => mismatch("paths under /v1 serve major 1; drop the /v1, or the OpenWOP-Version header"),
            (None | Some(Some(1)), _) if is_discovery => Ok(Self::V1),
            (None | Some(Some(2)), _) => Ok(Self::V2),
            (Some(Some(1)), _) => mismatch("major 1 is served under /v1; add that to the path"),
            _ => {
                let error =
                    Error::new(Code::ProtocolVersionUnsupported, "OpenWOP-Version: this host serves majors 1 and 2");
                Err(error.with("protocolVersions", Self::VERSIONS.as_slice()))
            }
        }
    }
}

/// Reads and writes ids, runs and events as one OpenWOP version spells them, for one tenant.
#[derive(Clone)]
pub(crate) struct Speller {
    pub major: Major,
    pub tenant: Tenant,
    pub oidc_issuer: Option<String>,
}

impl Speller {
    pub fn new(major: Major, tenant: Tenant) -> Self {
        Self { major, tenant, oidc_issuer: None }
    }
    /// Parses an id with or without the `tenant/` prefix. The slash may be written `~2F`, as in v2's URLs.
    pub fn read_id(&self, text: &str) -> Result<RunId, Error> {
        match text.split_once('/').or_else(|| text.split_once("~2F")) {
            Some((tenant, bare)) if tenant == self.tenant.as_str() => bare.parse().map_err(Error::not_found),
            Some(_) if self.major == Major::V2 => {
                Err(Error::new(Code::IdTenantMismatch, "this id belongs to another tenant"))
            }
            _ => text.parse().map_err(Error::not_found),
        }
    }

    pub fn run_url(&self, id: RunId, rest: &str) -> String {
        match self.major {
            Major::V1 => format!("/v1/runs/{id}{rest}"),
            Major::V2 => format!("/runs/{}~2F{id}{rest}", self.tenant),
        }
    }

    pub fn id(&self, bare: impl std::fmt::Display) -> String {
        if self.major == Major::V2 { format!("{}/{bare}", self.tenant) } else { bare.to_string() }
    }

    /// Serializes `value`, and in v2 prefixes its top-level ids with the tenant. Nested data is users' and is left
    /// alone.
    pub fn spell_ids(&self, value: &impl Serialize) -> Value {
        let mut value = json!(value);
        self.prefix_ids(&mut value);
        value
    }

    fn prefix_ids(&self, object: &mut Value) {
        for field in ID_FIELDS.iter().filter(|_| self.major == Major::V2) {
            if let Some(Value::String(id)) = object.get_mut(field) {
                *id = self.id(&*id);
            }
        }
    }

    pub fn record(&self, mut record: Record) -> Value {
        record.awaits_approval = false;
        record.transition_run_id.take_if(|_| self.major == Major::V1);
        self.spell_ids(&record)
    }

    pub fn snapshot(&self, RunState { snapshot, variables, metadata }: RunState) -> Json {
        let mut fields = Json::from(self.own_fields(snapshot)).fields().with("variables", variables);
        if !metadata.is_empty() {
            fields.insert("metadata", metadata);
        }
        fields.into()
    }

    fn own_fields(&self, mut snapshot: Snapshot) -> Value {
        if self.major == Major::V1 {
            snapshot.event_log_schema_version = 2;
            return json!(snapshot);
        }
        // v2 allows no extra fields in a snapshot, and uses `parentRunId` for a fork's source. So a child run's parent
        // and node also go under `extensions`.
        let (parent, node) = (snapshot.parent_run_id, snapshot.parent_node_id.take());
        snapshot.parent_run_id = snapshot.source_run_id.take().or(parent);
        let configurable = &mut snapshot.options.configurable;
        if !configurable.is_empty() && !configurable.contains_key("version") {
            *configurable = nested_configurable(std::mem::take(configurable));
        }
        let mut value = self.spell_ids(&snapshot);
        value["owner"] = self.owner(&value["owner"]["principal"]);
        value.get_mut("error").into_iter().for_each(|failure| self.failure(failure));
        if let (Some(run), Some(node)) = (parent, node) {
            value["extensions"] = json!({"pinion.parent": {"runId": self.id(run), "nodeId": node}});
        }
        value
    }

    fn owner(&self, principal: &Value) -> Value {
        json!({"tenant": self.tenant, "subject": self.subject(principal)})
    }

    fn subject(&self, principal: &Value) -> Value {
        let kind = if principal.as_str().is_some_and(|name| name.starts_with("pinion.")) { "workload" } else { "user" };
        let issuer =
            self.oidc_issuer.as_deref().filter(|_| principal.as_str().is_some_and(|name| name.starts_with("oidc-")));
        let (issuer, lane) = issuer.map_or((ISSUER, "api-key"), |issuer| (issuer, "oidc"));
        json!({"issuer": issuer, "subjectId": principal, "tenant": self.tenant, "lane": lane, "kind": kind})
    }
}

/// The keys that v2 allows in `configurable.run`. In v1 they are at the top of `configurable`.
pub(crate) const RUN_SETTINGS: [&str; 4] =
    ["recursionLimit", "runTimeoutMs", "maxLoopIterations", "escalationThreshold"];

/// Turns v1's flat `configurable` into v2's nested one.
fn nested_configurable(flat: serde_json::Map<String, Value>) -> serde_json::Map<String, Value> {
    let (run, other): (serde_json::Map<_, _>, serde_json::Map<_, _>) =
        flat.into_iter().partition(|(key, _)| RUN_SETTINGS.contains(&key.as_str()));
    let mut nested = serde_json::Map::from_iter([("version".to_owned(), json!(1)), ("run".to_owned(), run.into())]);
    if !other.is_empty() {
        nested.insert("extensions".to_owned(), json!({"pinion": {"v1": other}}));
    }
    nested
}
