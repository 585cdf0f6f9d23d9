//! Exports a tenant's agents, workflows and other documents as the items of a bundle, and lists what is left out.

use std::collections::{BTreeMap, BTreeSet};

use pinion_schemas::{
    AgentId, AgentKey, AgentName, Principal, Reference,
    agent::{Manifest, ModelClass},
    deployment::State,
    portability::{Holding, Item, Kind, PromptRef, VENDOR_KEY, secrets},
};
use serde_json::{Value, json};

use crate::{
    context::{Fault, View},
    deployment,
    deployment::Agent,
    federation, holding, workflow,
};

#[derive(Default)]
pub struct Exported {
    pub items: Vec<Item>,
    pub omitted: Vec<String>,
}

pub fn export(view: &View, kinds: &[Kind], portable: bool) -> Result<Exported, Fault> {
    let (mut agents, mut taken) = (deployment::all_agents(view)?, BTreeSet::new());
    agents.sort_by_key(|agent| agent.key.owner != Principal::SYSTEM);
    let mut exporter = Exporter { view, portable, names: BTreeMap::new(), out: Exported::default() };
    exporter
        .omit("channels, states, rollouts, policies, eval suites, keys, webhooks, runs and every secret".to_owned());
    if portable {
        exporter.omit("workflows, remotes, endpoints, and all versions but the one that serves".to_owned());
    }
    for AgentKey { tenant, owner, name } in agents.iter().map(|agent| &agent.key) {
        let free = std::iter::once(name.clone())
            .chain(format!("{owner}.{name}").parse())
            .find(|name| taken.insert(name.clone()));
        if free.as_ref() != Some(name) && kinds.contains(&Kind::Agent) {
            let instead = free.as_ref().map_or("itself".to_owned(), |free| format!("which is {free} in the bundle"));
            exporter.omit(format!("the name of {owner}:{name}, {instead}"));
        }
        exporter.names.extend(
            free.map(|free| (AgentKey { tenant: tenant.clone(), owner: owner.clone(), name: name.clone() }, free)),
        );
    }
    for &kind in Kind::ALL.iter().filter(|kind| kinds.contains(kind)) {
        let first = exporter.out.items.len();
        holding::holdings(view, kind)?.into_iter().for_each(|holding| exporter.holding(kind, holding));
        match kind {
            Kind::ConnectionRef => exporter.connections()?,
            Kind::Pack if !portable => exporter.workflows()?,
            Kind::Agent => agents.iter().try_for_each(|agent| exporter.agent(agent))?,
            _ => {}
        }
        exporter.out.items[first..].sort_by(|one, other| one.r#ref.cmp(&other.r#ref));
    }
    let mut out = exporter.out;
    let present: BTreeSet<_> = out.items.iter().map(|item| item.r#ref.clone()).collect();
    for item in &mut out.items {
        item.depends_on.retain(|needed| present.contains(needed));
        item.depends_on.sort();
        item.depends_on.dedup();
    }
    Ok(out)
}

struct Exporter<'a> {
    view: &'a View<'a>,
    /// Leave out everything that only Pinion could read.
    portable: bool,
    /// Each agent's name in the bundle. An import puts all agents under one owner, so where names collide, the later
    /// agents become `OWNER.NAME`.
    names: BTreeMap<AgentKey, AgentName>,
    out: Exported,
}

impl Exporter<'_> {
    fn omit(&mut self, what: String) {
        self.out.omitted.push(what);
    }

    fn add(&mut self, kind: Kind, r#ref: String, mut payload: Value, depends_on: Vec<String>) {
        payload.as_object_mut().filter(|_| self.portable).and_then(|fields| fields.remove(VENDOR_KEY));
        match (secrets::find("payload", &payload), payload) {
            (None, Value::Object(payload)) => self.out.items.push(Item { kind, r#ref, depends_on, payload }),
            (path, _) => self.omit(format!("{ref}, which holds a literal credential at {}", path.unwrap_or_default())),
        }
    }

    fn name_of(&self, namespace: &Principal, id: &AgentId) -> Option<&AgentName> {
        self.names.get(&self.view.replica.routes.find(self.view.tenant(), namespace, id)?.agent)
    }

    /// Rewrites a written reference to the agent's name in the bundle, and returns that item's ref.
    fn rename(&self, namespace: &Principal, written: Option<&mut Value>) -> Option<String> {
        let written = written?;
        let reference: Reference = written.as_str()?.parse().ok()?;
        let name = self.name_of(namespace, &reference.agent)?;
        *written = json!(Reference { agent: AgentId { owner: None, name: name.clone() }, ..reference });
        Some(format!("agent:{name}"))
    }

    fn holding(&mut self, kind: Kind, Holding { id, owner, mut payload, .. }: Holding) {
        let named = |prefix: &str, value: &Value| Some(format!("{prefix}:{}", value.as_str()?));
        let needs = match kind {
            Kind::Roster => self.rename(&owner, payload.pointer_mut("/agentRef/agentId")).into_iter().collect(),
            Kind::OrgChart => payload["members"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|member| named("roster", &member["rosterId"]))
                .collect(),
            Kind::Schedule => {
                let needs = [
                    named("workflow", &payload["workflowId"]),
                    named("roster", &payload["rosterId"]),
                    self.rename(&owner, payload.get_mut("agentId")),
                ];
                needs.into_iter().flatten().collect()
            }
            _ => Vec::new(),
        };
        self.add(kind, format!("{kind}:{id}"), payload, needs);
    }

    fn connections(&mut self) -> Result<(), Fault> {
        let described: BTreeSet<_> =
            holding::holdings(self.view, Kind::ConnectionRef)?.into_iter().map(|holding| holding.id).collect();
        for info in federation::credentials(self.view)?
            .into_iter()
            .filter(|info| !described.contains(info.credential_ref.as_str()))
        {
            let name = &info.credential_ref;
            let mut payload =
                json!({"provider": name, "credentialRef": name, VENDOR_KEY: {"urlPrefix": info.url_prefix}});
            info.header.into_iter().for_each(|header| payload[VENDOR_KEY]["header"] = header.into());
            self.add(Kind::ConnectionRef, format!("connection-ref:{name}"), payload, Vec::new());
        }
        for (name, remote) in if self.portable { BTreeMap::new() } else { federation::remotes(self.view)? } {
            let needs = remote.credential_ref.iter().map(|name| format!("connection-ref:{name}")).collect();
            self.add(
                Kind::ConnectionRef,
                format!("remote:{name}"),
                json!({"provider": name, VENDOR_KEY: {"remote": remote}}),
                needs,
            );
        }
        Ok(())
    }

    /// Bundles have no kind for workflows, so each is exported as a pack. The pack's one chain is only an outline; the
    /// definition is under the vendor key.
    fn workflows(&mut self) -> Result<(), Fault> {
        for summary in workflow::workflows(self.view)? {
            let (id, mut definition) =
                (&summary.workflow_id, workflow::read_definition(self.view, &summary.workflow_id)?);
            let (mut needs, mut outline) = (Vec::new(), Vec::new());
            for node in definition["nodes"].as_array_mut().into_iter().flatten() {
                needs.extend(
                    ["/agent/agentId", "/config/agentId"]
                        .into_iter()
                        .filter_map(|place| self.rename(&summary.owner, node.pointer_mut(place))),
                );
                outline.push(json!({"id": node["id"], "typeId": node["typeId"]}));
            }
            let chain = json!({"chainId": id, "version": "1.0.0", "label": summary.name, "description": "An outline; the workflow is under x-pinion.", "parameters": {}, "dag": {"nodes": outline}});
            let pack = json!({
                "name": format!("private.pinion.{id}"), "version": "1.0.0", "kind": "workflow-chain", "engines": {"openwop": ">=1.0.0"},
                "chains": [chain], VENDOR_KEY: {"workflow": definition},
            });
            self.add(Kind::Pack, format!("workflow:{id}"), pack, needs);
        }
        Ok(())
    }

    fn agent(&mut self, agent: &Agent) -> Result<(), Fault> {
        let (Some(name), id) = (self.names.get(&agent.key).cloned(), agent.key.id()) else { return Ok(()) };
        let (mut versions, mut pins, mut needs) = (Vec::new(), BTreeMap::new(), Vec::new());
        for (version, deployment) in agent
            .versions
            .iter()
            .filter(|(version, _)| !self.portable || agent.representative() == Some(version))
            .collect::<Vec<_>>()
        {
            let Some(mut published) = deployment::published(&self.view.rows, &agent.key, version)? else {
                continue;
            };
            if deployment.state == State::RolledBack || deployment.standing.rejected_by.is_some() {
                self.omit(format!("{id} {version}, which was withdrawn"));
                continue;
            }
            published.endpoint.take_if(|_| self.portable);
            if let Some(path) = secrets::find("", &json!(published)) {
                self.omit(format!("{id} {version}, which holds a literal credential at {}", &path[1..]));
                continue;
            }
            for delegate in &mut published.delegates {
                *delegate = self
                    .name_of(&agent.key.owner, delegate)
                    .map_or(delegate.clone(), |name| AgentId { owner: None, name: name.clone() });
            }
            for endpoint in published.endpoint.iter_mut() {
                needs.extend(endpoint.credential_ref.iter().map(|name| format!("connection-ref:{name}")));
                if name != agent.key.name && endpoint.protocol == pinion_schemas::agent::Protocol::Mcp {
                    endpoint.tool.get_or_insert_with(|| agent.key.name.to_string());
                }
            }
            if let Some(manifest) = &mut published.manifest {
                manifest.agent_id = name.clone();
                let used = holding::pins_of(&self.view.rows, &agent.key, version, manifest)?;
                let template = |(_, each): (_, PromptRef)| {
                    Some(format!(
                        "prompt-template:{}@{}",
                        each.template_id,
                        each.version.as_ref().or(used.get(&each.template_id))?
                    ))
                };
                needs.extend(PromptRef::all_in(manifest).into_iter().filter_map(template));
                pins.extend((!used.is_empty()).then(|| (version.clone(), used)));
            }
            versions.push(published);
        }
        let Some(highest) = versions.last() else { return Ok(()) };
        let mut payload = json!(highest.manifest.clone().unwrap_or_else(|| placeholder_manifest(&name)));
        payload[VENDOR_KEY] = if pins.is_empty() {
            json!({"versions": versions})
        } else {
            json!({"versions": versions, "promptVersions": pins})
        };
        self.add(Kind::Agent, format!("agent:{name}"), payload, needs);
        Ok(())
    }
}

/// A manifest for a version that has none, since a bundle's `agent` item must be a manifest.
pub(super) fn placeholder_manifest(name: &AgentName) -> Manifest {
    Manifest {
        system_prompt_ref: Some("none".to_owned()),
        ..Manifest::bare(name.clone(), name.to_string(), ModelClass::General)
    }
}
