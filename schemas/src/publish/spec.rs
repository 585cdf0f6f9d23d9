//! A version with every field that the server knows. Programs build [`Publish`] and [`Endpoint`] by literal, so those
//! can gain none.

use std::{fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Endpoint, Manifest, Protocol, Publish};
use crate::{
    AgentId, AgentName, CredentialRef, Error, Version,
    checks::{validate_name, validate_timeout, validate_url},
    error::quoted,
    ids::parsed_from_text,
    json::optional_object,
    limits, url_path,
};

/// One immutable version of an agent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "Publish")]
#[non_exhaustive]
pub struct VersionSpec {
    pub version: Version,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub manifest: Option<Manifest>,
    /// Without one, an invocation only records its pin.
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<EndpointSpec>,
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
    /// Free-form settings for its runs, such as a model, a prompt or a queue. Whoever may read the agent can read them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config: Option<Map<String, Value>>,
}

impl VersionSpec {
    pub fn new(version: Version) -> Self {
        Publish::new(version).into()
    }

    #[doc(hidden)]
    pub fn with_manifest(version: Version, manifest: Manifest) -> Self {
        Self { manifest: Some(manifest), ..Self::new(version) }
    }

    #[doc(hidden)]
    pub fn is_proxied(&self) -> bool {
        self.endpoint.as_ref().is_some_and(|endpoint| endpoint.protocol == Protocol::Proxy)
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
        let config_bytes =
            self.config.as_ref().and_then(|config| serde_json::to_vec(config).ok()).map(|text| text.len());
        if config_bytes.is_some_and(|bytes| bytes > limits::CONFIG_BYTES) {
            let most = limits::CONFIG_BYTES;
            return Err(Error::invalid("config", format!("expected at most {most} bytes of JSON")).with("limit", most));
        }
        self.manifest.as_ref().map_or(Ok(()), |manifest| manifest.validate(agent))?;
        self.endpoint.as_ref().map_or(Ok(()), EndpointSpec::validate)
    }
}

impl From<Publish> for VersionSpec {
    fn from(published: Publish) -> Self {
        let Publish { version, manifest, endpoint, input_schema, output_schema, delegates, migration_note, grants } =
            published;
        let endpoint = endpoint.map(Into::into);
        Self {
            version,
            manifest,
            endpoint,
            input_schema,
            output_schema,
            delegates,
            migration_note,
            grants,
            config: None,
        }
    }
}

/// Where a version runs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "Endpoint")]
#[non_exhaustive]
pub struct EndpointSpec {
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
    /// For the proxy, as are the rest: a JSON merge patch that is laid over the body of each run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub set: Option<Map<String, Value>>,
    /// Takes the place of the request's own, in chat completions, Responses and Messages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub system_prompt: Option<String>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    pub prices: Option<Prices>,
    /// The only calls that pass. With a credential, the default is those that run the agent or name one session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allow: Option<Vec<Allowed>>,
    /// Where `/invoke`, workflows and evals post their input, below `url`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// With `false`, chat streams are not asked for their token counts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usage: Option<bool>,
}

impl EndpointSpec {
    pub fn new(url: impl Into<String>, protocol: Protocol) -> Self {
        Endpoint { protocol, ..Endpoint::new(url) }.into()
    }

    /// How long a call may take or, through the proxy, be silent.
    #[doc(hidden)]
    pub fn time_limit_ms(&self) -> u64 {
        self.timeout_ms.unwrap_or(match self.protocol {
            Protocol::Proxy => limits::PROXY_SILENCE_MS_DEFAULT,
            _ => limits::AGENT_TIMEOUT_MS_DEFAULT,
        })
    }

