//! Stored workflows. A definition is kept by its digest, so a run keeps the one that it began with.

use std::io;

use pinion_schemas::{
    AgentName, Error, Principal, Tenant, WorkflowId,
    key::{Caller, Scope},
    workflow::{Graph, Kind, WorkflowSummary},
};
use pinion_store::{Rows, Transaction, encode};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    access,
    context::{Context, Fault, Reply, View},
    replica::Replica,
    rows::{digest, tables},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Workflow {
    pub summary: WorkflowSummary,
    pub digest: u128,
    pub updated_by: Principal,
}

pub(crate) fn unknown_workflow(id: &WorkflowId) -> Error {
    Error::not_found(format!("there is no workflow \"{id}\"; store it with `pinion workflow put`"))
}

pub(crate) fn definition_of(rows: &Rows, tenant: &Tenant, id: &WorkflowId) -> io::Result<Option<Value>> {
    let workflow = rows.read::<Workflow>(&tables::workflow(tenant, id))?;
    Ok(workflow.map(|workflow| rows.read(&tables::definition(tenant, workflow.digest))).transpose()?.flatten())
}

/// The agents that the workflow calls. `None` if it also starts other runs, or calls other hosts.
pub(crate) fn agents_of(replica: &Replica, tenant: &Tenant, id: &WorkflowId) -> io::Result<Option<Vec<AgentName>>> {
    let rows = replica.store.snapshot();
    let Some(Workflow { digest, .. }) = rows.read(&tables::workflow(tenant, id))? else { return Ok(Some(Vec::new())) };
    let nodes = &replica.graphs.get(&rows, tenant, digest)?.nodes;
    let goes_further =
        nodes.iter().any(|node| matches!(node.kind, Kind::SubWorkflow(_) | Kind::Dispatch(_) | Kind::Remote { .. }));
    Ok((!goes_further).then(|| nodes.iter().filter_map(|node| Some(node.agent.as_ref()?.agent.name.clone())).collect()))
}

pub(crate) fn put_workflow(
    cx: &mut Context,
    caller: &Caller,
    id: WorkflowId,
    mut definition: Value,
) -> Result<Reply, Fault> {
    if id.as_str().starts_with("pinion-") {
        return Err(Error::invalid("id", "ids that start with \"pinion-\" are reserved").into());
    }
    let row = tables::workflow(&caller.tenant, &id);
    let existing = cx.rows.read::<Workflow>(&row)?.map(|workflow| workflow.summary.owner);

    let (created, owner) = (existing.is_none(), existing.unwrap_or_else(|| access::new_owner(caller)));
    caller.require_for(Scope::Publish, &owner)?;
    Graph::complete(&id, &mut definition)?;
    let stored = encode(&definition)?;
    let digest = digest(&[&stored]);
    let graph = cx.replica.graphs.compile(digest, &definition, stored.len())?;
    if graph.large_patterns > 0 && cx.meta.format() < 2 {
        return Err(Error::invalid("edges", "a pattern of over about 500 characters needs format 2").into());
    }
    let (name, version, node_count) = (graph.name.clone(), graph.version.clone(), graph.nodes.len());
    cx.rows.put(tables::definition(&caller.tenant, digest), stored);
    let summary = WorkflowSummary { workflow_id: id, name, version, node_count, owner, updated_at: cx.meta.wall() };
    cx.rows.write(row, &Workflow { summary: summary.clone(), digest, updated_by: caller.principal.clone() })?;
    Ok(Reply::Workflow { summary, created })
}

pub(crate) fn delete_workflow(rows: &mut Transaction, caller: &Caller, id: &WorkflowId) -> Result<Reply, Fault> {
    let row = tables::workflow(&caller.tenant, id);
    let workflow: Workflow = rows.read(&row)?.ok_or_else(|| unknown_workflow(id))?;
    caller.require_for(Scope::Publish, &workflow.summary.owner)?;
    rows.delete(row);
    Ok(Reply::Done)
}

pub fn workflows(view: &View) -> Result<Vec<WorkflowSummary>, Fault> {
    let workflows: Vec<Workflow> = view.rows.read_all(&tables::workflows(view.tenant()))?;
    Ok(workflows.into_iter().map(|workflow| workflow.summary).collect())
}

pub fn read_definition(view: &View, id: &WorkflowId) -> Result<Value, Fault> {
    Ok(definition_of(&view.rows, view.tenant(), id)?.ok_or_else(|| unknown_workflow(id))?)
}
