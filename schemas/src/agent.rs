//! Publishing an agent's versions, and reading where they stand.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{
    AgentId, AgentName, Channel, CredentialRef, Error, Principal, Timestamp, Version,
    deployment::{Percent, Record},
    governance::{Deprecation, Lineage, ReviewStatus, Stage},
    json::optional_object,
    limits,
    spelled::spelled,
};

/// One immutable version of an agent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Publish {
    pub version: Version,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub manifest: Option<Manifest>,
    /// Without one, an invocation only records its pin.
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<Endpoint>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input_schema: Option<Map<String, Value>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output_schema: Option<Map<String, Value>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub delegates: Vec<AgentId>,
    /// How callers move to this version. The semantic gate asks for one where the change can hurt them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub migration_note: Option<String>,
    /// What it gains on purpose, for the policy gate: `tool:NAME`, `credential:REF` or `delegate:AGENT`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub grants: Vec<String>,
}

impl Publish {
    pub fn new(version: Version) -> Self {
        Self {
            version,
            manifest: None,
            endpoint: None,
            input_schema: None,
            output_schema: None,
            delegates: Vec::new(),
            migration_note: None,
            grants: Vec::new(),
        }
    }

    pub fn validate(&self, agent: &AgentName) -> Result<(), Error> {
        if matches!(agent.as_str(), "roster" | "org-chart") {
            return Err(Error::invalid("agentId", format!("OpenWOP reserves {agent:?}; choose another id")));
        }
        if self.delegates.len().max(self.grants.len()) > limits::POLICY_NAMES {
            return Err(Error::invalid(
                "delegates",
                format!("name at most {} delegates, and as many grants", limits::POLICY_NAMES),
            ));
        }
        if !self
            .grants
            .iter()
            .all(|grant| ["tool:", "credential:", "delegate:"].iter().any(|kind| grant.starts_with(kind)))
        {
            return Err(Error::invalid("grants", "expected each as tool:NAME, credential:REF or delegate:AGENT"));
        }
        if self.migration_note.as_ref().is_some_and(|note| !(1..=4_000).contains(&note.trim().chars().count())) {
            return Err(Error::invalid("migrationNote", "expected 1 to 4000 characters"));
        }
        self.manifest.as_ref().map_or(Ok(()), |manifest| manifest.validate(agent))?;
        self.endpoint.as_ref().map_or(Ok(()), Endpoint::validate)
    }
}

spelled! {
    #[derive(Default)]
    #[non_exhaustive]
    pub enum Protocol {
        #[default]
        Http = "http",
        Mcp = "mcp",
        A2a = "a2a",
    }
}

/// Where a version runs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Endpoint {
    pub url: String,
    #[serde(default)]
    pub protocol: Protocol,
    /// For MCP. The agent's name when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tool: Option<String>,
    /// For A2A.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub skill: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credential_ref: Option<CredentialRef>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<u64>,
}

impl Endpoint {
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            protocol: Protocol::Http,
            tool: None,
            skill: None,
            credential_ref: None,
            timeout_ms: None,
        }
    }

    fn validate(&self) -> Result<(), Error> {
        validate_url("endpoint.url", &self.url)?;
        for (field, name, protocol) in
            [("endpoint.tool", &self.tool, Protocol::Mcp), ("endpoint.skill", &self.skill, Protocol::A2a)]
        {
            if name.is_some() && self.protocol != protocol {
                return Err(Error::invalid(field, format!("it needs the protocol \"{protocol}\"")));
            }
            validate_name(field, name.as_deref())?;
        }
        validate_timeout("endpoint.timeoutMs", self.timeout_ms)
    }
}

/// For the name of a tool or a skill.
pub(crate) fn validate_name(field: &str, name: Option<&str>) -> Result<(), Error> {
    match name {
        Some(name) if !(1..=limits::KEY_BYTES).contains(&name.len()) || name.contains(char::is_control) => {
            Err(Error::invalid(field, format!("expected one line of 1 to {} bytes", limits::KEY_BYTES)))
        }
        _ => Ok(()),
    }
}

pub(crate) fn validate_timeout(field: &str, ms: Option<u64>) -> Result<(), Error> {
    match ms {
        Some(ms) if !(1..=limits::AGENT_TIMEOUT_MS_MAX).contains(&ms) => {
            Err(Error::invalid(field, format!("expected 1 to {}", limits::AGENT_TIMEOUT_MS_MAX)))
        }
        _ => Ok(()),
    }
}

/// The message never repeats the URL, which may hold a secret.
pub(crate) fn validate_url(field: &str, text: &str) -> Result<url::Url, Error> {
    let expected = || {
        let problem = format!("expected an http:// or https:// URL of at most {} bytes", limits::URL_BYTES);
        Error::invalid(field, problem)
    };
    let url = url::Url::parse(text).map_err(|_| expected())?;
    if !matches!(url.scheme(), "http" | "https") || text.len() > limits::URL_BYTES {
        return Err(expected());
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err(Error::invalid(field, "every key can read this URL, so it may not hold a user name or password"));
    }
    Ok(url)
}

spelled! {
    pub enum ModelClass {
        Reasoning = "reasoning",
        Writing = "writing",
        Coding = "coding",
        Research = "research",
        Classification = "classification",
        General = "general",
    }
}

