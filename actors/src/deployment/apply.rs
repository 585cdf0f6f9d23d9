//! Publishing and transitions, in the state machine.

use std::io;

use pinion_router::{RoutingTable, unknown_agent};
use pinion_schemas::{
    AgentId, AgentKey, Code, Error, Principal, Version,
    agent::Publish,
    deployment::{State, Transition, TransitionRequest},
    key::{Caller, Scope},
    limits,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::agent::{Agent, Deployment};
use crate::{
    Reply,
    machine::{Apply, Effect, Fault},
    store::{Key, Rows},
};

/// How far one request may go.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Stride {
    /// OpenWOP's rule: exactly one move.
    OneStep,
    /// Also the moves that lead up to it, all or none: a promotion passes through the states before
    /// `toState`, and a paused version is resumed in order to be rolled back or deprecated.
    Through,
}

/// The agent that publishing under `id` adds to, or creates.
pub(crate) fn publish_target(routes: &RoutingTable, caller: &Caller, id: &AgentId) -> AgentKey {
    let existing = routes.find(&caller.tenant, &caller.principal, id).map(|routes| routes.agent.owner.clone());
    let by_role = || if caller.holds_everywhere(Scope::Publish) { Principal::SYSTEM } else { caller.principal.clone() };
    let owner = existing.or(id.owner.clone()).unwrap_or_else(by_role);
    AgentKey { tenant: caller.tenant.clone(), owner, name: id.name.clone() }
}

