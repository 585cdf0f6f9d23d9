//! `pinion publish`: a version, from flags.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use clap::{ArgGroup, Args};
use pinion_schemas::{
    AgentId, CredentialRef, Version,
    agent::{Allowed, EndpointSpec, Prices, Protocol, VersionSpec},
    deployment::State,
    json,
};
use serde_json::{Map, Value};

use crate::{connection::Connection, files, units::Millis};

#[derive(Args)]
#[command(group = ArgGroup::new("address"))]
#[command(after_help = "Examples:\n  pinion publish support 1.0.0 --endpoint http://127.0.0.1:9001/\n  \
    pinion publish support 2.0.0 --proxy http://127.0.0.1:8000/v1 --set model=small-2")]
pub struct Publish {
    agent: AgentId,
    version: Version,
    /// Copy this version, at its present address, as to release again what was withdrawn; other flags replace their part
    #[arg(long, value_name = "VERSION")]
    from: Option<Version>,
    /// The URL that Pinion posts each invocation to; leave it out if you only pin
    #[arg(long, value_name = "URL", group = "address")]
    endpoint: Option<String>,
    /// Or the base URL of an agent with an API of its own, such as OpenAI's, which callers reach through the proxy
    #[arg(long, value_name = "URL", group = "address", conflicts_with_all = ["protocol", "tool", "skill"])]
    proxy: Option<String>,
    /// http, mcp or a2a [default: mcp with --tool, a2a with --skill, else http]
    #[arg(long, requires = "endpoint")]
    protocol: Option<Protocol>,
    /// The MCP tool [default: the agent's name]
    #[arg(long, requires = "endpoint")]
    tool: Option<String>,
    /// The A2A skill
    #[arg(long, requires = "endpoint")]
    skill: Option<String>,
    /// What to send with each call; see `pinion credential`
    #[arg(long, value_name = "NAME", requires = "address")]
    credential: Option<CredentialRef>,
    /// How long one call may take [default: 60s], or through the proxy be silent [default: 10m]
    #[arg(long, value_name = "TIME", requires = "address")]
    timeout: Option<Millis>,
    /// Settings that its runs are given: KEY=VALUE as in model=small-2, a JSON object, or @FILE; may be repeated
    #[arg(long, value_name = "SETTING")]
    config: Vec<String>,
    /// An OpenWOP agent manifest
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
    /// A JSON Schema of what it takes
    #[arg(long, value_name = "FILE")]
    input_schema: Option<PathBuf>,
    /// A JSON Schema of what it answers
    #[arg(long, value_name = "FILE")]
    output_schema: Option<PathBuf>,
    /// An agent that it hands work to; may be repeated
    #[arg(long = "delegate", value_name = "AGENT")]
    delegates: Vec<AgentId>,
    /// How callers move to this version
    #[arg(long, value_name = "TEXT")]
    migration_note: Option<String>,
    /// What it gains on purpose: tool:NAME, credential:REF or delegate:AGENT; may be repeated
    #[arg(long = "grant", value_name = "WHAT")]
    grants: Vec<String>,
    #[command(flatten)]
    behind_proxy: ProxyFlags,
}

impl Publish {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let client = connection.client()?;
        let mut published = match &self.from {
            Some(from) => client.version_now(&self.agent, from).await?,
            None => VersionSpec::new(self.version.clone()),
        };
        published.version = self.version;
        let implied = self.tool.as_ref().map(|_| Protocol::Mcp).or(self.skill.as_ref().map(|_| Protocol::A2a));
        let protocol = self.proxy.as_ref().map(|_| Protocol::Proxy).or(self.protocol).or(implied).unwrap_or_default();
        if let Some(url) = self.endpoint.or(self.proxy) {
            let endpoint = published.endpoint.insert(EndpointSpec::new(url, protocol));
            (endpoint.tool, endpoint.skill, endpoint.credential_ref) = (self.tool, self.skill, self.credential);
            endpoint.timeout_ms = self.timeout.map(|time| time.0);
            self.behind_proxy.add_to(endpoint)?;
        }
        let manifest = |path: &Path| {
            let mut document = files::Document::only(path)?;
            files::name_manifest(&mut document.value, self.agent.name.as_str());
            document.typed()
        };
        published.config = merged("--config", &self.config)?.or(published.config);
        published.manifest = self.manifest.as_deref().map(manifest).transpose()?.or(published.manifest);
        published.input_schema = self.input_schema.as_deref().map(files::read).transpose()?.or(published.input_schema);
        published.output_schema =
            self.output_schema.as_deref().map(files::read).transpose()?.or(published.output_schema);
        published.migration_note = self.migration_note.or(published.migration_note);
        if !self.delegates.is_empty() {
            published.delegates = self.delegates;
        }
        if !self.grants.is_empty() {
            published.grants = self.grants;
        }
        connection.show(&client.publish_spec(&self.agent, &published).await?, |record| match record.state {
            State::Draft => format!("{} {} is published, as a draft.", record.agent_id, record.version),
            state => format!("{} {} was already published, and is {state}.", record.agent_id, record.version),
        });
        Ok(())
    }
}

