//! Stored workflows. A definition is kept by its digest, so a run keeps the one that it began with.

use std::{collections::BTreeSet, io};

use pinion_schemas::{
    AgentName, Error, Principal, RunId, Tenant, WorkflowId,
    key::{Caller, Scope},
    workflow::{Graph, Kind, WorkflowSummary},
};
use pinion_store::{Key, Rows, decode, encode};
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
    let (existing, replaced) = cx.rows.read::<Workflow>(&row)?.map(|old| (old.summary.owner, old.digest)).unzip();
    let (created, owner) = (existing.is_none(), existing.unwrap_or_else(|| access::new_owner(caller)));
    caller.require_for(Scope::Publish, &owner)?;
    Graph::complete(&id, &mut definition)?;
    let stored = encode(&definition)?;
    let digest = digest(&[&stored]);
    let graph = cx.replica.graphs.compile(digest, &definition, stored.len())?;
    if graph.large_patterns > 0 && cx.meta.format() < 2 {
        return Err(Error::invalid("edges", "a pattern of over about 500 characters needs format 2").into());
    }
    if cx.meta.format() >= 2 {
        replaced.into_iter().try_for_each(|old| retire(cx, &caller.tenant, &id, old))?;
        cx.rows.delete(retired_row(&caller.tenant, digest));
    }
    let (name, version, node_count) = (graph.name.clone(), graph.version.clone(), graph.nodes.len());
    cx.rows.put(tables::definition(&caller.tenant, digest), stored);
    let summary = WorkflowSummary { workflow_id: id, name, version, node_count, owner, updated_at: cx.meta.wall() };
    cx.rows.write(row, &Workflow { summary: summary.clone(), digest, updated_by: caller.principal.clone() })?;
    Ok(Reply::Workflow { summary, created })
}

pub(crate) fn delete_workflow(cx: &mut Context, caller: &Caller, id: &WorkflowId) -> Result<Reply, Fault> {
    let row = tables::workflow(&caller.tenant, id);
    let workflow: Workflow = cx.rows.read(&row)?.ok_or_else(|| unknown_workflow(id))?;
    caller.require_for(Scope::Publish, &workflow.summary.owner)?;
    cx.rows.delete(row);
    if cx.meta.format() >= 2 {
        retire(cx, &caller.tenant, id, workflow.digest)?;
    }
    Ok(Reply::Done)
}

/// A definition that new runs no longer get. No run of `workflow` after the serial `until` has it.
#[derive(Serialize, Deserialize)]
struct Retired {
    workflow: WorkflowId,
    until: u64,
}

fn retired_row(tenant: &Tenant, digest: u128) -> Key {
    tables::retired_definitions(tenant).raw(&digest.to_be_bytes())
}

fn retire(cx: &mut Context, tenant: &Tenant, id: &WorkflowId, digest: u128) -> io::Result<()> {
    // Serials run a little ahead of `last_serial` within an entry, and never ahead of the clock's next millisecond.
    let until = cx.meta.last_serial.max(RunId::first_serial_at(cx.meta.clock + 1));
    cx.rows.write(retired_row(tenant, digest), &Retired { workflow: id.clone(), until })
}

/// Call it when a fork takes up its source's definition, which may be a retired one.
pub(crate) fn keep_definition(cx: &mut Context, tenant: &Tenant, id: &WorkflowId, digest: u128) -> io::Result<()> {
    if cx.rows.get(&retired_row(tenant, digest))?.is_some() { retire(cx, tenant, id, digest) } else { Ok(()) }
}

fn is_needed(rows: &Rows, tenant: &Tenant, Retired { workflow, until }: &Retired) -> io::Result<bool> {
    let runs = tables::by_workflow(tenant, workflow.as_str());
    Ok(rows.range(&runs, &[], Some(&(until + 1).to_be_bytes())).next().transpose()?.is_some())
}

/// Deletes a retired definition that no run needs. One that format 1 left behind is retired first.
pub(crate) fn discard_definition(cx: &mut Context, tenant: &Tenant, digest: u128) -> io::Result<()> {
    let (row, definition) = (retired_row(tenant, digest), tables::definition(tenant, digest));
    if let Some(retired) = cx.rows.read(&row)? {
        if !is_needed(&cx.rows, tenant, &retired)? {
            [row, definition].into_iter().for_each(|row| cx.rows.delete(row));
        }
    } else if let Some(id) = cx.rows.read::<Value>(&definition)?.and_then(|stored| stored["id"].as_str()?.parse().ok())
        && cx.rows.read::<Workflow>(&tables::workflow(tenant, &id))?.is_none_or(|current| current.digest != digest)
    {
        retire(cx, tenant, &id, digest)?;
    }
    Ok(())
}

/// Up to `most` definitions for [`discard_definition`]. It is slow to look for those that were `left_behind`.
pub(crate) fn definitions_to_discard(
    rows: &Rows,
    tenant: &Tenant,
    left_behind: bool,
    most: usize,
) -> io::Result<Vec<u128>> {
    let digest_in = |key: &[u8]| u128::from_be_bytes(key.last_chunk().copied().unwrap_or_default());
    let (mut found, mut known) = (Vec::new(), BTreeSet::new());
    for row in rows.under(&tables::retired_definitions(tenant)) {
        let (key, value) = row?;
        known.insert(digest_in(&key));
        found.extend((!is_needed(rows, tenant, &decode(&value)?)?).then(|| digest_in(&key)));
    }
    if left_behind {
        known.extend(rows.read_all::<Workflow>(&tables::workflows(tenant))?.iter().map(|workflow| workflow.digest));
        for row in rows.under(&tables::definitions(tenant)) {
            found.extend(Some(digest_in(&row?.0)).filter(|digest| !known.contains(digest)));
        }
    }
    found.truncate(most);
    Ok(found)
}

pub fn workflows(view: &View) -> Result<Vec<WorkflowSummary>, Fault> {
    let workflows: Vec<Workflow> = view.rows.read_all(&tables::workflows(view.tenant()))?;
    Ok(workflows.into_iter().map(|workflow| workflow.summary).collect())
}

pub fn read_definition(view: &View, id: &WorkflowId) -> Result<Value, Fault> {
    Ok(definition_of(&view.rows, view.tenant(), id)?.ok_or_else(|| unknown_workflow(id))?)
}