    fn validate(&self) -> Result<(), Error> {
        validate_url("endpoint.url", &self.url)?;
        let of_one_protocol = [
            ("endpoint.tool", self.tool.is_some(), Protocol::Mcp),
            ("endpoint.skill", self.skill.is_some(), Protocol::A2a),
            ("endpoint.set", self.set.is_some(), Protocol::Proxy),
            ("endpoint.systemPrompt", self.system_prompt.is_some(), Protocol::Proxy),
            ("endpoint.prices", self.prices.is_some(), Protocol::Proxy),
            ("endpoint.allow", self.allow.is_some(), Protocol::Proxy),
            ("endpoint.path", self.path.is_some(), Protocol::Proxy),
            ("endpoint.usage", self.usage.is_some(), Protocol::Proxy),
        ];
        if let Some((field, _, protocol)) =
            of_one_protocol.into_iter().find(|(_, is_given, protocol)| *is_given && self.protocol != *protocol)
        {
            return Err(Error::invalid(field, format!("it needs the protocol \"{protocol}\"")));
        }
        validate_name("endpoint.tool", self.tool.as_deref())?;
        validate_name("endpoint.skill", self.skill.as_deref())?;
        if self.system_prompt.as_ref().is_some_and(|prompt| prompt.trim().is_empty()) {
            return Err(Error::invalid("endpoint.systemPrompt", "it is empty; leave it out to keep the caller's"));
        }
        if self.prices.is_some_and(|prices| ![prices.input, prices.output].iter().all(|each| (0.0..1e9).contains(each)))
        {
            return Err(Error::invalid("endpoint.prices", "expected what a million tokens cost, as 0 or more"));
        }
        if self.allow.as_ref().is_some_and(|all| all.len() > limits::POLICY_NAMES) {
            return Err(Error::invalid("endpoint.allow", format!("name at most {} calls", limits::POLICY_NAMES)));
        }
        self.path.iter().try_for_each(|path| check_path(path).map_err(|why| Error::invalid("endpoint.path", why)))?;
        validate_timeout("endpoint.timeoutMs", self.timeout_ms)
    }
}

fn check_path(path: &str) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"#\"<>`".contains(&byte);
    if !path.starts_with('/') || path.len() > limits::URL_BYTES || !path.bytes().all(is_plain) {
        return Err(format!("{} is not a path such as \"/chat/completions\"", quoted(path)));
    }
    if url_path::climbs(path) { Err(format!("{} climbs out of the URL", quoted(path))) } else { Ok(()) }
}

impl From<Endpoint> for EndpointSpec {
    fn from(Endpoint { url, protocol, tool, skill, credential_ref, timeout_ms }: Endpoint) -> Self {
        let (set, system_prompt, prices, allow, path, usage) = Default::default();
        Self { url, protocol, tool, skill, credential_ref, timeout_ms, set, system_prompt, prices, allow, path, usage }
    }
}

/// What a million tokens cost.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Prices {
    pub input: f64,
    pub output: f64,
}

impl Prices {
    pub fn new(input: f64, output: f64) -> Self {
        Self { input, output }
    }

    #[doc(hidden)]
    pub fn cost_of(self, input_tokens: u64, output_tokens: u64) -> f64 {
        (input_tokens as f64 * self.input + output_tokens as f64 * self.output) / 1e6
    }
}

/// A method and a path, such as `POST /chat/completions`. `*` is any method or one part of a path, and `**` is the rest
/// of a path.
#[derive(Debug, Clone, PartialEq)]
pub struct Allowed(String);

impl Allowed {
    #[doc(hidden)]
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Allowed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_method = |word: &str| word == "*" || word.bytes().all(|byte| byte.is_ascii_alphabetic());
        let [method, path] = text.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(format!("{} is not a method and a path, such as \"POST /chat/completions\"", quoted(text)));
        };
        if !is_method(method) {
            return Err(format!("{} is not one method, such as \"POST\" or \"*\"", quoted(method)));
        }
        check_path(path)?;
        let inner = path.strip_suffix("/**").unwrap_or(path);
        if path.contains(['?', '{']) || inner.split('/').any(|part| part.contains('*') && part != "*") {
            return Err(format!("in {}, write * for one part, a last ** for the rest, and no query", quoted(path)));
        }
        Ok(Self(format!("{} {path}", method.to_ascii_uppercase())))
    }
}

impl fmt::Display for Allowed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl Serialize for Allowed {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&self.0)
    }
}

parsed_from_text!(Allowed, "a method and a path, such as \"POST /chat/completions\"");
