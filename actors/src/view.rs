//! The state at one moment, as one caller may see it.

use std::{io, sync::Arc};

use pinion_router::{Routes, unknown_agent};
use pinion_schemas::{
    AgentId, Error, Tenant, Version, WorkflowId,
    agent::{AgentStatus, InventoryEntry, Publish},
    deployment::State,
    key::{Caller, KeyInfo},
    workflow::WorkflowSummary,
};
use serde_json::Value;

use crate::{
    deployment::Agent,
    machine::{Fault, Live, Meta},
    rollout::watched_fallbacks,
    store::{Key, Rows, Snapshot},
    workflow::{Workflow, definition_of, unknown_workflow},
};

/// Every read goes through the caller's tenant, so there is no way to name another's rows.
pub struct View<'a> {
    pub(crate) rows: Snapshot,
    pub(crate) meta: Meta,
    pub(crate) live: &'a Live,
    pub(crate) caller: &'a Caller,
}

impl<'a> View<'a> {
    pub(crate) fn new(live: &'a Live, caller: &'a Caller) -> io::Result<Self> {
        let rows = live.store.snapshot();
        Ok(Self { meta: Meta::read(&rows)?, rows, live, caller })
    }

    pub(crate) fn tenant(&self) -> &Tenant {
        &self.caller.tenant
    }

    pub(crate) fn find_agent(&self, id: &AgentId) -> Option<Arc<Routes>> {
        self.live.routes.find_for(self.caller, id)
    }

    pub(crate) fn agent(&self, id: &AgentId) -> Result<Agent, Fault> {
        let routes = self.find_agent(id).ok_or_else(|| unknown_agent(id))?;
        Ok(self.rows.read(&Key::agent(&routes.agent))?.ok_or_else(|| unknown_agent(id))?)
    }

    pub(crate) fn all_agents(&self) -> io::Result<Vec<Agent>> {
        let mut agents: Vec<Agent> = self.rows.read_all(&Key::agents(self.tenant()))?;
        agents.retain(|agent| agent.admits(self.caller));
        agents.sort_by_cached_key(|agent| agent.key.id().to_string());
        Ok(agents)
    }

    pub fn status(&self, id: &AgentId) -> Result<AgentStatus, Fault> {
        Ok(self.status_of(&self.agent(id)?)?)
    }

    pub(crate) fn status_of(&self, agent: &Agent) -> io::Result<AgentStatus> {
        let (mut status, fallbacks) = (agent.status(), watched_fallbacks(&self.rows, agent)?);
        for version in status.versions.iter_mut().filter(|version| version.record.state >= State::Active) {
            (version.open_runs, version.open_until) =
                self.live.index.open_runs(&agent.key, &version.record.version, self.meta.clock)?;
            version.standby = version.record.state == State::Active && fallbacks.contains(&version.record.version);
            version.drained = version.open_runs == 0
                && !version.standby
                && version.record.channels.is_empty()
                && status.latest.as_ref() != Some(&version.record.version);
        }
        Ok(status)
    }

    pub fn statuses(&self) -> Result<Vec<AgentStatus>, Fault> {
        Ok(self.all_agents()?.iter().map(|agent| self.status_of(agent)).collect::<io::Result<_>>()?)
    }

    pub fn published(&self, id: &AgentId, version: &Version) -> Result<Publish, Fault> {
        let published = self.rows.read(&Key::published(&self.agent(id)?.key, version))?;
        Ok(published.ok_or_else(|| Error::not_found(format!("{id} has no version {version}")))?)
    }

    pub fn inventory_entry(&self, id: &AgentId) -> Result<InventoryEntry, Fault> {
        Ok(self.entry_of(&self.agent(id)?)?)
    }

    pub fn inventory(&self) -> Result<Vec<InventoryEntry>, Fault> {
        Ok(self.all_agents()?.iter().map(|agent| self.entry_of(agent)).collect::<io::Result<_>>()?)
    }

    fn entry_of(&self, agent: &Agent) -> io::Result<InventoryEntry> {
        let published =
            agent.representative().map(|version| self.rows.read(&Key::published(&agent.key, version))).transpose()?;
        Ok(InventoryEntry::new(
            agent.key.id(),
            published.flatten().ok_or_else(|| io::Error::other("an agent has no version"))?,
        ))
    }

    pub fn keys(&self) -> Vec<KeyInfo> {
        self.live.keys.visible_to(self.caller)
    }

    pub fn workflows(&self) -> Result<Vec<WorkflowSummary>, Fault> {
        let workflows: Vec<Workflow> = self.rows.read_all(&Key::workflows(self.tenant()))?;
        Ok(workflows.into_iter().map(|workflow| workflow.summary).collect())
    }

    pub fn definition(&self, id: &WorkflowId) -> Result<Value, Fault> {
        Ok(definition_of(&self.rows, self.tenant(), id)?.ok_or_else(|| unknown_workflow(id))?)
    }
}
