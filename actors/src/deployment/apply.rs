//! Finding, publishing and storing agents, in the state machine.

use std::io;

use pinion_router::{RoutingTable, unknown_agent};
use pinion_schemas::{
    AgentId, AgentKey, Code, Error, Principal,
    agent::Publish,
    deployment::State,
    key::{Caller, Scope},
    limits,
};
use serde_json::Value;

use super::agent::{Agent, Deployment};
use crate::{
    Reply,
    estate::new_owner,
    governance::Measure,
    machine::{Apply, Effect, Fault},
    run::Logged,
    store::{Key, Rows},
};

fn new_key(caller: &Caller, id: &AgentId) -> AgentKey {
    AgentKey {
        tenant: caller.tenant.clone(),
        owner: id.owner.clone().unwrap_or_else(|| new_owner(caller)),
        name: id.name.clone(),
    }
}

/// The agent that publishing under `id` adds to, or creates.
pub(crate) fn publish_target(routes: &RoutingTable, caller: &Caller, id: &AgentId) -> AgentKey {
    routes.find_for(caller, id).map_or_else(|| new_key(caller, id), |routes| routes.agent.clone())
}

impl Apply<'_> {
    /// From the rows and not the routes, so that one entry can make an agent and go on to change it.
    pub fn find_agent(&self, caller: &Caller, id: &AgentId) -> io::Result<Option<Agent>> {
        let owners =
            id.owner.clone().map_or_else(|| vec![caller.principal.clone(), Principal::SYSTEM], |owner| vec![owner]);
        let read = |owner| {
            self.rows.read::<Agent>(&Key::agent(&AgentKey {
                tenant: caller.tenant.clone(),
                owner,
                name: id.name.clone(),
            }))
        };
        Ok(owners
            .into_iter()
            .find_map(|owner| read(owner).transpose())
            .transpose()?
            .filter(|agent| agent.admits(caller)))
    }

    pub fn agent_for(&self, caller: &Caller, id: &AgentId, scope: Scope) -> Result<Agent, Fault> {
        let agent = self.find_agent(caller, id)?.ok_or_else(|| unknown_agent(id))?;
        caller.require_for(scope, &agent.key.owner)?;
        Ok(agent)
    }

    pub fn agent_to_publish(&self, caller: &Caller, id: &AgentId) -> Result<Agent, Fault> {
        let agent = self.find_agent(caller, id)?.unwrap_or_else(|| Agent::new(new_key(caller, id)));
        caller.require_for(Scope::Publish, &agent.key.owner)?;
        Ok(agent)
    }

    pub fn publish(&mut self, caller: &Caller, id: &AgentId, published: &Publish) -> Result<Reply, Fault> {
        let mut agent = self.agent_to_publish(caller, id)?;
        let created = self.add_version(caller, &mut agent, published, false)?;
        if created {
            self.settle_agent(caller, &mut agent)?;
        }
        agent.reply(&published.version, created)
    }

    /// Returns whether the version is new. The agent must then be settled.
    pub fn add_version(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        published: &Publish,
        is_deployed_next: bool,
    ) -> Result<bool, Fault> {
        let is_new = self.add_draft(caller, agent, published, is_deployed_next)?;
        if is_new {
            self.pin_prompts(&agent.key, published, Default::default())?;
            self.cap_versions(agent)?;
        }
        Ok(is_new)
    }

    /// Touches no other version.
    pub fn add_draft(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        published: &Publish,
        is_deployed_next: bool,
    ) -> Result<bool, Fault> {
        let (version, document) = (&published.version, Key::published(&agent.key, &published.version));
        match self.rows.read::<Publish>(&document)? {
            Some(existing) if existing == *published => return Ok(false),
            Some(_) => {
                let message = format!(
                    "{} {version} is already published with other content, and never changes; use a new version",
                    agent.key.id()
                );
                return Err(Error::new(Code::VersionConflict, message).with("field", "version").into());
            }
            None if agent.versions.len() == limits::VERSIONS_PER_AGENT => {
                return Err(Error::invalid(
                    "version",
                    format!("an agent has at most {} versions", limits::VERSIONS_PER_AGENT),
                )
                .into());
            }
            None => {}
        }
        let draft = Deployment {
            state: State::Draft,
            callable: published.endpoint.is_some(),
            published_by: caller.principal.clone(),
            published_at: self.meta.clock,
            rollback_pointer: None,
            last_transition: None,
            standing: Default::default(),
        };
        agent.versions.insert(version.clone(), draft);
        self.rows.write(document, published)?;
        self.enter_stage(caller, agent, version, None)?;
        self.measure(Measure::version_created(Measure::namespace_kind(&agent.key.owner), is_deployed_next));
        Ok(true)
    }

    /// Stores an agent after any change.
    pub fn settle_agent(&mut self, caller: &Caller, agent: &mut Agent) -> Result<(), Fault> {
        self.overrule_rollouts(caller, agent)?;
        self.meta.route_changes += 1;
        self.effects.push(Effect::Routes(Box::new(agent.routes(self.meta.constants.seed))));
        Ok(self.rows.write(Key::agent(&agent.key), agent)?)
    }

    /// A management run that holds one event, in the agent's history.
    pub fn record_event(
        &mut self,
        caller: &Caller,
        agent: &AgentKey,
        kind: &'static str,
        facts: Value,
    ) -> io::Result<()> {
        let mut inputs = facts.clone();
        inputs["event"] = kind.into();
        self.record_management(caller, Some(agent), inputs, vec![Logged::new(kind, facts)]).map(drop)
    }
}
