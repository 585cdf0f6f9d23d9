//! Starting and steering a rollout, and what other transitions do to one.

use pinion_router::judge::Ledger;
use pinion_schemas::{
    AgentId, Code, Error, RunId,
    deployment::{Percent, State, Transition, TransitionRequest},
    key::{Caller, Scope},
    rollout::{Plan, Status, Steer, Verb},
    run::Failure,
};
use serde_json::json;

use super::record::{Rollout, Starts};
use crate::{
    Note, Reply, Stride,
    deployment::{Agent, Grounds},
    machine::{Apply, Effect, Fault},
    store::Key,
};

fn conflict(message: String) -> Fault {
    Error::new(Code::DeploymentStateConflict, message).into()
}

impl Apply<'_> {
    pub fn start_rollout(&mut self, caller: &Caller, id: &AgentId, plan: Plan) -> Result<Reply, Fault> {
        let mut agent = self.agent_for(caller, id, Scope::Promote)?;
        let (version, channel) = (&plan.version, &plan.channel);
        if let Some(serial) = agent.rollout_on(channel) {
            let other = Rollout::read(&self.rows, &agent.key, serial)?.plan.version;
            return Err(conflict(format!("{channel} already has a rollout, of {other}; let it end, or abort it")));
        }
        let state = agent.state_of(version)?;
        if !matches!(state, State::Staged | State::Active) {
            return Err(conflict(format!(
                "{id} {version} is {state}, and a rollout needs a version that is staged or active"
            )));
        }
        let primary = agent
            .channels
            .get(channel)
            .and_then(|lane| lane.primary.clone())
            .filter(|primary| agent.is_active(primary));
        let primary = match primary {
            Some(primary) if primary != *version => primary,
            Some(_) => return Err(conflict(format!("{id} {version} is already the primary of {channel}"))),
            None => {
                return Err(conflict(format!(
                    "{channel} has no active primary to compare {version} with; promote {version} to it directly"
                )));
            }
        };
        let (id, first) = (self.next_run_id(), plan.steps.first().map_or(Percent::ALL, |step| step.percent));
        agent.rollouts.insert(id.serial(), Some(channel.clone()));
        agent.scored.remove(channel);
        agent.scored.extend(plan.score.map(|score| (channel.clone(), score.sample_percent.unwrap_or(Percent::ALL))));
        let mut rollout = Rollout {
            id,
            agent: agent.key.clone(),
            ledgers: Ledger::open(&plan, id.serial()),
            primary,
            started_by: caller.principal.clone(),
            status: Status::Running,
            note: String::new(),
            percent: Percent::NONE,
            step_started_at: self.meta.clock,
            turn: 0,
            ended_at: None,
            watched_until: None,
            incident: None,
            approval: None,
            charted_at: 0,
            plan,
        };
        let reason = rollout.plan.reason.clone().unwrap_or_else(|| format!("{} started a rollout", caller.principal));
        self.move_to(caller, &mut agent, &mut rollout, first, &reason, None)?;
        self.store_rollout(caller, agent, rollout)
    }

    pub fn steer_rollout(
        &mut self,
        caller: &Caller,
        id: &AgentId,
        serial: Option<u64>,
        verb: Verb,
        steer: Steer,
    ) -> Result<Reply, Fault> {
        let mut agent = self.agent_for(caller, id, verb.scope())?;
        let mut open = agent.rollouts.iter().filter(|(each, channel)| {
            channel.is_some()
                && serial.is_none_or(|serial| serial == **each)
                && (steer.channel.is_none() || steer.channel == **channel)
        });
        let mut rollout = match (open.next(), open.next()) {
            (Some((serial, _)), None) => Rollout::read(&self.rows, &agent.key, *serial)?,
            (Some(_), Some(_)) => {
                return Err(Error::invalid("channel", format!("{id} has several rollouts; name the channel")).into());
            }
            (None, _) => {
                return Err(conflict(format!(
                    "{id} has no such rollout under way; `pinion rollout status {id}` shows the last"
                )));
            }
        };
        let (version, status) = (rollout.plan.version.clone(), rollout.status);
        let said = |done: &str| {
            steer.reason.iter().fold(format!("{} {done}", caller.principal), |text, reason| format!("{text}: {reason}"))
        };
        let has_begun = agent.state_of(&version)? > State::Staged;
        match (verb, status) {
            (Verb::Abort, _) if !has_begun => {
                self.set_status(caller, &mut agent, &mut rollout, Status::Aborted, said("aborted it"))?
            }
            (_, _) if !has_begun => {
                return Err(conflict(format!("the rollout waits for approval: pinion approve {id} {version}")));
            }
            (Verb::Pause, Status::Running | Status::Waiting) => {
                self.set_status(caller, &mut agent, &mut rollout, Status::Paused, said("paused it"))?
            }
            (Verb::Resume, Status::Paused | Status::Frozen) => {
                self.revive(caller, &mut agent, &mut rollout)?;
                self.set_status(caller, &mut agent, &mut rollout, Status::Running, said("resumed it"))?;
            }
            (Verb::Abort, _) => {
                let note = self.take_off(caller, &mut agent, &rollout, said("rolled it back"))?;
                self.set_status(caller, &mut agent, &mut rollout, Status::Aborted, note)?;
            }
            (Verb::Promote, _) => {
                self.revive(caller, &mut agent, &mut rollout)?;
                let share = if steer.full { Percent::ALL } else { rollout.plan.share_after(rollout.percent) };
                self.move_to(caller, &mut agent, &mut rollout, share, &said("advanced it by hand"), None)?;
            }
            (Verb::Restart, _) => {
                self.begin_step(&mut rollout);
                let status = if status == Status::Waiting { Status::Running } else { status };
                self.set_status(caller, &mut agent, &mut rollout, status, said("restarted the step's counts"))?;
            }
            (_, Status::Waiting) => {
                return Err(conflict(format!("the rollout waits for a person; to go on: pinion rollout promote {id}")));
            }
            _ => return Err(conflict(format!("cannot {verb} a rollout that is {status}"))),
        }
        self.store_rollout(caller, agent, rollout)
    }

    /// Undoes what stood in the way of going on: a paused canary, or the doubt about the split.
    fn revive(&mut self, caller: &Caller, agent: &mut Agent, rollout: &mut Rollout) -> Result<(), Fault> {
        if !agent.is_active(&rollout.primary) {
            return Err(conflict(format!("the primary, {}, is paused; resume it first", rollout.primary)));
        }
        if !agent.is_active(&rollout.plan.version) {
            let request = TransitionRequest::new(rollout.plan.version.clone(), Transition::Promote);
            self.rollout_transition(caller, agent, rollout, request, "the rollout was resumed", None)?;
            self.begin_step(rollout);
        }
        if rollout.status == Status::Frozen {
            let starts = Starts { recent: Default::default(), ..rollout.starts(&self.rows)? };
            self.rows.write(Key::starts(&agent.key.tenant, rollout.id.serial()), &starts)?;
            self.begin_step(rollout);
        }
        Ok(())
    }

    pub(super) fn move_to(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        rollout: &mut Rollout,
        share: Percent,
        why: &str,
        released_by: Option<&Caller>,
    ) -> Result<(), Fault> {
        let request = Self::share_request(agent, rollout, share);
        rollout.approval = self.rollout_transition(caller, agent, rollout, request, why, released_by)?;
        if rollout.approval.is_some() {
            return self.set_status(
                caller,
                agent,
                rollout,
                Status::Waiting,
                format!("its step to {share} needs approval"),
            );
        }
        rollout.percent = share;
        if share < Percent::ALL {
            self.begin_step(rollout);
        }
        let status = if share == Percent::ALL { Status::Promoted } else { Status::Running };
        self.set_status(caller, agent, rollout, status, why.to_owned())
    }

    pub(super) fn share_request(agent: &Agent, rollout: &Rollout, share: Percent) -> TransitionRequest {
        let Plan { version, channel, .. } = &rollout.plan;
        let transition = if agent.is_active(version) { Transition::AdjustCanary } else { Transition::Promote };
        TransitionRequest {
            channel: Some(channel.clone()),
            canary_percent: Some(share),
            ..TransitionRequest::new(version.clone(), transition)
        }
    }

    /// An ordinary transition, whose record holds the evidence as it stands.
    pub(super) fn rollout_transition(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        rollout: &Rollout,
        request: TransitionRequest,
        why: &str,
        released_by: Option<&Caller>,
    ) -> Result<Option<RunId>, Fault> {
        let request = TransitionRequest {
            reason: Some(why.chars().take(pinion_schemas::limits::REASON_CHARS).collect()),
            ..request
        };
        let evidence = json!({"rolloutId": rollout.id, "evidence": rollout.ledgers.iter().map(Ledger::counts).collect::<Vec<_>>()});
        let grounds =
            Grounds { facts: Some(evidence), rollout: Some(rollout.id.serial()), successor: None, released_by };
        self.make_transitions(caller, agent, &request, Stride::Through, &grounds)
    }

    /// Takes the step that was waiting for votes.
    pub fn release_step(
        &mut self,
        requester: &Caller,
        by: &Caller,
        agent: &mut Agent,
        serial: u64,
        request: &TransitionRequest,
    ) -> Result<(), Fault> {
        let (mut rollout, share) =
            (Rollout::read(&self.rows, &agent.key, serial)?, request.canary_percent.unwrap_or(Percent::ALL));
        self.move_to(
            requester,
            agent,
            &mut rollout,
            share,
            request.reason.as_deref().unwrap_or("it was approved"),
            Some(by),
        )?;
        self.effects.push(Effect::Rollouts(agent.key.clone()));
        Ok(self.write_rollout(&mut rollout)?)
    }

    fn begin_step(&self, rollout: &mut Rollout) {
        rollout.step_started_at = self.meta.clock;
        rollout.ledgers.iter_mut().for_each(|ledger| ledger.begin_step(self.meta.last_serial + 1));
    }

    /// Logs the change, which is also how it reaches webhooks.
    pub(super) fn set_status(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        rollout: &mut Rollout,
        status: Status,
        note: String,
    ) -> Result<(), Fault> {
        (rollout.status, rollout.note) = (status, note);
        if let Some(run) = rollout.approval.take_if(|_| status != Status::Waiting)
            && agent.standing(&rollout.plan.version)?.pending == Some(run)
        {
            self.drop_pending(
                caller,
                agent,
                &rollout.plan.version,
                Failure::new("cancelled", format!("its rollout is {status}")),
            )?;
        }
        if status.has_ended() {
            agent.rollouts.insert(rollout.id.serial(), None);
            rollout.ended_at = Some(self.meta.clock);
            rollout.watched_until = rollout
                .plan
                .watch
                .filter(|_| status == Status::Promoted)
                .map(|watch| self.meta.clock + watch.duration_ms);
        }
        let facts = json!({
            "agentId": agent.key.id(), "version": rollout.plan.version, "channel": rollout.plan.channel, "rolloutId": rollout.id,
            "status": status, "percent": rollout.percent, "reason": rollout.note,
        });
        self.record_event(caller, &agent.key, "pinion.rollout.changed", facts)?;
        let note = Note::new("rollout.changed", format!("agent:{}@{}", agent.key.id(), rollout.plan.version));
        Ok(self.audit(
            caller,
            note.with("status", status).with("percent", rollout.percent).with("reason", &rollout.note),
        )?)
    }

    pub(super) fn write_rollout(&mut self, rollout: &mut Rollout) -> std::io::Result<()> {
        rollout.turn += 1;
        self.rows.write(Key::rollouts(&rollout.agent).number(rollout.id.serial()), rollout)
    }

    pub(super) fn store_rollout(
        &mut self,
        caller: &Caller,
        mut agent: Agent,
        mut rollout: Rollout,
    ) -> Result<Reply, Fault> {
        self.write_rollout(&mut rollout)?;
        self.settle_agent(caller, &mut agent)?;
        self.effects.push(Effect::Rollouts(agent.key));
        Ok(Reply::Rollout(rollout.id))
    }

    /// After any transition: each rollout gives way to what has been done to its channel.
    pub fn overrule_rollouts(&mut self, caller: &Caller, agent: &mut Agent) -> Result<(), Fault> {
        for serial in agent.rollouts.keys().copied().collect::<Vec<_>>() {
            let mut rollout = Rollout::read(&self.rows, &agent.key, serial)?;
            let (version, by) = (rollout.plan.version.clone(), &caller.principal);
            let lane = agent.channels.get(&rollout.plan.channel).cloned().unwrap_or_default();
            let is_serving = agent.is_active(&version) && agent.is_active(&rollout.primary);
            let lost_approval = rollout.approval.is_some() && rollout.approval != agent.standing(&version)?.pending;
            let is_unchanged = lane.primary.as_ref() == Some(&rollout.primary) && lane.canary.is_none();
            let change = match lane.share_of(&version) {
                _ if rollout.status.has_ended() => {
                    let stands_alone = lane.primary.as_ref() == Some(&version) && lane.canary.is_none();
                    if rollout.watched_until.take_if(|_| !stands_alone).is_some() {
                        self.write_rollout(&mut rollout)?;
                    }
                    continue;
                }
                None if rollout.approval.is_some() && !lost_approval && is_unchanged => continue,
                None if rollout.approval.is_some() && !lost_approval => {
                    (Status::Aborted, format!("{by} changed the channel while it waited for approval"))
                }
                None if lost_approval && rollout.percent == Percent::NONE => {
                    (Status::Aborted, "its first step was not approved".to_owned())
                }
                None => {
                    (Status::Aborted, format!("{by} took it off the channel, and it is {}", agent.state_of(&version)?))
                }
                Some(Percent::ALL) => (Status::Promoted, format!("{by} made it the primary by hand")),
                Some(_) if lane.primary.as_ref() != Some(&rollout.primary) => {
                    (Status::Aborted, format!("{by} replaced the primary that it was compared with"))
                }
                Some(share) if share != rollout.percent => {
                    (Status::Paused, format!("{by} set its share to {share} by hand"))
                }
                Some(_) if !is_serving && rollout.status != Status::Paused => {
                    (Status::Paused, format!("{by} paused one of its two versions"))
                }
                Some(_) if lost_approval => (Status::Paused, "its next step was not approved".to_owned()),
                Some(_) => continue,
            };
            if change.0 == Status::Paused {
                self.begin_step(&mut rollout);
            }
            rollout.percent = lane.share_of(&version).unwrap_or(rollout.percent);
            self.set_status(caller, agent, &mut rollout, change.0, change.1)?;
            self.write_rollout(&mut rollout)?;
        }
        Ok(())
    }
}