impl Apply<'_> {
    pub fn publish(&mut self, caller: &Caller, id: &AgentId, published: &Publish) -> Result<Reply, Fault> {
        let key = publish_target(&self.live.routes, caller, id);
        caller.require_for(Scope::Publish, &key.owner)?;
        let (version, document) = (&published.version, Key::published(&key, &published.version));
        let mut agent = self.rows.read(&Key::agent(&key))?.unwrap_or_else(|| Agent::new(key));
        let existing = self.rows.read::<Publish>(&document)?;
        if existing.as_ref().is_some_and(|existing| existing != published) {
            let message =
                format!("{id} {version} is already published with other content, and never changes; use a new version");
            return Err(Error::new(Code::VersionConflict, message).with("field", "version").into());
        }
        if existing.is_none() {
            if agent.versions.len() == limits::VERSIONS_PER_AGENT {
                return Err(Error::invalid(
                    "version",
                    format!("an agent has at most {} versions", limits::VERSIONS_PER_AGENT),
                )
                .into());
            }
            let draft = Deployment {
                state: State::Draft,
                callable: published.endpoint.is_some(),
                published_by: caller.principal.clone(),
                published_at: self.meta.clock,
                rollback_pointer: None,
                last_transition: None,
            };
            agent.versions.insert(version.clone(), draft);
            self.rows.write(document, published)?;
            self.store_agent(&agent)?;
        }
        record(&agent, version, existing.is_none())
    }

    pub fn transition(
        &mut self,
        caller: &Caller,
        id: &AgentId,
        request: &TransitionRequest,
        stride: Stride,
    ) -> Result<Reply, Fault> {
        let mut agent = self.agent_for(caller, id, request.transition.scope())?;
        self.make_transitions(caller, &mut agent, request, stride, None)?;
        self.settle_agent(caller, &mut agent)?;
        record(&agent, &request.version, false)
    }

    pub fn agent_for(&self, caller: &Caller, id: &AgentId, scope: Scope) -> Result<Agent, Fault> {
        let routes = self.live.routes.find(&caller.tenant, &caller.principal, id).ok_or_else(|| unknown_agent(id))?;
        caller.require_for(scope, &routes.agent.owner)?;
        Ok(self.rows.read(&Key::agent(&routes.agent))?.ok_or_else(|| unknown_agent(id))?)
    }

    /// `grounds` are added to the record of each move. The agent must then be settled.
    pub fn make_transitions(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        request: &TransitionRequest,
        stride: Stride,
        grounds: Option<&Value>,
    ) -> Result<(), Fault> {
        let state = agent.state_of(&request.version)?;
        if request.eval_run_id.is_some() {
            let message = "evalRunId: it names no finished, passing eval of this version; leave it out";
            return Err(Error::new(Code::EvalGateUnmet, message).with("field", "evalRunId").into());
        }
        let lead_up = match (stride, request.transition, state, request.to_state) {
            (Stride::Through, Transition::Promote, State::Draft, Some(State::Active)) => 2,
            (Stride::Through, Transition::Promote, State::Draft, Some(State::Staged))
            | (Stride::Through, Transition::Promote, State::Test, Some(State::Active))
            | (Stride::Through, Transition::Rollback | Transition::Deprecate, State::Paused, _) => 1,
            _ => 0,
        };
        let step = TransitionRequest {
            reason: request.reason.clone(),
            ..TransitionRequest::new(request.version.clone(), Transition::Promote)
        };
        for each in std::iter::repeat_n(&step, lead_up).chain([request]) {
            self.make_transition(caller, request.transition.scope(), agent, each, grounds)?;
        }
        Ok(())
    }

    /// Stores an agent after transitions.
    pub fn settle_agent(&mut self, caller: &Caller, agent: &mut Agent) -> Result<(), Fault> {
        self.overrule_rollouts(caller, agent)?;
        Ok(self.store_agent(agent)?)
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
        let run = self.record_management(caller, inputs, [(kind, facts)])?;
        self.rows.append(Key::history(agent).number(run.serial()), []);
        Ok(())
    }

    pub fn pause_every_canary(&mut self) -> Result<Reply, Fault> {
        let mut paused = Vec::new();
        for tenant in self.live.keys.tenants() {
            let caller = Caller::system(&tenant, "pinion.restore");
            for mut agent in self.rows.read_all::<Agent>(&Key::agents(&tenant))? {
                let canaries: Vec<_> =
                    agent.channels.values().filter_map(|lane| Some(lane.canary.clone()?.version)).collect();
                for version in canaries {
                    if agent.is_active(&version) {
                        paused.push((agent.key.clone(), version.clone()));
                        let reason = Some("restored from a backup".to_owned());
                        let pause = TransitionRequest { reason, ..TransitionRequest::new(version, Transition::Pause) };
                        self.make_transition(&caller, Scope::Pause, &mut agent, &pause, None)?;
                        self.settle_agent(&caller, &mut agent)?;
                    }
                }
            }
        }
        Ok(Reply::Paused(paused))
    }

    /// One move, with the management run that records who made it and why.
    fn make_transition(
        &mut self,
        caller: &Caller,
        scope: Scope,
        agent: &mut Agent,
        request: &TransitionRequest,
        grounds: Option<&Value>,
    ) -> Result<(), Fault> {
        let change = agent.transition(request)?;
        let resource = format!("agent:{}@{}", agent.key.id(), request.version);
        let decided = json!({"principal": caller.principal, "action": scope, "resource": resource, "allowed": true});
        let mut inputs = json!(request);
        inputs["agentId"] = json!(agent.key.id());
        grounds.and_then(Value::as_object).into_iter().flatten().for_each(|(key, value)| inputs[key] = value.clone());
        let run = self.record_management(caller, inputs, [("authorization.decided", decided), change])?;
        self.rows.append(Key::history(&agent.key).number(run.serial()), []);
        agent
            .versions
            .get_mut(&request.version)
            .into_iter()
            .for_each(|deployment| deployment.last_transition = Some(run));
        Ok(())
    }

    fn store_agent(&mut self, agent: &Agent) -> io::Result<()> {
        self.effects.push(Effect::Routes(agent.routes(self.meta.constants.seed)));
        self.rows.write(Key::agent(&agent.key), agent)
    }
}

fn record(agent: &Agent, version: &Version, created: bool) -> Result<Reply, Fault> {
    let deployment =
        agent.versions.get(version).ok_or_else(|| io::Error::other("a published version has no record"))?;
    Ok(Reply::Record { record: agent.record(version, deployment), created })
}
