//! What a tenant offers to MCP and A2A clients: its workflows, and its agents that `stable` resolves for.

use pinion_schemas::{AgentId, Channel, Error, Reference, WorkflowId, agent::Publish};
use serde_json::{Map, Value, json};

use crate::{
    Fault, Subject, View,
    store::{Key, Rows},
    workflow::Workflow,
};

pub struct Offer {
    pub name: String,
    pub kind: &'static str,
    pub title: String,
    pub description: String,
    pub input_schema: Map<String, Value>,
}

impl View<'_> {
    /// A workflow hides an agent of the same name, which `name@stable` still reaches.
    pub fn offered(&self, name: &str) -> Result<Subject, Fault> {
        if let Ok(id) = name.parse::<WorkflowId>()
            && self.rows.get(&Key::workflow(self.tenant(), &id))?.is_some()
        {
            return Ok(Subject::Workflow(id));
        }
        let agent = name.parse::<Reference>().ok().filter(|reference| self.find_agent(&reference.agent).is_some());
        let unknown = || {
            Error::not_found(format!("there is no workflow or agent {:?}", name.chars().take(80).collect::<String>()))
        };
        Ok(Subject::Agent { agent: agent.ok_or_else(|| unknown().with("field", "name"))?, user: None })
    }

    pub fn offers(&self) -> Result<Vec<Offer>, Fault> {
        let mut offers = Vec::new();
        for Workflow { summary, digest, .. } in self.rows.read_all(&Key::workflows(self.tenant()))? {
            let (graph, name) =
                (self.live.graphs.get(&self.rows, self.tenant(), digest)?, summary.workflow_id.to_string());
            let mut schema = json!({"type": "object", "properties": {}});
            for variable in &graph.variables {
                let property = &mut schema["properties"][&variable.name];
                property["type"] = json!(variable.r#type);
                variable.description.iter().for_each(|text| property["description"] = text.as_str().into());
            }
            let required =
                graph.variables.iter().filter(|variable| variable.required && variable.default_value.is_null());
            schema["required"] = required.map(|variable| variable.name.as_str()).collect();
            let description = self.definition(&summary.workflow_id)?["description"].as_str().map(str::to_owned);
            let description = description.unwrap_or_else(|| format!("Runs the workflow {name}."));
            offers.push(Offer {
                name,
                kind: "workflow",
                title: summary.name,
                description,
                input_schema: object(schema),
            });
        }
        let workflows: std::collections::HashSet<_> = offers.iter().map(|offer| offer.name.clone()).collect();
        for agent in self.all_agents()? {
            let primary = agent.channels.get(&Channel::STABLE).and_then(|lane| lane.primary.as_ref());
            let Some(version) = primary.filter(|version| agent.is_active(version)) else { continue };
            let Some(Publish { manifest, input_schema, .. }) = self.rows.read(&Key::published(&agent.key, version))?
            else {
                continue;
            };
            let bare = AgentId { owner: None, name: agent.key.name.clone() };
            let is_bare_enough = self.find_agent(&bare).is_some_and(|routes| routes.agent == agent.key);
            let id = if is_bare_enough { bare } else { AgentId { owner: Some(agent.key.owner), ..bare } }.to_string();
            let (label, description) =
                manifest.map(|manifest| (manifest.label, manifest.description)).unwrap_or_default();
            offers.push(Offer {
                name: if workflows.contains(&id) { format!("{id}@stable") } else { id.clone() },
                kind: "agent",
                description: description.unwrap_or_else(|| format!("Calls the agent {id}.")),
                title: label.unwrap_or(id),
                input_schema: input_schema
                    .filter(|schema| schema.get("type").is_some_and(|kind| kind == "object"))
                    .unwrap_or_else(|| object(json!({"type": "object"}))),
            });
        }
        Ok(offers)
    }
}

fn object(value: Value) -> Map<String, Value> {
    value.as_object().cloned().unwrap_or_default()
}