#[derive(Args)]
#[command(after_help = "Example: pinion move support 2.0.0 https://support.internal/")]
pub struct Move {
    agent: AgentId,
    version: Version,
    /// Where its server is now. It must lie under the prefix of the version's credential, if it has one
    #[arg(value_name = "URL")]
    address: String,
}

impl Move {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let Self { agent, version, address } = self;
        let moved = connection.client()?.move_version(&agent, &version, &address).await?;
        connection.show(&moved, |moved| format!("{agent} {version} is now called at {}.", moved.url));
        Ok(())
    }
}

#[derive(Args)]
#[command(next_help_heading = "Behind the proxy")]
struct ProxyFlags {
    /// Changes each run's JSON body: KEY=VALUE as in model=small-2, a JSON merge patch, or @FILE; may be repeated
    #[arg(long, value_name = "CHANGE", requires = "address")]
    set: Vec<String>,
    /// Takes the place of each request's own: the text, or @FILE
    #[arg(long, value_name = "TEXT", requires = "address", allow_hyphen_values = true)]
    system_prompt: Option<String>,
    /// What a million tokens cost, as in 0.15,0.60; it gives each run a cost
    #[arg(long, value_name = "INPUT,OUTPUT", requires = "address", value_parser = prices)]
    prices: Option<Prices>,
    /// Let only these calls through, as in 'POST /chat/completions'; may be repeated
    #[arg(long, value_name = "CALL", requires = "address")]
    allow: Vec<Allowed>,
    /// Where `pinion invoke`, workflows and evals post their input, as in /chat/completions
    #[arg(long, requires = "address")]
    path: Option<String>,
    /// Do not ask chat streams for their token counts, for a server that refuses that
    #[arg(long, requires = "address")]
    no_usage: bool,
}

fn prices(text: &str) -> Result<Prices, String> {
    let price = |text: &str| text.trim().trim_start_matches('$').parse().ok();
    let both = text.split_once(',').and_then(|(input, output)| Some(Prices::new(price(input)?, price(output)?)));
    both.ok_or_else(|| "expected the prices of a million input and output tokens, as in 0.15,0.60".to_owned())
}

impl ProxyFlags {
    fn add_to(self, endpoint: &mut EndpointSpec) -> Result<()> {
        endpoint.set = merged("--set", &self.set)?;
        endpoint.system_prompt = match self.system_prompt.as_ref().and_then(|prompt| prompt.strip_prefix('@')) {
            Some(file) => Some(files::text(Path::new(file))?.replace("\r\n", "\n").trim_end().to_owned()),
            None => self.system_prompt,
        };
        endpoint.allow = Some(self.allow).filter(|allow| !allow.is_empty());
        (endpoint.prices, endpoint.path, endpoint.usage) = (self.prices, self.path, self.no_usage.then_some(false));
        Ok(())
    }
}

/// The fields of each use of a flag, in one object. `None` if there are none.
fn merged(flag: &str, uses: &[String]) -> Result<Option<Map<String, Value>>> {
    let mut all = Map::new();
    for each in uses {
        for (key, value) in fields_of(flag, each)? {
            ensure!(!all.contains_key(&key), "{flag}: {key:?} is given twice; give it once");
            all.insert(key, value);
        }
    }
    Ok(Some(all).filter(|all| !all.is_empty()))
}

/// A value that is not JSON is text.
fn fields_of(flag: &str, change: &str) -> Result<Map<String, Value>> {
    let expected = || anyhow!("{flag}: expected KEY=VALUE, as in model=small-2, or a JSON object, or @FILE");
    if change.trim_start().starts_with(['{', '@']) {
        return files::json_argument(change)?.into_value().as_object().cloned().ok_or_else(expected);
    }
    let (key, text) = change.split_once('=').filter(|(key, _)| !key.trim().is_empty()).ok_or_else(expected)?;
    ensure!(
        !key.contains('.'),
        "{flag}: write a nested field as JSON, as in '{{\"reasoning\": {{\"effort\": \"low\"}}}}'"
    );
    let value = match json::parse_value(text.as_bytes()) {
        Err(error) if text.trim_start().starts_with(['{', '[', '"']) => return Err(anyhow!("{flag} {key}: {error}")),
        value => value.unwrap_or_else(|_| text.into()),
    };
    Ok(Map::from_iter([(key.trim().to_owned(), value)]))
}
