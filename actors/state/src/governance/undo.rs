//! Deleting a channel or an agent, and following a version's server to a new address.

use pinion_schemas::{
    Channel, Code, Error, Version,
    federation::is_under,
    governance::Policy,
    key::{Caller, Scope},
};
use serde_json::json;

use crate::{
    context::{Context, Fault},
    deployment,
    deployment::Agent,
    federation::StoredCredential,
    incident,
    rows::tables,
    run,
};

fn conflict(message: String) -> Fault {
    Error::new(Code::DeploymentStateConflict, message).into()
}

fn require_admin(caller: &Caller, why: &str) -> Result<(), Error> {
    caller
        .require(Scope::Administer)
        .map_err(|denial| Error { message: format!("only an admin may, since {why}"), ..denial })
}

/// Its versions stay as they are, and open runs keep theirs.
pub(super) fn delete_channel(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    name: &Channel,
) -> Result<(), Fault> {
    let id = agent.key.id();
    if agent.rollout_on(name).is_some() {
        return Err(conflict(format!(
            "a rollout is under way on {name}; first: pinion rollout abort {id} --channel {name}"
        )));
    }
    let policy = deployment::policy_of(&cx.rows, agent)?;
    // With no primary to replace, the next version would get past these.
    if policy.approve_rollback || policy.require_rollout || policy.soak_ms > 0 || policy.max_first_percent.is_some() {
        require_admin(caller, "the policy guards the channel's primary")?;
    }
    agent.expect_drains();
    let slots = agent.channels.remove(name).ok_or_else(|| Error::not_found(format!("{id} has no channel {name}")))?;
    agent.scored.remove(name);
    agent.errands.remove(name);
    agent.revision += 1;
    for version in slots.primary.iter().chain(slots.canary.iter().map(|canary| &canary.version)) {
        deployment::enter_stage(cx, caller, agent, version, None)?;
    }
    let facts = json!({"agentId": id, "channel": name, "version": slots.primary});
    Ok(run::record_event(cx, caller, &agent.key, "pinion.channel.deleted", facts)?)
}

/// What was published stays, since open runs still call it. So do the history and the audit log.
pub(super) fn delete_agent(cx: &mut Context, caller: &Caller, agent: &mut Agent) -> Result<(), Fault> {
    let (id, key) = (agent.key.id(), agent.key.clone());
    if let Some(channel) = agent.rollouts.values().flatten().next() {
        return Err(conflict(format!(
            "a rollout is under way on {channel}; first: pinion rollout abort {id} --channel {channel}"
        )));
    }
    if let Some((version, _)) = agent.versions.iter().find(|(_, each)| each.standing.pending.is_some()) {
        return Err(conflict(format!("{version} waits for approval; first: pinion reject {id} {version}")));
    }
    if deployment::policy_of(&cx.rows, agent)? != Policy::effective(&Policy::default(), &Policy::default()) {
        require_admin(caller, "a policy governs the agent")?;
    }
    for open in incident::open_incidents(&cx.rows, &key)? {
        incident::resolve_incident(cx, caller, open.incident_id)?;
    }
    // These would otherwise vouch for a later version with the same number.
    for table in [tables::evals(&key), tables::evidence(&key), tables::stages(&key)] {
        for row in cx.rows.under(&table) {
            cx.rows.delete(table.clone().raw(&row?.0));
        }
    }
    run::record_event(cx, caller, &key, "pinion.agent.deleted", json!({"agentId": id}))?;
    let (rollouts, revision, deleted_at) =
        (std::mem::take(&mut agent.rollouts), agent.revision + 1, cx.meta.last_serial);
    *agent = Agent { rollouts, revision, deleted_at, ..Agent::new(key) };
    Ok(())
}

pub(super) fn move_version(cx: &mut Context, agent: &mut Agent, version: &Version, url: String) -> Result<(), Fault> {
    agent.state_of(version)?;
    let no_endpoint = || Error::new(Code::Conflict, format!("{} {version} has no endpoint to move", agent.key.id()));
    let published = deployment::published(&cx.rows, &agent.key, version)?;
    let endpoint = published.and_then(|published| published.endpoint).ok_or_else(no_endpoint)?;
    if let Some(name) = endpoint.credential_ref
        && let Some(StoredCredential { info, .. }) =
            cx.rows.read(&tables::credentials(&agent.key.tenant).name(name.as_str()))?
        && !is_under(&url, &info.url_prefix)
    {
        let problem =
            format!("the credential {name} is sent only under {}; first set it for the new address", info.url_prefix);
        return Err(Error::invalid("url", problem).into());
    }
    // So that a node which pins after this has learnt of the move.
    agent.revision += 1;
    Ok(cx.rows.write(tables::address(&agent.key, version), &url)?)
}
