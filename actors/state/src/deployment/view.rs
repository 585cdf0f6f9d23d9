//! Reading agents, and the inventory.

use std::{io, sync::Arc};

use pinion_router::{Routes, unknown_agent};
use pinion_schemas::{
    AgentId, AgentKey, Error, Version,
    agent::{InventoryEntry, VersionSpec},
};
use pinion_store::Rows;

use super::agent::Agent;
use crate::{
    context::{Fault, View},
    rows::tables,
};

pub(crate) fn find_routes(view: &View, id: &AgentId) -> Option<Arc<Routes>> {
    view.replica.routes.find_for(view.caller, id)
}

pub fn read_agent(view: &View, id: &AgentId) -> Result<Agent, Fault> {
    let routes = find_routes(view, id).ok_or_else(|| unknown_agent(id))?;
    Ok(view.rows.read(&tables::agent(&routes.agent))?.ok_or_else(|| unknown_agent(id))?)
}

pub(crate) fn all_agents(view: &View) -> io::Result<Vec<Agent>> {
    let mut agents: Vec<Agent> = view.rows.read_all(&tables::agents(view.tenant()))?;
    agents.retain(|agent| agent.admits(view.caller) && !agent.is_deleted());
    agents.sort_by_cached_key(|agent| agent.key.id().to_string());
    Ok(agents)
}

/// With `is_current`, at the address that it has moved to.
pub fn read_published(view: &View, id: &AgentId, version: &Version, is_current: bool) -> Result<VersionSpec, Fault> {
    let routes = find_routes(view, id).ok_or_else(|| unknown_agent(id))?;
    let published = match (routes.states.contains_key(version), is_current) {
        (false, _) => None,
        (_, true) => published(&view.rows, &routes.agent, version)?,
        (_, false) => view.rows.read(&tables::published(&routes.agent, version))?,
    };
    Ok(published.ok_or_else(|| Error::not_found(format!("{id} has no version {version}")))?)
}

pub fn inventory_entry(view: &View, id: &AgentId) -> Result<InventoryEntry, Fault> {
    Ok(entry_of(view, &read_agent(view, id)?)?)
}

pub fn inventory(view: &View) -> Result<Vec<InventoryEntry>, Fault> {
    Ok(all_agents(view)?.iter().map(|agent| entry_of(view, agent)).collect::<io::Result<_>>()?)
}

fn entry_of(view: &View, agent: &Agent) -> io::Result<InventoryEntry> {
    let published =
        agent.representative().map(|version| view.rows.read(&tables::published(&agent.key, version))).transpose()?;
    Ok(InventoryEntry::of(
        agent.key.id(),
        published.flatten().ok_or_else(|| io::Error::other("an agent has no version"))?,
    ))
}

/// A version, at the address that it has now.
pub fn published(rows: &Rows, agent: &AgentKey, version: &Version) -> io::Result<Option<VersionSpec>> {
    let mut published: Option<VersionSpec> = rows.read(&tables::published(agent, version))?;
    if let Some(endpoint) = published.as_mut().and_then(|published| published.endpoint.as_mut())
        && let Some(url) = rows.read(&tables::address(agent, version))?
    {
        endpoint.url = url;
    }
    Ok(published)
}