/// OpenWOP's agent manifest. Pinion sends it to the agent with every call.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Manifest {
    pub agent_id: AgentName,
    pub persona: String,
    pub model_class: ModelClass,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub system_prompt: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub system_prompt_ref: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tool_allowlist: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eval_suite_ref: Option<String>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub memory_shape: Option<MemoryShape>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub confidence: Option<Confidence>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub handoff: Option<Handoff>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub requires_capabilities: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prompt_library_ref: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prompt_overrides: Option<Map<String, Value>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct MemoryShape {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scratchpad: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub conversation: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub long_term: Option<bool>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Confidence {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default_threshold: Option<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Handoff {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task_schema_ref: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub return_schema_ref: Option<String>,
}

impl Manifest {
    /// It still needs a prompt.
    #[doc(hidden)]
    pub fn bare(agent_id: AgentName, persona: String, model_class: ModelClass) -> Self {
        Self {
            agent_id,
            persona,
            model_class,
            system_prompt: None,
            system_prompt_ref: None,
            tool_allowlist: None,
            label: None,
            description: None,
            eval_suite_ref: None,
            memory_shape: None,
            confidence: None,
            handoff: None,
            requires_capabilities: None,
            prompt_library_ref: None,
            prompt_overrides: None,
        }
    }

    pub(crate) fn validate(&self, agent: &AgentName) -> Result<(), Error> {
        if self.agent_id != *agent {
            return Err(Error::invalid("manifest.agentId", format!("expected {agent:?}, the agent being published")));
        }
        for (field, text, shortest, longest) in [
            ("manifest.persona", Some(&self.persona), 1, 200),
            ("manifest.label", self.label.as_ref(), 1, 100),
            ("manifest.description", self.description.as_ref(), 0, 500),
        ] {
            if text.is_some_and(|text| !(shortest..=longest).contains(&text.chars().count())) {
                return Err(Error::invalid(field, format!("expected {shortest} to {longest} characters")));
            }
        }
        match (&self.system_prompt, &self.system_prompt_ref) {
            (Some(text), None) | (None, Some(text)) if !text.is_empty() => {}
            _ => return Err(Error::invalid("manifest", "give exactly one of systemPrompt and systemPromptRef")),
        }
        if self.threshold().is_some_and(|threshold| !(0.0..=1.0).contains(&threshold)) {
            return Err(Error::invalid("manifest.confidence.defaultThreshold", "expected a number from 0 to 1"));
        }
        Ok(())
    }

    pub fn threshold(&self) -> Option<f64> {
        self.confidence.as_ref()?.default_threshold
    }
}

/// An agent in OpenWOP's inventory. It never holds a prompt.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct InventoryEntry {
    pub agent_id: AgentId,
    pub persona: String,
    pub label: String,
    pub model_class: ModelClass,
    pub pack_name: String,
    pub pack_version: Version,
    pub tool_allowlist: Vec<String>,
    pub has_handoff_schemas: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory_shape: Option<MemoryShape>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confidence_threshold: Option<f64>,
}

impl InventoryEntry {
    pub fn new(agent_id: AgentId, published: Publish) -> Self {
        let name = agent_id.name.to_string();
        let manifest = published.manifest.as_ref();
        let persona = manifest.map_or_else(|| name.clone(), |m| m.persona.clone());
        Self {
            label: manifest.and_then(|m| m.label.clone()).unwrap_or_else(|| persona.clone()),
            model_class: manifest.map_or(ModelClass::General, |m| m.model_class),
            tool_allowlist: manifest.and_then(|m| m.tool_allowlist.clone()).unwrap_or_default(),
            has_handoff_schemas: manifest.is_some_and(|m| m.handoff.is_some()),
            description: manifest.and_then(|m| m.description.clone()),
            memory_shape: manifest.and_then(|m| m.memory_shape.clone()),
            confidence_threshold: manifest.and_then(Manifest::threshold),
            pack_name: name,
            pack_version: published.version,
            agent_id,
            persona,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Inventory {
    pub agents: Vec<InventoryEntry>,
    pub total: usize,
}

/// An agent's channels and versions.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AgentStatus {
    pub agent_id: AgentId,
    /// Raised by every transition.
    pub revision: u64,
    pub channels: BTreeMap<Channel, ChannelStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latest: Option<Version>,
    pub versions: Vec<VersionStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forked_from: Option<Lineage>,
    /// Absent when it is shared with the whole tenant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shared_with: Option<Vec<Principal>>,
}

impl AgentStatus {
    pub fn record(&self, version: &Version) -> Option<&Record> {
        self.versions.iter().map(|status| &status.record).find(|record| record.version == *version)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ChannelStatus {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub primary: Option<Version>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub canary: Option<Canary>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Canary {
    pub version: Version,
    pub percent: Percent,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VersionStatus {
    #[serde(flatten)]
    pub record: Record,
    #[serde(default)]
    pub stage: Stage,
    #[serde(default)]
    pub status: ReviewStatus,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deprecation: Option<Deprecation>,
    /// The rules of the policy that it is serving without.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub drift: Vec<String>,
    pub published_by: Principal,
    pub published_at: Timestamp,
    /// Runs that are pinned to it and have not ended.
    #[serde(default)]
    pub open_runs: u64,
    /// If those are all bare pins: by when the last will have timed out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub open_until: Option<Timestamp>,
    /// It has served, is on no channel now, and has no open run.
    #[serde(default)]
    pub drained: bool,
    /// Its successor is still watched, and may be demoted to it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub standby: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct AgentList {
    pub agents: Vec<AgentStatus>,
}
