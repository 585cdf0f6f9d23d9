//! Policies, and all that they ask for. Every transition passes [`Case`], whoever makes it.

mod approval;
mod check;
mod evidence;
mod gates;
mod metrics;
mod ownership;
mod recheck;
mod report;
mod review;
mod stage;

use std::io;

use pinion_schemas::{
    AgentId, AgentName, Principal, Tenant, Version,
    agent::Publish,
    governance::{GateResult, Override, Policy, Remarks, Review},
    key::{Caller, Scope},
};
use serde::{Deserialize, Serialize};

pub(crate) use self::{
    approval::Consented,
    check::{Case, refusal},
    metrics::Measure,
    recheck::recheck_agents,
    stage::Standing,
};
use crate::{
    Fault, Reply, View,
    deployment::Agent,
    machine::{Apply, Effect},
    store::{Key, Rows},
};

/// What can be asked of one agent, beside a transition or a rollout.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Change {
    Policy(Policy),
    Share(Option<Vec<Principal>>),
    Fork(Option<AgentName>),
    /// Publishes and deploys.
    Put(Box<Publish>),
    Review(Version, Review, Remarks),
    /// With the outcome of the probe, which apply cannot make.
    Verify(Version, GateResult),
    Evidence(Version, GateResult),
    Override(Version, Option<Override>),
}

impl Change {
    pub fn scope(&self) -> Scope {
        match self {
            Self::Policy(_) | Self::Override(..) => Scope::Administer,
            Self::Share(_) | Self::Fork(_) | Self::Put(_) => Scope::Publish,
            Self::Review(_, Review::Approve | Review::Reject, _) => Scope::Respond,
            Self::Review(_, Review::Deprecate, _) => Scope::Deprecate,
            Self::Review(..) | Self::Verify(..) | Self::Evidence(..) => Scope::Promote,
        }
    }
}

pub(crate) fn tenant_policy(rows: &impl Rows, tenant: &Tenant) -> io::Result<Policy> {
    Ok(rows.read(&Key::policy(tenant))?.unwrap_or_default())
}

pub(crate) fn effective_policy(rows: &impl Rows, tenant: &Tenant, own: &Policy) -> io::Result<Policy> {
    Ok(Policy::effective(&tenant_policy(rows, tenant)?, own))
}

impl Apply<'_> {
    pub fn policy_of(&self, agent: &Agent) -> io::Result<Policy> {
        effective_policy(&self.rows, &agent.key.tenant, &agent.policy)
    }

    pub fn set_tenant_policy(&mut self, caller: &Caller, policy: &Policy) -> Result<Reply, Fault> {
        self.rows.write(Key::policy(&caller.tenant), policy)?;
        self.effects.push(Effect::Recheck);
        Ok(Reply::Done)
    }

    pub fn govern(&mut self, caller: &Caller, id: &AgentId, change: Change) -> Result<Reply, Fault> {
        let mut agent = match change {
            Change::Fork(name) => return self.fork_agent(caller, id, name),
            Change::Put(published) => return self.put_agent(caller, id, &published),
            _ => self.agent_for(caller, id, change.scope())?,
        };
        let version = match change {
            Change::Policy(policy) => {
                // Cohorts and sharing change what a draw gives, so those under way are made again.
                (agent.policy, agent.revision) = (policy, agent.revision + 1);
                None
            }
            Change::Share(with) => {
                (agent.shared_with, agent.revision) = (with, agent.revision + 1);
                None
            }
            Change::Review(version, review, remarks) => {
                self.review(caller, &mut agent, &version, review, remarks).map(|()| Some(version))?
            }
            Change::Verify(version, probe) => {
                self.verify(caller, &mut agent, &version, probe).map(|()| Some(version))?
            }
            Change::Evidence(version, result) => {
                self.post_evidence(caller, &mut agent, &version, result).map(|()| Some(version))?
            }
            Change::Override(version, waiver) => {
                self.set_override(caller, &mut agent, &version, waiver).map(|()| Some(version))?
            }
            Change::Fork(_) | Change::Put(_) => None,
        };
        self.settle_agent(caller, &mut agent)?;
        self.effects.push(Effect::Recheck);
        version.map_or(Ok(Reply::Done), |version| agent.reply(&version, false))
    }
}

impl View<'_> {
    /// Without an agent, the tenant's.
    pub fn policy(&self, agent: Option<&AgentId>, effective: bool) -> Result<Policy, Fault> {
        Ok(match agent.map(|id| self.agent(id)).transpose()? {
            Some(agent) if effective => effective_policy(&self.rows, self.tenant(), &agent.policy)?,
            Some(agent) => agent.policy,
            None => tenant_policy(&self.rows, self.tenant())?,
        })
    }
}
