//! Stored workflows. A definition is kept by its digest, so a run keeps the one that it began with.

use std::{collections::HashMap, io, sync::Arc};

use parking_lot::Mutex;
use pinion_schemas::{
    Error, Principal, Tenant, Timestamp, WorkflowId,
    key::{Caller, Scope},
    workflow::{Graph, WorkflowSummary},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Reply,
    machine::{Apply, Fault, digest},
    store::{Key, Rows, decode, encode},
};

/// Of definitions as stored; their graphs are a few times larger.
const CACHED_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Workflow {
    pub summary: WorkflowSummary,
    pub digest: u128,
    pub updated_by: Principal,
}

pub(crate) fn unknown_workflow(id: &WorkflowId) -> Error {
    Error::not_found(format!("there is no workflow \"{id}\"; store it with `pinion workflow put`"))
}

pub(crate) fn definition_of(rows: &impl Rows, tenant: &Tenant, id: &WorkflowId) -> io::Result<Option<Value>> {
    let workflow = rows.read::<Workflow>(&Key::workflow(tenant, id))?;
    Ok(workflow.map(|workflow| rows.read(&Key::definition(tenant, workflow.digest))).transpose()?.flatten())
}

#[derive(Default)]
pub(crate) struct Graphs(Mutex<(HashMap<u128, Arc<Graph>>, usize)>);

impl Graphs {
    pub fn get(&self, rows: &impl Rows, tenant: &Tenant, digest: u128) -> io::Result<Arc<Graph>> {
        self.get_or(digest, || {
            let stored = rows
                .get(&Key::definition(tenant, digest))?
                .ok_or_else(|| io::Error::other("a run's workflow is missing"))?;
            Ok((Graph::compile(&decode(&stored)?).map_err(io::Error::other)?, stored.len()))
        })
    }

    /// `build` also gives the size of what the graph was made from.
    pub fn get_or(&self, digest: u128, build: impl FnOnce() -> io::Result<(Graph, usize)>) -> io::Result<Arc<Graph>> {
        if let Some(graph) = self.0.lock().0.get(&digest) {
            return Ok(Arc::clone(graph));
        }
        let (graph, size) = build().map(|(graph, size)| (Arc::new(graph), size))?;
        let mut cache = self.0.lock();
        if cache.1 > CACHED_BYTES {
            *cache = Default::default();
        }
        cache.1 += size;
        cache.0.insert(digest, Arc::clone(&graph));
        Ok(graph)
    }
}

impl Apply<'_> {
    pub fn put_workflow(&mut self, caller: &Caller, id: WorkflowId, mut definition: Value) -> Result<Reply, Fault> {
        if id.as_str().starts_with("pinion-") {
            return Err(Error::invalid("id", "ids that start with \"pinion-\" are reserved").into());
        }
        let row = Key::workflow(&caller.tenant, &id);
        let existing = self.rows.read::<Workflow>(&row)?.map(|workflow| workflow.summary.owner);

        let (created, owner) = (existing.is_none(), existing.unwrap_or_else(|| crate::estate::new_owner(caller)));
        caller.require_for(Scope::Publish, &owner)?;
        let Graph { name, version, nodes, .. } = Graph::accept(&id, &mut definition)?;
        let stored = encode(&definition)?;
        let digest = digest(&[&stored]);
        self.rows.put(Key::definition(&caller.tenant, digest), stored);
        let summary = WorkflowSummary {
            workflow_id: id,
            name,
            version,
            node_count: nodes.len(),
            owner,
            updated_at: Timestamp(self.meta.clock),
        };
        self.rows.write(row, &Workflow { summary: summary.clone(), digest, updated_by: caller.principal.clone() })?;
        Ok(Reply::Workflow { summary, created })
    }

    pub fn delete_workflow(&mut self, caller: &Caller, id: &WorkflowId) -> Result<Reply, Fault> {
        let row = Key::workflow(&caller.tenant, id);
        let workflow: Workflow = self.rows.read(&row)?.ok_or_else(|| unknown_workflow(id))?;
        caller.require_for(Scope::Publish, &workflow.summary.owner)?;
        self.rows.delete(row);
        Ok(Reply::Done)
    }
}
