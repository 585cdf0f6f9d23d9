//! Finding agents, adding drafts to them, and storing them.

use std::io;

use pinion_router::{RoutingTable, unknown_agent};
use pinion_schemas::{
    AgentId, AgentKey, Code, Error, Principal, Version,
    agent::VersionSpec,
    deployment::State,
    key::{Caller, Scope},
    limits,
};
use pinion_store::Rows;

use super::{
    agent::{Agent, Deployment},
    stage::enter_stage_against,
};
use crate::{
    access,
    context::{Context, Fault, Measure},
    rows::tables,
};

fn key_of_new_agent(caller: &Caller, id: &AgentId) -> AgentKey {
    AgentKey {
        tenant: caller.tenant.clone(),
        owner: id.owner.clone().unwrap_or_else(|| access::new_owner(caller)),
        name: id.name.clone(),
    }
}

/// The agent that publishing under `id` adds to, or creates.
pub fn publish_target(routes: &RoutingTable, caller: &Caller, id: &AgentId) -> AgentKey {
    routes.find_for(caller, id).map_or_else(|| key_of_new_agent(caller, id), |routes| routes.agent.clone())
}

/// Finds an agent that the caller may see. It reads the rows, not the routing table, which does not yet show the
/// changes of the Raft entry being applied: one entry may create an agent and go on to change it.
pub(crate) fn find_agent(rows: &Rows, caller: &Caller, id: &AgentId) -> io::Result<Option<Agent>> {
    let owners =
        id.owner.clone().map_or_else(|| vec![caller.principal.clone(), Principal::SYSTEM], |owner| vec![owner]);
    let read = |owner| {
        rows.read::<Agent>(&tables::agent(&AgentKey { tenant: caller.tenant.clone(), owner, name: id.name.clone() }))
    };
    Ok(owners.into_iter().find_map(|owner| read(owner).transpose()).transpose()?.filter(|agent| agent.admits(caller)))
}

/// Finds an agent, and checks that the caller has `scope` over it.
pub(crate) fn agent_for(rows: &Rows, caller: &Caller, id: &AgentId, scope: Scope) -> Result<Agent, Fault> {
    let agent = find_agent(rows, caller, id)?.ok_or_else(|| unknown_agent(id))?;
    caller.require_for(scope, &agent.key.owner)?;
    Ok(agent)
}

pub(crate) fn agent_to_publish(rows: &Rows, caller: &Caller, id: &AgentId) -> Result<Agent, Fault> {
    let agent = find_agent(rows, caller, id)?.unwrap_or_else(|| Agent::new(key_of_new_agent(caller, id)));
    caller.require_for(Scope::Publish, &agent.key.owner)?;
    Ok(agent)
}

/// Adds a version as a draft, and returns whether it is new. Unlike `transition::Publisher`, it never archives older
/// versions. `baseline` is [`Agent::baseline_of_drafts`], which is slow to find for each of many. `is_deployed_next`
/// only labels a metric.
pub(crate) fn add_draft(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    published: &VersionSpec,
    baseline: Option<&Version>,
    is_deployed_next: bool,
) -> Result<bool, Fault> {
    let (version, document) = (&published.version, tables::published(&agent.key, &published.version));
    match cx.rows.read::<VersionSpec>(&document)? {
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
        is_proxied: published.is_proxied(),
        published_by: caller.principal.clone(),
        published_at: cx.meta.clock,
        rollback_pointer: None,
        last_transition: None,
        standing: Default::default(),
    };
    agent.versions.insert(version.clone(), draft);
    cx.rows.write(document, published)?;
    enter_stage_against(cx, caller, agent, version, baseline, None)?;
    cx.measure(Measure::version_created(Measure::namespace_kind(&agent.key.owner), is_deployed_next));
    Ok(true)
}

/// Commands call `rollout::settle_agent` instead, so that the agent's rollouts learn of the change.
pub(crate) fn store_agent(cx: &mut Context, agent: &Agent) -> io::Result<()> {
    cx.meta.route_changes += 1;
    cx.new_routes.push(agent.routes(cx.meta.constants.seed));
    cx.rows.write(tables::agent(&agent.key), agent)
}
