//! What a tenant offers to MCP and A2A clients: its workflows, and its agents that have an active primary on `stable`.

use pinion_schemas::{AgentId, Channel, Error, Reference, WorkflowId, agent::VersionSpec};
use serde_json::{Map, Value, json};

use crate::{
    context::{Fault, View},
    deployment,
    rows::tables,
    run::Subject,
    workflow,
    workflow::Workflow,
};

pub struct Offer {
    pub name: String,
    pub kind: &'static str,
    pub title: String,
    pub description: String,
    pub input_schema: Map<String, Value>,
}

/// Finds what a client means by `name`. A workflow hides an agent of the same name, which `name@stable` still reaches.
pub fn offered(view: &View, name: &str) -> Result<Subject, Fault> {
    if let Ok(id) = name.parse::<WorkflowId>()
        && view.rows.get(&tables::workflow(view.tenant(), &id))?.is_some()
    {
        return Ok(Subject::Workflow(id));
    }
    let agent =
        name.parse::<Reference>().ok().filter(|reference| deployment::find_routes(view, &reference.agent).is_some());
    let unknown =
        || Error::not_found(format!("there is no workflow or agent {:?}", name.chars().take(80).collect::<String>()));
    Ok(Subject::Agent { agent: agent.ok_or_else(|| unknown().with("field", "name"))?, user: None })
}

pub fn offers(view: &View) -> Result<Vec<Offer>, Fault> {
    let mut offers = Vec::new();
    for Workflow { summary, digest, .. } in view.rows.read_all(&tables::workflows(view.tenant()))? {
        let (graph, name) =
            (view.replica.graphs.get(&view.rows, view.tenant(), digest)?, summary.workflow_id.to_string());
        let mut schema = json!({"type": "object", "properties": {}});
        for variable in &graph.variables {
            let property = &mut schema["properties"][&variable.name];
            property["type"] = json!(variable.r#type);
            variable.description.iter().for_each(|text| property["description"] = text.as_str().into());
        }
        let required = graph.variables.iter().filter(|variable| variable.required && variable.default_value.is_null());
        schema["required"] = required.map(|variable| variable.name.as_str()).collect();
        let description =
            workflow::read_definition(view, &summary.workflow_id)?["description"].as_str().map(str::to_owned);
        let description = description.unwrap_or_else(|| format!("Runs the workflow {name}."));
        offers.push(Offer { name, kind: "workflow", title: summary.name, description, input_schema: object(schema) });
    }
    let workflows: std::collections::BTreeSet<_> = offers.iter().map(|offer| offer.name.clone()).collect();
    for agent in deployment::all_agents(view)? {
        let primary = agent.channels.get(&Channel::STABLE).and_then(|slots| slots.primary.as_ref());
        let Some(version) = primary.filter(|version| agent.is_active(version)) else { continue };
        let Some(VersionSpec { manifest, input_schema, .. }) =
            view.rows.read(&tables::published(&agent.key, version))?
        else {
            continue;
        };
        let bare = AgentId { owner: None, name: agent.key.name.clone() };
        let is_bare_enough = deployment::find_routes(view, &bare).is_some_and(|routes| routes.agent == agent.key);
        let id = if is_bare_enough { bare } else { AgentId { owner: Some(agent.key.owner), ..bare } }.to_string();
        let (label, description) = manifest.map(|manifest| (manifest.label, manifest.description)).unwrap_or_default();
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

fn object(value: Value) -> Map<String, Value> {
    value.as_object().cloned().unwrap_or_default()
}
