//! The one way in which a version changes state: is it legal, does the policy allow it, has it the votes.

use pinion_schemas::{
    AgentId, Code, Error, RunId, Timestamp, Version,
    agent::Publish,
    deployment::{Percent, State, Transition, TransitionRequest},
    governance::{Deprecation, Gate},
    key::{Caller, Scope},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::agent::{Agent, Lane};
use crate::{
    Note, Reply,
    governance::{Case, Consented, Measure, refusal},
    machine::{Apply, Fault},
    run::{Logged, Management},
    store::{Key, Rows},
};

const SUPPORT_WINDOW_MS: u64 = 30 * 24 * 3_600_000;

/// How far one request may go.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Stride {
    /// OpenWOP's rule: exactly one move.
    OneStep,
    /// Also the moves that lead up to it, all or none: a promotion passes through the states before
    /// `toState`, and a paused version is resumed in order to be rolled back or deprecated.
    /// A passing eval of the version is found, and need not be named.
    Through,
}

/// What comes with a request, beside who makes it.
#[derive(Default)]
pub(crate) struct Grounds<'a> {
    /// Added to the record of each move.
    pub facts: Option<Value>,
    /// The serial of the rollout whose step it is.
    pub rollout: Option<u64>,
    pub successor: Option<&'a Version>,
    /// Whose vote or override has ended its wait.
    pub released_by: Option<&'a Caller>,
}

impl Agent {
    /// The inputs of a transition's management run, and its first event after the start.
    pub fn request_record(
        &self,
        caller: &Caller,
        scope: Scope,
        request: &TransitionRequest,
        grounds: &Grounds,
    ) -> (Value, Logged) {
        let resource = format!("agent:{}@{}", self.key.id(), request.version);
        let decided = json!({"principal": caller.principal, "action": scope, "resource": resource, "allowed": true});
        let mut inputs = json!(request);
        inputs["agentId"] = json!(self.key.id());
        grounds
            .facts
            .iter()
            .filter_map(Value::as_object)
            .flatten()
            .for_each(|(key, value)| inputs[key] = value.clone());
        (inputs, Logged::new("authorization.decided", decided))
    }

    fn serving_canary<'a>(&self, lane: &'a Lane) -> Option<&'a Version> {
        let canary = lane.canary.as_ref().filter(|canary| canary.percent > Percent::NONE);
        canary.map(|canary| &canary.version).filter(|version| self.is_active(version))
    }
}

fn lead_up(request: &TransitionRequest, stride: Stride, state: State) -> Vec<TransitionRequest> {
    let count = match (stride, request.transition, state, request.to_state) {
        (Stride::Through, Transition::Promote, State::Draft, Some(State::Active)) => 2,
        (Stride::Through, Transition::Promote, State::Draft, Some(State::Staged))
        | (Stride::Through, Transition::Promote, State::Test, Some(State::Active))
        | (Stride::Through, Transition::Rollback | Transition::Deprecate, State::Paused, _) => 1,
        _ => 0,
    };
    vec![
        TransitionRequest {
            reason: request.reason.clone(),
            ..TransitionRequest::new(request.version.clone(), Transition::Promote)
        };
        count
    ]
}

