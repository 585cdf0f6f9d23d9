//! Turns each item of a bundle into the things to store for it.
//!
//! OpenWOP hosts disagree on the payloads that have no schema, and some do not follow the schemas that exist. So a
//! payload is checked only for the fields that Pinion needs, and is stored whole.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{Item, Kind, Template, chain};
use crate::{
    AgentId, AgentName, Channel, CredentialRef, Error, Reference, RemoteName, Selector, Version, WorkflowId,
    agent::{Manifest, VersionSpec},
    error::quoted,
    federation::Remote,
    json::from_value,
    limits,
    schedule::Schedule,
};

pub const VENDOR_KEY: &str = "x-pinion";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Entry {
    pub r#ref: String,
    pub kind: Kind,
    pub target_id: String,
    pub parts: Vec<Part>,
    /// Notes for the user, such as on the parts of the item that are dropped.
    pub notes: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Part {
    /// An agent's versions, each with the versions of the prompt templates that it used.
    Versions(AgentName, Vec<(VersionSpec, BTreeMap<String, Version>)>),
    /// A manifest with no version number. It becomes a new version, unless an existing one has the same manifest.
    Manifest(Box<Manifest>),
    Workflow(WorkflowId, Value),
    /// Stored under the entry's kind and target id.
    Holding(Value),
    Remote(RemoteName, Remote),
    /// From format 2 on: a prompt template of a pack, by its id and version.
    Template(String, Value),
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Connection {
    provider: Option<String>,
    #[serde(alias = "ref")]
    credential_ref: Option<Value>,
}

impl Connection {
    /// The name under which its secret is to be stored here.
    pub fn credential(&self) -> Option<CredentialRef> {
        let named = self.credential_ref.as_ref().and_then(|named| named.as_str().or(named["ref"].as_str()));
        named.into_iter().chain(self.provider.as_deref()).find_map(|name| name.parse().ok())
    }
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Roster {
    agent_ref: RosterAgent,
    pub enabled: Option<bool>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct RosterAgent {
    agent_id: AgentId,
    version: Option<Version>,
    channel: Option<Channel>,
}

impl Roster {
    pub fn reference(&self) -> Reference {
        let RosterAgent { agent_id, version, channel } = &self.agent_ref;
        let selector = version.clone().map(Selector::Exact).or(channel.clone().map(Selector::Channel));
        Reference { agent: agent_id.clone(), selector: selector.unwrap_or(Selector::Default) }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct Vendor {
    versions: Vec<VersionSpec>,
    prompt_versions: BTreeMap<Version, BTreeMap<String, Version>>,
    workflow: Option<Value>,
    remote: Option<Remote>,
    /// An exported credential's settings. They are a hint for whoever stores the secret again, and are not read.
    #[serde(rename = "urlPrefix")]
    _url_prefix: Option<String>,
    #[serde(rename = "header")]
    _header: Option<String>,
}

#[derive(Deserialize)]
struct Pack {
    name: String,
    version: Version,
    #[serde(default)]
    agents: Vec<Map<String, Value>>,
    #[serde(default)]
    chains: Vec<Value>,
    #[serde(default)]
    prompts: Vec<Map<String, Value>>,
    #[serde(default)]
    nodes: Vec<Value>,
    runtime: Option<Value>,
}

impl Entry {
    pub(super) fn read(place: &str, Item { kind, r#ref, mut payload, .. }: Item) -> Result<Self, Error> {
        let at = |key: &str| format!("{place}.{key}");
        let vendor = payload
            .get(VENDOR_KEY)
            .map(|ours| from_value::<Vendor>(&at(VENDOR_KEY), ours))
            .transpose()?
            .unwrap_or_default();
        let mut id_or_ref = |key: &str, others: &[&str]| {
            let written = others.iter().find_map(|other| payload.get(*other)).cloned();
            payload
                .entry(key)
                .or_insert(written.unwrap_or(r#ref.as_str().into()))
                .as_str()
                .unwrap_or_default()
                .to_owned()
        };
        let mut notes = Vec::new();
        let (target_id, parts) = match (kind, vendor) {
            (Kind::Agent, Vendor { versions, mut prompt_versions, .. }) if !versions.is_empty() => {
                let name: AgentName =
                    id_or_ref("agentId", &[]).parse().map_err(|why| Error::invalid(&at("agentId"), why))?;
                let pinned = |published: VersionSpec| {
                    let prompts = prompt_versions.remove(&published.version).unwrap_or_default();
                    (published, prompts)
                };
                (name.to_string(), vec![Part::Versions(name, versions.into_iter().map(pinned).collect())])
            }
            (Kind::Agent, _) => {
                notes.extend(payload.remove("role").map(|_| "its role is not used".to_owned()));
                read_manifest(place, payload)?
            }
            (Kind::Pack, Vendor { workflow: Some(workflow), .. }) => {
                let id: WorkflowId = workflow["id"]
                    .as_str()
                    .unwrap_or_default()
                    .parse()
                    .map_err(|why| Error::invalid(&at("x-pinion.workflow.id"), why))?;
                (id.to_string(), vec![Part::Workflow(id, workflow)])
            }
            (Kind::Pack, _) => read_pack(place, payload.into(), &mut notes)?,
            (Kind::ConnectionRef, Vendor { remote: Some(remote), .. }) => {
                remote.validate().map_err(|error| error.within(&at("x-pinion.remote")))?;
                let name: RemoteName =
                    id_or_ref("provider", &[]).parse().map_err(|why| Error::invalid(&at("provider"), why))?;
                (name.to_string(), vec![Part::Remote(name, remote)])
            }
            (Kind::ConnectionRef, _) => {
                let payload = payload.into();
                let unnamed =
                    || Error::invalid(place, "give a provider or a credentialRef of letters, digits, '.', '_' or '-'");
                (
                    from_value::<Connection>(place, &payload)?.credential().ok_or_else(unnamed)?.to_string(),
                    vec![Part::Holding(payload)],
                )
            }
            (Kind::PromptTemplate, _) => {
                let id = id_or_ref("templateId", &["id"]);
                payload.entry("version").or_insert("1.0.0".into());
                let payload = payload.into();
                let template: Template = from_value(place, &payload)?;
                template.validate().map_err(|error| error.within(place))?;
                (format!("{id}@{}", template.version), vec![Part::Holding(payload)])
            }
            (Kind::Roster, _) => {
                let id = id_or_ref("rosterId", &["id"]);
                let id = if id.starts_with("host:") { id } else { format!("host:{id}") };
                payload.insert("rosterId".to_owned(), id.as_str().into());
                let payload = payload.into();
                from_value::<Roster>(place, &payload)?;
                (id, vec![Part::Holding(payload)])
            }
            (Kind::OrgChart, _) => match ["departments", "members"]
                .into_iter()
                .find(|key| !payload.entry(*key).or_insert(json!([])).is_array())
            {
                Some(key) => return Err(Error::invalid(&at(key), "expected a list")),
                None => (kind.to_string(), vec![Part::Holding(payload.into())]),
            },
            (Kind::Schedule, _) => {
                let id = id_or_ref("jobId", &["scheduleId", "id"]);
                let schedule = Schedule::from_job(place, &id, payload, &mut notes)?;
                (schedule.id.to_string(), vec![Part::Holding(schedule.as_job())])
            }
        };
        check_id(place, &target_id)?;
        Ok(Self { r#ref, kind, target_id, parts, notes })
    }
}

fn version_of(version: &Version, manifest: Manifest) -> Part {
    let name = manifest.agent_id.clone();
    Part::Versions(name, vec![(VersionSpec::with_manifest(version.clone(), manifest), BTreeMap::new())])
}

fn read_manifest(place: &str, mut payload: Map<String, Value>) -> Result<(String, Vec<Part>), Error> {
    #[derive(Deserialize)]
    struct Versioned {
        version: Option<Version>,
    }
    payload.remove(VENDOR_KEY);
    let Versioned { version } = from_value(place, &json!({"version": payload.remove("version")}))?;
    let manifest: Manifest = from_value(place, &payload.into())?;
    manifest.validate(&manifest.agent_id).map_err(|error| error.within(place))?;
    let id = manifest.agent_id.to_string();
    Ok((
        id,
        vec![match version {
            Some(version) => version_of(&version, manifest),
            None => Part::Manifest(Box::new(manifest)),
        }],
    ))
}

fn read_pack(place: &str, payload: Value, notes: &mut Vec<String>) -> Result<(String, Vec<Part>), Error> {
    let Pack { name, version, agents, chains, prompts, nodes, runtime } = from_value(place, &payload)?;
    if runtime.is_some() || !nodes.is_empty() {
        notes.push(format!("its code is never run, so its {} node types are not available", nodes.len()));
    }
    // They come before the pack, so that one which an earlier release stored without them gets them now.
    let mut parts = Vec::new();
    for (index, mut prompt) in prompts.into_iter().enumerate() {
        let place = format!("{place}.prompts[{index}]");
        prompt.entry("version").or_insert(version.as_str().into());
        let (id, prompt) =
            (prompt.get("templateId").and_then(Value::as_str).unwrap_or_default().to_owned(), prompt.into());
        let template: Template = from_value(&place, &prompt)?;
        template.validate().map_err(|error| error.within(&place))?;
        let id = format!("{id}@{}", template.version);
        check_id(&place, &id)?;
        parts.push(Part::Template(id, prompt));
    }
    notes.extend((!parts.is_empty()).then(|| format!("it has {} prompt templates", parts.len())));
    parts.push(Part::Holding(payload));

    let (known, mut unused) = (schemars::schema_for!(Manifest).to_value(), BTreeSet::new());
    for (index, mut manifest) in agents.into_iter().enumerate() {
        let is_known = |key: &str| known["properties"].get(key).is_some();
        unused.extend(manifest.keys().filter(|key| !is_known(key)).map(|key| quoted(key)));
        manifest.retain(|key, _| is_known(key));
        parts.push(version_of(&version, from_value(&format!("{place}.agents[{index}]"), &manifest.into())?));
    }
    notes.extend((!unused.is_empty()).then(|| format!("these keys of its agents are not used: {}", listed(unused))));

    let mut lacked = BTreeMap::<String, usize>::new();
    for written in chains {
        let name = quoted(written["chainId"].as_str().unwrap_or_default());
        let chain = from_value::<chain::Chain>("", &written);
        let types = chain.as_ref().map(chain::Chain::unknown_types).unwrap_or_default();
        match chain.and_then(|chain| chain.as_workflow(notes)) {
            Ok((id, definition)) => {
                notes.push(format!("the chain {name} is the workflow {id}"));
                parts.push(Part::Workflow(id, definition));
            }
            Err(_) if !types.is_empty() => {
                types.iter().for_each(|lacking| *lacked.entry(lacking.clone()).or_default() += 1);
                notes.push(format!("the chain {name} is not installed, for its node types"));
            }
            Err(why) => notes.push(format!("the chain {name} is not installed: {why}")),
        }
    }
    let counted = lacked.iter().map(|(lacking, chains)| format!("{lacking} in {chains}"));
    notes.extend(
        (!lacked.is_empty()).then(|| format!("node types that Pinion lacks, in how many chains: {}", listed(counted))),
    );
    Ok((format!("{name}@{version}"), parts))
}

fn listed(all: impl IntoIterator<Item = String>) -> String {
    Vec::from_iter(all).join(", ")
}

fn check_id(place: &str, id: &str) -> Result<(), Error> {
    if !(1..=2 * limits::KEY_BYTES).contains(&id.len()) || id.contains(char::is_control) {
        return Err(Error::invalid(place, format!("its id must be one line of 1 to {} bytes", 2 * limits::KEY_BYTES)));
    }
    Ok(())
}
