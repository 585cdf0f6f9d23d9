//! Transitions that wait for votes, each on its management run.
//!
//! The deciding vote only makes the request again, in its requester's name. So it passes the same check as before,
//! on the state as it is then.

use pinion_schemas::{
    AgentKey, Code, Error, RunId, Timestamp, Version,
    deployment::{State, Transition, TransitionRequest},
    governance::{Approval, Consent},
    key::Caller,
    run::{Failure, Status},
    workflow::{read_vote, reason_of_vote},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Case, Measure};
use crate::{
    Fault, Note, Stride, View,
    deployment::{Agent, Grounds},
    machine::Apply,
    run::{APPROVAL_NODE, Logged, Management},
    store::{Key, Rows},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Pending {
    run: RunId,
    agent: AgentKey,
    request: TransitionRequest,
    requester: Caller,
    /// The serial of the rollout whose step it is.
    rollout: Option<u64>,
    required: usize,
    consents: Vec<Consent>,
}

pub(crate) enum Consented {
    /// With the run that was waiting for it, if there was one.
    Yes(Option<RunId>),
    Awaited(RunId),
}

fn title(agent: &AgentKey, request: &TransitionRequest) -> String {
    let subject = format!("{} {}", agent.id(), request.version);
    match (request.transition, &request.channel, request.canary_percent) {
        (Transition::Rollback, ..) => format!("Roll back {subject}"),
        (_, None, None) => format!("Make {subject} active"),
        (_, channel, share) => format!(
            "Give {subject} {}% of {}",
            share.map_or(100, |share| share.get()),
            channel.as_ref().map_or("its channel", |channel| channel.as_str())
        ),
    }
}

fn essence(request: &TransitionRequest) -> TransitionRequest {
    TransitionRequest { reason: None, eval_run_id: None, to_state: None, ..request.clone() }
}

impl Apply<'_> {
    fn pending(&self, agent: &Agent, version: &Version) -> Result<Option<Pending>, Fault> {
        let row = agent.standing(version)?.pending.map(|run| Key::approvals(&agent.key.tenant).number(run.serial()));
        Ok(row.map(|row| self.rows.read(&row)).transpose()?.flatten())
    }

    fn store_pending(&mut self, pending: &Pending) -> Result<(), Fault> {
        Ok(self.rows.write(Key::approvals(&pending.agent.tenant).number(pending.run.serial()), pending)?)
    }

    pub fn waits_elsewhere(&self, agent: &Agent, request: &TransitionRequest) -> Result<bool, Fault> {
        Ok(self.pending(agent, &request.version)?.is_some_and(|pending| pending.request.channel != request.channel))
    }

    /// Says whether a request has the votes that it needs, and if not, has it wait for them.
    pub fn seek_consent(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        request: &TransitionRequest,
        grounds: &Grounds,
        is_needed: bool,
    ) -> Result<Consented, Fault> {
        let version = &request.version;
        let same = self
            .pending(agent, version)?
            .filter(|pending| essence(&pending.request) == essence(request) && pending.rollout == grounds.rollout);
        if same.is_none() {
            self.drop_pending(
                caller,
                agent,
                version,
                Failure::new("superseded", "another transition of the version was asked for"),
            )?;
        }
        if !is_needed && same.is_none() {
            return Ok(Consented::Yes(None));
        }
        let case = Case::new(&self.rows, &self.meta, self.live, self.meta.clock, agent, version)?;
        let activates = agent.state_of(version)? < State::Active;
        let mut consents = match &same {
            Some(pending) => pending.consents.clone(),
            None if activates => agent.standing(version)?.consents.clone(),
            None => Vec::new(),
        };
        consents.retain(|consent| case.counts(consent));
        let (required, role) = (case.policy.approvals, case.policy.approver_role);
        if !is_needed || consents.len() >= required {
            if is_needed && request.transition != Transition::Rollback {
                self.measure(Measure::approval("deployed"));
            }
            let standing = agent.standing_mut(version)?;
            if activates {
                standing.consents = consents;
            }
            let run = standing.pending.take();
            run.iter().for_each(|run| self.rows.delete(Key::approvals(&caller.tenant).number(run.serial())));
            return Ok(Consented::Yes(run));
        }
        if let Some(pending) = same {
            self.store_pending(&Pending { required, consents, ..pending.clone() })?;
            return Ok(Consented::Awaited(pending.run));
        }
        let mut data = json!({
            "artifactId": format!("{}@{version}", agent.key.id()), "artifactType": "agent-deployment", "artifactData": request,
            "title": title(&agent.key, request), "actions": ["accept", "reject"], "requiredApprovals": required,
        });
        role.into_iter().for_each(|role| data["approverRoleRefs"] = json!([role]));
        let (inputs, decided) = agent.request_record(caller, request.transition.scope(), request, grounds);
        let run = self.open_management(caller, &agent.key, inputs, decided, data)?;
        self.store_pending(&Pending {
            run,
            agent: agent.key.clone(),
            request: request.clone(),
            requester: caller.clone(),
            rollout: grounds.rollout,
            required,
            consents,
        })?;
        agent.standing_mut(version)?.pending = Some(run);
        agent.versions.get_mut(version).into_iter().for_each(|deployment| deployment.last_transition = Some(run));
        self.audit(
            caller,
            Note::new("approval.requested", format!("agent:{}@{version}", agent.key.id()))
                .with("runId", run)
                .with("required", required),
        )?;
        Ok(Consented::Awaited(run))
    }

    /// Ends what the version waits for, if anything, without making the transition.
    pub fn drop_pending(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        version: &Version,
        why: Failure,
    ) -> Result<(), Fault> {
        let Some(run) = agent.standing_mut(version)?.pending.take() else { return Ok(()) };
        self.rows.delete(Key::approvals(&caller.tenant).number(run.serial()));
        let note = Note::new("approval.closed", format!("agent:{}@{version}", agent.key.id()));
        self.audit(caller, note.with("runId", run).with("cause", &why.code))?;
        let end = match why.code.as_str() {
            "superseded" | "cancelled" => Management::Cancelled(why.message),
            _ => Management::Failed(why),
        };
        Ok(self.end_management(caller, run, end)?)
    }

    /// A vote or, with none, a cancellation, addressed to the run.
    pub fn steer_approval(&mut self, caller: &Caller, run: RunId, vote: Option<&Value>) -> Result<(), Fault> {
        let closed = || Error::new(Code::InterruptAlreadyResolved, "this approval is no longer open");
        let pending: Pending =
            self.rows.read(&Key::approvals(&caller.tenant).number(run.serial()))?.ok_or_else(closed)?;
        let mut agent: Agent = self.rows.read(&Key::agent(&pending.agent))?.ok_or_else(closed)?;
        let version = &pending.request.version;
        match vote {
            Some(value) => self.vote(caller, &mut agent, version, read_vote(value)?, reason_of_vote(value))?,
            None => self.drop_pending(caller, &mut agent, version, Failure::new("cancelled", "it was cancelled"))?,
        }
        self.settle_agent(caller, &mut agent)
    }

    /// With no transition waiting, a consent is kept for when the version is deployed.
    pub(super) fn vote(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        version: &Version,
        grants: bool,
        reason: Option<String>,
    ) -> Result<(), Fault> {
        let (pending, voter) = (self.pending(agent, version)?, &caller.principal);
        let case = Case::new(&self.rows, &self.meta, self.live, self.meta.clock, agent, version)?;
        let consent = Consent { by: voter.clone(), roles: caller.roles.clone() };
        let is_own = match pending.as_ref().filter(|pending| pending.request.transition == Transition::Rollback) {
            Some(rollback) => rollback.requester.principal == *voter,
            None => case.is_author(voter),
        };
        let earlier = pending.as_ref().map_or(&agent.standing(version)?.consents, |pending| &pending.consents);
        if let Some(role) = case.policy.approver_role.filter(|_| !case.counts(&consent)) {
            return Err(Error::new(Code::Forbidden, format!("the policy takes votes only from the role {role}")).into());
        } else if grants && is_own {
            return Err(Error::new(
                Code::Forbidden,
                format!("{voter} cannot approve what is their own; ask someone else"),
            )
            .into());
        } else if grants && earlier.iter().any(|earlier| earlier.by == *voter && case.counts(earlier)) {
            return Err(Error::new(Code::InterruptAlreadyResolved, format!("{voter} has already voted")).into());
        }
        self.measure(Measure::approval(if grants { "approved" } else { "rejected" }));
        let Some(mut pending) = pending else {
            agent.standing_mut(version)?.consents.extend(grants.then_some(consent));
            return Ok(());
        };
        let received = json!({"kind": "approval", "action": if grants { "accept" } else { "reject" }, "resolvedBy": voter, "reason": reason});
        self.extend_management(
            &caller.tenant,
            pending.run,
            Logged::of_node("approval.received", APPROVAL_NODE, received),
        )?;
        if !grants {
            return self.drop_pending(
                caller,
                agent,
                version,
                Failure::new("approval_rejected", format!("the approval was rejected by {voter}")),
            );
        }
        pending.consents.push(consent);
        self.store_pending(&pending)?;
        if pending.consents.len() >= pending.required { self.release(caller, agent, version) } else { Ok(()) }
    }

    /// Makes the waiting request again. If it is refused now, its run fails with the cause.
    pub(super) fn release(&mut self, by: &Caller, agent: &mut Agent, version: &Version) -> Result<(), Fault> {
        let Some(Pending { request, requester, rollout, .. }) = self.pending(agent, version)? else { return Ok(()) };
        let grounds = Grounds { released_by: Some(by), ..Grounds::default() };
        let made = self.live.keys.check_standing(&requester).map_err(Fault::from).and_then(|()| match rollout {
            Some(serial) => self.release_step(&requester, by, agent, serial, &request),
            None => self.make_transitions(&requester, agent, &request, Stride::Through, &grounds).map(drop),
        });
        match Fault::caught(made)? {
            Ok(()) => Ok(()),
            Err(Error { code, message, details }) => {
                let code = json!(code).as_str().unwrap_or_default().to_owned();
                self.drop_pending(
                    by,
                    agent,
                    version,
                    Failure { code, message: format!("when it was checked again: {message}"), details },
                )
            }
        }
    }

    pub fn approval_status(&self, caller: &Caller, run: RunId) -> Result<Status, Fault> {
        let stored = crate::run::Stored::read(&self.rows, &self.meta, &caller.tenant, run)?;
        Ok(stored.ok_or_else(|| crate::run::unknown_run(run))?.status(run, &self.meta))
    }
}

impl View<'_> {
    pub fn approvals(&self) -> Result<Vec<Approval>, Fault> {
        let all: Vec<Pending> = self.rows.read_all(&Key::approvals(self.tenant()))?;
        let shown = |Pending { run, agent, request, requester, required, consents, .. }| Approval {
            run_id: run,
            agent_id: agent.id(),
            title: title(&agent, &request),
            request,
            requested_by: requester.principal,
            requested_at: Timestamp(run.started_at().0),
            required,
            approved_by: consents.into_iter().map(|consent| consent.by).collect(),
        };
        Ok(all.into_iter().map(shown).collect())
    }
}
