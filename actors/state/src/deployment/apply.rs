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
        let key = AgentKey { tenant: caller.tenant.clone(), owner, name: id.name.clone() };
        Agent::read(rows, &key).map(|agent| agent.filter(|agent| !agent.is_deleted()))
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
    let agent = match find_agent(rows, caller, id)? {
        Some(agent) => agent,
        None => new_agent(rows, key_of_new_agent(caller, id))?,
    };
    caller.require_for(Scope::Publish, &agent.key.owner)?;
    Ok(agent)
}

/// It takes up the row of a deleted agent of the same name.
pub(crate) fn new_agent(rows: &Rows, key: AgentKey) -> io::Result<Agent> {
    Ok(Agent::read(rows, &key)?.filter(Agent::is_deleted).unwrap_or_else(|| Agent::new(key)))
}

/// Whether `given` is the version that is stored as `held`. Either of its addresses will do.
pub(crate) fn is_same_version(
    rows: &Rows,
    agent: &AgentKey,
    held: &VersionSpec,
    given: &VersionSpec,
) -> io::Result<bool> {
    Ok(held == given || super::view::published(rows, agent, &held.version)?.as_ref() == Some(given))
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
        // It is left from before the agent was deleted.
        Some(earlier) if !agent.versions.contains_key(version) => {
            check_replaceable(cx, &agent.key, &earlier, published)?;
            cx.rows.delete(tables::address(&agent.key, version));
            cx.rows.delete(tables::prompt_pins(&agent.key, version));
        }
        Some(existing) if is_same_version(&cx.rows, &agent.key, &existing, published)? => return Ok(false),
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

fn check_replaceable(cx: &Context, agent: &AgentKey, earlier: &VersionSpec, new: &VersionSpec) -> Result<(), Fault> {
    let why = if earlier.config != new.config {
        "clients may still have its config"
    } else if super::view::published(&cx.rows, agent, &new.version)?.as_ref() != Some(new)
        && cx.replica.index.open_runs(agent, &new.version, cx.meta.clock)?.0 > 0
    {
        "it still has open runs"
    } else {
        return Ok(());
    };
    let message = format!("the deleted {} {} had other content, and {why}; use a new version", agent.id(), new.version);
    Err(Error::new(Code::VersionConflict, message).with("field", "version").into())
}

/// Commands call `rollout::settle_agent` instead, so that the agent's rollouts learn of the change.
pub(crate) fn store_agent(cx: &mut Context, agent: &Agent) -> io::Result<()> {
    cx.meta.route_changes += 1;
    cx.new_routes.push(agent.routes(cx.meta.constants.seed));
    cx.rows.write(tables::agent(&agent.key), agent)
}