impl Apply<'_> {
    pub fn transition(
        &mut self,
        caller: &Caller,
        id: &AgentId,
        request: &TransitionRequest,
        stride: Stride,
    ) -> Result<Reply, Fault> {
        let mut agent = self.agent_for(caller, id, request.transition.scope())?;
        self.make_transitions(caller, &mut agent, request, stride, &Grounds::default())?;
        self.settle_agent(caller, &mut agent)?;
        agent.reply(&request.version, false)
    }

    /// Returns the run that it waits on, if it needs votes. The agent must then be settled.
    /// Every refusal comes before the first write.
    pub fn make_transitions(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        request: &TransitionRequest,
        stride: Stride,
        grounds: &Grounds,
    ) -> Result<Option<RunId>, Fault> {
        let (version, scope) = (&request.version, request.transition.scope());
        let (mut steps, mut after) = (lead_up(request, stride, agent.state_of(version)?), agent.clone());
        steps.iter().chain([request]).try_for_each(|step| after.transition(step).map(drop))?;

        let mut case = Case::new(&self.rows, &self.meta, self.live, self.meta.clock, agent, version)?;
        if let Some(named) = &request.eval_run_id {
            case.eval = named.parse().ok();
            let verdict = if case.eval.is_some() {
                case.eval_verdict(case.eval)?
            } else {
                Err(("it names no run".to_owned(), "name an eval of this version".to_owned()))
            };
            verdict.map_err(|(problem, remedy)| {
                Error::new(Code::EvalGateUnmet, format!("evalRunId: {problem} ({remedy})")).with("field", "evalRunId")
            })?;
        } else if stride == Stride::Through {
            case = case.citing_newest()?;
        }
        // What Pinion does by itself outside a rollout only withdraws, archives or seeds, and never waits.
        let is_bound = !caller.is_system() || (grounds.rollout.is_some() && request.transition != Transition::Rollback);
        let findings = if is_bound { case.judge(&after, request, grounds)? } else { Default::default() };
        let is_waived = agent.standing(version)?.is_waived(self.meta.clock);
        if !findings.unmet.is_empty() && !is_waived {
            return Err(refusal(&case, request, &findings.unmet).into());
        }
        let is_proven = findings.results.iter().any(|result| result.gate == Gate::Behavioural && result.passed);
        if let Some(eval) = case.eval.filter(|_| is_proven || request.eval_run_id.is_some()) {
            agent.standing_mut(version)?.eval = Some(eval);
            self.keep_eval(&caller.tenant, eval)?;
        }
        self.add_evidence(caller, agent, version, findings.results)?;
        if is_waived && (findings.needs_approval || !findings.unmet.is_empty()) {
            let rules = findings
                .unmet
                .iter()
                .map(|unmet| unmet.rule.as_str())
                .chain(findings.needs_approval.then_some("approvals"));
            self.audit(
                caller,
                Note::new("override.used", format!("agent:{}@{version}", agent.key.id())).listing("waived", rules),
            )?;
        }

        // A version is staged before it waits, but a paused one is not resumed for a rollback that must wait.
        for step in steps.extract_if(.., |_| request.transition == Transition::Promote) {
            self.make_move(caller, scope, agent, &step, grounds, None)?;
        }
        let waited = match self.seek_consent(caller, agent, request, grounds, findings.needs_approval && !is_waived)? {
            Consented::Awaited(run) => return Ok(Some(run)),
            Consented::Yes(waited) => waited,
        };
        steps.iter().try_for_each(|step| self.make_move(caller, scope, agent, step, grounds, None))?;
        self.make_move(caller, scope, agent, request, grounds, waited).map(|()| None)
    }

    /// One move, recorded on a management run of its own, or on the one that `waited` for it.
    fn make_move(
        &mut self,
        caller: &Caller,
        scope: Scope,
        agent: &mut Agent,
        request: &TransitionRequest,
        grounds: &Grounds,
        waited: Option<RunId>,
    ) -> Result<(), Fault> {
        let (version, before) = (&request.version, agent.clone());
        let (kind, mut payload) = agent.transition(request)?;
        let restarted = agent.channels.iter().filter(|(channel, lane)| {
            agent.serving_canary(lane) != before.channels.get(*channel).and_then(|lane| before.serving_canary(lane))
        });
        for channel in restarted.map(|(channel, _)| channel.clone()).collect::<Vec<_>>() {
            agent.channels.entry(channel).and_modify(|lane| lane.canary_since = self.meta.clock);
        }
        let (baseline, state) = (before.baseline_of(version).cloned(), agent.state_of(version)?);
        let deprecation =
            (state == State::Deprecated).then(|| self.deprecation(agent, request, grounds)).transpose()?;
        let standing = agent.standing_mut(version)?;
        (standing.baseline, standing.deprecation) = (baseline, deprecation);
        standing.gives_way &= request.canary_percent.is_none_or(|share| share == Percent::NONE);
        if kind == "deployment.promoted" {
            (payload["evalRunId"], payload["approvalGateId"]) =
                (json!(standing.eval), json!(waited.map(|_| crate::run::APPROVAL_NODE)));
        }
        let (change, waiver) =
            (Logged::new(kind, payload), standing.waiver.clone().filter(|_| standing.is_waived(self.meta.clock)));
        let run = match waited {
            Some(run) => {
                let made = Management::Made(change, waiver.map(|waiver| waiver.reason));
                self.end_management(grounds.released_by.unwrap_or(caller), run, made).map(|()| run)?
            }
            None => {
                let (inputs, decided) = agent.request_record(caller, scope, request, grounds);
                self.record_management(caller, Some(&agent.key), inputs, vec![decided, change])?
            }
        };
        agent.versions.get_mut(version).into_iter().for_each(|deployment| deployment.last_transition = Some(run));
        let (from, to) = self.enter_stage(caller, agent, version, Some(run))?;
        if state == State::RolledBack {
            self.measure(Measure::rollback(caller.is_system()).of(&agent.key));
        }
        let places = agent.places(version).into_iter().map(|(channel, share)| format!("{channel}={share}"));
        let note =
            self.lifecycle_note(if state == State::RolledBack { "rollback" } else { "transition" }, agent, version)?;
        let note = note.with("from", from).with("to", to).with("state", state).listing("channels", places);
        Ok(self.audit(caller, note.with("decisionId", run).maybe("reason", request.reason.as_ref()))?)
    }

    fn deprecation(&self, agent: &Agent, request: &TransitionRequest, grounds: &Grounds) -> Result<Deprecation, Fault> {
        let successor = grounds.successor.or(agent.serving(None)).cloned();
        let next = successor.as_ref().map(|version| self.rows.read::<Publish>(&Key::published(&agent.key, version)));
        let advice = request.reason.clone().or(next.transpose()?.flatten().and_then(|next| next.migration_note));
        let window = self.policy_of(agent)?.support_window_ms.unwrap_or(SUPPORT_WINDOW_MS);
        Ok(Deprecation { successor, advice, supported_until: Timestamp(self.meta.clock + window) })
    }

    pub fn pause_every_canary(&mut self) -> Result<Reply, Fault> {
        let mut paused = Vec::new();
        for tenant in self.live.keys.tenants() {
            let caller = Caller::system(&tenant, "pinion.restore");
            self.audit(&caller, Note::new("cluster.restore", "cluster"))?;
            for mut agent in self.rows.read_all::<Agent>(&Key::agents(&tenant))? {
                let canaries: Vec<_> =
                    agent.channels.values().filter_map(|lane| Some(lane.canary.clone()?.version)).collect();
                for version in canaries {
                    if agent.is_active(&version) {
                        paused.push((agent.key.clone(), version.clone()));
                        let reason = Some("restored from a backup".to_owned());
                        let pause = TransitionRequest { reason, ..TransitionRequest::new(version, Transition::Pause) };
                        self.make_transitions(&caller, &mut agent, &pause, Stride::OneStep, &Grounds::default())?;
                        self.settle_agent(&caller, &mut agent)?;
                    }
                }
            }
        }
        Ok(Reply::Paused(paused))
    }
}
