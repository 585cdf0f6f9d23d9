//! What an author publishes as one version of an agent. The public path of these types is [`agent`](crate::agent).

mod spec;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use self::spec::{Allowed, EndpointSpec, Prices, VersionSpec};
use crate::{AgentId, AgentName, CredentialRef, Error, Version, json::optional_object, spelled::spelled};

/// One immutable version of an agent. [`VersionSpec`] also has the fields of later releases.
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
        VersionSpec::from(self.clone()).validate(agent)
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
        /// The agent keeps its own API, and callers reach it through the proxy.
        Proxy = "proxy",
    }
}

/// Where a version runs. [`EndpointSpec`] also has the fields of later releases.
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
    /// A manifest with only the required fields. It is not valid until it is given a system prompt.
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
