//! Forks, the one-step deploy, and the cap on versions.

use pinion_router::unknown_agent;
use pinion_schemas::{
    AgentId, AgentKey, AgentName, Code, Error, Principal, Version,
    agent::{Protocol, Publish},
    deployment::{State, Transition, TransitionRequest},
    governance::{Lineage, Remarks, Review},
    key::{Caller, Scope},
};

use super::Measure;
use crate::{
    Fault, Note, Reply, Stride,
    deployment::{Agent, Grounds},
    machine::Apply,
    store::{Key, Rows},
};

impl Apply<'_> {
    pub(super) fn put_agent(&mut self, caller: &Caller, id: &AgentId, published: &Publish) -> Result<Reply, Fault> {
        let mut agent = self.agent_to_publish(caller, id)?;
        caller.require_for(Scope::Promote, &agent.key.owner)?;
        if self.policy_of(&agent)?.approvals > 0 {
            let message = format!(
                "the policy asks for approval; publish with POST /host/pinion/agents/{id}/versions, then propose, approve and deploy"
            );
            return Err(Error::new(Code::Conflict, message).into());
        }
        let created = self.add_version(caller, &mut agent, published, true)?;
        self.review(caller, &mut agent, &published.version, Review::Deploy, Remarks::default())?;
        self.settle_agent(caller, &mut agent)?;
        agent.reply(&published.version, created)
    }

    /// The copy is deployed at once, unless the policy asks something of it first.
    pub(super) fn fork_agent(
        &mut self,
        caller: &Caller,
        id: &AgentId,
        name: Option<AgentName>,
    ) -> Result<Reply, Fault> {
        let source = self.find_agent(caller, id)?.ok_or_else(|| unknown_agent(id))?;
        let undeployed = || Error::new(Code::Conflict, format!("{id} has no active version to fork"));
        let version = source.serving(None).ok_or_else(undeployed)?;
        let mut published: Publish = self.rows.read(&Key::published(&source.key, version))?.ok_or_else(undeployed)?;
        let key =
            AgentKey { owner: caller.principal.clone(), name: name.unwrap_or(id.name.clone()), ..source.key.clone() };
        if self.rows.get(&Key::agent(&key))?.is_some() {
            return Err(Error::new(Code::Conflict, format!("{} exists; give the fork another name", key.id())).into());
        }
        published.version = Version::FIRST;
        published.manifest.iter_mut().for_each(|manifest| manifest.agent_id = key.name.clone());
        for endpoint in published.endpoint.iter_mut().filter(|endpoint| endpoint.protocol == Protocol::Mcp) {
            endpoint.tool.get_or_insert_with(|| source.key.name.to_string());
        }
        published.validate(&key.name)?;
        // Each bare delegate keeps the meaning that it has for the source's owner.
        for delegate in published.delegates.iter_mut().filter(|delegate| delegate.owner.is_none()) {
            let owner = |namespace| {
                self.live.routes.find(&key.tenant, namespace, delegate).map(|routes| routes.agent.owner.clone())
            };
            let (theirs, ours) = (owner(&source.key.owner), owner(&key.owner));
            delegate.owner = theirs.filter(|theirs| *theirs != Principal::SYSTEM || ours.as_ref() != Some(theirs));
        }
        let AgentKey { owner, name, .. } = source.key.clone();
        self.measure(Measure::fork(Measure::namespace_kind(&owner)));
        let lineage = Lineage { agent_id: source.key.id(), owner, name, version: version.clone() };
        let mut agent = Agent { forked_from: Some(lineage.clone()), ..Agent::new(key) };
        let policy = self.policy_of(&agent)?;
        let is_free = policy.approvals == 0
            && policy.gates.is_empty()
            && policy.eval_pass_score.is_none()
            && policy.eval_suite_ref.is_none();
        self.add_version(caller, &mut agent, &published, is_free)?;
        if is_free {
            self.review(caller, &mut agent, &published.version, Review::Deploy, Remarks::default())?;
        }
        self.settle_agent(caller, &mut agent)?;
        Ok(Reply::Forked(Box::new(pinion_schemas::governance::ForkedAgent {
            record: agent.record_of(&published.version)?,
            forked_from: lineage,
        })))
    }

    /// Archiving deletes nothing: open runs go on, and replays work.
    pub fn cap_versions(&mut self, agent: &mut Agent) -> Result<(), Fault> {
        let Some(most) = self.policy_of(agent)?.max_versions else { return Ok(()) };
        let mut kept: Vec<_> = agent
            .versions
            .iter()
            .filter(|(_, each)| {
                each.state <= State::Paused && !each.standing.shelved && each.standing.rejected_by.is_none()
            })
            .collect();
        kept.sort_by_key(|(_, each)| each.published_at);
        let excess = kept.len().saturating_sub(most);
        let fallbacks: Vec<_> = agent
            .channels
            .values()
            .filter_map(|lane| lane.earlier.iter().rfind(|earlier| agent.is_active(earlier)))
            .collect();
        kept.retain(|(version, each)| {
            let is_in_use =
                !agent.places(version).is_empty() || agent.latest() == Some(version) || fallbacks.contains(version);
            !is_in_use && each.standing.pending.is_none() && !matches!(each.state, State::Draft | State::Paused)
        });
        let oldest: Vec<Version> = kept.into_iter().take(excess).map(|(version, _)| version.clone()).collect();
        let cap = Caller::system(&agent.key.tenant, "pinion.cap");
        for version in oldest {
            self.audit(
                &cap,
                Note::new("version.archive", format!("agent:{}@{version}", agent.key.id())).with("maxVersions", most),
            )?;
            if agent.is_active(&version) {
                let reason = Some(format!("the policy keeps at most {most} versions"));
                let request = TransitionRequest { reason, ..TransitionRequest::new(version, Transition::Deprecate) };
                self.make_transitions(&cap, agent, &request, Stride::OneStep, &Grounds::default())?;
            } else {
                agent.standing_mut(&version)?.shelved = true;
            }
        }
        Ok(())
    }
}
