//! Forks, and publishing and deploying in one step.

use pinion_router::unknown_agent;
use pinion_schemas::{
    AgentId, AgentKey, AgentName, Code, Error, Principal, Version,
    agent::{Protocol, VersionSpec},
    governance::{Lineage, Remarks, Review},
    key::{Caller, Scope},
};

use super::review::review_version;
use crate::{
    context::{Context, Fault, Measure, Reply},
    deployment,
    deployment::Agent,
    rollout, transition,
};

pub(super) fn put_agent(
    cx: &mut Context,
    caller: &Caller,
    id: &AgentId,
    published: &VersionSpec,
) -> Result<Reply, Fault> {
    let mut agent = deployment::agent_to_publish(&cx.rows, caller, id)?;
    caller.require_for(Scope::Promote, &agent.key.owner)?;
    if deployment::policy_of(&cx.rows, &agent)?.approvals > 0 {
        let message = format!(
            "the policy asks for approval; publish with POST /host/pinion/agents/{id}/versions, then propose, approve and deploy"
        );
        return Err(Error::new(Code::Conflict, message).into());
    }
    let created = transition::add_version(cx, caller, &mut agent, published, true)?;
    review_version(cx, caller, &mut agent, &published.version, Review::Deploy, Remarks::default())?;
    rollout::settle_agent(cx, caller, &mut agent)?;
    agent.reply(&published.version, created)
}

/// Copies the agent's serving version into a new agent that the caller owns. The copy is deployed at once, unless the
/// policy asks for approvals, gates or an eval.
pub(super) fn fork_agent(
    cx: &mut Context,
    caller: &Caller,
    id: &AgentId,
    name: Option<AgentName>,
) -> Result<Reply, Fault> {
    let source = deployment::find_agent(&cx.rows, caller, id)?.ok_or_else(|| unknown_agent(id))?;
    let undeployed = || Error::new(Code::Conflict, format!("{id} has no active version to fork"));
    let version = source.serving(None).ok_or_else(undeployed)?;
    let mut published = deployment::published(&cx.rows, &source.key, version)?.ok_or_else(undeployed)?;
    let key = AgentKey { owner: caller.principal.clone(), name: name.unwrap_or(id.name.clone()), ..source.key.clone() };
    if Agent::read(&cx.rows, &key)?.is_some_and(|agent| !agent.is_deleted()) {
        return Err(Error::new(Code::Conflict, format!("{} exists; give the fork another name", key.id())).into());
    }
    published.version = Version::FIRST;
    published.manifest.iter_mut().for_each(|manifest| manifest.agent_id = key.name.clone());
    for endpoint in published.endpoint.iter_mut().filter(|endpoint| endpoint.protocol == Protocol::Mcp) {
        endpoint.tool.get_or_insert_with(|| source.key.name.to_string());
    }
    published.validate(&key.name)?;
    // A delegate named without an owner is looked up in the namespace of the agent's owner. Spell its owner out where
    // needed, so that the fork delegates to the same agent as the source.
    for delegate in published.delegates.iter_mut().filter(|delegate| delegate.owner.is_none()) {
        let owner = |namespace| {
            cx.replica.routes.find(&key.tenant, namespace, delegate).map(|routes| routes.agent.owner.clone())
        };
        let (theirs, ours) = (owner(&source.key.owner), owner(&key.owner));
        delegate.owner = theirs.filter(|theirs| *theirs != Principal::SYSTEM || ours.as_ref() != Some(theirs));
    }
    let AgentKey { owner, name, .. } = source.key.clone();
    cx.measure(Measure::fork(Measure::namespace_kind(&owner)));
    let lineage = Lineage { agent_id: source.key.id(), owner, name, version: version.clone() };
    let mut agent = Agent { forked_from: Some(lineage.clone()), ..deployment::new_agent(&cx.rows, key)? };
    let policy = deployment::policy_of(&cx.rows, &agent)?;
    let is_free = policy.approvals == 0
        && policy.gates.is_empty()
        && policy.eval_pass_score.is_none()
        && policy.eval_suite_ref.is_none();
    transition::add_version(cx, caller, &mut agent, &published, is_free)?;
    if is_free {
        review_version(cx, caller, &mut agent, &published.version, Review::Deploy, Remarks::default())?;
    }
    rollout::settle_agent(cx, caller, &mut agent)?;
    Ok(Reply::Forked(Box::new(pinion_schemas::governance::ForkedAgent {
        record: agent.record_of(&published.version)?,
        forked_from: lineage,
    })))
}
