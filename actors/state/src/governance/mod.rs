//! What people ask of an agent besides transitions and rollouts: policies, reviews, votes, overrides, forks and sharing.

mod decisions;
mod evidence;
mod ownership;
mod recheck;
mod report;
mod restore;
mod review;
mod undo;
mod votes;

use pinion_schemas::{
    AgentId, AgentName, Channel, Principal, Version,
    agent::VersionSpec,
    governance::{GateResult, Override, Policy, Remarks, Review},
    key::{Caller, Scope},
};
use serde::{Deserialize, Serialize};

pub use self::{
    decisions::decisions,
    recheck::{RECHECK_EVERY_MS, agents_to_recheck},
    report::{lifecycle, report},
    votes::approvals,
};
use self::{
    evidence::{post_evidence, run_own_gates},
    ownership::{fork_agent, put_agent},
    review::{review_version, set_override},
};
pub(crate) use self::{
    recheck::{note_breach, recheck},
    restore::pause_every_canary,
    votes::{approval_status, steer_approval},
};
use crate::{
    context::{Context, Effect, Fault, Reply, View},
    deployment,
    logged::{self, As, LogType},
    rollout,
    rows::tables,
};

/// What can be asked of one agent, beside a transition or a rollout.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "the action that holds it is boxed")]
pub enum GovernanceRequest {
    Policy(#[serde(with = "As::<logged::Policy>")] Policy),
    Share(Option<Vec<Principal>>),
    Fork(Option<AgentName>),
    /// Publishes a version and deploys it in one step.
    Put(Box<VersionSpec>),
    Review(Version, Review, Remarks),
    /// Runs Pinion's own gates. It carries the result of probing the endpoint, because apply cannot make network calls.
    Verify(Version, GateResult),
    Evidence(Version, GateResult),
    Override(Version, Option<Override>),
    /// From format 2 on, as are the rest.
    DeleteChannel(Channel),
    Delete,
    Move(Version, String),
}

impl GovernanceRequest {
    pub fn scope(&self) -> Scope {
        match self {
            Self::Policy(_) | Self::Override(..) | Self::Move(..) => Scope::Administer,
            Self::DeleteChannel(_) | Self::Delete => Scope::Deprecate,
            Self::Share(_) | Self::Fork(_) | Self::Put(_) => Scope::Publish,
            Self::Review(_, Review::Approve | Review::Reject, _) => Scope::Respond,
            Self::Review(_, Review::Deprecate, _) => Scope::Deprecate,
            Self::Review(..) | Self::Verify(..) | Self::Evidence(..) => Scope::Promote,
        }
    }
}

pub(crate) fn set_tenant_policy(cx: &mut Context, caller: &Caller, policy: &Policy) -> Result<Reply, Fault> {
    cx.rows.write(tables::policy(&caller.tenant), &logged::Policy::from_wire(policy))?;
    cx.effects.push(Effect::Recheck);
    Ok(Reply::Done)
}

pub(crate) fn govern(
    cx: &mut Context,
    caller: &Caller,
    id: &AgentId,
    change: GovernanceRequest,
) -> Result<Reply, Fault> {
    let mut agent = match change {
        GovernanceRequest::Fork(name) => return fork_agent(cx, caller, id, name),
        GovernanceRequest::Put(published) => return put_agent(cx, caller, id, &published),
        _ => deployment::agent_for(&cx.rows, caller, id, change.scope())?,
    };
    let version = match change {
        GovernanceRequest::Policy(policy) => {
            // Cohorts and sharing affect routing. Raising the revision makes the router redo the pins that are in
            // flight.
            (agent.policy, agent.revision) = (policy, agent.revision + 1);
            None
        }
        GovernanceRequest::Share(with) => {
            (agent.shared_with, agent.revision) = (with, agent.revision + 1);
            None
        }
        GovernanceRequest::Review(version, review, remarks) => {
            review_version(cx, caller, &mut agent, &version, review, remarks).map(|()| Some(version))?
        }
        GovernanceRequest::Verify(version, probe) => {
            run_own_gates(cx, caller, &mut agent, &version, probe).map(|()| Some(version))?
        }
        GovernanceRequest::Evidence(version, result) => {
            post_evidence(cx, caller, &mut agent, &version, result).map(|()| Some(version))?
        }
        GovernanceRequest::Override(version, waiver) => {
            set_override(cx, caller, &mut agent, &version, waiver).map(|()| Some(version))?
        }
        GovernanceRequest::DeleteChannel(name) => undo::delete_channel(cx, caller, &mut agent, &name).map(|()| None)?,
        GovernanceRequest::Delete => undo::delete_agent(cx, caller, &mut agent).map(|()| None)?,
        GovernanceRequest::Move(version, url) => undo::move_version(cx, &mut agent, &version, url).map(|()| None)?,
        GovernanceRequest::Fork(_) | GovernanceRequest::Put(_) => None,
    };
    rollout::settle_agent(cx, caller, &mut agent)?;
    cx.effects.push(Effect::Recheck);
    version.map_or(Ok(Reply::Done), |version| agent.reply(&version, false))
}

/// The agent's policy, or the tenant's if no agent is given. With `effective`, the agent's is merged with the tenant's.
pub fn read_policy(view: &View, agent: Option<&AgentId>, effective: bool) -> Result<Policy, Fault> {
    Ok(match agent.map(|id| deployment::read_agent(view, id)).transpose()? {
        Some(agent) if effective => deployment::effective_policy(&view.rows, view.tenant(), &agent.policy)?,
        Some(agent) => agent.policy,
        None => deployment::tenant_policy(&view.rows, view.tenant())?,
    })
}
