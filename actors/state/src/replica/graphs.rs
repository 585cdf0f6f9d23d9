//! A bounded cache of compiled workflows. Those in use stay, however many others pass through.

use std::{io, sync::Arc};

use pinion_schemas::{Error, Tenant, json, workflow::Graph};
use pinion_store::{Cache, Rows, decode};
use serde_json::Value;

use crate::rows::tables;

const CACHED_BYTES: usize = 64 << 20;

pub struct Graphs(Cache<u128, Arc<Graph>>);

impl Default for Graphs {
    fn default() -> Self {
        Self(Cache::new(CACHED_BYTES))
    }
}

impl Graphs {
    pub fn get(&self, rows: &Rows, tenant: &Tenant, digest: u128) -> io::Result<Arc<Graph>> {
        self.get_or(digest, || {
            let stored = rows
                .get(&tables::definition(tenant, digest))?
                .ok_or_else(|| io::Error::other("a run's workflow is missing"))?;
            compile(&decode(&stored)?, stored.len()).map_err(io::Error::other)
        })
    }

    /// For a definition that is being stored, in so many bytes.
    pub(crate) fn compile(&self, digest: u128, definition: &Value, stored_bytes: usize) -> Result<Arc<Graph>, Error> {
        self.get_or(digest, || compile(definition, stored_bytes))
    }

    /// On a miss, `build` returns the graph and roughly how much memory it takes.
    pub fn get_or<E>(&self, digest: u128, build: impl FnOnce() -> Result<(Graph, usize), E>) -> Result<Arc<Graph>, E> {
        self.0.get_or(digest, || build().map(|(graph, bytes)| (Arc::new(graph), bytes)))
    }
}

fn compile(definition: &Value, stored_bytes: usize) -> Result<(Graph, usize), Error> {
    let graph = Graph { stored_bytes, ..Graph::compile(definition)? };
    // A graph keeps less than its definition, which also says how to draw it.
    let bytes = json::size_in_memory(definition) / 2 + graph.pattern_bytes;
    Ok((graph, bytes))
}
